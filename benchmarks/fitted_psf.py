"""What `psf.fitted` gains where the stated optics are wrong, and costs where they are right.

The stacks are blurred by PSFs from benchmarks/pupils.py, which shares no code with the product. Run
`python -m benchmarks.fitted_psf`, or add `--small` for a quick look. `--time` times the fit.
"""

import argparse
import warnings

import numpy as np

import napari_ddm as ddm
from benchmarks.common import seconds
from benchmarks.deconvolution import OPTICS, SPACING, ours
from benchmarks.pupils import pupil_psf
from benchmarks.recorded_stacks import KINDS, blurred_view, fitted_psnr, recorded
from benchmarks.tables import print_table, size

# The true aperture as a share of the stated one, and the aberrations that `pupil_psf` takes.
MODELLED = {
    "Aperture 5% lower": (0.95, {}),
    "Aperture 20% lower": (0.8, {}),
    "4 µm deep": (1, {"depth": 4}),
    "4 µm deep, reversed": (1, {"depth": -4}),
    "Zernike's spherical, +0.08 waves": (1, {"spherical": 0.08}),
    "Zernike's spherical, −0.08 waves": (1, {"spherical": -0.08}),
    "Aperture 10% lower, 12 µm deep": (0.9, {"depth": 12}),
    "Aperture 15% lower, 20 µm deep, reversed": (0.85, {"depth": -20}),
}
OTHERS = {
    "As stated": (1, {}),
    "Coma, 0.07 waves": (1, {"coma": 0.07}),
    "Astigmatism, 0.07 waves": (1, {"astigmatism": 0.07}),
}
PHOTONS = 100, 500, 3000


def scores(kind: str, photons: int, shape: tuple[int, ...], true: np.ndarray, seed: int) -> list:
    """The PSNR with the stated PSF, the fitted one and the true one."""
    stack = recorded(blurred_view(kind, shape, true, seed), photons)
    with warnings.catch_warnings(record=True, action="always") as said:
        fitted = ddm.psf.fitted(stack.image, *OPTICS, SPACING)
    stated = ddm.psf.widefield(*OPTICS, SPACING, planes=len(fitted))
    found = [fitted_psnr(ours(stack, psf).image, stack.truth) for psf in (stated, fitted, true)]
    print(f"  {kind}, {photons} photons: {np.round(found, 2)} {said[-1].message}", flush=True)
    return found


def compare(shape: tuple[int, ...], errors: dict, seed: int) -> None:
    rows, modelled = [], []
    for number, (name, (share, aberrations)) in enumerate(errors.items()):
        print(name)
        true = pupil_psf(share * OPTICS[0], *OPTICS[1:], SPACING, 2 * shape[0] + 21, **aberrations)
        cases = zip(KINDS, np.roll(PHOTONS, number), strict=True)
        found = np.array([scores(kind, n, shape, true, seed + number) for kind, n in cases])
        modelled += list(found) if name in MODELLED else []
        rows.append(_row(name, found))
    rows.insert(len(modelled) // len(KINDS), _row("**Mean of those**", np.array(modelled)))
    header = ["The true optics", "Stated PSF, dB", "Fitted", "True PSF"]
    print_table("fitted PSF", [*header, "Worst, against the true", "Against the stated"], rows)


def _row(name: str, found: np.ndarray) -> list[str]:
    stated, fitted, true = found.T
    worst = (f"{np.min(fitted - other):+z.1f}" for other in (true, stated))
    return [name, *(f"{each:.1f}" for each in found.mean(axis=0)), *worst]


def time_it() -> None:
    true = pupil_psf(0.9 * OPTICS[0], *OPTICS[1:], SPACING, 101, depth=12)
    view, rows = blurred_view("cells", (40, 512, 512), true), []
    stack = recorded(view, 1000)
    psf = ddm.psf.widefield(*OPTICS, SPACING, planes=95)
    ours(recorded(blurred_view("cells", (8, 64, 64), true), 1000), psf, 16)  # compiles
    solving = seconds(lambda: ours(stack, psf))
    for image in stack.image, np.tile(recorded(view, 1000, seed=1).image, (2, 4, 4)):
        fitting = seconds(lambda image=image: ddm.psf.fitted(image, *OPTICS, SPACING))
        rows.append([size(image.shape), f"{fitting:.1f}", f"{fitting / solving:.2f}"])
    print_table(None, ["Stack", "Seconds to fit", "Over deconvolving 40×512×512"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--time", action="store_true")
    parser.add_argument("--seed", type=int, default=500)
    flags = parser.parse_args()
    warnings.simplefilter("ignore")
    if flags.time:
        time_it()
    elif flags.small:
        compare((6, 40, 40), dict([next(iter(MODELLED.items()))]), flags.seed)
    else:
        compare((24, 96, 96), MODELLED | OTHERS, flags.seed)

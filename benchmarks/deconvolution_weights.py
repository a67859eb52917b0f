"""How far the automatic weight of deconvolution falls short of the best, under several optics.

Run `python -m benchmarks.deconvolution_weights`, or add `--small` for a quick look.
"""

import argparse
import functools
import warnings

import numpy as np

import napari_ddm as ddm
from benchmarks.recorded_stacks import KINDS, Stack, blurred_view, fitted_psnr, recorded
from benchmarks.tables import print_table

OIL = 1.4, 0.52, 1.515
# The function of a spacing that makes the PSF, and that spacing.
OPTICS = {
    "widefield, oil": (functools.partial(ddm.psf.widefield, *OIL, planes=63), (0.2, 0.08, 0.08)),
    "widefield, air": (
        functools.partial(ddm.psf.widefield, 0.75, 0.52, 1, planes=63),
        (0.5, 0.2, 0.2),
    ),
    "confocal": (functools.partial(ddm.psf.confocal, *OIL), (0.2, 0.08, 0.08)),
    "one plane": (functools.partial(ddm.psf.widefield, *OIL), (0.08, 0.08)),
    "one plane, detail finer than the PSF": (
        functools.partial(ddm.psf.widefield, *OIL),
        (0.04, 0.04),
    ),
}
_MOST_DOUBLINGS = 5


def shortfall(stack: Stack, psf: np.ndarray, spacing: tuple[float, ...]) -> tuple[float, float]:
    """In dB, and the best strength among powers of 2."""

    @functools.cache
    def score(doublings: int) -> float:
        result = ddm.solve(
            stack.image, ddm.Deconvolution(psf, strength=2.0**doublings), spacing=spacing
        )
        return fitted_psnr(result.image, stack.truth)

    best = 0
    while abs(best) < _MOST_DOUBLINGS and (step := max((0, -1, 1), key=lambda s: score(best + s))):
        best += step
    return score(best) - score(0), 2.0**best


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    small = parser.parse_args().small
    warnings.simplefilter("ignore")
    rows = []
    for name, (make, spacing) in OPTICS.items():
        if small and name != "one plane":
            continue
        shape = (32, 32) if small else (24, 96, 96) if len(spacing) == 3 else (256, 256)
        psf, losses = make(spacing), []
        for kind in KINDS:
            view = blurred_view(kind, shape, psf)
            found = [
                shortfall(recorded(view, photons), psf, spacing) for photons in (30, 300, 3000)
            ]
            print(f"  {kind}: " + ", ".join(f"{loss:.1f} (×{best:g})" for loss, best in found))
            losses += [loss for loss, _ in found]
        rows.append([name[0].upper() + name[1:], f"{np.mean(losses):.1f}", f"{max(losses):.1f}"])
    print_table("deconvolution's weight", ["Optics", "Mean dB short of the best", "Worst"], rows)

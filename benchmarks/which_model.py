"""The models at their defaults beside the best Gaussian blur, drawn into which-model.png.

Run `python -m benchmarks.which_model`, or add `--small` for a quick look.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage

import napari_ddm as ddm
from benchmarks.specimens import blurred, collection, psnr

PHOTONS = 20
PSF = ddm.psf.widefield(1.4, 0.52, 1.515, (0.08, 0.08))


def results(truth: np.ndarray, *, sharp: bool) -> dict[str, np.ndarray]:
    f = np.random.default_rng(0).poisson(truth if sharp else blurred(truth, PSF)).astype(np.float32)
    blurs = (ndimage.gaussian_filter(f, sigma) for sigma in np.geomspace(0.3, 6, 25))
    last = ddm.Poisson() if sharp else ddm.Deconvolution(PSF)
    found = {"Recorded": f, "Best Gaussian": max(blurs, key=lambda each: psnr(each, truth))}
    models = ddm.ROF(), ddm.HessianL2(), last
    return found | {type(model).__name__: ddm.solve(f, model).image for model in models}


def main(edge: int, names: list[str]) -> None:
    specimens = collection(edge)
    rows = [(name, PHOTONS * (specimens[name] + 0.02), True) for name in names]
    rows.append(("filaments, blurred", 25 * PHOTONS * (specimens["filaments"] + 0.02), False))
    size, middle = (10, 2.15 * len(rows)), (slice(edge // 3, 2 * edge // 3),) * 2
    figure, panels = plt.subplots(len(rows), 5, figsize=size, layout="constrained")
    for row, (name, truth, sharp) in zip(panels, rows, strict=True):
        row[0].set_ylabel(name)
        for panel, (label, image) in zip(row, results(truth, sharp=sharp).items(), strict=True):
            panel.imshow(image[middle], "gray", vmin=0, vmax=truth[middle].max())
            panel.set(xticks=[], yticks=[])
            panel.set_title(f"{label} {psnr(image, truth):.1f} dB", fontsize=10)
            print(f"{name}: {label} {psnr(image, truth):.1f} dB")
    figure.savefig("which-model.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    small = parser.parse_args().small
    main(*((48, ["spots"]) if small else (384, ["camera", "nuclei", "spots"])))

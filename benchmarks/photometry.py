"""Whether intensities can be compared after `Deconvolution(psf, normalize="physical")`.

Run `python -m benchmarks.photometry`, or add `--small` for a quick look.
"""

import argparse
import itertools
import warnings

import numpy as np
from scipy import ndimage, signal

import napari_ddm as ddm
from benchmarks.deconvolution import OPTICS, SPACING
from benchmarks.pupils import pupil_psf
from benchmarks.recorded_stacks import GAIN, Stack, recorded
from benchmarks.tables import print_table

BEAD_PHOTONS = 200, 2000, 20000
_APART = 32  # pixels between beads
_AROUND = 5, 10  # pixels to each side: that are summed, and whose mean is the background


def deconvolved(specimen: np.ndarray, planes: int) -> np.ndarray:
    """The photons of a specimen's middle planes, as found from a recording of just those."""
    psf = pupil_psf(*OPTICS, SPACING, 2 * len(specimen) + 1)
    light = signal.fftconvolve(specimen, psf / psf[len(psf) // 2].sum(), "same").clip(0)
    first = (len(specimen) - planes) // 2
    image = recorded(Stack(light[first : first + planes], specimen), 1).image
    stated = ddm.psf.widefield(*OPTICS, SPACING, planes=2 * planes + 15)
    result = ddm.solve(image, ddm.Deconvolution(stated, normalize="physical"), spacing=SPACING)
    return (result.image - np.median(result.image)).astype(float) / GAIN


def nucleus_kept(planes: int, edge: int) -> float:
    """The share of a grainy nucleus's light that is found in it."""
    z, y, x = np.ogrid[-40:40, -edge // 2 : edge // 2, -edge // 2 : edge // 2]
    inside = (z / 7) ** 2 + (y**2 + x**2) / (edge / 5) ** 2 < 1
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=inside.shape), (1, 2, 2))
    specimen = ndimage.gaussian_filter(60 * inside * np.exp(0.2 * grain / grain.std()), 0.7)
    around = ndimage.binary_dilation(inside, iterations=3)[40 - planes // 2 : 40 + planes // 2]
    return float(deconvolved(specimen, planes)[around].sum() / specimen.sum())


def beads_kept(rows: int, *, at_peak: bool) -> np.ndarray:
    """The share of their light that beads of each brightness keep, side by side in one stack.

    Their photons are those of the brightest voxel, or else of the whole focal plane.
    """
    specimen, focus = np.zeros((24, rows * _APART, rows * _APART)), pupil_psf(*OPTICS, SPACING, 1)
    places = [(12, *at) for at in itertools.product(range(16, rows * _APART, _APART), repeat=2)]
    levels = np.array([(n + n // rows * (rows % 3 == 0)) % 3 for n in range(len(places))])
    specimen[*np.transpose(places)] = np.take(BEAD_PHOTONS, levels) / (
        focus.max() if at_peak else 1
    )
    found, kept = deconvolved(specimen, len(specimen)), []
    for z, y, x in places:
        near, wide = (found[z - 4 : z + 5, y - n : y + n + 1, x - n : x + n + 1] for n in _AROUND)
        background = (wide.sum() - near.sum()) / (wide.size - near.size)
        kept.append(np.sum(near - background) / specimen[z, y, x])
    return np.array([np.mean(kept, where=levels == n) for n in range(len(BEAD_PHOTONS))])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    small = parser.parse_args().small
    warnings.simplefilter("ignore")
    depths = (24,) if small else (24, 40, 80)
    kept = [f"{nucleus_kept(planes, 48 if small else 112):.1%}" for planes in depths]
    rows = [[f"A nucleus, from {', '.join(map(str, depths))} planes", ", ".join(kept)]]
    for at_peak, where in (True, "brightest voxel"), (False, "focal plane"):
        kept = [f"{each:.1%}" for each in beads_kept(2 if small else 5, at_peak=at_peak)]
        rows.append([f"Beads with 200, 2,000, 20,000 photons in their {where}", ", ".join(kept)])
    print_table("photometry", ["Specimen", "Share of the true light that is found"], rows)

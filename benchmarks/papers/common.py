"""What the papers' scripts share: options, pictures, stopping rules and tables."""

import argparse
import contextlib
import functools
import itertools
import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
from skimage import color, data, io, transform, util

import napari_ddm as ddm
from napari_ddm.backends.threads import ThreadBackend


@dataclass(frozen=True)
class Options:
    small: bool
    image: np.ndarray | None  # the user's, on [0, 1]

    @classmethod
    def parse(cls, description: str) -> "Options":
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--small", action="store_true", help="a quick look, at a tiny size")
        parser.add_argument("--image", type=Path, help="a clean 2D picture to use instead of ours")
        given = parser.parse_args()
        try:
            return cls(given.small, given.image and _grey(io.imread(given.image)))
        except (OSError, ValueError) as error:
            parser.error(f"cannot use {given.image}: {error}")

    def pictures(self, *wanted: tuple[str, tuple[int, int]]) -> dict[str, np.ndarray]:
        """scikit-image's pictures at these shapes, or else the user's as it is."""
        if self.image is not None:
            return {"your image": self.image}
        shaped = [(wanted[0][0], (48, 48))] if self.small else wanted
        return {
            f"{name} {shape[0]}×{shape[1]}": transform.resize(_grey(getattr(data, name)()), shape)
            for name, shape in shaped
        }

    def few(self, values: Sequence) -> Sequence:
        return values[:2] if self.small else values


def _grey(image: np.ndarray) -> np.ndarray:
    if image.ndim == 3 and image.shape[-1] in (3, 4):
        image = color.rgb2gray(image[..., :3])
    if image.ndim != 2:
        raise ValueError(f"it has the shape {image.shape}, but the papers' experiments are 2D")
    grey = util.img_as_float64(image)
    if image.dtype in (np.uint8, bool) or 0 <= grey.min() <= 0.5 <= grey.max() <= 1:
        return grey
    return (grey - grey.min()) / (np.ptp(grey) or 1)


def tile_for(image: np.ndarray, counts: tuple[int, int]) -> tuple[int, ...]:
    return tuple(math.ceil(n / count) for n, count in zip(image.shape, counts, strict=True))


def rounds(f: np.ndarray, model, method, tile, dtype=np.float64) -> Iterator[ddm.Result]:
    """Without end, for a paper's own stopping rule."""
    return ddm.iterate(f, model, method=method, tile=tile, tol=0, max_iter=10**12, dtype=dtype)


def until_still(
    images: Iterable[np.ndarray], start: np.ndarray, tolerance: float, most: int
) -> tuple[int, np.ndarray]:
    """The first image that differs from the last by this share of its norm, and its number."""
    for count, image in enumerate(itertools.islice(images, most), 1):
        if np.linalg.norm(image - start) <= tolerance * np.linalg.norm(image):
            return count, image
        start = image
    return most, start


@dataclass
class Watch:
    """What was seen of a run's tiles.

    The virtual wall-clock time is Lee, Park and Park's: each subdomain has a processor, and
    messages are free. So it is the sum, over the phases, of the slowest tile's processor time.
    """

    virtual: float = 0.0
    measured: float = 0.0
    most_steps: int = 0  # of a local problem


@contextlib.contextmanager
def watched() -> Iterator[Watch]:
    watch, run = Watch(), ThreadBackend.run

    def timed_run(backend: ThreadBackend, tasks: dict) -> dict:
        seconds, steps = [0.0], [watch.most_steps]

        def timed(task, slot):
            start = time.thread_time()
            report = task(slot)
            seconds.append(time.thread_time() - start)
            steps.append(getattr(slot.state, "most_steps", 0))
            return report

        reports = run(backend, {key: functools.partial(timed, task) for key, task in tasks.items()})
        watch.virtual, watch.most_steps = watch.virtual + max(seconds), max(steps)
        return reports

    with mock.patch.object(ThreadBackend, "run", timed_run):
        start = time.perf_counter()
        yield watch
        watch.measured = time.perf_counter() - start


def psnr(image: np.ndarray, clean: np.ndarray, peak: float = 1) -> str:
    return f"{10 * np.log10(peak**2 / np.mean((image - clean) ** 2)):.2f}"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row at a time."""
    print(f"\n{title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)

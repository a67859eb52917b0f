"""Ray beside threads, the client's traffic, and a projection from the measured costs.

Run `python -m benchmarks.cluster`, or add `--small` for a quick look. It uses the private cluster.
"""

import argparse
import functools
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile

import napari_ddm as ddm
from benchmarks.common import noisy_image, seconds, spread
from napari_ddm.backends.cluster import parcels

MODEL = ddm.ROF(0.1)
# The projection's job and cluster.
VOXELS, STEPS, EXCHANGE, TILE, OVERLAP = 0.5e12, 64, 8, 324, 18
NODES, CORES, NETWORK, STORAGE = 64, 64, 25e9 / 8, 20e9


def beside_threads(name: str, image: object, repeats: int, **options) -> None:
    def on(backend: str) -> float:
        return seconds(lambda: ddm.solve(image, MODEL, backend=backend, **options))

    on("ray"), on("threads")
    times = [(on("ray"), on("threads")) for _ in range(repeats)]
    ratios = spread([ray / threads for ray, threads in times])
    print(f"{name}: Ray takes {ratios} times as long as threads, {times[-1][1]:.2f} s", flush=True)


def traffic(image: object, **options) -> int:
    """Bytes between this process and Ray."""
    messages, read, write = [], parcels.read, parcels.write

    def reading(pipe: object) -> object:
        messages.append(read(pipe))
        return messages[-1]

    def writing(pipe: object, message: object) -> None:
        messages.append(message)
        write(pipe, message)

    with mock.patch.multiple(parcels, read=reading, write=writing):
        ddm.solve(image, MODEL, backend="ray", **options)
    return sum(part.size for part in parcels.pack(messages))


def exchange_seconds(shape: tuple[int, ...], backend: str, workers: int = 2) -> float:
    """The steps between two exchanges, and one exchange, with a tile for each worker."""
    tile = (shape[0] // workers, *shape[1:])
    options = {"backend": backend, "workers": workers, "tile": tile, "tol": 0, "max_iter": 160}
    history = ddm.solve(noisy_image(shape), MODEL, axes="ZYX", **options).history
    return float(np.median(np.diff([record.seconds for record in history]))) * EXCHANGE / 16


def project(edge: int) -> None:
    step = exchange_seconds((edge // 4, edge, edge), "threads", 1) / EXCHANGE / (edge**3 // 4)
    latency, flat = exchange_seconds((20, 8, 8), "ray"), (OVERLAP, edge, edge)
    extra = exchange_seconds(flat, "ray") - exchange_seconds(flat, "threads") - latency
    rate = 16 * np.prod(flat) / 2 / max(extra, 1e-4)
    print(
        f"A voxel's step takes {step * 1e9:.2f} ns; an exchange {latency * 1e3:.1f} ms, and a "
        f"second for each {rate / 1e9:.2g} GB that a core sends"
    )
    share, held = VOXELS / NODES / CORES, (1 + OVERLAP / TILE) ** 3
    strips = 16 * share * (held - 1)  # as if every one left its node
    parts = {
        "steps": STEPS * step * share * held,
        "exchanges": STEPS / EXCHANGE * (latency + strips / min(rate, NETWORK / CORES)),
        "reading and writing": VOXELS * (2 * held + 4 * (1 + 2 * 8 / 7)) / STORAGE,
    }
    listed = ", ".join(f"{name} {value:.0f} s" for name, value in parts.items())
    memory = 20 * share * held * CORES + 2 * strips * CORES
    print(f"Projection for 1 TB on {NODES} nodes: {listed}; {memory / 1e9:.0f} GB a node")


def main(edge: int, repeats: int, folder: Path) -> None:
    image, path = noisy_image((edge, edge)), folder / "image.tif"
    files = {"out": folder / "result.ome.zarr", "overwrite": True}
    compare = functools.partial(beside_threads, repeats=repeats)
    compare("Array to array", image)
    for part in (image[: edge // 4, : edge // 4], image):
        tifffile.imwrite(path, part)
        sent = traffic(ddm.open_image(path), **files)
        print(f"The client's traffic for {part.nbytes / 1e6:.0f} MB of pixels: {sent / 1e6:.2f} MB")
    compare("File to file", ddm.open_image(path), **files)
    project(max(edge // 24, 24))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    with tempfile.TemporaryDirectory() as name:
        main(*((256, 1) if parser.parse_args().small else (8192, 3)), Path(name))

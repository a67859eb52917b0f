"""Ray beside threads, and the client's traffic.

Run `python -m benchmarks.cluster`, or add `--small` for a quick look. It uses the private cluster.
"""

import argparse
import functools
import tempfile
from pathlib import Path
from unittest import mock

import tifffile

import napari_ddm as ddm
from benchmarks.common import noisy_image, seconds, spread
from napari_ddm.backends.cluster import parcels

MODEL = ddm.ROF(0.1)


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    with tempfile.TemporaryDirectory() as name:
        main(*((256, 1) if parser.parse_args().small else (8192, 3)), Path(name))

"""Ray beside threads, and the client's traffic.

Run `python -m benchmarks.cluster`, or add `--small` for a quick look. It uses the private cluster.
"""

import argparse
import tempfile
from pathlib import Path
from unittest import mock

import tifffile

import napari_ddm as ddm
from benchmarks.common import CORES, noisy_image, seconds, spread
from benchmarks.tables import print_table
from napari_ddm.backends.ray import parcels

MODEL = ddm.ROF(0.1)


def beside_threads(image: object, repeats: int, **options) -> list[str]:
    def on(backend: str, workers: int | None) -> float:
        return seconds(lambda: ddm.solve(image, MODEL, backend=backend, workers=workers, **options))

    on("ray", None), on("threads", None)
    return [spread([on("ray", n) / on("threads", n) for _ in range(repeats)]) for n in CORES]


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
    arrays, sizes = beside_threads(image, repeats), []
    for part in (image[: edge // 4, : edge // 4], image):
        tifffile.imwrite(path, part)
        sent = traffic(ddm.open_image(path), **files)
        sizes.append([f"{part.nbytes / 1e6:.0f}", f"{sent / 1e6:.2f}"])
    rows = [
        ["File to file", *beside_threads(ddm.open_image(path), repeats, **files)],
        ["Array to array, with every pixel sent both ways", *arrays],
    ]
    print_table("ray", ["", "Ray's time, in that of threads, one core", "All cores"], rows)
    print_table(None, ["MB of pixels", "MB that the client sends and gets"], sizes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    with tempfile.TemporaryDirectory() as name:
        main(*((256, 1) if parser.parse_args().small else (8192, 3)), Path(name))

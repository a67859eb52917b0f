"""How ROF's time depends on threads, size and weight.

Run `python -m benchmarks.scaling`, or add `--small` for a quick look.
"""

import argparse
import functools
from collections.abc import Callable
from unittest import mock

import napari_ddm as ddm
from benchmarks.common import noisy_image, seconds, spread


def ratios(slow: Callable, fast: Callable, repeats: int, factor: float = 1) -> str:
    slow(), fast()
    return spread([factor * seconds(slow) / seconds(fast) for _ in range(repeats)])


def cold(solve: Callable) -> object:
    with mock.patch.object(ddm.ROF, "_coarsened", return_value=None):
        return solve()


def main(edge: int, repeats: int) -> None:
    def solver(shape: tuple[int, ...], weight: float = 0.1, **options) -> Callable:
        return functools.partial(ddm.solve, noisy_image(shape), ddm.ROF(weight), **options)

    usual, stack = (2 * edge,) * 2, (edge // 16, *[3 * edge // 16] * 2)
    for shape in (usual, (4 * edge,) * 2, stack):
        gain = ratios(solver(shape, workers=1), solver(shape, workers=2), 3 * repeats)
        print(f"{'×'.join(map(str, shape))}: two threads give {gain} times one", flush=True)
    growth = ratios(solver((8 * edge,) * 2), solver((edge,) * 2), repeats, 1 / 64)
    print(f"A pixel takes {growth} times as long at {8 * edge}² as at {edge}²")
    for shape in (usual, stack):
        for weight in (0.5, 1):
            solve = solver(shape, weight)
            print(
                f"{'×'.join(map(str, shape))}, weight {weight}: {solve().iterations} steps from a "
                f"coarse start, {cold(solve).iterations} from a cold one; "
                f"{ratios(functools.partial(cold, solve), solve, repeats)} times sooner",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    main(*((96, 1) if parser.parse_args().small else (1024, 5)))

"""What one core of this machine can do, and each kernel's share of that.

Run `python -m benchmarks.hardware`, or add `--small` for a quick look.
"""

import argparse
import contextlib
import functools
import re

import numba
import numpy as np
from ddm_kernels import rows
from ddm_kernels.compilation import FLOAT_FLAGS
from ddm_kernels.frames import Columns, columns_at, raw_frame, row_at
from ddm_kernels.lanes import LANES, join, load, load_rows, pointer_to, store_rows
from ddm_kernels.layout import aligned_zeros
from scipy import fft

import napari_ddm as ddm
from benchmarks.common import noisy_image, rounded, seconds
from benchmarks.tables import print_table
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.work_folder.folder import WorkFolder
from napari_ddm.local_solvers.momentum import Momentum
from napari_ddm.models.energy import Sums
from napari_ddm.operators.cosines import transform
from napari_ddm.solver.request.options import make_request
from napari_ddm.solver.run import Run
from napari_ddm.solver.stores.storage import blank_image

MODELS = ddm.ROF(0.1), ddm.TVL1(1), ddm.ChanVese(0.1), ddm.HessianL2(0.1), ddm.HessianL1(1)
MODELS += (ddm.Poisson(0.1, "hessian", -1),)
compiled = numba.njit(fastmath=set(FLOAT_FLAGS), error_model="numpy")


@compiled
def multiply_add(values: np.ndarray, times: int) -> None:
    """Twelve independent chains, which stay in registers."""
    three = join(join(load(pointer_to(values), 0), 0.0), 0.0)
    chains = load_rows(pointer_to(values), 0, LANES, join(join(three, three), join(three, three)))
    for _ in range(times):
        chains = chains * 0.5 + 1.0
    store_rows(pointer_to(values), 0, LANES, chains)


@compiled
def add_in_place(target: np.ndarray, source: np.ndarray, times: int) -> None:
    for _ in range(times):
        for index in range(len(target)):
            target[index] += source[index]


def fastest(function, *arguments) -> float:
    return min(seconds(functools.partial(function, *arguments)) for _ in range(7))


def bandwidth(size: int, traffic: int) -> float:
    """Bytes a second, read and written, on arrays of this many bytes in all."""
    target, source = aligned_zeros((2, size // 8), np.float32)
    source[:], times = 1, max(traffic // size, 1)
    return 1.5 * size * times / fastest(add_in_place, target, source, times)


def operations(terms: rows.Terms, frame, relaxation: float) -> int:
    """The vector additions, multiplications, divisions and roots in a step, as compiled."""

    @compiled
    def one_step(terms, frame, tau, theta, sigma):
        raw, step = raw_frame(frame), rows.Step(tau, theta, sigma, relaxation, 0.0)
        row, own = row_at(raw, 1, 0), columns_at(raw, 1, 0)
        one = Columns(
            own.pitch, own.row_size, own.plane_size, 0, LANES, own.inside, own.core, own.free
        )
        rows.Uncoupled(0).primal_row(terms, row, one, row.start, step)
        rows.Uncoupled(0).dual_row(terms, row.start, one, row, step)

    one_step.compile(kinds := tuple(map(numba.typeof, (terms, frame, 0.0, 0.0, 0.0))))
    body = one_step.inspect_llvm(kinds).split("\ndefine ")[1]
    return len(
        re.findall(rf"= (?:f(?:add|sub|mul|div) [a-z ]*|.*llvm\.sqrt.*)<{LANES} x float>", body)
    )


def kernel(model: object, f: np.ndarray, flops: float, cache: float) -> list[str]:
    request = make_request(f, model, workers=1, tol=0, max_iter=10**6)
    with contextlib.closing(request.backend(RunMonitor())) as backend:
        run = Run(request, backend, WorkFolder(None), blank_image(request))
        step = fastest(run.take_round) / (run.steps[0] / len(run.records)) / f.size
        [slot], energy = backend._slots.values(), run.problems[0].energy
        count = operations(
            energy.terms, slot.state.solver.sweep.frame, 1.0 if energy.convexity else 2.0
        )
    # The image is read. The iterate, its extrapolation and the duals are read and written, and the
    # duals read once more.
    moved = 4 * (5 + 3 * energy.structure.duals)
    shares = (f"{each / step:.0%}" for each in (count / flops, moved / cache))
    return [rounded(step * 1e9), str(count), *shares]


def deconvolution(shape: tuple[int, ...], memory: float) -> list[list[str]]:
    """Each part of a step behind a widefield PSF, beside SciPy or the memory's bandwidth."""
    psf = ddm.psf.widefield(1.4, 0.52, 1.515, (0.2, 0.08, 0.08), planes=2 * shape[0] + 21)
    model = ddm.Deconvolution(psf, 1e-3, regularizer="adaptive", border="open", offset=0)
    request = make_request(noisy_image(shape), model, workers=1, tile=max(shape), max_iter=16)
    with contextlib.closing(request.backend(RunMonitor())) as backend:
        run = Run(request, backend, WorkFolder(None), blank_image(request))
        [slot], energy = backend._slots.values(), run.problems[0].energy
        solver, steps = slot.state.solver, Momentum(energy).take(Sums(), 8)
        whole = fastest(solver.advance, energy.terms, steps) / len(steps)
    stack, seen = (planes := solver._blur._filter)._stack, planes._seen
    mixing, values = planes._even.mixing, stack.values.copy()
    passes = 2 * (1 + shape[0] / len(values))  # over the planes, in a blur and its adjoint
    transforms = passes * fastest(transform, stack)
    scipy = passes * fastest(lambda: fft.dctn(values, axes=(1, 2), norm="ortho", overwrite_x=True))
    mixed = 2 * fastest(mixing.mix, stack.flat, stack.flat[seen])
    moved = 2 * (stack.flat.nbytes + stack.flat[seen].nbytes + mixing._weights.nbytes)
    # The step reads 10 fields and writes 8. Comparing with the image reads 2 and writes 1.
    parts = [
        ("Cosine transforms", transforms, scipy, "SciPy's"),
        ("Mixing the planes", mixed, moved / memory, "Moving its arrays"),
        ("All the rest", whole - transforms - mixed, 21 * values.nbytes / memory, "The same"),
    ]
    each = 1e9 / values.size
    return [
        [name, rounded(own * each), f"{to}: {rounded(it * each)}"] for name, own, it, to in parts
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    small = parser.parse_args().small
    times = 10**3 if small else 10**7
    flops = 2 * 12 * LANES * times / fastest(multiply_add, np.zeros(12 * LANES, np.float32), times)
    sizes = {
        "level 1": 2**14,
        "level 2": 2**18,
        "level 3": 2**22,
        "memory": 2**22 if small else 2**30,
    }
    rates = {name: bandwidth(size, 100 * times) for name, size in sizes.items()}
    speeds = [f"{each / 1e9:.0f}" for each in (flops, *rates.values())]
    print_table(None, ["GFLOP/s", *(f"GB/s, {name}" for name in rates)], [speeds])
    images, table = [*map(noisy_image, [(32, 32)] if small else [(2048, 2048), (64, 192, 192)])], []
    for model in MODELS[: 1 if small else None]:
        columns = zip(*(kernel(model, f, flops, rates["level 2"]) for f in images), strict=True)
        table.append([f"`{type(model).__name__}`", *map(", ".join, columns)])
    header = ["Model", "ns for a pixel's step, 2D and 3D", "Operations", "Share of the arithmetic"]
    print_table(None, [*header, "Share of that cache's bandwidth"], table)
    parts = deconvolution((6, 24, 24) if small else (40, 256, 256), rates["memory"])
    print_table("a step of deconvolution", ["Part", "ns a voxel", "Beside"], parts)

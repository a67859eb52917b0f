"""Reruns Tables 1 to 3 of Lee, Park and Park, with `schur` and `tearing`."""

import functools
import itertools
from dataclasses import dataclass, field

import numpy as np

import napari_ddm as ddm
from benchmarks.papers.common import Options, psnr, rounds, stop_early, table, tile_for
from napari_ddm.local_solvers.step_sizes import StepSizes
from napari_ddm.methods import Schur, Tearing

MODEL = ddm.ROF(1 / 10, isotropic=False)


@dataclass(frozen=True)
class SolvedFromZero:
    """Each local problem is solved from zero until its dual is still, checked every tenth step."""

    tolerance: float = 1e-5
    counts: list[int] = field(default_factory=list)

    def _subdomain(self, energy, tile, inputs):
        subdomain = super()._subdomain(energy, tile, inputs)
        stop_early(subdomain, subdomain.duals, self.tolerance, 10, self.counts)
        subdomain.advance = functools.partial(self._from_zero, subdomain, subdomain.advance)
        return subdomain

    def _from_zero(self, subdomain, advance, *arguments):
        held = getattr(subdomain, "indices", [])
        interface = subdomain.state.take(held)
        subdomain.duals[...] = subdomain.primal[subdomain.core] = 0
        subdomain.state.put(held, interface)
        advance(*arguments)


@dataclass(frozen=True)
class Algorithm1(SolvedFromZero, Schur):
    steps: int = 20_000
    restart: bool = False

    def _local_steps(self, energy, nth_round, count):
        return StepSizes(energy).accelerated(0.01 / MODEL.weight, 0.125, count)


@dataclass(frozen=True)
class Algorithm2(SolvedFromZero, Tearing):
    """Multipliers start from zero, and the local steps use the paper's L = 8, not √8."""

    sigma: float = 0.02 / MODEL.weight
    steps: int = 20_000

    def _local_step(self, energy, norm):
        return super()._local_step(energy, 8)

    def _subdomain(self, energy, tile, inputs):
        subdomain = super()._subdomain(energy, tile, inputs)
        subdomain.primal[...] = 0
        return subdomain


def most_inner(f: np.ndarray, kind: type) -> int:
    method = kind(tolerance=1e-8)
    for _ in itertools.islice(rounds(f, MODEL, method, tile_for(f, (4, 4))), 5):
        pass
    return max(method.counts)


def settle(f: np.ndarray, clean: np.ndarray, kind: type, count: int) -> tuple:
    """The paper's rule (5.4)."""
    method, energy = kind(), np.inf
    for update in rounds(f, MODEL, method, tile_for(f, (count, count))):
        if count == 1 or abs(update.energy - energy) < 1e-3 * update.energy:
            break
        energy = update.energy
    return f"{count}×{count}", psnr(update.image, clean), len(update.history), max(method.counts)


def rerun(name: str, clean: np.ndarray, options: Options) -> None:
    # The paper says variance 0.05, but only this noise gives its 19.1 dB.
    f = np.clip(np.random.default_rng(0).normal(clean + 0.05, 0.1), 0, 1)
    if f.size <= 2**20:
        inner = [most_inner(f, kind) for kind in (Algorithm1, Algorithm2)]
        table(f"Table 1: {name}", ("schur", "tearing"), [inner])
    header = ("Subdomains", "PSNR", "Outer iterations", "Most inner steps")
    for title, kind, counts in (
        ("Table 2, schur", Algorithm1, (1, 2, 4, 8, 16)),
        ("Table 3, tearing", Algorithm2, (2, 4, 8, 16)),
    ):
        rows = (settle(f, clean, kind, count) for count in options.few(counts))
        table(f"{title}: {name}, from {psnr(f, clean)} dB", header, rows)


if __name__ == "__main__":
    chosen = Options.parse(__doc__)
    for item in chosen.pictures(("camera", (512, 512)), ("coffee", (2048, 3072))).items():
        rerun(*item, chosen)

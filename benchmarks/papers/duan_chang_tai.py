"""Reruns Tables 2 to 6 and Figure 11 of Duan, Chang and Tai, with `interface-multipliers`."""

import itertools

import numpy as np

import napari_ddm as ddm
from benchmarks.papers.common import Options, rounds, table, tile_for
from napari_ddm.methods import InterfaceMultipliers

MOST_ROUNDS = 5000


def count_until(updates, is_there) -> int | str:
    counted = enumerate(itertools.islice(updates, MOST_ROUNDS), 1)
    return next((count for count, update in counted if is_there(update)), f"over {MOST_ROUNDS}")


def fixed_means(name: str, clean: np.ndarray, options: Options) -> None:
    f, model = np.random.default_rng(0).normal(clean, 0.2), ddm.ChanVese(1 / 0.6, (0, 1))
    exact = ddm.solve(f, model, tol=0, max_iter=2000 if options.small else 10**5, dtype=float).image
    allowed = (1e-2 if options.small else 5e-5) * np.linalg.norm(exact)

    def outer(stripes: int = 2, inner: int = 10, sigma: float = 1) -> int | str:
        method = InterfaceMultipliers(
            "stripes", 0.5 / sigma, inner, as_published=True, from_zero=True
        )
        updates = rounds(f, model, method, tile_for(f, (stripes, 1)))
        return count_until(updates, lambda update: np.linalg.norm(update.image - exact) <= allowed)

    inners, counts = options.few((1, 2, 5, 10, 20, 50, 100)), options.few((2, 4, 8, 16, 24))
    sigmas = options.few((1, 1 / 2, 1 / 4, 1 / 8, 1 / 32, 2, 4, 8, 32))
    for title, label, values, key in (
        ("Table 2", "Inner steps", inners, "inner"),
        ("Table 3", "Stripes", counts, "stripes"),
        ("Figure 11", "σ", sorted(sigmas), "sigma"),
    ):
        rows = ((value, outer(**{key: value})) for value in values)
        table(f"{title}: {name}", (label, "Outer iterations"), rows)


def updated_means(name: str, f: np.ndarray, options: Options) -> None:
    """Until the energy is within 10⁻⁴ of the undivided image's."""
    counts = options.few((2, 4, 6, 8, 10))

    def row(alpha: float) -> list:
        # Not from zero: updated means could settle in another local minimum.
        model, method = (
            ddm.ChanVese(1 / alpha),
            InterfaceMultipliers(tau=0.5, steps=2, as_published=True),
        )
        goal = ddm.solve(f, model, tol=1e-5).energy * (1 + 1e-4)
        runs = (rounds(f, model, method, tile_for(f, (n, n)), np.float32) for n in counts)
        return [alpha, *(count_until(run, lambda update: update.energy <= goal) for run in runs)]

    header = ("α", *(f"{n}×{n}" for n in counts))
    table(f"Tables 4 to 6, outer iterations: {name}", header, map(row, (50, 1)))


if __name__ == "__main__":
    chosen = Options.parse(__doc__)
    for item in chosen.pictures(("horse", (256, 256))).items():
        fixed_means(*item, chosen)
    for item in chosen.pictures(("camera", (512, 512))).items():
        updated_means(*item, chosen)

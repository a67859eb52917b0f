"""ROF's seconds beside those of CCPi's C code, the fastest peer, to the same energy on all cores.

Run `python -m benchmarks.ccpi LIBRARY`, with its PD_TV built as a shared library.
"""

import argparse
import functools
import itertools
import os
import statistics

import napari_ddm as ddm
from benchmarks import peers
from benchmarks.common import rounded, seconds, spread
from benchmarks.compare import EXCESS, Contest, best_setting, climb, contests, needed, ours
from benchmarks.tables import print_table, size


def race(contest: Contest, peer: peers.Peer) -> list[str]:
    f, model = contest.image, contest.model
    lowest = contest.energy(ddm.solve(f, model, tol=EXCESS / 30).image)
    theirs = functools.partial(peer.solve, best_setting(contest, peer, 1024))
    rows = climb(theirs, f, lambda u: contest.energy(u) / lowest - 1, peer.most_steps)
    calls = (
        functools.partial(ours, model, f, None),
        functools.partial(theirs, f, int(needed(rows)[0])),
    )
    pairs = [[seconds(call) for call in calls] for _ in range(7)]
    times = (rounded(statistics.median(each)) for each in zip(*pairs, strict=True))
    return [size(f.shape), *times, spread([other / own for own, other in pairs])]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("library")
    ccpi = peers.ccpi(0.1, parser.parse_args().library, os.cpu_count())
    rows = [race(each, ccpi) for each in itertools.islice(contests(2048, 256, None), 2)]
    print_table("beside CCPi", ["ROF", "Our seconds", "CCPi's", "Times sooner"], rows)

import inspect
import pickle
import threading

import numpy as np
import pytest

import napari_ddm as ddm
from napari_ddm.solver.request.options import make_request
from tests.helpers import blocks, run_python

IMAGE, LARGE, MODEL = blocks((60, 70)), blocks((1100, 1000)), ddm.ROF(0.2)


def after(image, steps):
    return ddm.solve(image, MODEL, tol=0, max_iter=steps).image


def test_updates_lead_to_the_result_of_solve():
    updates, result = list(ddm.iterate(IMAGE, MODEL, tile=32)), ddm.solve(IMAGE, MODEL)
    assert [update.converged for update in updates] == [False] * (len(updates) - 1) + [True]
    assert [(u.iterations, u.gap) for u in updates] == [
        (record.iterations, record.gap) for record in updates[-1].history
    ]
    assert len(updates[1].history) == 2
    np.testing.assert_array_equal(updates[-1].image, result.image)
    np.testing.assert_array_equal(updates[0].image, after(IMAGE, updates[0].iterations))


def test_max_iter_stops_early_and_says_so():
    result = ddm.solve(IMAGE, MODEL, max_iter=21)
    assert (result.iterations, result.converged) == (21, False)


def test_a_large_image_is_fetched_when_read_and_is_never_stale():
    updates = ddm.iterate(LARGE, MODEL)
    read = next(updates)
    kept = read.image
    unread, last = next(updates), next(updates)
    updates.close()
    np.testing.assert_array_equal(kept, after(LARGE, read.iterations))
    np.testing.assert_array_equal(last.image, after(LARGE, last.iterations))
    with pytest.raises(RuntimeError, match="before asking iterate"):
        _ = unread.image


def test_closing_releases_the_threads():
    before = set(threading.enumerate())
    updates = ddm.iterate(IMAGE, MODEL, tile=32, workers=3)
    next(updates)
    assert set(threading.enumerate()) - before
    updates.close()
    assert not set(threading.enumerate()) - before


def test_a_script_may_end_with_a_run_open():
    script = """
        import numpy as np, napari_ddm as ddm
        updates = ddm.iterate(np.random.default_rng(0).random((1100, 1000)), ddm.ROF(1))
        print(next(updates).iterations)
    """
    done = run_python(script)
    assert (done.stdout, done.stderr) == ("16\n", "")


def test_options_are_checked_at_the_call():
    with pytest.raises(ValueError, match="tol"):
        ddm.iterate(IMAGE, MODEL, tol=-1)


def test_iterate_has_the_options_and_defaults_of_solve():
    ours, theirs = (inspect.signature(f).parameters.values() for f in (ddm.solve, make_request))
    assert [(p.name, p.default) for p in ours] == [(p.name, p.default) for p in theirs]


def test_results_can_be_pickled():
    result = ddm.solve(IMAGE, MODEL)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).image, result.image)


def test_progress_shows_the_gap(capsys):
    ddm.solve(IMAGE, MODEL, progress=True)
    assert "gap" in capsys.readouterr().err

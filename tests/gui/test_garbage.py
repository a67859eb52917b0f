"""No thread of ours deletes a Qt object, and Python's collector is left as it was found."""

import contextlib
import gc
import threading
import weakref

import pytest
from ddm_kernels.sweep import Sweep
from qtpy.QtCore import QTimer

import napari_ddm as ddm
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.threads import ThreadBackend
from napari_ddm.gui.background import Background
from napari_ddm.gui.garbage import _collector, tend_garbage
from napari_ddm.solver.run import Run
from tests.helpers import blocks, eventually

pytestmark = pytest.mark.binding


@pytest.fixture(autouse=True)
def _no_earlier_work(qapp, wait):
    wait(gc.isenabled)


def watched_timer(threads):
    """A running timer, which notes the thread on which it is freed."""
    timer = QTimer()
    timer.start(10**6)
    weakref.finalize(timer, lambda: threads.append(threading.current_thread()))
    return timer


def drop_a_cycle(threads):
    cycle = [watched_timer(threads)]
    cycle.append(cycle)


def allocate():
    """As a compiler does, so that any collection falls due on this thread."""
    return [[] for _ in range(20_000)]


def test_garbage_is_collected_during_a_stream_and_only_on_the_gui_thread(
    viewer, wait, finish, monkeypatch
):
    freed_on, collected_on, kept = [], set(), []
    take_round, started, dropped = Run.take_round, threading.Event(), threading.Event()
    allocated, may_end = threading.Event(), threading.Event()

    def allocating(run):
        started.set()
        dropped.wait()
        kept.append(allocate())
        allocated.set()
        may_end.wait()
        take_round(run)

    def note(*_):
        collected_on.add(threading.current_thread())

    monkeypatch.setattr(Run, "take_round", allocating)
    run = ddm.stream(viewer.add_image(blocks((40, 40))), ddm.ROF(0.3))
    gc.callbacks.append(note)
    try:
        assert started.wait(120)
        drop_a_cycle(freed_on)
        dropped.set()
        assert allocated.wait(120)
        wait(lambda: freed_on)
        may_end.set()
        assert finish(run).result.converged
    finally:
        gc.callbacks.remove(note)
        dropped.set()
        may_end.set()
    assert {*freed_on} == collected_on == {threading.main_thread()}
    wait(gc.isenabled)


def test_what_only_the_work_still_holds_is_freed_on_the_gui_thread(wait):
    freed_on, may_end = [], threading.Event()
    Background(print).submit(lambda _, held=watched_timer(freed_on): may_end.wait(), id)  # noqa: B008
    may_end.set()
    wait(lambda: freed_on)
    assert freed_on == [threading.main_thread()]


def test_a_solver_thread_that_outlasts_a_cancelled_run_collects_nothing(
    viewer, wait, finish, monkeypatch
):
    busy, may_end, sweep = threading.Event(), threading.Event(), Sweep._run

    def compiling(*arguments):
        busy.set()
        may_end.wait()
        return sweep(*arguments)

    monkeypatch.setattr(Sweep, "_run", compiling)
    run = ddm.stream(viewer.add_image(blocks((40, 40))), ddm.ROF(0.3))
    try:
        wait(busy.is_set)
        run.cancel()
        finish(run)
        tend_garbage()
        assert not gc.isenabled()
    finally:
        may_end.set()
    wait(gc.isenabled)


def test_the_threads_of_a_solve_in_the_console_collect_nothing():
    freed_on, kept = [], []

    def work():
        held.pop()
        kept.append(allocate())

    held = [cycle := [watched_timer(freed_on)]]
    cycle.append(cycle)
    del cycle
    with contextlib.closing(backend := ThreadBackend(RunMonitor())):
        backend.connect(1)
        backend._on_threads(work, 1)
    gc.collect()
    assert freed_on == [threading.main_thread()]
    assert gc.isenabled()


@pytest.mark.parametrize("is_automatic", [True, False])
def test_the_collector_is_left_as_it_was_found_even_with_no_event_loop(is_automatic):
    background = Background(print)
    try:
        if not is_automatic:
            gc.disable()
        background.submit(id, id)
        assert not gc.isenabled()
        background.monitor.thread.join()
        eventually(lambda: not _collector()._is_watched)
        assert gc.isenabled() == is_automatic
    finally:
        gc.enable()

"""The thread backend's choice of how many threads take a phase, and of which tasks go together."""

import threading

import pytest

from napari_ddm.backends import threads
from napari_ddm.backends.base import BatchTask, SlotKey
from napari_ddm.backends.monitor import RunMonitor

KEYS = [SlotKey(n, (0, 0)) for n in range(300)]


@pytest.fixture
def backend():
    backend = threads.ThreadBackend(RunMonitor())
    backend.connect(2)
    backend.place(KEYS)
    yield backend
    backend.close()


@pytest.mark.parametrize(("seconds_for_a_thread", "expected"), [(1e9, 1), (1e-12, 2)])
def test_short_tasks_get_one_thread_and_long_ones_all(
    backend, monkeypatch, seconds_for_a_thread, expected
):
    monkeypatch.setattr(threads, "_SECONDS_FOR_A_THREAD", seconds_for_a_thread)
    meeting, met = threading.Barrier(2), []

    def wait_for_another(slot):
        try:
            meeting.wait(10 if expected == 2 else 0.2)
        except threading.BrokenBarrierError:
            return
        met.append(slot)

    tasks = {key: lambda slot, key=key: key.problem for key in KEYS}
    answers = backend.run(tasks | dict.fromkeys(KEYS[-2:], wait_for_another))
    assert list(answers.values())[:-2] == list(range(298))
    assert len(met) == 2 * (expected - 1)


def test_a_backend_whose_task_has_failed_runs_no_more(backend):
    with pytest.raises(ZeroDivisionError):
        backend.run({KEYS[0]: lambda slot: 1 / 0})
    assert backend.run(dict.fromkeys(KEYS, lambda slot: 1)) == dict.fromkeys(KEYS)


def test_tasks_of_one_kind_on_small_tiles_are_run_together(backend):
    def run(arguments, slots):
        return [(each, {other % 3 for other in arguments}, len(slots)) for each in arguments]

    for pixels, sizes in [(4096, {75, 25}), (2**20, {1})]:
        tasks = {key: BatchTask(run, key.problem, key.problem % 3, pixels) for key in KEYS}
        answers = list(backend.run(tasks).values())
        assert [each[:2] for each in answers] == [(n, {n % 3}) for n in range(300)]
        assert {each[2] for each in answers} == sizes

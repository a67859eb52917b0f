"""The code that runs a job inside its actor, and keeps the job board up to date."""

import contextlib
import pickle
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

from napari_ddm.backends.monitor import CancelledError
from napari_ddm.backends.ray.actor import NAMESPACE
from napari_ddm.backends.ray.address import ClusterError
from napari_ddm.backends.ray.job_board import JobBoard
from napari_ddm.backends.ray.job_record import JobMonitor
from napari_ddm.backends.ray.libraries import FOR_WHOLE_RUNS, NodeReport, shortfall
from napari_ddm.backends.ray.ray_api import portable, ray

_BEAT_SECONDS = 0.5
_RESTARTED = "The job's director was lost, and has been started anew. The run resumes."


def carry_out(job: str, node: NodeReport) -> None:
    """Run a job's work, leave its outcome on the job board, and end this actor."""
    board = JobBoard()
    try:
        if (record := board.record(job)) and not record.has_ended:
            _run_job(board, JobMonitor(record), node)
    finally:
        ray.kill(ray.get_actor(job, namespace=NAMESPACE))


def _run_job(board: JobBoard, monitor: JobMonitor, node: NodeReport) -> None:
    record, ended = monitor.record, threading.Event()
    if record.starts:
        monitor.warn(_RESTARTED)
    record.starts += 1
    warnings.simplefilter("always", UserWarning)
    warnings.showwarning = lambda message, *_, **__: monitor.warn(str(message))
    messenger = threading.Thread(target=_sync_with_board, args=(board, monitor, ended))
    messenger.start()
    try:
        if why := shortfall([node], FOR_WHOLE_RUNS):
            raise ClusterError(why)
        work: Callable[[JobMonitor], Any] = pickle.loads(board.get("work", record.id) or b"")
        outcome = work(monitor)
    except Exception as error:
        outcome = portable(error)
    ended.set()
    messenger.join()
    board.put("outcome", record.id, pickle.dumps(outcome))
    if isinstance(outcome, CancelledError):
        record.status = "cancelled"
    elif isinstance(outcome, Exception):
        record.status, record.error = "failed", str(outcome) or repr(outcome)
    else:
        record.status = "done"
    board.end(record)


def _sync_with_board(board: JobBoard, monitor: JobMonitor, ended: threading.Event) -> None:
    record = monitor.record
    while True:
        with contextlib.suppress(Exception):  # or one mishap would leave the job deaf for good
            if board.get("cancel", record.id):
                monitor.cancel()
            if board.take("watch", record.id):
                monitor.last_watched = time.monotonic()
            board.put("record", record.id, bytes(record))
            if monitor.is_watched and (preview := monitor.preview()) is not None:
                board.put("preview", record.id, pickle.dumps(preview))
                record.previews += 1
        if ended.wait(_BEAT_SECONDS):
            return

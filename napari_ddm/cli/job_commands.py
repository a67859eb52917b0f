"""The commands for a cluster's jobs: --detach, jobs, follow and cancel."""

import argparse
import time
from collections.abc import Callable
from functools import partial

from napari_ddm.backends.cluster.job_client import JobClient
from napari_ddm.backends.cluster.job_record import JobMonitor, JobRecord
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.cli.batch import run_files
from napari_ddm.cli.flags import for_another_process
from napari_ddm.cli.messages import DONE, FAILED, SHORT, Voice
from napari_ddm.solver.jobs import Written, for_the_cluster

_SECONDS_BETWEEN_LINES = 5


class _CommandError(RuntimeError):
    """A job's command has failed with this exit code. Its lines say why."""

    def __str__(self) -> str:
        return f"The command ended with the exit code {self.args[0]}."


def detach(flags: argparse.Namespace, voice: Voice) -> int:
    client, own = (
        JobClient(flags.backend, RunMonitor()),
        for_another_process(flags, for_the_cluster),
    )
    own.backend = "ray"
    more = f" and {len(own.inputs) - 1} more" * (len(own.inputs) > 1)
    job = client.submit(f"{own.name} of {own.inputs[0]}{more}", own.output, partial(_work, own))
    if client.record(job).status == "failed":
        return _follow(client, job, voice)
    voice.write(job)
    voice.say(f"the job runs on. To watch it: napari-ddm follow {job} --backend {flags.backend}")
    return DONE


def _work(flags: argparse.Namespace, monitor: JobMonitor) -> int:
    flags.job = monitor.record.id
    code = run_files(flags, Voice(monitor.record.lines.append), monitor)
    if code not in (DONE, SHORT):
        raise _CommandError(code)
    return code


def _list(flags: argparse.Namespace, voice: Voice) -> int:
    records = JobClient(flags.backend, RunMonitor()).records()
    for each in records:
        began = time.strftime("%Y-%m-%d %H:%M", time.localtime(each.submitted))
        progress = "" if each.progress == each.status else f": {each.progress}"
        voice.write(f"{each.id}  {began}  {each.status:9}  {each.title}{progress}")
    if not records:
        voice.say("the cluster has no jobs.")
    return DONE


def _follow(client: JobClient, job: str, voice: Voice) -> int:
    seen, next_line = JobRecord(job, "", 0), 0.0
    progress = seen.progress
    for record in client.follow(job):
        for line in record.lines[len(seen.lines) :]:
            voice.write(line)
        for notice in record.notices[len(seen.notices) :]:
            voice.say(f"warning: {notice}")
        if record.progress != progress and time.monotonic() > next_line and not record.has_ended:
            progress, next_line = record.progress, time.monotonic() + _SECONDS_BETWEEN_LINES
            voice.say(progress)
        seen = record
    try:
        outcome = client.outcome(job)
    except _CommandError as error:
        return int(error.args[0])
    if not isinstance(outcome, Written):
        return int(outcome)
    voice.write(f"{seen.output}: {outcome.result!r}")
    return DONE if outcome.result.converged else SHORT


def _cancel(flags: argparse.Namespace, voice: Voice) -> int:
    client = JobClient(flags.backend, RunMonitor())
    client.cancel(flags.job)
    *_, last = client.follow(flags.job)
    voice.write(f"{last.id}: {last.status}")
    return FAILED if last.status == "failed" else DONE


ACTIONS: dict[str, Callable[[argparse.Namespace, Voice], int]] = {
    "jobs": _list,
    "follow": lambda f, voice: _follow(JobClient(f.backend, RunMonitor()), f.job, voice),
    "cancel": _cancel,
}

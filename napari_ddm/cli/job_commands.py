"""The commands for a cluster's jobs: --detach, jobs, follow and cancel."""

import argparse
import time
from collections.abc import Callable
from functools import partial

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.job_client import JobClient
from napari_ddm.backends.ray.job_record import JobRecord
from napari_ddm.cli.flags import batch_of, placement_of, step_of
from napari_ddm.workflows.job_body import JobBody
from napari_ddm.workflows.jobs import for_the_cluster
from napari_ddm.workflows.report import DONE, FAILED, Console

_SECONDS_BETWEEN_LINES = 5


def detach(flags: argparse.Namespace, console: Console) -> int:
    """Submit the command as a background job on the cluster, and print the job's id."""
    files = {"recipe": flags.recipe} if flags.name == "run" else step_of(flags).files
    names = {key: for_the_cluster(name) for key, name in (files | {"output": flags.output}).items()}
    own = argparse.Namespace(**vars(flags) | names)
    own.inputs, own.backend = list(map(for_the_cluster, flags.inputs)), "ray"
    title = f"{own.name} of {own.inputs[0]}"
    if len(own.inputs) > 1:
        title += f" and {len(own.inputs) - 1} more"
    client = JobClient(flags.backend, RunMonitor())
    job = client.submit(title, own.output, JobBody(partial(batch_of, own), placement_of(own)))
    if client.record(job).status == "failed":
        return _follow(client, job, console)
    console.write(job)
    console.report(
        f"the job runs on. To watch it: napari-ddm follow {job} --backend {flags.backend}"
    )
    return DONE


def _list(flags: argparse.Namespace, console: Console) -> int:
    records = JobClient(flags.backend, RunMonitor()).records()
    for each in records:
        began = time.strftime("%Y-%m-%d %H:%M", time.localtime(each.submitted))
        progress = "" if each.progress == each.status else f": {each.progress}"
        console.write(f"{each.id}  {began}  {each.status:9}  {each.title}{progress}")
    if not records:
        console.report("the cluster has no jobs.")
    return DONE


def _follow(client: JobClient, job: str, console: Console) -> int:
    seen, next_line = JobRecord(job, "", 0), 0.0
    progress = seen.progress
    for record in client.follow(job):
        for line in record.lines[len(seen.lines) :]:
            console.write(line)
        for warning in record.notices[len(seen.notices) :]:
            console.warn(warning)
        if record.progress != progress and time.monotonic() > next_line and not record.has_ended:
            progress, next_line = record.progress, time.monotonic() + _SECONDS_BETWEEN_LINES
            console.report(progress)
        seen = record
    if seen.exit_code is None:
        client.outcome(job)  # which raises whatever ended it early
    return seen.exit_code or DONE


def _cancel(flags: argparse.Namespace, console: Console) -> int:
    client = JobClient(flags.backend, RunMonitor())
    client.cancel(flags.job)
    *_, last = client.follow(flags.job)
    console.write(f"{last.id}: {last.status}")
    return FAILED if last.status == "failed" else DONE


ACTIONS: dict[str, Callable[[argparse.Namespace, Console], int]] = {
    "jobs": _list,
    "follow": lambda f, console: _follow(JobClient(f.backend, RunMonitor()), f.job, console),
    "cancel": _cancel,
}

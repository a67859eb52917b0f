"""The command's entry: it picks what to do, and ends tidily on a signal."""

import argparse
import contextlib
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.checks import ERRORS, cause_of
from napari_ddm.cli import job_commands
from napari_ddm.cli.flags import batch_of, parse, placement_of
from napari_ddm.cli.measure_command import measure
from napari_ddm.cli.slurm_script import write_script
from napari_ddm.workflows.report import Console, Reporter, exit_code_for


class _Interrupted(KeyboardInterrupt):
    """An interruption by a signal, whose number it holds."""


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        # A log's encoding may lack the letters of a file's name, as is usual on Windows.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    flags, console = parse(sys.argv[1:] if arguments is None else arguments), Console()
    flags.backend = _backend(flags.backend)
    action = job_commands.detach if flags.detach else job_commands.ACTIONS.get(flags.name)
    try:
        with _signals_raised(), warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: console.warn(message)
            here = {"measure": measure, "slurm": write_script}.get(flags.name, _run_here)
            return (action or here)(flags, console)
    except ERRORS as error:
        console.report(f"error: {cause_of(error)}")
        return exit_code_for(error)
    except _Interrupted as interruption:
        advice = "Jobs go on" if action else "Repeat the command to resume"
        console.report(f"interrupted. {advice}.")
        return 128 + int(interruption.args[0])


def _run_here(flags: argparse.Namespace, console: Console) -> int:
    """Run a model or a recipe from this process, and return the exit code."""
    reporter = Reporter(batch_of(flags), console, shows_progress=not flags.quiet)
    return reporter.run(placement_of(flags), RunMonitor())


def _backend(name: str) -> str:
    """The backend for the `--backend` flag. Under `ray job submit`, "ray" is the job's cluster."""
    in_a_job = "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ
    return os.environ.get("RAY_ADDRESS", name) if name == "ray" and in_a_job else name


@contextlib.contextmanager
def _signals_raised() -> Iterator[None]:
    """Turn Ctrl-C and a scheduler's SIGTERM into `_Interrupted`, so that the run ends tidily."""

    def interrupt(number: int, _: Any) -> None:
        raise _Interrupted(number)

    before = {each: signal.signal(each, interrupt) for each in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for each, handler in before.items():
            signal.signal(each, handler)

"""The command's entry: it picks what to do, and ends tidily on a signal."""

import contextlib
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from napari_ddm.cli import job_commands
from napari_ddm.cli.batch import run_files
from napari_ddm.cli.flags import parse
from napari_ddm.cli.messages import Voice
from napari_ddm.failures import ERRORS


class _Interrupted(KeyboardInterrupt):
    """An interruption by a signal, whose number it holds."""


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        # A log's encoding may lack the letters of a file's name, as is usual on Windows.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    flags, voice = parse(sys.argv[1:] if arguments is None else arguments), Voice()
    flags.backend = _backend(flags.backend)
    action = job_commands.detach if flags.detach else job_commands.ACTIONS.get(flags.name)
    try:
        with _signals_raised(), warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: voice.say(f"warning: {message}")
            return action(flags, voice) if action else run_files(flags, voice, None)
    except ERRORS as error:
        return voice.fail("", error)
    except _Interrupted as interruption:
        voice.say(f"interrupted. {'Jobs go on' if action else 'Repeat the command to resume'}.")
        return 128 + int(interruption.args[0])


def _backend(name: str) -> str:
    """Under `ray job submit`, "ray" is the cluster that runs the job."""
    in_a_job = "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ
    return os.environ.get("RAY_ADDRESS", name) if name == "ray" and in_a_job else name


@contextlib.contextmanager
def _signals_raised() -> Iterator[None]:
    """A scheduler's SIGTERM ends the run as tidily as Ctrl-C does."""

    def interrupt(number: int, _: Any) -> None:
        raise _Interrupted(number)

    before = {each: signal.signal(each, interrupt) for each in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for each, handler in before.items():
            signal.signal(each, handler)

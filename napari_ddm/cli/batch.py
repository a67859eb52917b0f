"""The command's batch: one file after another, whatever becomes of each."""

import argparse
import contextlib
import glob
import io
import os
import re
import signal
import sys
import warnings
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.cli.flags import parse
from napari_ddm.cli.from_flags import request_for
from napari_ddm.solver.driver.loop import rounds

DONE, FAILED, BAD_INPUT, SHORT = range(4)
_ENDING = re.compile(r"(\.ome)?\.(zarr|tiff?|btf|tf8|npy|png|jpe?g)$", re.IGNORECASE)


class _Interrupted(KeyboardInterrupt):
    """An interruption by a signal, whose number it holds."""


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        # A log's encoding may lack the letters of a file's name, as is usual on Windows.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    flags = parse(sys.argv[1:] if arguments is None else arguments)
    try:
        flags.inputs = [path for each in flags.inputs for path in _expanded(each)]
        targets = _targets(flags)
    except ValueError as error:
        _say(f"error: {error}")
        return BAD_INPUT
    try:
        with _signals_raised(), warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            codes = [_run(flags, *pair) for pair in zip(flags.inputs, targets, strict=True)]
    except _Interrupted as interruption:
        _say("interrupted. Repeat the command to resume.")
        return 128 + int(interruption.args[0])
    return min(filter(None, codes), default=DONE)


def _expanded(name: str) -> list[str]:
    """The files that a name with * or ? stands for. Windows' shells leave that to the program."""
    if not {"*", "?"} & set(name.removeprefix("\\\\?\\")) or os.path.lexists(name):
        return [name]
    pattern = os.path.expanduser(name).replace("[", "[[]")  # noqa: PTH111 (brackets are letters)
    if not (found := sorted(glob.glob(pattern))):  # noqa: PTH207 (it leaves out hidden files)
        raise ValueError(f"No file matches {name!r}.")
    return found


def _targets(flags: argparse.Namespace) -> list[Path]:
    output, several = Path(flags.output).expanduser(), len(flags.inputs) > 1
    if _ENDING.search(output.name) or (output.suffix and not output.is_dir() and not several):
        if several:
            raise ValueError(f"With several inputs, OUTPUT must be a folder, not {flags.output!r}.")
        return [output]
    inputs = [Path(each).expanduser().resolve() for each in flags.inputs]
    targets = [output / f"{_ENDING.sub('', each.name)}.{flags.format}" for each in inputs]
    names = Counter(target.name.casefold() for target in targets)  # as Windows and macOS see them
    for target in targets:
        if names[target.name.casefold()] > 1:
            raise ValueError(f"Two inputs would both be written to {str(target)!r}.")
        if target.resolve() in inputs:
            raise ValueError(f"{str(target)!r} would write over an input. Choose another folder.")
    return targets


def _run(flags: argparse.Namespace, source: str, target: Path) -> int:
    if flags.skip_existing and target.exists():
        print(f"{target}: exists, skipped")
        return DONE
    monitor = RunMonitor()
    try:
        request = request_for(flags, source, target, _backend(flags.backend))
        result = deque(rounds(request, monitor), maxlen=1).pop()
    except (ValueError, TypeError, OSError, MemoryError, FloatingPointError, RuntimeError) as error:
        _say(f"error: {source}: {getattr(error, 'strerror', None) or error or repr(error)}")
        ours = isinstance(error, ValueError | TypeError) and not isinstance(error, ConnectionError)
        return BAD_INPUT if ours else FAILED
    for finding in monitor.findings:
        _say(f"{source}: {finding}")
    gap = "" if result.gap is None else f", gap {result.gap:.2g}"
    short = not result.converged and request.tol > 0
    state = ", short of the tolerance" * short
    print(f"{target}: {result.model!r}, {result.iterations} steps{gap}{state}", flush=True)
    return SHORT if short else DONE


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


def _say(message: str) -> None:
    print(f"napari-ddm: {message}", file=sys.stderr, flush=True)

"""The command's batch: one file after another, whatever becomes of each."""

import argparse
import contextlib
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
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.opening import ImageFile
from napari_ddm.io.readers.file_sets import expanded
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.solver.driver.loop import rounds
from napari_ddm.solver.request.options import Request

DONE, FAILED, BAD_INPUT, SHORT = range(4)
_ERRORS = ValueError, TypeError, OSError, MemoryError, FloatingPointError, RuntimeError
_LONGEST_SERIES_NAME = 40  # in an output's name


class _Interrupted(KeyboardInterrupt):
    """An interruption by a signal, whose number it holds."""


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        # A log's encoding may lack the letters of a file's name, as is usual on Windows.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    flags = parse(sys.argv[1:] if arguments is None else arguments)
    try:
        flags.inputs = [path for each in flags.inputs for path in expanded(each)]
        targets = _targets(flags)
    except ValueError as error:
        _say(f"error: {error}")
        return BAD_INPUT
    try:
        with _signals_raised(), warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            taken = {_folded(each) for each in (*targets, *flags.inputs)}
            pairs = zip(flags.inputs, targets, strict=True)
            codes = [code for pair in pairs for code in _run_file(flags, *pair, taken)]
    except _Interrupted as interruption:
        _say("interrupted. Repeat the command to resume.")
        return 128 + int(interruption.args[0])
    return min(filter(None, codes), default=DONE)


def _targets(flags: argparse.Namespace) -> list[Path]:
    output, several = Path(flags.output).expanduser(), len(flags.inputs) > 1
    is_image = without_ending(output.name) != output.name
    if is_image or (output.suffix and not output.is_dir() and not several):
        if several:
            raise ValueError(f"With several inputs, OUTPUT must be a folder, not {flags.output!r}.")
        return [output]
    inputs = [Path(each).expanduser().resolve() for each in flags.inputs]
    targets = [output / f"{without_ending(each.name)}.{flags.format}" for each in inputs]
    names = Counter(target.name.casefold() for target in targets)  # as Windows and macOS see them
    for target in targets:
        if names[target.name.casefold()] > 1:
            raise ValueError(f"Two inputs would both be written to {str(target)!r}.")
        if target.resolve() in inputs:
            raise ValueError(f"{str(target)!r} would write over an input. Choose another folder.")
    return targets


def _run_file(
    flags: argparse.Namespace, source: str, target: Path, taken: set[str]
) -> Iterator[int]:
    """An exit code for each of its series. The first goes to `target`, and the others beside it."""
    try:
        file = ImageFile(source)
        numbers = range(len(file.names))
        if flags.series is not None:
            number = file.number_of(int(flags.series) if flags.series.isdecimal() else flags.series)
            numbers = range(number, number + 1)
    except _ERRORS as error:
        yield (
            _skipped(target) if flags.skip_existing and target.exists() else _failed(source, error)
        )
        return
    for number in numbers:
        is_named = number == numbers[0] and target == Path(flags.output).expanduser()
        own = (
            target if is_named or not number else _series_target(target, number, file.names[number])
        )
        title = f"{source}, series {number} ({file.names[number]!r})" if file.names[1:] else source
        try:
            if own is not target and _folded(own) in taken:
                raise ValueError(f"Its output, {str(own)!r}, has the name of another file's.")
            if flags.skip_existing and own.exists():
                yield _skipped(own)
            else:
                yield _run(flags, _opened(flags, file, number), title, own)
        except _ERRORS as error:
            yield _failed(title, error)


def _series_target(target: Path, number: int, name: str) -> Path:
    stem, safe = without_ending(target.name), re.sub(r"[^\w.]+", "-", name).strip("-.")
    words = [stem, f"series{number}"] + [safe[:_LONGEST_SERIES_NAME]] * (name != f"Series {number}")
    return target.with_name("_".join(filter(None, words)) + target.name[len(stem) :])


def _folded(path: str | Path) -> str:
    return str(Path(path).expanduser().resolve()).casefold()


def _skipped(target: Path) -> int:
    print(f"{target}: exists, skipped")
    return DONE


def _failed(title: str, error: BaseException) -> int:
    _say(f"error: {title}: {getattr(error, 'strerror', None) or error or repr(error)}")
    ours = isinstance(error, ValueError | TypeError) and not isinstance(error, ConnectionError)
    return BAD_INPUT if ours else FAILED


def _opened(flags: argparse.Namespace, file: ImageFile, number: int) -> OpenedImage:
    image = file.open(number)
    for notice in filter(None, [*image._notices, None if flags.axes else image._guess]):
        _say(f"warning: {file.sentence(notice)}")
    return image


def _geometry(request: Request) -> str:
    axes, space = request.axes, [request.axes.names[axis] for axis in request.axes.named_space]
    text = f"axes {axes.names} ({'×'.join(map(str, axes.shape))}); "
    steps = zip(space, request.spacing or (), strict=False)
    sizes = ", ".join(f"{name.lower()} {step:.5g}" for name, step in steps)
    text += f"voxel size {sizes} µm" if sizes else "no voxel size, so all steps count as equal"
    return text + (f"; frames {t:.4g} s apart" if (t := request.metadata.steps.get("T")) else "")


def _run(flags: argparse.Namespace, image: OpenedImage, source: str, target: Path) -> int:
    monitor, lines = RunMonitor(), list[str]()
    request = request_for(flags, image, target, _backend(flags.backend), lines.append)
    for line in (_geometry(request), *lines):
        _say(f"{source}: {line}")
    result = deque(rounds(request, monitor), maxlen=1).pop()
    for finding in monitor.findings:
        _say(f"{source}: {finding}")
    gap = "" if result.gap is None else f", gap {result.gap:.2g}"
    short = not result.converged and request.tol > 0
    state = ", short of the tolerance" * short
    if request.output and result._table is not None:
        state += f"; {len(result.table['label'])} objects, in {request.output.table_path}"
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

"""What the command prints, and its exit codes."""

import sys
from collections.abc import Callable, Iterable

from napari_ddm.failures import cause_of

DONE, FAILED, BAD_INPUT, SHORT = range(4)

_ASIDE = "napari-ddm: "


def print_line(line: str) -> None:
    print(line, file=sys.stderr if line.startswith(_ASIDE) else sys.stdout, flush=True)


class Voice:
    """The maker of the command's lines. `write` takes those that belong on standard output."""

    def __init__(self, write: Callable[[str], object] = print_line) -> None:
        self.write = write

    def say(self, message: str) -> None:
        self.write(_ASIDE + message)

    def fail(self, title: str, error: BaseException) -> int:
        """Returns the exit code."""
        self.say(f"error: {title}{': ' * bool(title)}{cause_of(error)}")
        is_usage = isinstance(error, ValueError | TypeError)
        return BAD_INPUT if is_usage and not isinstance(error, ConnectionError) else FAILED


def worst(codes: Iterable[int]) -> int:
    return min(filter(None, codes), default=DONE)

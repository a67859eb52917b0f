"""The user's shell, and how words are quoted so that it hands them on unchanged."""

import contextlib
import os
import re
from collections.abc import Iterable
from typing import Literal, TypeAlias

import psutil

Shell: TypeAlias = Literal["a Unix shell", "PowerShell", "Command Prompt"]

_PROGRAMS: dict[str, Shell] = {
    **dict.fromkeys(("powershell", "pwsh"), "PowerShell"),
    **dict.fromkeys(("sh", "bash", "zsh", "fish", "tcsh"), "a Unix shell"),
    "cmd": "Command Prompt",
}
_POWERSHELL_QUOTES = "'\u2018\u2019\u201a\u201b"  # it takes typographic quotes for plain ones
# What one of the two Windows shells acts on between double quotes.
_ACTIVE_IN_DOUBLE_QUOTES = re.compile(r'[$`%!"\u201c\u201d\u201e\r\n]|\\$')


def users_shell() -> Shell:
    """The shell from which napari was started, or else the system's usual one."""
    with contextlib.suppress(psutil.Error):
        for parent in psutil.Process().parents():
            if shell := _PROGRAMS.get(parent.name().lower().removesuffix(".exe")):
                return shell
    return "PowerShell" if os.name == "nt" else "a Unix shell"


def command_line(words: Iterable[str], shell: Shell) -> str:
    """Quote and join words. Usual ones suit both Windows shells, so a wrong guess is harmless."""
    quote = _for_unix if shell == "a Unix shell" else lambda word: _for_windows(word, shell)
    return " ".join(map(quote, words))


def _for_unix(word: str) -> str:
    """Quote a word for Unix. `shlex.quote` fails fish and tcsh, where \\ and ! act in quotes."""
    if re.fullmatch(r"[\w@+=:,./-]+", word, re.ASCII):
        return word
    return "'" + re.sub(r"(['\\!])", r"'\\\1'", word) + "'"


def _for_windows(word: str, shell: Shell) -> str:
    # PowerShell would split a bare flag at a full stop or a comma.
    if re.fullmatch(r"[\w-]+(=\w+)?", word, re.ASCII):
        return word
    if not _ACTIVE_IN_DOUBLE_QUOTES.search(word):
        return f'"{word}"'
    if shell == "PowerShell":
        return "'" + re.sub(f"([{_POWERSHELL_QUOTES}])", r"\1\1", word) + "'"
    if "\n" in word or "\r" in word:
        raise ValueError(f"Command Prompt cannot be given {word!r}, which has a line break.")
    # Quotes around each % keep it from naming a variable. Backslashes count half before a quote.
    parts = (re.sub(r'(\\*)("|$)', r"\1\1\2\2", part) for part in word.split("%"))
    return "%".join(f'"{part}"' if part else "" for part in parts)

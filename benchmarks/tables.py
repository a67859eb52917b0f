"""The manual's tables, which the benchmarks write.

A benchmark prints each table below a mark. `python -m benchmarks.tables NAME [FLAG ...]` runs one,
and puts its tables below the same marks in docs/, and its picture into docs/pictures. With
`--small` it changes nothing.
"""

import re
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
PICTURES = {"compare": "peers.png", "methods": "methods.png", "which_model": "which-model.png"}
_TABLE = re.compile(r"^<!-- table: (.+) -->\n\n(?:\|.*\n)*", re.MULTILINE)


def print_table(name: str | None, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table, below the mark `name` if the manual has it."""
    head, *body = (f"| {' | '.join(map(str, cells))} |" for cells in (header, *rows))
    print(
        f"<!-- table: {name} -->\n" if name else "",
        head,
        "|---" * len(header) + "|",
        *body,
        "",
        sep="\n",
    )


def size(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def paste(printed: str, docs: Path) -> None:
    """Replace each table of these pages that was printed. All must have a place."""
    tables = {found[1]: found[0] for found in _TABLE.finditer(printed)}
    pages = {path: path.read_text("utf-8") for path in docs.rglob("*.md")}
    if lost := tables.keys() - set(_TABLE.findall("\n".join(pages.values()))):
        raise LookupError(f"No page in {docs} has a mark for: {', '.join(sorted(lost))}.")
    for path, text in pages.items():
        if (new := _TABLE.sub(lambda found: tables.get(found[1], found[0]), text)) != text:
            path.write_text(new, "utf-8")


def main(name: str, *flags: str) -> int:
    command = [sys.executable, "-u", "-X", "utf8", "-m", f"benchmarks.{name}", *flags]
    printed = ""
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as benchmark:
        for line in benchmark.stdout:
            print(line, end="", flush=True)
            printed += line
    if benchmark.returncode == 0 and "--small" not in flags:
        paste(printed, DOCS)
        if name in PICTURES:
            Path(PICTURES[name]).replace(DOCS / "pictures" / PICTURES[name])
    return benchmark.returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)

"""Sets up .venv and runs a task in it, on Windows, macOS and Linux: `python scripts/tasks.py demo`.

The Makefile calls this too. It needs nothing but Python. Further arguments go to the task.
"""

import argparse
import importlib.util
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
MAIN = ROOT / ".venv"
PYTEST = ("-m", "pytest", "-n", "2", "--dist", "worksteal", "--durations", "15")
CAN_DIFFER = "(binding or versions) and not exhaustive and not cluster"


def demo(arguments: Sequence[str]) -> None:
    """Open napari, and denoise a sample."""
    run(main_environment("qt"), "examples/demo.py", *arguments)


def quick(arguments: Sequence[str]) -> None:
    """Run the tests that are not marked as slow. They need no Ray."""
    run(*screen(), main_environment("test", "qt"), *PYTEST, "-m", "not slow", *arguments)


def test(arguments: Sequence[str]) -> None:
    """Test every model, method, backend, widget and format."""
    run(*screen(), test_environment(), *PYTEST, "-m", "not exhaustive", *arguments)


def exhaustive(arguments: Sequence[str]) -> None:
    """Run every case of every test, the benchmarks' small modes, and more in the other settings."""
    if sys.platform == "linux":
        run("bash", "scripts/system-packages.sh", "slurm-wlm")
    run(*screen(), test_environment(), *PYTEST, *arguments)
    if not arguments:
        pyside(["-m", "not cluster", "tests/gui"])
        lowest(
            [
                "-m",
                "not cluster",
                "tests/io",
                "tests/solver",
                "tests/cli",
                "tests/gui/test_every_widget.py",
            ]
        )


def lint(_: Sequence[str]) -> None:
    """Check the style, the types and the imports."""
    programs = main_environment("dev").parent
    run(programs / "ruff", "check", ".")
    run(programs / "ruff", "format", "--check", ".")
    run(programs / "mypy")
    run(programs / "lint-imports")


def docs(_: Sequence[str]) -> None:
    """Build the manual as a site, in site/."""
    run(main_environment("docs"), "-m", "mkdocs", "build")


def pyside(arguments: Sequence[str]) -> None:
    """Test what can differ with napari's installer: under PySide6, on the newest Python."""
    python = side_environment("pyside", newest_python(), "napari[pyside6]")
    run(*screen(), python, *PYTEST, "-m", CAN_DIFFER, *arguments)


def lowest(arguments: Sequence[str]) -> None:
    """Test what can differ at the lowest declared versions, and under PyQt5."""
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    pins = [re.sub(r">=([^,]+).*", r"==\1", each) for each in project["dependencies"]]
    pins.append("PyQt5<5.15.12")  # that wheel does not find Qt's platform plugins, and crashes
    python = side_environment("lowest", sys.executable, "napari[pyqt5]", *pins)
    run(*screen(), python, *PYTEST, "-m", CAN_DIFFER, *arguments)


def manifest(_: Sequence[str]) -> None:
    """Write napari's manifest anew, as after adding a model."""
    run(main_environment("qt"), "scripts/manifest.py")


def setup(_: Sequence[str]) -> None:
    """Only install the project and its development tools."""
    main_environment("dev")


def main_environment(*extras: str) -> Path:
    """The Python of .venv, with the project and these extras. Nothing is installed twice."""
    if sys.platform == "linux":
        lacking = [] if importlib.util.find_spec("ensurepip") else ["python3-venv"]
        run("bash", "scripts/system-packages.sh", *lacking)
    python, declared = python_in(MAIN), (ROOT / "pyproject.toml").read_bytes()

    def installed(extra: str) -> bool:
        stamp = MAIN / f"installed-{extra}.toml"
        return stamp.exists() and stamp.read_bytes() == declared

    if not (installed("dev") or all(map(installed, extras))):
        print("Installing into .venv, which takes a few minutes the first time.", flush=True)
        if not any(python.parent.glob("pip*")):
            run(sys.executable, "-m", "venv", MAIN)
        run(python, "-m", "pip", "install", "--quiet", "--editable", f".[{','.join(extras)}]")
        for extra in extras:
            (MAIN / f"installed-{extra}.toml").write_bytes(declared)
    return python


def test_environment() -> Path:
    """The Python of .venv with all development tools, and on Debian ImageJ to open our TIFFs."""
    if sys.platform == "linux":
        run("bash", "scripts/system-packages.sh", "libij-java", "default-jdk-headless")
    return main_environment("dev")


def side_environment(name: str, base: str, *requirements: str) -> Path:
    """A fresh environment beside .venv, with the project, its test tools and these packages."""
    uv, folder = main_environment("dev").parent / "uv", ROOT / f".venv-{name}"
    run(uv, "venv", "--quiet", "--clear", "--python", base, folder)
    run(uv, "pip", "install", "--quiet", "--python", folder, "-e", ".[test]", *requirements)
    return python_in(folder)


def python_in(environment: Path) -> Path:
    return environment / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def newest_python() -> str:
    """Of the final releases on the PATH and in pyenv."""
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    on_path = (shutil.which(f"python3.{minor}") for minor in range(11, 30))
    candidates = [sys.executable, *filter(None, on_path), *pyenv.glob("versions/3*/bin/python3")]

    def minor_version(python: str | Path) -> int:
        ask = "import sys; v = sys.version_info; print(v.minor * (v.releaselevel == 'final'))"
        return int(subprocess.run([python, "-c", ask], capture_output=True).stdout or 0)

    return str(max(candidates, key=minor_version))


def screen() -> list[str]:
    """On Linux the viewer's tests get a screen of their own."""
    # By default Xvfb restarts when its last client leaves, and meanwhile refuses the next.
    server = "-screen 0 1600x1000x24 -noreset"
    return ["xvfb-run", "-a", "-s", server] if sys.platform == "linux" else []


def run(*command: str | Path) -> None:
    if code := subprocess.run(command, cwd=ROOT).returncode:
        sys.exit(code)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036 (this is what tells the user)
        sys.exit("Python 3.11 or later is needed. Name one, as in: make test PYTHON=python3.12")
    every = demo, quick, test, exhaustive, lint, docs, pyside, lowest, manifest, setup
    tasks = {task.__name__: task for task in every}
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name:12}{task.__doc__}" for name, task in tasks.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("task", choices=tasks)
    tasks[parser.parse_args(sys.argv[1:2]).task](sys.argv[2:])

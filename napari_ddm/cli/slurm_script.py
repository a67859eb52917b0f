"""The command `slurm`, which writes a batch script for another command, and may submit it."""

import argparse
import math
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from napari_ddm.backends.ray.address import cluster_address
from napari_ddm.cli.flags import batch_of, parse
from napari_ddm.io.remote.addresses import is_address
from napari_ddm.io.writers.output import is_whole
from napari_ddm.models.catalogue import MODELS
from napari_ddm.solver.request.options import bytes_in
from napari_ddm.workflows.report import DONE, Console

_MARK = "# Written by napari-ddm slurm. If its time runs out, submit it again, and it resumes."
# By whether there are several nodes. Python and any Ray take over half of that themselves.
_LEAST_BYTES = {False: 5 * 10**8, True: 2 * 10**9}
_TIME = r"(\d+-)?\d+(:\d+){0,2}"
_OPTION = r"--[a-z][a-z-]*(=[\w.,:/@%&|+=\[\]-]+)?"
_SET_HERE = "nodes", "ntasks", "ntasks-per-node", "cpus-per-task", "mem", "mem-per-cpu", "time"


def write_script(flags: argparse.Namespace, console: Console) -> int:
    """Check the command, write its script, and submit that if asked to."""
    path, options = Path(flags.script), _options(flags)
    text = _script(options, _resumable(flags.command, flags.nodes, console))
    if path.exists() and not (path.is_file() and _MARK.encode() in path.read_bytes()):
        raise ValueError(f"{str(path)!r} exists, and is no script of ours. Choose another name.")
    if flags.submit and not shutil.which("sbatch"):
        raise ValueError("There is no sbatch on this computer. Run this on a login node.")
    path.write_bytes(text.encode(errors="surrogateescape"))
    if not flags.submit:
        console.report(f"to submit it, and again to resume: sbatch {shlex.quote(str(path))}")
        return DONE
    answer = subprocess.run(
        ["sbatch", "--parsable", path.absolute()], capture_output=True, text=True
    )
    if answer.returncode:
        raise ValueError(f"SLURM refuses {str(path)!r}: {answer.stderr.strip()}")
    console.write(job := answer.stdout.strip().partition(";")[0])
    console.report(f"submitted as job {job}. To resume it: sbatch {shlex.quote(str(path))}")
    return DONE


def _resumable(command: list[str], nodes: int, console: Console) -> list[str]:
    """A command as the job is to run it. What would fail after the queue is refused now."""
    if not command:
        raise ValueError("Give the command after --, such as: -- run recipe.txt images results")
    own = parse(command)
    if own.name not in ("run", "measure", *MODELS):
        raise ValueError(f"A batch script runs a model, run or measure, and not {own.name}.")
    if own.detach or own.backend != "threads":
        raise ValueError("Leave out --backend and --detach: the script starts its own cluster.")
    if nodes > 1:
        cluster_address("ray")  # which refuses if Ray is not installed
    files = [] if own.name == "measure" else batch_of(own).files
    inputs = [own.labels, own.image] if own.name == "measure" else [each.source for each in files]
    for name in (each for each in inputs if isinstance(each, str) and not is_address(each)):
        if not Path(name).expanduser().exists():
            raise ValueError(f"There is no {name!r}.")
    if own.name not in MODELS:
        return command
    if own.overwrite:
        console.warn(
            "With --overwrite, a resumed job redoes its finished files. A recipe does not."
        )
    elif not own.skip_existing:
        if taken := [each.target for each in files if each.target and is_whole(each.target)]:
            raise ValueError(
                f"{str(taken[0])!r} exists already. Give --overwrite or --skip-existing."
            )
        command = [command[0], "--skip-existing", *command[1:]]
    return [command[0], "--quiet", *command[1:]]  # a log is no place for a progress bar


def _options(flags: argparse.Namespace) -> list[str]:
    """The checked options for sbatch."""
    memory = bytes_in(flags.memory)
    if min(flags.nodes, flags.cores) < 1:
        raise ValueError("--nodes and --cores must be at least 1.")
    if memory < (least := _LEAST_BYTES[flags.nodes > 1]):
        raise ValueError(f"--memory must be at least {least / 1e9:g}GB, with its unit.")
    if not re.fullmatch(_TIME, flags.time):
        raise ValueError(f"--time must be such as 90, 2:00:00 or 1-12, not {flags.time!r}.")
    for option in flags.sbatch:
        if not re.fullmatch(_OPTION, option, re.ASCII):
            raise ValueError(f"--sbatch takes one option, such as --partition=cpu, not {option!r}.")
        if option[2:].partition("=")[0] in _SET_HERE:
            raise ValueError(f"Use --nodes, --cores, --memory and --time, and not {option}.")
    return [
        "--job-name=napari-ddm",
        f"--nodes={flags.nodes}",
        "--ntasks-per-node=1",
        f"--cpus-per-task={flags.cores}",
        f"--mem={math.ceil(memory / 2**20)}M",
        f"--time={flags.time}",
        *flags.sbatch,
    ]


def _script(options: list[str], command: list[str]) -> str:
    words = [sys.executable, "-m", "napari_ddm.cli.slurm_job", *command]
    lines = ["#!/bin/bash", *(f"#SBATCH {option}" for option in options), _MARK]
    lines += [f"cd {shlex.quote(str(Path.cwd()))} || exit", f"exec {shlex.join(words)}"]
    return "\n".join(lines) + "\n"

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
from napari_ddm.models.catalogue import MODELS
from napari_ddm.solver.request.options import bytes_in
from napari_ddm.workflows.report import DONE, Console

_MARK = "# Written by napari-ddm slurm. If its time runs out, submit it again, and it resumes."
_LEAST_BYTES = 2 * 10**9  # on a node of several: Ray's processes and ours take over half of that
_TIME = r"(\d+-)?\d+(:\d+){0,2}"
_OPTION = r"--[a-z][a-z-]*(=[\w.,:/@%&|+=\[\]-]+)?"
_SET_HERE = "nodes", "ntasks", "ntasks-per-node", "cpus-per-task", "mem", "mem-per-cpu", "time"


def write_script(flags: argparse.Namespace, console: Console) -> int:
    """Check the command, write its script, and submit that if asked to."""
    text, path = _script(flags), Path(flags.script)
    _check_command(flags.command, flags.nodes)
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


def _check_command(command: list[str], nodes: int) -> None:
    """Refuse now what would otherwise fail only once the job has left the queue."""
    if not command:
        raise ValueError("Give the command after --, such as: -- run recipe.txt images results")
    own = parse(command)
    if own.name not in ("run", "measure", *MODELS):
        raise ValueError(f"A batch script runs a model, run or measure, and not {own.name}.")
    if own.detach or own.backend != "threads":
        raise ValueError("Leave out --backend and --detach: the script starts its own cluster.")
    if own.name != "measure":
        batch_of(own)
    if nodes > 1:
        cluster_address("ray")  # which refuses if Ray is not installed


def _script(flags: argparse.Namespace) -> str:
    memory = bytes_in(flags.memory)
    if min(flags.nodes, flags.cores) < 1:
        raise ValueError("--nodes and --cores must be at least 1.")
    if flags.nodes > 1 and memory < _LEAST_BYTES:
        raise ValueError(
            "--memory must be at least 2GB on each node, as Ray itself takes over 1GB."
        )
    if not re.fullmatch(_TIME, flags.time):
        raise ValueError(f"--time must be such as 90, 2:00:00 or 1-12, not {flags.time!r}.")
    for option in flags.sbatch:
        if not re.fullmatch(_OPTION, option, re.ASCII):
            raise ValueError(f"--sbatch takes one option, such as --partition=cpu, not {option!r}.")
        if option[2:].partition("=")[0] in _SET_HERE:
            raise ValueError(f"Use --nodes, --cores, --memory and --time, and not {option}.")
    options = [
        "--job-name=napari-ddm",
        f"--nodes={flags.nodes}",
        "--ntasks-per-node=1",
        f"--cpus-per-task={flags.cores}",
        f"--mem={math.ceil(memory / 2**20)}M",
        f"--time={flags.time}",
        *flags.sbatch,
    ]
    words = [sys.executable, "-m", "napari_ddm.cli.slurm_job", *flags.command]
    lines = ["#!/bin/bash", *(f"#SBATCH {option}" for option in options), _MARK]
    lines += [f"cd {shlex.quote(str(Path.cwd()))} || exit", f"exec {shlex.join(words)}"]
    return "\n".join(lines) + "\n"

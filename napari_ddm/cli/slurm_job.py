"""The program of a batch script: it starts Ray on the job's nodes, and runs a command there.

Its arguments are the command. On the other nodes it runs with `--join`, until its input is closed.
"""

import contextlib
import os
import re
import select
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator

from napari_ddm.backends.ray.address import ClusterError
from napari_ddm.backends.ray.node import START_SECONDS, address_towards, running_node
from napari_ddm.cli.command import main
from napari_ddm.workflows.report import FAILED, Console

_JOIN, _READY = "--join", b"napari-ddm: this node is ready\n"
_LEAVING_SECONDS = 15


def run_job(command: list[str]) -> int:
    """Run a command on all of the job's nodes, and return its exit code."""
    if "SLURMD_NODENAME" not in os.environ:
        raise ClusterError("This script is for SLURM. Submit it with sbatch.")
    here = os.environ["SLURMD_NODENAME"]
    if not (others := [name for name in _scontrol("hostnames").split() if name != here]):
        return main(command)
    host = address_towards(_address_of(others[0]))
    with running_node(host) as address, _joined(others, address):
        return main([command[0], "--backend", address, *command[1:]])


def join(address: str) -> int:
    """Be a node of the cluster at `address`, until the head closes this process's input."""
    host = address_towards(address.rpartition(":")[0])
    with running_node(host, address):
        os.write(sys.stdout.fileno(), _READY)
        sys.stdin.read()
    return 0


@contextlib.contextmanager
def _joined(names: list[str], address: str) -> Iterator[None]:
    """A context in which these nodes are in the cluster, or as many as came in time."""
    place = [f"--nodes={len(names)}", f"--ntasks={len(names)}", f"--nodelist={','.join(names)}"]
    cores = [f"--cpus-per-task={n}" for n in [os.environ.get("SLURM_CPUS_PER_TASK")] if n]
    # The run outlives the loss of a node.
    options = ["--export=ALL", "--input=all", "--kill-on-bad-exit=0", "--wait=0", "--no-kill"]
    program = [sys.executable, "-m", "napari_ddm.cli.slurm_job", _JOIN, address]
    command = ["srun", *place, *cores, *options, *program]
    srun = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
    assert srun.stdin
    assert srun.stdout
    try:
        said, deadline = b"", time.monotonic() + START_SECONDS
        while said.count(_READY) < len(names) and (left := deadline - time.monotonic()) > 0:
            if select.select([srun.stdout], [], [], left)[0]:
                if not (more := srun.stdout.read(2**16)):
                    break
                said += more
        count = 1 + said.count(_READY)
        Console().report(f"Ray runs on {count} of the job's {1 + len(names)} nodes.")
        yield
    finally:
        srun.stdin.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            srun.wait(_LEAVING_SECONDS)
        srun.terminate()


def _address_of(name: str) -> str:
    """The address of one of SLURM's nodes, whose name need not be a host's."""
    stated = re.search(r"\bNodeAddr=(\S+)", _scontrol("node", name))
    return socket.gethostbyname(stated[1] if stated else name)


def _scontrol(*words: str) -> str:
    return subprocess.check_output(["scontrol", "show", *words], text=True)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        sys.exit(join(*sys.argv[2:]) if sys.argv[1] == _JOIN else run_job(sys.argv[1:]))
    except (OSError, subprocess.CalledProcessError) as error:
        Console().report(f"error: {error}")
        sys.exit(FAILED)

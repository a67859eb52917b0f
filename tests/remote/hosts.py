"""Hosts in network namespaces, with their own addresses and disks, joined by a switch."""

import subprocess
import sys
import tempfile
from pathlib import Path

from napari_ddm.backends.ray.address import node_environment


def ip(*words):
    subprocess.run(["ip", *map(str, words)], check=True)


class Host:
    """At `disk`, it sees its own folder. It has no default route."""

    def __init__(self, number, disk, folder, environment):
        self.folder, self._cable, address = folder, f"cable{number}", f"10.9.0.{number}"
        (folder / "home").mkdir(parents=True)
        (folder / "home/ray_bootstrap_config.yaml").write_text("{}\n")
        self._environment = environment | {"HERE": address, "HOME": f"{disk}/home"}
        mount = ["sh", "-c", 'mount --bind "$0" "$1" && echo && exec sleep 9999', folder, disk]
        self._process = subprocess.Popen(["unshare", "-nm", *mount], stdout=subprocess.PIPE)
        self._process.stdout.readline()
        ip("link", "add", self._cable, "type", "veth", "peer", "eth0", "netns", self._process.pid)
        self.plug(True)
        setup = f"ip link set lo up && ip address add {address}/24 dev eth0 && ip link set eth0 up"
        self.run(["sh", "-c", setup])

    def plug(self, is_in):
        """Unplugged, it loses every packet and hears nothing of that."""
        ip("link", "set", self._cable, "up", *(["master", "switch"] if is_in else ["nomaster"]))

    def ignore(self, number, is_ignored):
        """Lose, without a word, every packet to one other host."""
        where = ["replace", f"10.9.0.{number}", "lladdr", "02:00:00:00:00:99"]
        self.run(["ip", "neigh", *(where if is_ignored else ["del", where[1]]), "dev", "eth0"])

    def start(self, command, **options):
        inside = ["nsenter", "-t", str(self._process.pid), "-n", "-m", *command]
        return subprocess.Popen(inside, env=self._environment, text=True, **options)

    def run(self, command):
        with tempfile.TemporaryFile("w+") as log:  # the daemons would keep a pipe open
            code = self.start(command, stdout=log, stderr=log).wait()
            log.seek(0)
            assert code == 0, log.read()
            log.seek(0)
            return log.read()


def host_environment(folder):
    """Plug in the switch, and return the hosts' settings. Only Ray's binding to loopback is off."""
    ip("link", "add", "switch", "up", "type", "bridge")
    environment = node_environment(folder) | {"GRPC_ENABLE_FORK_SUPPORT": "0"}
    return environment | {"PATH": f"{Path(sys.executable).parent}:{environment['PATH']}"}

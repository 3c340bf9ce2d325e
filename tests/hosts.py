"""Several hosts on this machine: network namespaces on a bridge of their own, which reach nothing outside.

As on Debian, each host's own name resolves to loopback there.
"""

import contextlib
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

from tests.clusters import started
from tests.support import require_root, wait_until

SUBNET = "10.77.0"


@dataclass(frozen=True)
class Host:
    name: str
    address: str
    pid: int  # of a process that keeps the namespaces

    def words(self, *command, cwd=None):
        """A command, to be run on this host."""
        enter = ["nsenter", f"--target={self.pid}", "--net", "--uts", "--mount", f"--wd={cwd or os.getcwd()}"]
        return [*enter, *map(str, command)]

    def shell(self, script):
        subprocess.run(self.words("sh", "-ec", script), check=True, timeout=60)


class Network(contextlib.ExitStack):
    """`head` holds the bridge. Its default route is on another interface, as a login node's is."""

    def __init__(self, folder, *names):
        super().__init__()
        require_root("hosts in network namespaces", {"iproute2": ["ip"], "util-linux": ["unshare", "nsenter"]})
        self._folder = Path(folder)
        self._addresses = {name: f"{SUBNET}.{number}" for number, name in enumerate(("head", *names), 1)}
        try:
            self.head, *self.nodes = map(self._host, self._addresses)
            self.head.shell(
                "ip link add campus type veth peer name uplink; ip address add 10.78.0.1/24 dev campus; "
                "ip link set campus up; ip link set uplink up; ip route add default dev campus; "
                f"ip link add hub type bridge; ip address add {self.head.address}/24 dev hub; ip link set hub up"
            )
            for node in self.nodes:
                self.head.shell(
                    f"ip link add {node.name} type veth peer name eth0 netns {node.pid}; "
                    f"ip link set {node.name} master hub up"
                )
                node.shell(f"ip address add {node.address}/24 dev eth0; ip link set eth0 up")
        except BaseException:
            self.close()
            raise

    def cut(self, node):
        """Drop a node's packets. Its cable stays in, so neither side is told."""
        self.head.shell(f"ip link set {node.name} nomaster")

    def mend(self, node):
        self.head.shell(f"ip link set {node.name} master hub")

    def _host(self, name):
        lines = [f"{'127.0.1.1' if other == name else address} {other}" for other, address in self._addresses.items()]
        (hosts := self._folder / f"hosts-{name}").write_text("\n".join(["127.0.0.1 localhost", *lines, ""]))
        (ready := self._folder / f"ready-{name}").unlink(missing_ok=True)
        script = (
            'hostname "$0"; mount --bind "$1" /etc/hosts; mount --bind /dev/null /etc/resolv.conf; ip link set lo up; '
            'touch "$2"; exec sleep infinity'
        )
        keeper = self.enter_context(
            started(["unshare", "--net", "--uts", "--mount", "sh", "-ec", script, name, hosts, ready])
        )
        wait_until(lambda: ready.exists() or keeper.poll() is not None)
        assert ready.exists(), "a namespace could not be made"
        return Host(name, self._addresses[name], keeper.pid)

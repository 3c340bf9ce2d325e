"""Choosing the one address on which a batch cluster's scheduler listens. Nothing here sends a packet to a node."""

import contextlib
import ipaddress
import re
import socket
from pathlib import Path

from mcdist.errors import ClusterError
from mcdist.executors import slurm

_MAX_NODES = 3
_VIRTUAL = re.compile(r"docker|br-|virbr|veth|cni|flannel|lx[cd]br|podman|tun|tap")


def scheduler_host(kind: str) -> tuple[str, str]:
    """The address that compute nodes are likeliest to reach; and, if that is a guess, a sentence that says so.

    It is the one that this host's name resolves to, unless that is loopback, as on Debian and Ubuntu.
    """
    interfaces, name = _interfaces(), socket.gethostname()
    if named := next((address for address in _resolved(name) if address in interfaces), None):
        return named, ""
    if not interfaces:
        return "127.0.0.1", f"{name} has no address but loopback, so only its own jobs can reach the scheduler."
    default = _default_interface()
    guesses = sorted(interfaces, key=lambda ours: (interfaces[ours] != default, bool(_VIRTUAL.match(interfaces[ours]))))
    towards_nodes = map(_source_address, _slurm_nodes() if kind == "slurm" else [])
    chosen = next((address for address in towards_nodes if address in interfaces), guesses[0])
    return chosen, (
        f"The name {name} gives no address that other nodes can reach, so the scheduler listens on {chosen} "
        f"({interfaces[chosen]})."
    )


def _interfaces() -> dict[str, str]:
    """The interface of each IPv4 address of this host that another could reach."""
    import psutil

    down = {name for name, state in psutil.net_if_stats().items() if not state.isup}
    return {
        entry.address: name
        for name, entries in psutil.net_if_addrs().items()
        for entry in entries
        if entry.family == socket.AF_INET and name not in down
        if not ((address := ipaddress.ip_address(entry.address)).is_loopback or address.is_link_local)
    }


def _resolved(name: str) -> list[str]:
    try:
        return socket.gethostbyname_ex(name)[2]
    except (OSError, UnicodeError):
        return []


def _slurm_nodes() -> list[str]:
    """The addresses of a few compute nodes."""
    try:
        nodes = slurm.call("sinfo", "-h", "-N", "-o", "%o", seconds=10).split()
    except ClusterError:
        return []
    return [address for node in list(dict.fromkeys(nodes))[:_MAX_NODES] for address in _resolved(node)]


def _source_address(destination: str) -> str:
    """This host's address on the route to another, or "". Connecting a UDP socket only looks that up."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((destination, 1))
        return str(probe.getsockname()[0])
    return ""


def _default_interface() -> str:
    """On Linux, the interface of the default route."""
    with contextlib.suppress(OSError):
        if match := re.search(r"(?m)^(\S+)\t00000000\t", Path("/proc/net/route").read_text()):
            return match[1]
    return ""

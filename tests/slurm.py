"""A real SLURM for the tests that submit jobs: one node on loopback, or two clusters on hosts of their own.

Import a fixture into a test module, as with `from tests.slurm import slurm  # noqa: F401`. While `slurm` lasts,
SLURM_CONF names its configuration, so sbatch, squeue and scancel reach it from this process and from its children.
"""

import contextlib
import os
import socket
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.hosts import Host, Network
from tests.support import program, require_root

PACKAGES = {name: [name] for name in ("slurmctld", "slurmd")} | {"slurm-client": ["sbatch"], "munge": ["munged"]}
ACCOUNTING = {"slurmdbd": ["slurmdbd"], "mariadb-server": ["mariadbd", "mariadb-install-db"]}
PARTITION = "main"
CPUS = 8
LOOPBACK = "CommunicationParameters=NoInAddrAny,NoCtldInAddrAny\n"

DATABASE = """\
AuthType=auth/munge
AuthInfo=socket={munge}
DbdHost=head
DbdAddr={address}
SlurmUser=root
PidFile={folder}/slurmdbd.pid
StorageType=accounting_storage/mysql
StorageHost=127.0.0.1
StorageUser=root
"""
CONFIGURATION = """\
ClusterName={name}
SlurmctldHost={host}({address})
SlurmctldPort={controller_port}
SlurmdPort={node_port}
SlurmUser=root
AuthType=auth/munge
# A requeued job is held until its credential has expired: two minutes by default, five seconds at the least.
AuthInfo=socket={munge},cred_expire=5
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0,bf_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
MessageTimeout=30
KillWait=30
PartitionName={partition} Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""


@dataclass(frozen=True)
class Slurm:
    folder: Path
    head: Host | None = None  # where its commands must be run, if not here

    @property
    def environment(self):
        """The variables with which a command reaches it, and which steer none."""
        kept = {
            name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE", "SCANCEL", "SBATCH"))
        }
        return kept | {"SLURM_CONF": str(self.folder / "slurm.conf")}

    def call(self, *words):
        """What a SLURM command prints."""
        words = self.head.words(*words) if self.head else [*map(str, words)]
        done = subprocess.run(words, env=self.environment, capture_output=True, text=True, timeout=90)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def jobs(self, *filters):
        """The state of each job that has not ended, by its id. Filters are squeue's, such as "--name=dask-worker"."""
        return dict(line.split() for line in self.call("squeue", "-h", "-o", "%i %T", *filters).splitlines())

    def clear(self):
        """Ends every job."""
        deadline = time.monotonic() + 60
        while (jobs := self.jobs()) and time.monotonic() < deadline:
            with contextlib.suppress(AssertionError):  # a job may end by itself meanwhile
                self.call("scancel", *jobs)
            time.sleep(0.3)


@pytest.fixture(scope="session")
def slurm():
    require_root("a SLURM cluster", PACKAGES)
    with contextlib.ExitStack() as stack:
        folder = _with_munge(stack)
        here = socket.gethostname().partition(".")[0]
        cluster = _cluster(stack, folder, "test", (here, "127.0.0.1", None), [(here, "127.0.0.1", None)], LOOPBACK)
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("SLURM_CONF", cluster.environment["SLURM_CONF"])
        yield cluster


@pytest.fixture
def users_variables(monkeypatch):
    """What people keep in their shell's profile. Each would hide our jobs, spare them, or change how they run."""
    variables = {"SQUEUE_PARTITION": "gpu", "SQUEUE_STATES": "COMPLETED", "SQUEUE_NAMES": "other", "SQUEUE_ARRAY": "1"}
    variables |= {"SCANCEL_PARTITION": "gpu", "SCANCEL_STATE": "SUSPENDED", "SCANCEL_INTERACTIVE": "true"}
    variables |= {"SBATCH_WAIT": "1", "SBATCH_ARRAY_INX": "0-2", "SBATCH_NO_REQUEUE": "1", "SBATCH_JOB_NAME": "other"}
    variables |= {"SBATCH_MEM_PER_CPU": "100", "SBATCH_ERROR": os.devnull, "LOGNAME": "nobody", "USER": "nobody"}
    for name, value in variables.items():
        monkeypatch.setenv(name, value)


@dataclass(frozen=True)
class Site:
    network: Network
    home: Slurm  # node1 and node2; commands on the head node go to it
    away: Slurm  # node3, for --clusters=away


@pytest.fixture(scope="module")
def site():
    require_root("SLURM on hosts in network namespaces", PACKAGES | ACCOUNTING)
    with contextlib.ExitStack() as stack:
        folder = _with_munge(stack)
        network = stack.enter_context(Network(folder, "node1", "node2", "node3"))
        head, *nodes = ((host.name, host.address, host) for host in (network.head, *network.nodes))
        accounting = _accounting(stack, folder, network.head)
        home = _cluster(stack, folder, "home", head, nodes[:2], accounting)
        yield Site(network, home, _cluster(stack, folder, "away", head, nodes[2:], accounting))


def _with_munge(stack):
    """A new folder, in which munged is running."""
    # Not pytest's own folder: the path of a socket is limited to 107 bytes, and munged wants it readable by all.
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-", ignore_cleanup_errors=True)))
    folder.chmod(0o755)
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    stack.enter_context(_daemon(folder, None, "munged", "-F", "-f", f"--socket={folder}/munge.socket", *files))
    _await(folder, (folder / "munge.socket").exists)
    return folder


def _accounting(stack, folder, head):
    """Start slurmdbd, through which clusters find each other, and give their settings for it."""
    data = ["--no-defaults", f"--datadir={folder}/database", "--innodb-log-file-size=8M", "--user=root"]
    subprocess.run(head.words("mariadb-install-db", *data, "--skip-test-db"), check=True, capture_output=True)
    access = [f"--socket={folder}/database.socket", "--bind-address=127.0.0.1", "--skip-grant-tables"]
    stack.enter_context(_daemon(folder, head, "mariadbd", *data, *access, f"--pid-file={folder}/database.pid"))
    _await(folder, (folder / "database.socket").exists)
    text = DATABASE.format(folder=folder, munge=folder / "munge.socket", address=head.address)
    (folder / "slurmdbd.conf").write_text(text)
    (folder / "slurmdbd.conf").chmod(0o600)
    stack.enter_context(_daemon(folder, head, "slurmdbd", "-D"))
    _await(folder, lambda: Slurm(folder, head).call("ss", "-Hltn", "sport = :6819"))
    settings = {"Type": "accounting_storage/slurmdbd", "Host": head.address, "Pass": folder / "munge.socket"}
    return "".join(f"AccountingStorage{key}={value}\n" for key, value in settings.items())


def _cluster(stack, top, name, controller, nodes, settings):
    """Start a controller and its nodes, each given as its name, its address and its `Host` or None."""
    (folder := top / name).mkdir()
    (folder / "state").mkdir()
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        ports = {"controller_port": first.getsockname()[1], "node_port": second.getsockname()[1]}
    places = {"folder": folder, "munge": top / "munge.socket", "host": controller[0], "address": controller[1]}
    lines = [f"NodeName={node} NodeAddr={address} CPUs={CPUS} RealMemory=64000\n" for node, address, _ in nodes]
    text = CONFIGURATION.format(name=name, partition=PARTITION, **places, **ports)
    (folder / "slurm.conf").write_text("".join([settings, *lines, text]))
    cluster = Slurm(folder, controller[2])
    stack.enter_context(_daemon(folder, controller[2], "slurmctld", "-D", "-i"))
    for node, _, host in nodes:
        stack.enter_context(_daemon(folder, host, "slurmd", "-D", "-N", node))
    _await(top, lambda: cluster.call("sinfo", "-h", "-o", "%T") == "idle")
    stack.callback(cluster.clear)
    return cluster


@contextlib.contextmanager
def _daemon(folder, host, name, *flags):
    words = host.words(program(name), *flags) if host else [program(name), *flags]
    with (folder / f"{name}-{host.name if host else 'here'}.log").open("w") as log:
        options = {"env": Slurm(folder).environment, "stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        process = subprocess.Popen(words, **options)
    try:
        yield
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _await(folder, ready):
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        with contextlib.suppress(AssertionError):
            if ready():
                return
        time.sleep(0.1)
    logs = "\n".join(f"{log.name}:\n{log.read_text()[-2000:]}" for log in folder.rglob("[ms]*-*.log"))
    pytest.fail(f"SLURM did not start.\n{logs}", pytrace=False)

"""Clusters started as a user starts them, with `dask scheduler` and `dask worker`, on loopback; and models to harm."""

import contextlib
import datetime
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import psutil

from tests.support import wait_until

# Each call leaves its process id in the folder `marks`, from which tests learn who is working.
MODELS = """
import ctypes, os, signal, time
from pathlib import Path

def nap(rng, n, marks="", seconds=0.02):
    if marks:
        with open(Path(marks) / str(os.getpid()), "a") as file:
            file.write(".")
    time.sleep(seconds)
    return rng.random(n) + float(os.environ.get("MODEL_SHIFT", 0))

def crash(rng, n, how="exit", chunk=37, onwards=False):
    stage, _, _, number = rng.bit_generator.seed_seq.spawn_key
    if stage == MAIN and (number == chunk or (onwards and number > chunk)):
        if how == "segfault":
            ctypes.string_at(0)
        if how == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        if how == "memory":
            hoard = [b"x" * 2**24 for _ in range(60) if not time.sleep(0.01)]
            time.sleep(30)
        os._exit(3)
    return rng.random(n)

def preempted(rng, n, marks="", times=6):
    stage, _, _, number = rng.bit_generator.seed_seq.spawn_key
    if marks and stage == MAIN and number == 5 and len(os.listdir(marks)) < times:
        Path(marks, str(os.getpid())).touch()
        in_child = b"mcdist.executors.worker.child_process" in Path("/proc/self/cmdline").read_bytes()
        os.kill(os.getppid() if in_child else os.getpid(), signal.SIGKILL)
        time.sleep(30)
    return rng.random(n)

def straggler(rng, n, marks=""):
    stage, _, _, number = rng.bit_generator.seed_seq.spawn_key
    if marks and stage == MAIN and number == 5 and not os.listdir(marks):
        Path(marks, str(os.getpid())).touch()
        time.sleep(1000)
    return rng.random(n)
"""

WITHOUT_MCDIST = """
import sys

class Missing:
    def find_spec(self, name, path=None, target=None):
        if name == "mcdist":
            raise ModuleNotFoundError("No module named 'mcdist'", name=name)

sys.meta_path.insert(0, Missing())
"""


def write_models(folder):
    """Gives the file, in a folder that no worker starts in, and an empty folder for marks."""
    from mcdist.streams.seeding import Stage

    for name in ("model", "marks"):
        (folder / name).mkdir()
    (folder / "model" / "harmed.py").write_text(f"{MODELS}\nMAIN = {int(Stage.MAIN)}\n")
    return folder / "model" / "harmed.py", folder / "marks"


def working(marks, driver=None):
    """The live processes that have called the model, the driver and its forks aside."""
    found, own = [], None
    with contextlib.suppress(psutil.Error):
        own = psutil.Process(driver).cmdline()
    for pid in sorted(int(path.name) for path in Path(marks).iterdir()):
        with contextlib.suppress(psutil.Error):
            found += [pid] if psutil.Process(pid).cmdline() not in (own, []) and is_alive(pid) else []
    return found


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextlib.contextmanager
def unused_address():
    """A loopback port that is held, so that nobody else takes it, and where nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{held.getsockname()[1]}"


@contextlib.contextmanager
def started(words, **options):
    """A process in a group of its own, which is killed afterwards."""
    with subprocess.Popen([*map(str, words)], start_new_session=True, text=True, **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


class HandCluster(contextlib.ExitStack):
    """Each process runs in an empty folder of its own."""

    def __init__(self, folder, env=None, preload=None, flags=()):
        super().__init__()
        self._folder, self._env, self._count = Path(folder), env or {}, 0
        self.file = self._folder / "scheduler.json"
        self.scheduler = self._dask("scheduler", "--port", 0, "--scheduler-file", self.file, *flags, preload=preload)
        try:
            self.address = wait_until(self._written_address)
        except BaseException:
            self.close()
            raise

    def worker(self, threads=1, nanny=False, env=None, preload=None, flags=()):
        flags = ("--nthreads", threads, "--nanny" if nanny else "--no-nanny", "--local-directory", ".", *flags)
        return self._dask("worker", self.address, *flags, env=env, preload=preload)

    def _written_address(self):
        with contextlib.suppress(OSError, ValueError):
            return json.loads(self.file.read_text())["address"]

    def _dask(self, *words, env=None, preload=None):
        self._count += 1
        folder = self._folder / f"{words[0]}-{self._count}"
        folder.mkdir()
        words += ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        if preload:
            (folder / "preload.py").write_text(preload)
            words += ("--preload", "preload.py")
        log = self.enter_context((folder / "log").open("w"))
        options = {"cwd": folder, "env": os.environ | self._env | (env or {}), "stdout": log, "stderr": log}
        return self.enter_context(started([sys.executable, "-m", "dask", *words], **options))


def certificates(folder, name="cluster"):
    """A new authority, and one certificate that it signed: the paths of its certificate, that one and the key."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    now, pem = datetime.datetime.now(datetime.UTC), serialization.Encoding.PEM
    keys = {role: ec.generate_private_key(ec.SECP256R1()) for role in ("authority", "member")}
    names = {role: x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"{name} {role}")]) for role in keys}
    for role, key in keys.items():
        period = now - datetime.timedelta(days=1), now + datetime.timedelta(days=1)
        builder = x509.CertificateBuilder(names["authority"], names[role], key.public_key(), 1, *period)
        builder = builder.add_extension(x509.BasicConstraints(role == "authority", None), critical=True)
        (folder / f"{name}-{role}.pem").write_bytes(builder.sign(keys["authority"], hashes.SHA256()).public_bytes(pem))
    private = keys["member"].private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / f"{name}-key.pem").write_bytes(private)
    return tuple(str(folder / f"{name}-{part}.pem") for part in ("authority", "member", "key"))

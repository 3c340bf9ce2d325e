"""Makes a Python process and its children stand for ones on another machine. See `tests.support.pretending`."""

import builtins
import os
import signal
import socket
import sys
import threading
import time
import types

POSIX_ONLY = {
    "os": "fork register_at_fork killpg getpgrp getpgid setsid getsid getuid pread pwrite memfd_create WNOHANG",
    "signal": "SIGHUP SIGURG SIGKILL SIGSTOP SIGCONT SIGALRM SIGVTALRM SIGPROF SIGUSR1 pthread_kill pthread_sigmask",
}


def skew_clock(path):
    """Add to the time of day the seconds that a file holds, which may change."""
    descriptor, true_time = os.open(path, os.O_RDONLY), time.time
    time.time = lambda: true_time() + float(os.pread(descriptor, 32, 0))


def hide_posix():
    """Hide from mcdist what Windows lacks. Libraries keep it, since they go by `sys.platform`."""

    class Without(types.ModuleType):
        def __getattr__(self, name):
            if name in POSIX_ONLY[self.__name__].split():
                raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
            return getattr(sys.modules[self.__name__], name)

    def raise_signal(number):  # on Windows, SIGINT alone ends a wait of the main thread
        signal.pthread_kill(threading.main_thread().ident if number == signal.SIGINT else threading.get_ident(), number)

    modules, real_import = {name: Without(name) for name in POSIX_ONLY}, builtins.__import__
    modules["signal"].raise_signal = raise_signal

    def importing(name, globals=None, *arguments, **options):
        if str((globals or {}).get("__name__")).startswith("mcdist"):
            if name in ("fcntl", "resource", "pwd", "grp", "termios"):
                raise ModuleNotFoundError(f"No module named {name!r}", name=name)
            if name in modules:
                return modules[name]
        return real_import(name, globals, *arguments, **options)

    builtins.__import__ = importing


if "PRETEND_CLOCK" in os.environ:
    skew_clock(os.environ["PRETEND_CLOCK"])
if "PRETEND_HOST" in os.environ:
    socket.gethostname = lambda: os.environ["PRETEND_HOST"]
if "PRETEND_NO_POSIX" in os.environ:
    hide_posix()

"""Starting and killing helper interpreters. Unlike multiprocessing, this never imports the user's script."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from typing import Any

from mcdist.paths import PACKAGE
from mcdist.portability import ACCELERATE_THREADS

_PARENT_POLL_SECONDS = 0.5


def spawn(module: str, *arguments: object, handles: Sequence[int] = (), **options: Any) -> "subprocess.Popen[bytes]":
    """Run `main()` of one of this package's modules in a new interpreter, which can import what this one can.

    It inherits the files and pipes in `handles`.
    """
    # The user's folders come last, so that a file of theirs named queue.py hides nothing.
    paths = [str(PACKAGE.parent), *map(str, sys.path)]
    code = (
        "import gc, signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); gc.disable(); "
        f"sys.path += [path for path in {paths!r} if path not in sys.path]; "
        f"from {module} import main; gc.freeze(); gc.enable(); main()"
    )
    options.setdefault("env", os.environ | {ACCELERATE_THREADS: "1"})
    command = [sys.executable, "-P", "-u", "-c", code, *map(str, arguments)]
    if sys.platform == "win32":
        from mcdist.executors.windows import start_helper

        return start_helper(command, handles, **options)
    return subprocess.Popen(command, pass_fds=handles, **options)


def start_detached(command: list[str], **options: Any) -> "subprocess.Popen[bytes]":
    """Start a process that outlives the terminal."""
    if sys.platform == "win32":
        flags = subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP
        with contextlib.suppress(PermissionError):  # an SSH session is a job; another kind may let no process leave
            return subprocess.Popen(command, creationflags=flags | subprocess.CREATE_BREAKAWAY_FROM_JOB, **options)
        return subprocess.Popen(command, creationflags=flags, **options)
    return subprocess.Popen(command, start_new_session=True, **options)


def die_with_parent() -> None:
    """End this process when its parent ends. On Windows the parent has seen to that.

    Linux does it even while a model holds the GIL. Elsewhere a thread must notice.
    """
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(1, 9)  # PR_SET_PDEATHSIG, SIGKILL
    elif sys.platform != "win32":
        threading.Thread(target=_exit_after, args=[os.getppid()], name="mcdist-parent", daemon=True).start()


def _exit_after(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_PARENT_POLL_SECONDS)
    os._exit(128 + signal.SIGTERM)


def kill_tree(pid: int) -> list[int]:
    """Kill a process and its descendants, and return their ids. A child must not have been waited for."""
    import psutil

    family = []
    with contextlib.suppress(psutil.Error):
        family.append(psutil.Process(pid))
        if pid != os.getpid():
            family[0].suspend()  # so that it starts no more
        family += family[0].children(recursive=True)
    for process in reversed(family) if pid == os.getpid() else family:  # this process must go last
        with contextlib.suppress(psutil.Error):
            process.kill()
    return [process.pid for process in family]

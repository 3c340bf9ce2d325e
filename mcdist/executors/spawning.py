"""Starting a helper interpreter. Unlike multiprocessing, this never imports the user's script."""

import signal
import subprocess
import sys
from typing import Any

from mcdist.paths import PACKAGE


def spawn(module: str, *arguments: object, **options: Any) -> "subprocess.Popen[bytes]":
    """Run `main()` of one of this package's modules in a new interpreter, which can import what this one can."""
    # The user's folders come last, so that a file of theirs named queue.py hides nothing.
    paths = [str(PACKAGE.parent), *map(str, sys.path)]
    code = (
        "import gc, signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); gc.disable(); "
        f"sys.path += [path for path in {paths!r} if path not in sys.path]; "
        f"from {module} import main; gc.freeze(); gc.enable(); main()"
    )
    return subprocess.Popen([sys.executable, "-P", "-u", "-c", code, *map(str, arguments)], **options)


def die_with_parent() -> None:
    """On Linux, have the kernel kill this process when its parent ends. That works even while a model holds the GIL."""
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG

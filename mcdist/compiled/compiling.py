"""Compiling with Numba, into a cache that processes can share.

Numba numbers a function's cached versions in the order of their arrival, so two processes that save different ones at
once can each leave the other's code under its key. Here a function has one signature, and each CPU and release of the
source has a folder of its own. Whoever writes a file then writes the same code, and Numba replaces files atomically.
"""

import contextlib
import functools
import hashlib
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

from mcdist.compiled.numba_internals import NO_RUNTIME, load_cached

# No fastmath: it would fuse and reorder operations, and the bits would then depend on the CPU.
# The interpreter's lock is kept, so that threads can share a generator.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True} | NO_RUNTIME
_CONFIG: Any = numba.config  # its settings are made at run time
_njit: Any = numba.njit  # whose annotations lack some options
_SOURCE = Path(__file__).parent

# For functions that only compiled code calls. A loop is vectorised only if all that it calls is `inlined`.
internal: Any = _njit(no_cpython_wrapper=True, **_OPTIONS)
inlined: Any = _njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


class EntryPoint:
    """A compiled function that Python calls, as `kernel.call(...)`. It is compiled, or loaded, when first needed.

    `call` skips Numba's dispatch on types, which costs as much as a small draw. So it checks nothing: arrays must be
    contiguous, aligned, and of the signature's type and number of axes.
    """

    def __init__(self, signature: str, function: Callable[..., Any]) -> None:
        self._signature, self._function = signature, function

    @functools.cached_property
    def call(self) -> Callable[..., Any]:
        if (folder := cache_folder()) is not None:
            for _ in range(2):
                try:
                    return self._compiled(folder)
                except Exception:  # a file is damaged, or the disk is full
                    shutil.rmtree(folder, ignore_errors=True)
        return self._compiled(None)

    def _compiled(self, folder: Path | None) -> Callable[..., Any]:
        usual = _CONFIG.CACHE_DIR
        _CONFIG.CACHE_DIR = str(folder or usual)
        try:
            self._dispatcher = _njit(cache=folder is not None, **_OPTIONS)(self._function)
        finally:
            _CONFIG.CACHE_DIR = usual
        self._loaded = load_cached(self._dispatcher, self._signature) if folder else None
        return self._loaded.entry_point if self._loaded else self._dispatcher.compile(self._signature)


def kernel(signature: str) -> Callable[[Callable[..., Any]], EntryPoint]:
    """Declare an `EntryPoint`."""
    return functools.partial(EntryPoint, signature)


@functools.cache
def cache_folder() -> Path | None:
    """The folder for this source and this CPU, in the first place that can be written. None if none can."""
    name = f"mcdist-{_build_digest()}"
    for place in _cache_places():
        with contextlib.suppress(OSError):
            (folder := place / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _build_digest() -> str:
    """A digest of all that the machine code depends on. Numba itself would miss an edit of a function's callees."""
    settings = ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "LOOP_VECTORIZE", "SLP_VECTORIZE", "OPT", "BOUNDSCHECK")
    parts = [sys.version, numba.__version__, binding.get_process_triple(), binding.get_host_cpu_name()]
    with contextlib.suppress(RuntimeError):  # LLVM cannot list them on every system
        parts.append(binding.get_host_cpu_features().flatten())
    parts += [repr(getattr(_CONFIG, name, None)) for name in settings]
    parts += [path.read_text("utf-8") for path in sorted(_SOURCE.glob("*.py"))]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]


def _cache_places() -> Iterator[Path]:
    if _CONFIG.CACHE_DIR:
        yield Path(_CONFIG.CACHE_DIR)
    yield _SOURCE / "__pycache__"
    with contextlib.suppress(RuntimeError):  # a container's user may have no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache")
    with contextlib.suppress(OSError, AttributeError):
        (private := Path(tempfile.gettempdir(), f"mcdist-cache-{os.getuid()}")).mkdir(0o700, exist_ok=True)
        found = private.lstat()
        # The cache holds code, so no other user may be able to write there.
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o022:
            yield private

"""The one use of threadpoolctl's private parts. `tests/executors/test_internals.py` fails if a release drops it."""

from typing import Any


def set_num_threads(library: Any, threads: int) -> None:
    """Set a library's number of threads, from any thread.

    From threadpoolctl 3.8 on, the public method ignores all but the first thread to call it on OpenBLAS.
    """
    getattr(library, "_real_set_num_threads", library.set_num_threads)(threads)

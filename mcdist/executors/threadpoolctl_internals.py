"""The one use of threadpoolctl's private parts. `tests/executors/test_internals.py` says if it goes."""

from typing import Any


def set_num_threads(library: Any, threads: int) -> None:
    """From threadpoolctl 3.8 on, the public method ignores all but the first thread to call it on OpenBLAS."""
    getattr(library, "_real_set_num_threads", library.set_num_threads)(threads)

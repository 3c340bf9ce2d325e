"""Every use of the private parts of thread and process pools. `tests/executors/test_unruly.py` depends on each."""

import gc
import queue
import sys
import threading
from concurrent.futures import ThreadPoolExecutor


def has_thread_pools() -> bool:
    """Whether any `ThreadPoolExecutor` has a live thread."""
    targets = (getattr(thread, "_target", None) for thread in threading.enumerate())
    return any(getattr(target, "__module__", None) == ThreadPoolExecutor.__module__ for target in targets)


def renew_thread_pools() -> None:
    """In a fork, make each `ThreadPoolExecutor` start new threads, and not wait for those of the parent."""
    # Searching for referrers writes to no object, so the fork goes on sharing the parent's memory.
    kinds = [ThreadPoolExecutor, *ThreadPoolExecutor.__subclasses__()]
    for pool in gc.get_referrers(*kinds):
        if issubclass(type(pool), ThreadPoolExecutor):
            vars(pool).update(_threads=set(), _idle_semaphore=threading.Semaphore(0), _work_queue=queue.SimpleQueue())


def renew_joblib_pool() -> None:
    """In a fork, make joblib start a pool of its own. The parent's is kept alive, lest a finalizer shut it down."""
    for name in ("joblib.externals.loky.reusable_executor", "loky.reusable_executor"):
        if name in sys.modules:
            state = vars(sys.modules[name])
            state.update(_parents_executor=state.get("_executor"), _executor=None)

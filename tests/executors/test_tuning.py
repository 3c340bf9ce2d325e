import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import threadpoolctl

from mcdist.executors.tuning import single_threaded


def blas_threads():
    return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}


def pinned():
    with single_threaded():
        return blas_threads()


def test_any_thread_can_pin_blas_and_the_users_limit_comes_back():
    np.ones(2) @ np.ones(2)
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as threads:
        before = blas_threads()
        assert pinned() == threads.submit(pinned).result() == {1}
        with single_threaded():
            threads.submit(pinned).result()
            assert blas_threads() == {1}
        assert blas_threads() == before


def test_accelerate_is_pinned_in_each_thread_and_restored(monkeypatch):
    class Accelerate(threading.local):
        """As Apple documents it: the setting is the thread's own, 0 for any number of threads and 1 for one."""

        setting = 0

        def BLASGetThreading(self):
            return self.setting

        def BLASSetThreading(self, setting):
            self.setting = setting

    def settings():
        with single_threaded():
            inside = library.setting
        return inside, library.setting

    library = Accelerate()
    monkeypatch.setattr("mcdist.executors.tuning._accelerate", lambda: library)
    with ThreadPoolExecutor(1) as threads, single_threaded():
        assert (settings(), threads.submit(settings).result()) == ((1, 1), (1, 0))
    assert library.setting == 0

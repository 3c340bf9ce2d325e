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

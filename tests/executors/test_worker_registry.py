"""Which worker gets which task, and when one is repeated, on a clock that the test sets."""

import math

from mcdist.executors.base import Task
from mcdist.executors.dask.worker_registry import WorkerInfo, WorkerRegistry


def registry_of(*threads):
    registry = WorkerRegistry()
    for number, count in enumerate(threads):
        registry.workers[str(number)] = worker = WorkerInfo(str(number), count, admitted=True)
        registry.offer(worker)
    return registry


def test_free_threads_are_filled_first_and_nothing_queues_with_an_isolated_or_a_long_task():
    registry = registry_of(1, 1, 1)
    for expected, isolated in ((1, True), (math.inf, False), (1, False), (1, False), (1, False)):
        registry.add(Task(None, [], 1, expected, isolated))
    assert [attempt.worker.address for attempt in registry.place(0)] == ["0", "1", "2", "2"]


def test_an_overdue_task_is_repeated_elsewhere_ever_later_and_counts_once():
    registry = registry_of(1, 1, 1)
    registry.add(Task(None, [], 1, 1))
    attempts = {}
    for now in range(60):
        registry.review(now)
        attempts |= dict.fromkeys(registry.place(now), now)
    assert list(attempts.values()) == [0, 6, 17] and len({each.worker for each in attempts}) == 3
    settled = [registry.end(attempt, 60, ok) for attempt, ok in zip(attempts, (False, True, True), strict=True)]
    assert settled == [False, True, False]

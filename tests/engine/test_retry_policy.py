"""What happens to lost work: the policy alone, then the driver on an executor whose faults are scripted."""

import pytest

from jobs.expectations import bridge
from mcdist.engine.pilot_runner import Work
from mcdist.engine.retry_policy import RetryPolicy, pieces_to_retry
from mcdist.errors import ModelError
from mcdist.executors.base import LostTask
from mcdist.executors.inline import InlineExecutor
from mcdist.executors.subtasks import Subtask
from mcdist.methods.chunks import Block
from tests.engine.tracks import PROBLEM
from tests.support import bits, run

CANCELLED, PREEMPTED = LostTask(False), LostTask(True)
KILLED, SEGFAULT = LostTask(True, "with SIGKILL"), LostTask(True, "with SIGSEGV")


def work_on(place=None):
    return Work(None, place or Block(0, 41, 1), Subtask(PROBLEM, None, print), 1.0)


def first_fault(lost, work=None, policy=None, alone=True):
    """After how many such losses the model is held at fault, and the fault."""
    policy, work = policy or RetryPolicy(), work or work_on()
    faults = ((count, policy.after_loss(work, lost, alone)) for count in range(1, 100))
    return next(((count, fault) for count, fault in faults if fault), (None, None))


@pytest.mark.parametrize(
    ("lost", "count", "words"),
    [
        (SEGFAULT, 3, "model crashed its worker 3 times in a row, with SIGSEGV"),
        (KILLED, 8, "model crashed its worker 8 times in a row, with SIGKILL"),
        (PREEMPTED, 20, "model lost its worker 20 times in a row"),
    ],
)
def test_the_clearer_the_cause_the_sooner_the_model_is_named_with_its_chunk(lost, count, words):
    found, fault = first_fault(lost)
    assert (found, fault.what, fault.number) == (count, words, 41)


def test_work_that_was_only_cancelled_is_retried_for_ever():
    assert first_fault(CANCELLED) == (None, None)


def test_a_crash_counts_against_a_chunk_only_if_it_ran_alone():
    assert first_fault(SEGFAULT, alone=False)[0] == 20
    assert first_fault(SEGFAULT, work_on(Block(0, 0, 2))) == (None, None)


def test_a_success_clears_the_crashes():
    policy, work = RetryPolicy(), work_on()
    for _ in range(5):
        assert not policy.after_loss(work, SEGFAULT, True) and not policy.after_loss(work, SEGFAULT, True)
        policy.clear(work)


def test_once_the_model_has_crashed_another_chunk_is_named_sooner():
    policy = RetryPolicy()
    assert [first_fault(KILLED, work_on(Block(0, chunk, 1)), policy)[0] for chunk in (1, 2)] == [8, 3]


@pytest.mark.parametrize(("losses", "count"), [([PREEMPTED], 1), ([PREEMPTED] * 2, 16), ([SEGFAULT], 16)])
def test_a_block_is_split_after_a_crash_or_a_second_loss(losses, count):
    work = work_on(Block(3, 64, 64))
    for lost in losses:
        RetryPolicy().after_loss(work, lost, True)
    pieces = pieces_to_retry(work.place, work.losses)
    assert pieces == {Block(3, start, 64 // count): 1 for start in range(64, 128, 64 // count)}


def test_a_single_chunk_keeps_its_losses():
    assert pieces_to_retry(Block(0, 5, 1, 3), 7) == {Block(0, 5, 1, 3): 7}


@pytest.fixture
def losing(monkeypatch):
    """Make the in-process executor lose the tasks that `fault` picks, and list the tasks."""

    def install(fault):
        tasks, submit, collect = [], InlineExecutor.submit, InlineExecutor.collect

        def submitting(self, task):
            tasks.append(task)
            submit(self, task)

        def collecting(self, timeout):
            return [(tag, fault(len(tasks), tag) or outcomes) for tag, outcomes in collect(self, timeout)]

        monkeypatch.setattr(InlineExecutor, "submit", submitting)
        monkeypatch.setattr(InlineExecutor, "collect", collecting)
        return tasks

    return install


def test_lost_tasks_are_sent_again_alone_and_change_no_bit(losing):
    settings = {"n": 3003, "chunk_size": 8, "method": "antithetic"}
    calm = bits(run(bridge, **settings))
    tasks = losing(lambda number, _: PREEMPTED if number % 3 and number < 20 else None)
    assert bits(run(bridge, **settings)) == calm
    retried = [task for task in tasks if task.isolated]
    assert len(retried) >= 4 and all(len(task.subtasks) == 1 for task in retried)


def test_splitting_closes_in_on_a_chunk_that_crashes_and_keeps_all_before_it(losing):
    def holds_it(work):
        return isinstance(block := work.place, Block) and block.start <= 777 < block.start + block.chunks

    losing(lambda _, works: SEGFAULT if any(map(holds_it, works)) else None)
    with pytest.raises(ModelError, match=r"crashed its worker 3 times in a row, with SIGSEGV \(chunk 777\)") as error:
        run(bridge, n=8000, chunk_size=8)
    assert error.value.run.n == 777 * 8

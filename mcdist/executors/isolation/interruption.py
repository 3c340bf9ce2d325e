"""Cutting short a call of the model in this process. That works wherever Ctrl-C would."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from mcdist.executors.signals import signal_main_thread

POLL_SECONDS = 0.02
# Models use SIGALRM themselves. Windows has only SIGINT for this, so there a real Ctrl-C is passed on.
_SIGNAL = getattr(signal, "SIGURG", signal.SIGINT)
_REPEAT_SECONDS = 0.25


class OutOfTime(BaseException):
    """The time budget is over. No `except Exception` in a model can swallow it."""


@contextlib.contextmanager
def interrupted_when(is_due: Callable[[], bool]) -> Iterator[None]:
    """In the main thread, raise `OutOfTime` from the `with` block once another thread finds that `is_due()`."""
    ended, sending, previous = threading.Event(), threading.Lock(), signal.getsignal(_SIGNAL)
    due = raised = False

    def interrupt(number: int, frame: Any) -> None:
        nonlocal raised
        if due and not ended.is_set():
            raised = True
            raise OutOfTime
        if not due and callable(previous):
            previous(number, frame)

    def watch() -> None:
        nonlocal due
        while not ended.wait(_REPEAT_SECONDS if due else 5 * POLL_SECONDS):
            with sending:
                if not ended.is_set() and (due := due or is_due()):
                    signal_main_thread(_SIGNAL)

    signal.signal(_SIGNAL, interrupt)
    threading.Thread(target=watch, name="mcdist-deadline", daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        with sending:  # or a last signal could pass for Ctrl-C
            signal.signal(_SIGNAL, signal.SIG_DFL if previous is None else previous)
        if raised:  # even if the model swallowed it: what that call returned is no sample
            raise OutOfTime

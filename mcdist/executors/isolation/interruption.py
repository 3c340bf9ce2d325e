"""Cutting short a call of the model in this process. That works wherever Ctrl-C would."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

POLL_SECONDS = 0.02
_SIGNAL = signal.SIGURG  # models use SIGALRM themselves; and one of these that comes late is ignored
_REPEAT_SECONDS = 0.25


class OutOfTime(BaseException):
    """The time budget is over. No `except Exception` in a model can swallow it."""


@contextlib.contextmanager
def interrupted_when(is_due: Callable[[], bool]) -> Iterator[None]:
    """In the main thread, raise `OutOfTime` from the `with` block once another thread finds that `is_due()`."""
    ended, thread = threading.Event(), threading.get_ident()
    due = raised = False

    def interrupt(*_: object) -> None:
        nonlocal raised
        if due and not ended.is_set():
            raised = True
            raise OutOfTime

    def watch() -> None:
        nonlocal due
        while not ended.wait(_REPEAT_SECONDS if due else 5 * POLL_SECONDS):
            if due := due or is_due():
                signal.pthread_kill(thread, _SIGNAL)

    previous = signal.signal(_SIGNAL, interrupt)
    threading.Thread(target=watch, name="mcdist-deadline", daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        signal.signal(_SIGNAL, signal.SIG_DFL if previous is None else previous)
        if raised:  # even if the model swallowed it: what that call returned is no sample
            raise OutOfTime

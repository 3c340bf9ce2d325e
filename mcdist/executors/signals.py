"""Ctrl-C, SIGTERM and a closed terminal stop a run between steps, never in the middle of a write."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any, Self

from mcdist.portability import register_at_fork

# A closed terminal; on Windows, Ctrl-Break.
_HANGUP = [getattr(signal, name) for name in ("SIGHUP", "SIGBREAK") if hasattr(signal, name)]
_STOPPING = (signal.SIGINT, signal.SIGTERM, *_HANGUP)
_FORKING = threading.local()


class Interrupted(BaseException):
    """A signal asked the run to stop. No `except Exception` in a model can swallow it."""


class Signals:
    """A context in which SIGINT, SIGTERM and SIGHUP are only recorded, in `received`.

    `Interrupted` is raised at the next `check`, or at once inside `interruptible`. Handlers are set only in the main
    thread. A context that is nested in another starts with the signal that the outer one has received.
    """

    def __init__(self) -> None:
        self.received: int | None = None
        self._interruptible = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            hangup = [number for number in _HANGUP if signal.getsignal(number) == signal.SIG_DFL]  # not under nohup
            outer = getattr(signal.getsignal(signal.SIGTERM), "__self__", None)
            numbers = (signal.SIGINT, signal.SIGTERM, *(outer._previous if isinstance(outer, Signals) else hangup))
            self._previous = {number: signal.signal(number, self._handle) for number in set(numbers)}
            if isinstance(outer, Signals):  # its Interrupted is lost if it was raised inside a finalizer
                self.received = self.received or outer.received
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def check(self) -> None:
        """Raise `Interrupted` if a signal has been received."""
        if self.received is not None:
            raise Interrupted

    @contextlib.contextmanager
    def interruptible(self) -> Iterator[None]:
        """Mark a long wait or a call of the model, which a signal may cut short."""
        self._interruptible = True
        try:
            self.check()
            yield
            if not self._interruptible:  # the model swallowed it, and may have returned a false value
                raise Interrupted
        except Exception:
            self.check()  # an interrupted import can turn Interrupted into an error of its own
            raise
        finally:
            self._interruptible = False

    def pass_on(self) -> None:
        """If a signal was received, end the caller's program as that signal would have."""
        if self.received == signal.SIGINT:
            raise KeyboardInterrupt
        if self.received is not None:
            raise SystemExit(128 + self.received)

    def _handle(self, number: int, _: Any) -> None:
        self.received = self.received or number
        if self._interruptible:
            self._interruptible = False
            raise Interrupted


def signal_main_thread(number: int) -> None:
    """From another thread, run a signal's handler in the main thread, and cut short any wait there.

    On Windows only SIGINT ends a wait.
    """
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(threading.main_thread().ident or 0, number)
    else:
        signal.raise_signal(number)


def terminate_main_thread() -> None:
    """From another thread, stop the run in the main thread as SIGTERM does."""
    signals = getattr(signal.getsignal(signal.SIGINT), "__self__", None)
    if isinstance(signals, Signals) and not hasattr(signal, "pthread_kill"):
        signals.received = signals.received or signal.SIGTERM
        signal_main_thread(signal.SIGINT)
    else:
        signal_main_thread(signal.SIGTERM)


def _hold_signals() -> None:
    """Block the signals over a fork, since Python drops one that reaches the child before its handlers are put back."""
    _FORKING.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPPING)


def _release_signals() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _FORKING.mask)


def _restore_handlers() -> None:
    """In a fork, put back the handlers that were there before any `Signals`.

    A `multiprocessing.Pool` ends its processes with SIGTERM, and would wait for ever for one that only recorded it.
    """
    for number in _STOPPING:
        handler = found = signal.getsignal(number)
        while isinstance(owner := getattr(handler, "__self__", None), Signals):
            handler = owner._previous.get(number) or signal.SIG_DFL
        if handler is not found:
            signal.signal(number, handler)
    _release_signals()


register_at_fork(before=_hold_signals, after_in_parent=_release_signals, after_in_child=_restore_handlers)

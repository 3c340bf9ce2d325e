"""Progress on standard error: live in a terminal or a notebook, and an occasional plain line in a log."""

import contextlib
import importlib.util
import math
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from mcdist.config.values import describe
from mcdist.engine.progress import Progress
from mcdist.invocation import worded
from mcdist.model.calls.monitor import CallTimer, current_monitor
from mcdist.results.driver_state import pace
from mcdist.results.text import printable, wrapped
from mcdist.stats.estimate import percent, rounded_last

_SLOW_CALL_SECONDS, _SLOW_START_SECONDS = 0.1, 1.5
_FIRST_LINE_SECONDS = 5.0
_MAX_GAP_SECONDS = 300.0


class Display:
    """Shows a run's progress and messages on standard error. Unless `shown`, it omits progress and notices."""

    def __init__(self, title: str, shown: bool) -> None:
        self._title, self._shown = printable(title), shown
        self._live: Any = None
        self._gap = _FIRST_LINE_SECONDS
        self._next_line = time.monotonic() + self._gap

    def __enter__(self) -> Self:
        if self._shown and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            from rich.console import Console
            from rich.live import Live
            from rich.text import Text

            console = Console(stderr=True)
            if console.is_interactive or (console.is_jupyter and importlib.util.find_spec("ipywidgets")):
                first = Text(f"{self._title}: starting")
                self._live = Live(first, console=console, auto_refresh=False, transient=True, redirect_stdout=False)
                self._live.start(refresh=True)
        return self

    def __exit__(self, *_: object) -> None:
        if self._live is not None:
            self._live.stop()
            self._live = None

    def update(self, progress: Progress) -> None:
        """Redraw the live display; or, without one, write a line at intervals that double up to a limit."""
        if self._live is not None:
            from rich.console import Group
            from rich.progress_bar import ProgressBar
            from rich.text import Text

            total = progress.expected if math.isfinite(progress.expected) else None
            bar = ProgressBar(total=total, completed=progress.n, width=min(self._live.console.width, 78))
            lines = (f"{self._title}: {_estimate_text(progress)}", pace(**progress.figures()))
            first, second = (Text(line, no_wrap=True, overflow="ellipsis") for line in lines)
            self._live.update(Group(first, second, bar), refresh=True)
        elif self._shown and time.monotonic() >= self._next_line:
            self._gap = min(2 * self._gap, _MAX_GAP_SECONDS)
            self._next_line = time.monotonic() + self._gap
            clock = time.strftime("%H:%M:%S")
            self._write(f"{clock} {self._title}: {_estimate_text(progress)}; {pace(**progress.figures())}")

    def notice(self, message: str) -> None:
        """Write a message, unless progress is hidden."""
        if self._shown:
            self.alert(message)

    def alert(self, message: str) -> None:
        """Write a message, even if progress is hidden."""
        self._write("\n".join(wrapped(worded(message))) if self._live else worded(message))

    def final_message(self, message: str) -> None:
        """Close the live display, and write a last message."""
        self.__exit__()
        self._write(worded(message))

    def _write(self, text: str) -> None:
        if self._live is not None:
            self._live.console.print(text, markup=False, highlight=False)
        else:
            print(text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def announcing(message: str, shown: bool) -> Iterator[None]:
    """Write a message once the `with` block is in a slow call of the model, or has itself lasted a while."""
    timer, started, ended = CallTimer(current_monitor()), time.monotonic(), threading.Event()

    def watch() -> None:
        while not ended.wait(_SLOW_CALL_SECONDS / 4):
            if timer.look()[1] > _SLOW_CALL_SECONDS or time.monotonic() - started > _SLOW_START_SECONDS:
                return print(printable(message), file=sys.stderr, flush=True)

    if shown:
        threading.Thread(target=watch, name="mcdist-announcer", daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def _estimate_text(progress: Progress) -> str:
    estimate = progress.estimate()
    if estimate is None:
        return f"running the pilot, {progress.calls:,} evaluations so far" if progress.piloting else "no estimate yet"
    value, stderr, ci = rounded_last(estimate)
    name = estimate.name + ("[-1]" if np.ndim(estimate.value) else "")
    codes = "".join(f", {warning.code}" for warning in estimate.warnings)
    behind = f", from the {progress.pooled:,} samples pooled so far" * (progress.pooled < progress.n / 2)
    where = f" at {describe(estimate.params)}" if progress.points > 1 else ""
    return printable(f"{name} = {value} ± {stderr}, {percent(estimate.level)} {ci}{codes}{where}{behind}")

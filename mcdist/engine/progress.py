"""The progress reports and messages that a session sends to its listener."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from mcdist.stats.estimate import Estimate


@dataclass(frozen=True)
class Progress:
    """The state of a running session, for a progress display."""

    n: int  # over all points
    pooled: int  # those of the n that the estimates hold; the rest wait for an earlier chunk
    expected: float  # n at the end; infinite while unknown
    rate: float  # evaluations a second
    points_done: int
    points: int
    workers: int
    piloting: bool
    calls: int  # all evaluations that were made or handed out
    estimate: Callable[[], Estimate | None]  # the slowest of a point that is still running; computed on demand

    def figures(self) -> dict[str, Any]:
        """The counts and the rate as strict JSON, which the lease carries for other processes to read."""
        counts = {name: int(getattr(self, name)) for name in ("n", "points_done", "points", "workers")}
        expected = int(self.expected) if self.expected < math.inf else None
        return counts | {"rate": float(self.rate), "expected": expected}


class Listener(Protocol):
    """Receives a session's progress and messages."""

    def update(self, progress: Progress) -> None:
        """Show the latest progress."""

    def notice(self, message: str) -> None:
        """Show a message along with the progress."""

    def alert(self, message: str) -> None:
        """Show a message, even when progress is not shown."""

    def final_message(self, message: str) -> None:
        """Show the closing message after a signal, even when progress is not shown."""

"""The count of one command's evaluations of the model, held within `max_calls`."""

import math
import threading


class CallCount:
    """Counts evaluations, from any thread. Work is counted in full before it starts, and corrected when it ends.

    Attributes
    ----------
    spent
        The evaluations that were made, or that may be made by the work in flight.
    spare
        What the points' shares leave of the limit, for checking workers and for repeating overdue tasks.
    """

    def __init__(self, limit: float = math.inf, spent: int = 0) -> None:
        self.limit, self.spent, self.spare = limit, spent, limit - spent
        self._lock = threading.Lock()

    def take(self, calls: int, from_spare: bool = False) -> bool:
        """Count these evaluations if they fit, and return whether they do."""
        with self._lock:
            if fits := self.spent + calls <= self.limit and not (from_spare and calls > self.spare):
                self.spent += calls
                self.spare -= calls * from_spare
            return fits

    def correct(self, taken: int, made: int) -> None:
        """Replace the evaluations that were `taken` for some work by those that it `made`."""
        with self._lock:
            self.spent += made - taken

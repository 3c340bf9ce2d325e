"""What `keep` asks of the driver: bounding the rows in its memory, and saying beforehand how large they will be."""

import math
from collections.abc import Callable

from mcdist.config.limits import MAX_VALUES_IN_MEMORY
from mcdist.errors import InputError
from mcdist.model.calls.rows import output_columns
from mcdist.model.profile import Profile
from mcdist.store.backends.base import Backend
from mcdist.store.ledger import Ledger
from mcdist.store.samples import MAX_WAITING_VALUES

_MAX_TASK_VALUES = 2**20
_MAX_VALUES_IN_FLIGHT = 2**23
_ANNOUNCED_BYTES = 10**8
_BEST_COMPRESSION = 2  # samples are refused only if they would not fit when compressed by this factor


class Keeping:
    """The bounds on one session's rows. `alert` shows a message.

    Attributes
    ----------
    window : int
        How many tasks may be in flight. The session keeps it current.
    arrived : int
        The values that have come since the session last cleared it, when it began to write them.
    """

    def __init__(self, ledger: Ledger, backend: Backend | None, alert: Callable[[str], None] = lambda _: None) -> None:
        self._ledger, self._backend, self._alert = ledger, backend, alert
        self._kept_before = sum(point.kept for point in ledger.points)
        self._announced = _ANNOUNCED_BYTES / 4
        self.window, self.arrived = 1, 0

    @property
    def task_values(self) -> int:
        """About the most values that one task should bring back."""
        return min(_MAX_TASK_VALUES, _MAX_VALUES_IN_FLIGHT // self.window)

    @property
    def values_ahead(self) -> int:
        """The most values that a point may compute past its next stopping test. They wait, and may never be pooled."""
        return 2 * MAX_WAITING_VALUES // len(self._ledger.points)

    @property
    def needs_writing(self) -> bool:
        """Whether enough rows have come that they should leave the driver's memory now."""
        return self._backend is not None and self.arrived >= MAX_WAITING_VALUES

    def expect(self, profile: Profile, n: float, is_certain: bool) -> None:
        """Say how much space the samples will take if each point reaches n, when that is large, or has grown fourfold.

        If the run `is_certain` to get there, refuse what cannot fit.
        """
        definition, store = self._ledger.record.definition, self._backend
        width = sum(math.prod(column.shape) for column in output_columns(profile.outputs, definition.facts).values())
        count = min(n, definition.keep) * len(self._ledger.points) - (self._kept_before if store else 0)
        if (size := 8 * width * count) < 4 * self._announced and not (is_certain and size > _ANNOUNCED_BYTES):
            return
        room = store.free_bytes() if store else 8 * MAX_VALUES_IN_MEMORY
        what = f"Keeping {count:,.0f}{' more' * bool(store and self._kept_before)} samples takes {_as_size(size)}"
        if is_certain and size > room * (_BEST_COMPRESSION if store else 1):
            limit = f"{store.name} has {_as_size(room)} free" if store else f"memory may hold {_as_size(room)}"
            raise InputError(
                f"{what}, and {limit}. Keep the first N of each point with --keep N, or give {'another ' * bool(store)}"
                "--store PATH. Any sample can be replayed without being kept."
            )
        if size >= 4 * self._announced:
            self._announced = size
            where = f"in {store.name}, before compression" if store else "in memory"
            self._alert(f"{what} {where}." + f" Only {_as_size(room)} is available." * (size > room))


def _as_size(size: float) -> str:
    size = float(f"{size:.3g}")  # rounded first, or 999.6 MB would be shown as 1e+03 MB
    power = min(int(math.log10(max(size, 1)) // 3), 5)
    return f"{size / 1000**power:,.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"

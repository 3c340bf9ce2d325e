"""Watching a call of the model, to show what one of its samples drew."""

import contextlib
import copy
import sys
from collections import Counter
from collections.abc import Callable
from types import FrameType
from typing import Any

import numpy as np

from mcdist.model.calls.naming import Site, draw_names, draw_site, receivers
from mcdist.streams.arguments import DRAW_METHODS

_MAX_DESCRIBED, _MAX_SHOWN_VALUES = 12, 6
_SCIPY_SAMPLERS = ("rvs", "sample", "resample", "random")
_DrawKey = tuple[str, Site]  # a method of the `Generator` or of a law, and where it is called


class DrawLog:
    """The draws of sample `row` in a call for n samples, or of a whole replication if n is None.

    In a vectorised call, a sample's share of a draw is its place along the first axis of length n.
    """

    def __init__(self, n: int | None, row: int) -> None:
        self._n, self._row = n, row
        self._own: dict[_DrawKey, list[Any]] = {}
        self._calls: Counter[_DrawKey] = Counter()  # of the draws that have no axis of length n
        self._in_sampler = False
        self.seed: int | None = None

    def watching(self, rng: np.random.Generator) -> np.random.Generator:
        """A generator that draws exactly as `rng` does, and logs here."""
        return _WatchedGenerator(rng, self)

    def add(self, method: str, result: Any) -> None:
        """Note a draw that is being made. Of a SciPy or `mcdist.laws` sampler, note what that returns instead."""
        if self._in_sampler:
            return
        if (sampler := _calling_sampler()) is None:
            self._note((method, draw_site()), result)
        elif sys.getprofile() is None:
            self._note_on_return(sampler, draw_site())
        else:  # the variable will hold something else, so its name would mislead
            self._note((method, ()), result)

    def _note_on_return(self, sampler: FrameType, site: Site) -> None:
        """Catch the sampler's result with the profiling hook, which, unlike the tracing hook, no debugger needs."""

        def hook(frame: FrameType, event: str, result: Any) -> None:
            if frame is sampler and event == "return":
                sys.setprofile(None)
                self._in_sampler = False
                for name, part in _parts(frame.f_code.co_name, result):
                    self._note((name, site), part)

        self._in_sampler = True
        sys.setprofile(hook)

    def _note(self, place: _DrawKey, result: Any) -> None:
        own = self._own.setdefault(place, [])
        if self._n is None:
            own.append(_copied(result))
        elif self._n in (shape := getattr(result, "shape", ())):
            own.append(_copied(np.take(result, self._row, axis=shape.index(self._n))))
        else:
            # It may be a loop over the samples, which shows only once its turns have been counted.
            own += [_copied(result)] * (self._calls[place] == self._row)
            self._calls[place] += 1

    def by_name(self) -> tuple[dict[str, Any], list[str]]:
        """The sample's draws by name, with those of a loop stacked; and the names of draws that are no one sample's."""
        draws: dict[str, Any] = {} if self.seed is None else {"seed": self.seed}
        shared = []
        for name, (place, values) in zip(draw_names(list(self._own)), self._own.items(), strict=True):
            if self._calls[place] not in (0, self._n):
                shared.append(name)
                continue
            value, parts = values[0] if len(values) == 1 else _stacked(values), receivers(place[1])
            is_unpacked = name == ",".join(parts) and len(values) == 1 and np.shape(value)[:1] == (len(parts),)
            if is_unpacked and len(parts) > 1 and not draws.keys() & set(parts) and len(set(parts)) == len(parts):
                draws |= {part: _copied(item) for part, item in zip(parts, value, strict=True)}
            else:
                draws[name] = value
        return draws, shared


def _calling_sampler() -> FrameType | None:
    """The frame of the law's sampler that the model called, if that is making the present draw."""
    frame: FrameType | None = sys._getframe(1)
    sampler = None
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module.startswith("mcdist.laws") or (
            module.startswith("scipy.stats") and frame.f_code.co_name in _SCIPY_SAMPLERS
        ):
            sampler = frame
        elif module != __name__ and not module.startswith(("scipy.", "numpy.")):
            break
        frame = frame.f_back
    return sampler


def _parts(method: str, result: Any) -> list[tuple[str, Any]]:
    """A sampler's result as named draws: the fields of a record, or the whole. One that raised has none."""
    if fields := getattr(getattr(result, "dtype", None), "names", None):
        return [(name, result[name]) for name in fields]
    if isinstance(result, tuple):
        stacked = _stacked(list(result))
        return [(method, stacked)] if isinstance(stacked, np.ndarray) else [(method, result[0])]
    return [] if result is None else [(method, result)]


def described(draws: dict[str, Any]) -> str:
    """Draws as one short line."""
    shown = [f"{name} = {as_text(value)}" for name, value in list(draws.items())[:_MAX_DESCRIBED]]
    return ", ".join(shown) + (f" and {len(draws) - len(shown)} more" if len(draws) > len(shown) else "")


def as_text(value: Any) -> str:
    """A value on one line. Of a long array, only the start and the range are shown."""
    if not isinstance(value, np.ndarray | list):
        return f"{value:.6g}" if isinstance(value, float) else " ".join(repr(value).split())[:80]
    items = value if isinstance(value, list) else value.ravel()
    start = ", ".join(as_text(_copied(item)) for item in items[:_MAX_SHOWN_VALUES])
    if len(items) <= _MAX_SHOWN_VALUES:
        return f"[{start}]"
    is_numeric = isinstance(items, np.ndarray) and items.dtype.kind in "iuf"
    span = f", from {np.fmin.reduce(items):.6g} to {np.fmax.reduce(items):.6g}" if is_numeric else ""
    return f"[{start}, ...] ({len(items):,} values{span})"


def _copied(value: Any) -> Any:
    """A draw as it is now, since the model may go on to change it in place."""
    return value.item() if isinstance(value, np.generic) else copy.copy(value) if hasattr(value, "shape") else value


def _stacked(values: list[Any]) -> Any:
    if all(isinstance(value, int | float | str | np.ndarray) for value in values):
        with contextlib.suppress(ValueError):  # if their shapes differ
            return np.array(values)
    return values


class _WatchedGenerator(np.random.Generator):
    """Passes every draw on to another generator, which may be a steered one."""

    def __init__(self, inner: np.random.Generator, log: DrawLog) -> None:
        super().__init__(inner.bit_generator)
        self.inner, self.log = inner, log
        self.separates_categories = getattr(inner, "separates_categories", False)

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return [_WatchedGenerator(child, self.log) for child in self.inner.spawn(n_children)]


def _passed_on(name: str) -> Callable[..., Any]:
    def method(self: _WatchedGenerator, *args: Any, **kwargs: Any) -> Any:
        result = getattr(self.inner, name)(*args, **kwargs)
        self.log.add(name, copy.copy(args[0]) if name == "shuffle" and args else result)
        return result

    return method


for _name in DRAW_METHODS:
    setattr(_WatchedGenerator, _name, _passed_on(_name))

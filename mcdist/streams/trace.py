"""The record of a model's draws that the steered generator follows."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

MAX_DIMENSION = 21_201  # where the Sobol' direction numbers end
SAMPLE_AXIS = -1
_MAX_LOOP_LENGTH = 64
_MIN_STEPS, _MAX_STEP_WIDTH = 12, 32


class TracedCall(NamedTuple):
    """One call on the generator.

    A shape that holds SAMPLE_AXIS is steered. None is a pseudo-random draw of any size, and (0,) a draw
    that was empty in every probe, so that nothing is known of what the model does with its values.
    """

    method: str
    shape: tuple[int, ...] | None

    @property
    def width(self) -> int:
        """How many numbers each sample draws; 0 if the call is not steered."""
        return -prod(self.shape) if self.shape and SAMPLE_AXIS in self.shape else 0

    def shape_for(self, n: int) -> tuple[int, ...]:
        """The shape of a steered call for n samples."""
        return tuple(n if length == SAMPLE_AXIS else length for length in self.shape or ())


@dataclass(frozen=True)
class Trace:
    """Which of a model's draws are steered.

    Stored format: the names of these fields. A new one needs a default.
    """

    dimension: int  # the number of steered inputs of each sample
    steered_calls: int
    unsteered_calls: int
    complete: bool  # the outputs are a function of the steered inputs alone, as far as the probe saw
    normal_share: float  # the share of those inputs that go to normal and lognormal draws
    vectorized: bool = True
    variable: bool = False  # the sequence of calls depends on the data, and was probed while it varied
    calls: tuple[TracedCall, ...] = ()  # empty for a one-replication model, which just takes inputs in order
    separates_categories: bool = False  # rare categories of a weighted choice have inputs of their own
    hides_categories: bool = False  # some have none, because their list has too many
    steers_later_laws: bool = False  # see composite_draws.py
    # For a loop of no fixed length, `calls` has one entry for each site, in the order of their first calls, and this
    # says how many of its calls get inputs. A site's inputs lie together, turn by turn.
    turns: tuple[int, ...] = ()
    unsteered: tuple[str, ...] = ()  # a description of each kind of draw that gets no inputs
    period: int = 1  # the numbers that a one-replication model draws in a turn of its loop

    @property
    def loop_turns(self) -> int:
        """The turns of its loop that get inputs. Each number of a one-replication model counts as a turn."""
        return max(self.turns, default=0) if self.vectorized else self.dimension

    @property
    def loop_width(self) -> int:
        """The inputs of one such turn; 0 if it has no loop of varying length."""
        looped = (call.width for call, count in zip(self.calls, self.turns, strict=False) if count > 1)
        return sum(looped) if self.vectorized else 1

    def rows_of_first(self, turns: int) -> np.ndarray:
        """The rows of the inputs that the trace would have with only this many turns."""
        if not self.vectorized:
            return np.arange(turns)
        sites = zip(self.calls, self.turns, strict=True)
        return np.flatnonzero(np.concatenate([np.arange(count).repeat(call.width) < turns for call, count in sites]))

    def with_turns(self, turns: int) -> "Trace":
        """The trace with inputs for this many turns of its loop."""
        if not self.vectorized:
            return replace(self, dimension=turns, variable=True, complete=False)
        counts = tuple(turns if count > 1 else count for count in self.turns)
        widths = [call.width * count for call, count in zip(self.calls, counts, strict=True)]
        steered = sum(count for call, count in zip(self.calls, counts, strict=True) if call.width)
        return replace(self, turns=counts, dimension=sum(widths), steered_calls=steered)

    def step_rows(self) -> np.ndarray | None:
        """The inputs as the steps of a path: a matrix of their rows, (numbers in a step, steps); None if they are none.

        A step is a turn of the longest loop, or a column of the widest arrays.
        """
        rows, by_steps = np.arange(self.dimension), dict[int, list[np.ndarray]]()
        if not self.vectorized:
            by_steps[0] = [rows[: len(rows) // self.period * self.period].reshape(-1, self.period).T]
        sites = [((call,), count) for call, count in zip(self.calls, self.turns, strict=False)]
        for pattern, repeat in sites or _fold_loops(self.calls):
            width = sum(call.width for call in pattern)
            block, rows = rows[: width * repeat], rows[width * repeat :]
            if not width or len(block) < width * repeat:
                continue
            if repeat >= _MIN_STEPS:
                by_steps.setdefault(repeat, []).append(block.reshape(repeat, width).T)
            for call in (call for call in (*pattern,) * repeat * (repeat < _MIN_STEPS) if call.width):
                shape = [length for length in call.shape or () if length != SAMPLE_AXIS] or [1]
                path, block = np.moveaxis(block[: call.width].reshape(shape), np.argmax(shape), -1), block[call.width :]
                by_steps.setdefault(max(shape), []).append(path.reshape(-1, max(shape)))
        found = np.concatenate(by_steps[max(by_steps)]) if by_steps else np.empty((0, 0), int)
        return found if found.shape[1] >= _MIN_STEPS and len(found) <= _MAX_STEP_WIDTH else None

    def to_dict(self) -> dict[str, Any]:
        """The trace as JSON, with its loops folded. Stored format: the keys "repeat" and "draws" too."""
        record = {field.name: getattr(self, field.name) for field in fields(self)}
        record["calls"] = [
            {"repeat": repeat, "draws": [[m, None if s is None else list(s)] for m, s in pattern]}
            for pattern, repeat in _fold_loops(self.calls)
        ]
        return record

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> "Trace":
        """Rebuild a trace from the result of `to_dict`."""
        calls: list[TracedCall] = []
        for loop in record["calls"]:
            calls += [TracedCall(m, None if s is None else tuple(s)) for m, s in loop["draws"]] * loop["repeat"]
        lists = {name: tuple(record.get(name, ())) for name in ("turns", "unsteered")}
        return cls(**{**record, **lists, "calls": tuple(calls)})


def _fold_loops(calls: Sequence[TracedCall]) -> list[tuple[Sequence[TracedCall], int]]:
    """Write a sequence as (pattern, repeats) pairs, so that a loop costs one entry."""
    loops = []
    start = 0
    while start < len(calls):
        period, repeat = 1, 1
        for length in range(1, min(_MAX_LOOP_LENGTH, (len(calls) - start) // 2) + 1):
            end = start + length
            while end < len(calls) and calls[end] == calls[end - length]:
                end += 1
            count = (end - start) // length
            if count > 1 and count * length > period * repeat:
                period, repeat = length, count
            if end == len(calls):
                break
        loops.append((calls[start : start + period], repeat))
        start += period * repeat
    return loops

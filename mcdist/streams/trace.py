"""The record of a model's draws that the steered generator follows."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from math import prod
from typing import Any, NamedTuple

MAX_DIMENSION = 21_201  # where the Sobol' direction numbers end
SAMPLE_AXIS = -1
_MAX_LOOP_LENGTH = 64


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
        return cls(**{**record, "calls": tuple(calls)})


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

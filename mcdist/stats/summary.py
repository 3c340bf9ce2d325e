"""The summary of a block of chunks, and the fixed binary tree along which summaries merge."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, Protocol, Self, TypeVar

from mcdist.stats.codec import storable
from mcdist.stats.tally import Tally

# Pooled blocks merge until their bounds have this many significant binary digits, which keeps two prefixes a doubling.
HISTORY_BITS = 2


class Mergeable(Protocol):
    """A value that can be combined with that of the next block."""

    def merge(self, other: Self) -> Self: ...


M = TypeVar("M", bound=Mergeable)


@storable("summary")
@dataclass(frozen=True, eq=False)
class Summary:
    """`n` model evaluations that took `seconds` of CPU time, as named parts that each merge.

    Stored format: the names of the parts, which each method lists where it makes them.
    """

    n: int
    seconds: float
    parts: dict[str, Any]

    def merge(self, other: "Summary") -> "Summary":
        """Combine with the summary of the next block, part by part.

        A block has no tally of what it never met. Any other part that one of the two lacks, for being older, is lost.
        """
        parts = {name: part for name, part in other.parts.items() if isinstance(part, Tally)}
        for name, part in self.parts.items():
            if name in other.parts or isinstance(part, Tally):
                parts[name] = part.merge(other.parts[name]) if name in other.parts else part
        return Summary(self.n + other.n, self.seconds + other.seconds, parts)


def aligned_runs(start: int, stop: int) -> Iterator[tuple[int, int]]:
    """The fewest nodes of the tree, as (first chunk, chunk count), that cover chunks `start` to `stop`."""
    while start < stop:
        count = 1 << ((stop - start).bit_length() - 1)
        if start:
            count = min(count, start & -start)
        yield start, count
        start += count


class TreeFold(Generic[M]):
    """Merges the values of consecutive aligned runs in the order of the tree, holding at most one value a level."""

    def __init__(self) -> None:
        self._stack: list[tuple[int, M]] = []

    def push(self, count: int, value: M) -> None:
        """Add the value of the next `count` chunks, and merge every subtree that it completes."""
        while self._stack and self._stack[-1][0] == count:
            value = self._stack.pop()[1].merge(value)
            count *= 2
        self._stack.append((count, value))

    def result(self) -> M:
        """The merge of everything pushed so far."""
        return merge_all([value for _, value in self._stack])


def merge_all(values: list[M]) -> M:
    """Merge from left to right."""
    return functools.reduce(lambda total, value: total.merge(value), values)


def cell_size(start: int, bits: int) -> int:
    """The gap at `start` between chunk counts that have at most `bits` significant binary digits."""
    return 1 << max(start.bit_length() - bits, 0)


def floor_power(number: float) -> int:
    """The largest power of two that is at most `number`, and at least 1."""
    return 1 << max(int(number).bit_length() - 1, 0)


def batches(items: Iterable[Any], size: int) -> Iterator[list[Any]]:
    """Lists of `size` consecutive items, and then the rest. No list is kept alive while the next is filled."""
    remaining = iter(items)
    return iter(lambda: list(itertools.islice(remaining, size)), [])

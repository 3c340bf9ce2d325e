"""Counts by name, which merge: of failures by their kind, or of a text output's labels."""

from dataclasses import dataclass, field

from mcdist.stats.codec import storable

MAX_NAMES = 1000


@storable("tally")
@dataclass(frozen=True)
class Tally:
    """A count for each name, and for some the first example. Past `MAX_NAMES` it only knows that it `overflowed`."""

    counts: dict[str, int] = field(default_factory=dict)
    examples: dict[str, str] = field(default_factory=dict)
    overflowed: bool = False

    def __bool__(self) -> bool:
        return bool(self.counts) or self.overflowed

    def merge(self, other: "Tally") -> "Tally":
        """Combine with the tally of the next block."""
        names = sorted(self.counts.keys() | other.counts.keys())
        if self.overflowed or other.overflowed or len(names) > MAX_NAMES:
            return Tally(overflowed=True)
        counts = {name: self.counts.get(name, 0) + other.counts.get(name, 0) for name in names}
        return Tally(counts, dict(sorted((other.examples | self.examples).items())))

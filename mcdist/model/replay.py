"""A small record of a model's outputs on fixed streams, which tells later whether it is still the same."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mcdist.config.values import identity
from mcdist.model.calls.caller import Caller
from mcdist.model.calls.labels import Labels
from mcdist.model.calls.outputs import rows_by_name
from mcdist.model.chunk_size import first_success
from mcdist.model.experiment import Experiment
from mcdist.stats.codec import Array
from mcdist.stats.moments import Moments
from mcdist.streams.seeding import PROBE_SEED, Stage, generator

_FIRST_SAMPLES = 4
SET_ORDER = "or it loops over a set of text, whose order differs between processes unless it is sorted"


@dataclass(frozen=True)
class Replay:
    """A digest of the model's outputs on a fixed stream, compared with room for last-bit differences.

    `digests` covers `n` samples. `first` covers only the first replication, or one tiny call, since `n` depends on the
    model's speed or on the chunk size. `opening` covers the replication on which the profile is made. For a slow model
    that call is the whole replay, and `lane` is then 0.

    Stored format: the names of these fields. A new one needs a default.
    """

    params: dict[str, Any]
    n: int
    tolerance: float
    digests: dict[str, list[float]]
    first: dict[str, list[float]]
    labels: Labels | None = None  # of pandas outputs; a store of format 1 has none, so they are learnt again
    errors: dict[str, float] = field(default_factory=dict)  # bounds on each digest's standard error, if `n` allows
    opening: dict[str, list[float]] = field(default_factory=dict)
    lane: int = 1

    @classmethod
    def of(cls, caller: Caller, params: dict[str, Any], sample: Array, opening: Array | None, lane: int) -> "Replay":
        """The replay that holds `sample`, which `caller` gave on that lane of the probe's streams."""
        first = _first_digests(caller) if caller.facts.vectorized else _digests(caller, sample[:, :1]) if lane else {}
        tolerance = 1e-5 if caller.single_precision else 1e-10
        digests, errors = _digests(caller, sample), _digest_errors(caller, sample)
        opened = {} if opening is None else _digests(caller, opening)
        return cls(params, sample.shape[1], tolerance, digests, first, caller.labels, errors, opened, lane)

    def difference(self, experiment: Experiment) -> str | None:
        """Run the replay on `experiment`, and describe how its outputs differ; None if they agree."""
        caller = Caller(experiment, self.params, labels=self.labels)
        if self.lane and (caller.facts.skip_failures or caller.facts.undefined):
            first_success(caller, _first_size(caller))
        for _ in range(1 + caller.seeds_globals):  # a process's first call may import a module that seeds or draws
            sample = replayed_sample(caller, self.n, self.lane)
            if not (found := self._difference(self.digests, _digests(caller, sample))):
                break
        return found

    def repeated(self, experiment: Experiment) -> "Replay":
        """Make the same replay afresh, from `experiment`."""
        caller = Caller(experiment, self.params, labels=self.labels)
        first, sample = _first_digests(caller), replayed_sample(caller, self.n, self.lane)
        return replace(self, digests=_digests(caller, sample), first=first, errors=_digest_errors(caller, sample))

    def starts_like(self, other: "Replay") -> bool:
        """Whether the very first samples agree, as they do if a random stream changes only further on."""
        return bool(self.first and other.first) and not self._difference(self.first, other.first)

    def resembles(self, other: "Replay") -> bool:
        """Whether the outputs' mean magnitudes are as close as those of two samples of one law would be."""
        if self.digests.keys() != other.digests.keys():
            return False
        known, min_n = max(self, other, key=lambda replay: replay.n * bool(replay.errors)), min(self.n, other.n)
        return all(
            abs(other.digests[name][0] - size)
            <= 8 * (known.errors[name] * known.n**0.5 if known.errors else size / 2) / min_n**0.5
            for name, (size, *_) in self.digests.items()
        )

    def compared_with(self, other: "Replay") -> str | None:
        """How two stored replays differ, as far as they cover the same samples."""
        if identity(self.params) != identity(other.params):
            return None
        if self.opening and other.opening and (difference := self._difference(self.opening, other.opening)):
            return difference
        if (self.n, self.lane) == (other.n, other.lane):
            return self._difference(self.digests, other.digests)
        return self._difference(self.first, other.first) if self.first and other.first else None

    def _difference(self, expected: dict[str, list[float]], digests: dict[str, list[float]]) -> str | None:
        if digests.keys() != expected.keys():
            return f"its outputs are {', '.join(digests)}, and were {', '.join(expected)}"
        for name, before in expected.items():
            if np.abs(np.subtract(digests[name], before)).max() > self.tolerance * before[0]:
                return f'it gives other numbers for "{name}" from the same random stream'
        return None


def replayed_sample(caller: Caller, n: int, lane: int = 1) -> Array:
    """Call the model for n samples on the replay's fixed stream."""
    return caller.repeatable(caller(generator(PROBE_SEED, Stage.PROBE, lane, 0), n))


def _first_size(caller: Caller) -> int:
    """The number of samples that `Replay.first` covers."""
    return _FIRST_SAMPLES if caller.facts.vectorized else 1


def _first_digests(caller: Caller) -> dict[str, list[float]]:
    if caller.facts.skip_failures and caller.outputs is None:
        first_success(caller, _first_size(caller))
    return _digests(caller, replayed_sample(caller, _first_size(caller)))


def _digest_errors(caller: Caller, sample: Array) -> dict[str, float]:
    """For each output, a bound on its digest's standard error; none for fewer than 8 samples."""
    if (n := sample.shape[1]) < 8:
        return {}
    deviations = np.nan_to_num(Moments.of(np.nan_to_num(sample, neginf=0.0)).deviation)
    slices = rows_by_name(caller.outputs or ())
    return {name: float(deviations[rows].mean() / (2 * n**0.5)) for name, rows in slices.items()}


def _digests(caller: Caller, sample: Array) -> dict[str, list[float]]:
    """For each output, its mean magnitude and two weighted means that any changed value moves."""
    digests = {}
    for name, rows in rows_by_name(caller.outputs or ()).items():
        values = np.nan_to_num(sample[rows].ravel(), neginf=0.0) / (2 * sample[rows].size)
        weights = np.arange(1, len(values) + 1) * np.array([[0.6180339887498949], [0.4142135623730951]]) % 1
        digests[name] = [float(np.abs(values).sum()), *(float(total) for total in (weights * values).sum(axis=1))]
    return digests

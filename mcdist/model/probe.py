"""Checks on a model before it runs, and a small replay that tells later whether it is still the same."""

import pickle
import random
import re
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mcdist.config.values import identity
from mcdist.errors import InputError
from mcdist.model.calling import Caller, rows_by_name
from mcdist.model.experiment import Experiment
from mcdist.model.labels import Labels
from mcdist.model.profile import Profile, first_success
from mcdist.model.row_dependence import BATCH
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import mid_ranks
from mcdist.stats.moments import Moments
from mcdist.streams.observed import counting
from mcdist.streams.seeding import PROBE_SEED, Stage, generator

_RNG_ADVICE = "Draw only from the rng that the model is given"
_OWN_GENERATOR = re.compile(r"\b(default_rng|RandomState|Generator|Random|SystemRandom|seed|urandom)\(")
_MAX_SAMPLES, _FIRST_SAMPLES = 1024, 4
_MAX_REPLICATIONS = 64
_REPLAY_SECONDS = 0.1


@dataclass(frozen=True)
class Replay:
    """A digest of the model's outputs on a fixed stream, compared with room for last-bit differences.

    `digests` covers `n` samples. `first` covers only the first replication, or one tiny call, since `n` depends on the
    model's speed or on the chunk size.

    Stored format: the names of these fields. A new one needs a default.
    """

    params: dict[str, Any]
    n: int
    tolerance: float
    digests: dict[str, list[float]]
    first: dict[str, list[float]]
    labels: Labels | None = None  # of pandas outputs; a store of format 1 has none, so they are learnt again
    errors: dict[str, float] = field(default_factory=dict)  # bounds on each digest's standard error, if `n` allows

    def difference(self, experiment: Experiment) -> str | None:
        """Run the replay on `experiment`, and describe how its outputs differ; None if they agree."""
        caller = Caller(experiment, self.params, labels=self.labels)
        if caller.facts.skip_failures:
            first_success(caller, 1)
        return self._difference(self.digests, _digests(caller, _sample(caller, self.n)))

    def repeated(self, experiment: Experiment) -> "Replay":
        """Make the same replay afresh, from `experiment`."""
        caller = Caller(experiment, self.params, labels=self.labels)
        first, sample = _first_digests(caller), _sample(caller, self.n)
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
        if self.n == other.n:
            return self._difference(self.digests, other.digests)
        return self._difference(self.first, other.first) if self.first and other.first else None

    def _difference(self, expected: dict[str, list[float]], digests: dict[str, list[float]]) -> str | None:
        if digests.keys() != expected.keys():
            return f"its outputs are {', '.join(digests)}, and were {', '.join(expected)}"
        for name, before in expected.items():
            if np.abs(np.subtract(digests[name], before)).max() > self.tolerance * before[0]:
                return f'it gives other numbers for "{name}" from the same random stream'
        return None


def check_randomness(experiment: Experiment, params: dict[str, Any], profile: Profile, code: str) -> Replay:
    """Refuse a model whose samples are not independent functions of `rng` alone, and return its replay."""
    name, chunk_size = experiment.name, profile.chunk_size
    caller = Caller(experiment, params, labels=profile.labels)
    started = time.perf_counter()
    first = first_success(caller, min(chunk_size, _MAX_SAMPLES) if caller.facts.vectorized else 1)
    # The clock sets only how much is replayed, which no result depends on.
    affordable = int(_REPLAY_SECONDS / (time.perf_counter() - started))
    n = min(chunk_size, _MAX_SAMPLES) if caller.facts.vectorized else min(max(affordable, 1), _MAX_REPLICATIONS)

    sample, touched = _watching_global_generators(caller, n)
    if touched and all(_watching_global_generators(caller, n)[1] for _ in range(2)):
        example = "rng.normal(size=n)" if touched == "np.random" else "rng.random()"
        raise InputError(
            f"{name} draws from the global generator of {touched}, so its results could not be reproduced. "
            f"{_RNG_ADVICE}, as in {example}, or dist.rvs(size=n, random_state=rng) for SciPy."
        )
    if not np.array_equal(sample, _sample(caller, n), equal_nan=True):
        raise InputError(
            f"{name} gave different results twice from the same random stream: it uses an unseeded or shared "
            f"generator, a clock, or state kept between calls. {_RNG_ADVICE}; rng.spawn(k) gives more generators."
        )
    unused = first.words == 0 and not first.bit_generator.seed_seq.n_children_spawned  # type: ignore[attr-defined]
    if unused and _OWN_GENERATOR.search(code):
        raise _self_seeding_error(name)
    if experiment.facts.kind == "independent" and caller.facts.vectorized and n > 1:
        _compare_streams(caller, sample, profile.dependence)
    leading = _first_digests(caller) if caller.facts.vectorized else _digests(caller, sample[:, :1])
    tolerance = 1e-5 if caller.single_precision else 1e-10
    digests, errors = _digests(caller, sample), _digest_errors(caller, sample)
    return Replay(params, n, tolerance, digests, leading, profile.labels, errors)


def _sample(caller: Caller, n: int) -> Array:
    """Call the model for n samples on the replay's fixed stream."""
    return caller(generator(PROBE_SEED, Stage.PROBE, 1, 0), n).copy()


def _first_digests(caller: Caller) -> dict[str, list[float]]:
    if caller.facts.skip_failures and caller.outputs is None:
        first_success(caller, _FIRST_SAMPLES if caller.facts.vectorized else 1)
    return _digests(caller, _sample(caller, _FIRST_SAMPLES if caller.facts.vectorized else 1))


def _watching_global_generators(caller: Caller, n: int) -> tuple[Array, str | None]:
    """Return the replay's sample, and the name of a global generator that the model used, if any."""
    saved = np.random.get_state(), random.getstate()
    # A model that seeds a global generator leaves it in one state every time, so start from another.
    np.random.random(), random.random()
    before = _global_states()
    try:
        sample = _sample(caller, n)
        return sample, next((name for name, state in _global_states().items() if state != before[name]), None)
    finally:
        np.random.set_state(saved[0])
        random.setstate(saved[1])


def _global_states() -> dict[str, Any]:
    return {"np.random": pickle.dumps(np.random.get_state()), "the random module": random.getstate()}


def _compare_streams(caller: Caller, sample: Array, dependence: str | None) -> None:
    """Raise unless independent streams give samples that are uncorrelated row by row, and that follow one law."""
    if dependence == BATCH:
        return  # this may fail both tests, and the run goes on with a warning about it
    n = sample.shape[1]
    samples = np.stack([sample, *(caller(counting(index), n).copy() for index in (1, 2, 3))])
    rows = np.unique(np.linspace(0, len(sample) - 1, 64).astype(int))
    for row in np.nan_to_num(samples[:, rows]).swapaxes(0, 1):
        if row.min() == row.max():
            continue
        ranks = mid_ranks(row)
        within = ranks - ranks.mean(axis=1, keepdims=True)
        norms = np.sqrt(np.square(within).sum(axis=1))
        if n >= 64 and norms.all():
            correlations = (within @ within.T / np.outer(norms, norms))[np.triu_indices(4, 1)]
            if correlations.min() > 3.5 / np.sqrt(n):
                raise _self_seeding_error(caller.name)
        # The Kruskal-Wallis statistic is chi-square with 3 degrees of freedom: above 60 once in 10^12.
        if n * np.square(ranks.mean(axis=1) - ranks.mean()).sum() > 60 * ranks.var():
            raise InputError(
                f"The samples of one call of {caller.name} are not independent: they share a random draw, so "
                "any interval would be too narrow. Draw everything with one entry per sample (size=n), or make "
                "each call one replication with @mc.experiment(vectorized=False)."
            )


def _self_seeding_error(name: str) -> InputError:
    return InputError(
        f"{name} repeats its numbers whatever the seed: it seeds a generator of its own, or depends on a sample's "
        f"position, so every chunk would be alike. {_RNG_ADVICE}; rng.spawn(k) gives more generators."
    )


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

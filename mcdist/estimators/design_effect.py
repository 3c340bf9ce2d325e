"""Error bars for a model whose rows depend on each other: only its whole chunks are independent."""

from dataclasses import dataclass

import numpy as np

from mcdist.estimators.plan import Evidence, Plan
from mcdist.estimators.pooling import parts_named
from mcdist.model.row_dependence import BATCH
from mcdist.stats import diagnostics
from mcdist.stats.codec import Array
from mcdist.stats.estimate import EstimateWarning
from mcdist.stats.moments import EXPONENT, M2, Indices, Moments, unscale

_MIN_CHUNKS = 8  # for the error bar to be taken over chunks
_ENOUGH_CHUNKS = 30  # for that error bar to be steady enough to stop on
# A smaller excess of variance costs a 95% interval under two points, and a few rare hits in one chunk can cause it.
_MIN_DESIGN_EFFECT = 1.15
_FALSE_ALARM_RATE = 1e-6
_MIN_CHUNKS_TO_TEST = 4  # fewer chunks show only a dependence so strong that the probe has seen it


@dataclass(frozen=True)
class ChunkSpread:
    """How the means of whole chunks vary.

    `design_effect` is each element's variance over what independent rows would give (Kish 1965).
    """

    design_effect: Array
    chunks: int
    skewed: bool

    @property
    def is_usable(self) -> bool:
        """Whether there are enough chunks to take the error bar over them."""
        return self.chunks >= _MIN_CHUNKS


def chunk_spread(evidence: list[Evidence], part: str, samples: Moments, rows: Indices) -> ChunkSpread | None:
    """Measure how the means of whole chunks vary. None unless the probe or that spread shows dependent rows."""
    declared = any(run.plan.profile.dependence for run in evidence)
    min_chunks = 2 if declared else _MIN_CHUNKS_TO_TEST
    seeds = [(run, chunks) for run in evidence for chunks in parts_named([run], part) if chunks.count >= min_chunks]
    if not seeds:
        return ChunkSpread(np.ones(len(rows)), 0, False) if declared else None
    variance, exponent = samples.table[M2][rows] / (samples.count - 1), samples.table[EXPONENT][rows]
    shares = np.array([run.n for run, _ in seeds]) / sum(run.n for run, _ in seeds)
    finished = samples.count / sum(run.n for run in evidence)
    between = sum(
        share * finished * run.plan.chunk_size / (chunks.count - 1) * _squares(chunks, rows, exponent)
        for share, (run, chunks) in zip(shares, seeds, strict=True)
    )
    degrees = round(1 / (np.square(shares) / [chunks.count - 1 for _, chunks in seeds]).sum())
    effect = between / np.where(variance > 0, variance, np.inf)
    limit = diagnostics.variance_limit(degrees, _FALSE_ALARM_RATE / len(rows))
    if not declared and not (effect > max(_MIN_DESIGN_EFFECT, limit)).any():
        return None
    skewed = any(diagnostics.is_skewed(chunks)[rows][effect > 2].any() for _, chunks in seeds)
    # A design effect below 1 is raised to 1, so that no interval is narrower for resting on fewer units.
    return ChunkSpread(np.maximum(effect, 1.0), degrees + 1, skewed)


def dependence_warnings(plans: list[Plan], spread: ChunkSpread | None, corrected: bool) -> list[EstimateWarning]:
    """The warning, if one is due, that the rows of a call depend on each other.

    `corrected` says that the estimate's error bar follows the spread of the chunks, given enough of them.
    """
    size = plans[0].chunk_size
    if any(plan.profile.dependence == BATCH for plan in plans):
        message = (
            "The rows of one call depend on each other, as when they are fitted or normalised together, or each "
            f"goes on from the last. So the answer itself depends on the chunk size, here {size:,}, and more samples "
            "do not remove that bias. Make one whole fit a replication: with @mc.experiment(vectorized=False), "
            "simulate as many paths as it needs, and return their mean. Or see whether a larger chunk_size moves it."
        )
        return [EstimateWarning("chunk-dependent", message, False)]
    if spread is None and not any(plan.profile.dependence for plan in plans):
        return []
    cause = "The rows of one call share random numbers, as hand-made antithetic pairs do"
    remedy = "return each pair's or group's mean as one row"
    if spread is None or not corrected:
        message = f"{cause}, and this interval takes them as independent: {remedy}."
        return [EstimateWarning("dependent-rows", message, False)]
    if spread.chunks >= _ENOUGH_CHUNKS and not spread.skewed:
        return []
    enough = size * (2 * spread.chunks if spread.chunks >= _ENOUGH_CHUNKS else _ENOUGH_CHUNKS)
    message = (
        f"{cause}, so only whole chunks of {size:,} are independent, and there are too few for a sound error bar. "
        f"Draw at least {enough:,} samples, use a smaller chunk_size, or {remedy}."
    )
    return [EstimateWarning("dependent-rows", message)]


def _squares(chunks: Moments, rows: Indices, exponent: Array) -> Array:
    """The centred sum of squares of the chunks' means, rescaled to values in units of 2^`exponent`."""
    return unscale(chunks.table[M2][rows], 2 * (chunks.table[EXPONENT][rows] - exponent))

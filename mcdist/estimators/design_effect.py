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

# From the first count on, the error bar is taken over chunks. From the second, it is steady enough to stop on.
_MIN_CHUNKS, _ENOUGH_CHUNKS = 8, 30
# A smaller excess of variance costs a 95% interval under two points, and a few rare hits in one chunk can cause it.
_NOTICEABLE = 1.15
_FALSE_ALARMS = 1e-6
_MIN_TELLING = 4  # fewer chunks show only a dependence so strong that the probe has seen it


@dataclass(frozen=True)
class ChunkSpread:
    """`design_effect` is each element's variance over what independent rows would give (Kish 1965)."""

    design_effect: Array
    chunks: int
    skewed: bool

    @property
    def is_usable(self) -> bool:
        return self.chunks >= _MIN_CHUNKS


def chunk_spread(evidence: list[Evidence], part: str, samples: Moments, rows: Indices) -> ChunkSpread | None:
    """How the means of whole chunks vary, if the probe or that very spread shows the rows to be dependent."""
    declared = any(each.plan.profile.dependence for each in evidence)
    least = 2 if declared else _MIN_TELLING
    seeds = [(each, chunks) for each in evidence for chunks in parts_named([each], part) if chunks.count >= least]
    if not seeds:
        return ChunkSpread(np.ones(len(rows)), 0, False) if declared else None
    variance, exponent = samples.table[M2][rows] / (samples.count - 1), samples.table[EXPONENT][rows]
    shares = np.array([each.n for each, _ in seeds]) / sum(each.n for each, _ in seeds)
    finished = samples.count / sum(each.n for each in evidence)
    between = sum(
        share * finished * each.plan.chunk_size / (chunks.count - 1) * _squares(chunks, rows, exponent)
        for share, (each, chunks) in zip(shares, seeds, strict=True)
    )
    degrees = round(1 / (np.square(shares) / [chunks.count - 1 for _, chunks in seeds]).sum())
    effect = between / np.where(variance > 0, variance, np.inf)
    if (
        not declared
        and not (effect > max(_NOTICEABLE, diagnostics.variance_limit(degrees, _FALSE_ALARMS / len(rows)))).any()
    ):
        return None
    skewed = any(diagnostics.is_skewed(chunks)[rows][effect > 2].any() for _, chunks in seeds)
    # A fall in variance is not claimed, so that no interval is narrower for resting on fewer units.
    return ChunkSpread(np.maximum(effect, 1.0), degrees + 1, skewed)


def dependence_warnings(plans: list[Plan], spread: ChunkSpread | None, corrected: bool) -> list[EstimateWarning]:
    """`corrected` says that the estimate's error bar follows the spread of the chunks, given enough of them."""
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
        return [
            EstimateWarning("dependent-rows", f"{cause}, and this interval takes them as independent: {remedy}.", False)
        ]
    if spread.chunks >= _ENOUGH_CHUNKS and not spread.skewed:
        return []
    enough = size * (2 * spread.chunks if spread.chunks >= _ENOUGH_CHUNKS else _ENOUGH_CHUNKS)
    message = (
        f"{cause}, so only whole chunks of {size:,} are independent, and there are too few for a sound error bar. "
        f"Draw at least {enough:,} samples, use a smaller chunk_size, or {remedy}."
    )
    return [EstimateWarning("dependent-rows", message)]


def _squares(chunks: Moments, rows: Indices, exponent: Array) -> Array:
    return unscale(chunks.table[M2][rows], 2 * (chunks.table[EXPONENT][rows] - exponent))

"""The warnings that an estimate from Markov chains can carry, each with its next step."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcdist.errors import listed
from mcdist.estimators.estimand import Estimand
from mcdist.methods.mcmc.diagnosis import MAX_NAMED
from mcdist.methods.mcmc.history import History
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import FEW_HITS, Flags
from mcdist.stats.estimate import EstimateWarning
from mcdist.stats.mixing import ROUNDING, Mixing

# The autocorrelation times that a chain must span. This is also where split R-hat falls to 1.05.
_MIN_TIMES_SPANNED = 20
_MAX_R_HAT = 1.05
_MAX_SKEWNESS = 0.3  # of the mean: one chain then carries nearly half of the variance
# A chain stays long at the far values that it reaches, so its mean has a heavier tail than its values. If those
# already follow a power law, most of the skewness is still unseen.
_HEAVY_REACH, _MAX_SKEWNESS_IF_HEAVY = 0.34, 0.06
_MAX_START_EFFECT = 4.0  # in standard errors
_FEW_BEYOND_QUANTILE = "A few chains hold most of the steps beyond this quantile. Run longer."


@dataclass(frozen=True)
class ChainDiagnostics:
    """The diagnostics of one estimate. The lists hold an item for each seed, and the arrays one for each element."""

    estimand: Estimand
    histories: list[History]
    mixed: list[Mixing]
    flat: Flags  # every chain has the same mean
    never_moved: int  # chains that accepted no proposal
    tail_shapes: Array  # the Pareto shape of the steps' values, positive only where their tail is heavy
    reach_shapes: Array  # Hill's estimate of that shape, from each chain's most extreme value
    skewness: Array  # of the estimate
    unstable: Flags  # a denominator is within 5 standard errors of 0
    start_effect: Array  # the standard errors by which the steps that were left out would have moved the estimate


def named_warning(
    code: str, estimand: Estimand, flags: Flags, message: str, r_hat: Array | None = None, blocks_tolerance: bool = True
) -> EstimateWarning:
    """A warning that starts by naming the elements `flags` of an estimate: those with the worst `r_hat` first."""
    order = np.arange(len(flags)) if r_hat is None else np.argsort(-np.nan_to_num(r_hat), kind="stable")
    indices = (", ".join(map(str, np.unravel_index(i, estimand.shape))) for i in order[flags[order]])
    names = [f"{estimand.name}[{index}]" for index in indices] if estimand.shape else [estimand.name]
    return EstimateWarning(code, f"In {listed(names, MAX_NAMED)}: {message}", blocks_tolerance)


def chain_warnings(checked: ChainDiagnostics) -> list[EstimateWarning]:
    """List the warnings on one estimate, with each code at most once."""
    found: dict[str, EstimateWarning] = {}
    chains, flat = sum(history.chains for history in checked.histories), checked.flat
    if checked.never_moved:
        advice = "Propose smaller moves, or start nearer the bulk of the target."
        message = f"{checked.never_moved:,} of {chains:,} chains accepted no proposal. {advice}"
        found["stuck-chains"] = EstimateWarning("stuck-chains", message)
    if flat.any() and not checked.estimand.is_byproduct:  # such as the label for all others, which none may have
        message = (
            f"All {chains:,} chains have the same mean, so there is no error bar. They may be stuck, or the output "
            "may vary only rarely. Check the step, or run longer."
        )
        # A curve may well have a fixed point; its interval must still meet the target.
        found["no-variation"] = named_warning(
            "no-variation", checked.estimand, flat, message, blocks_tolerance=bool(flat.all())
        )
    for history, mixed in zip(checked.histories, checked.mixed, strict=True):
        for warning in _mixing_warnings(checked, history, mixed):
            found.setdefault(warning.code, warning)
    if checked.unstable.any():
        message = "The denominator is within 5 standard errors of 0, so the ratio may be anything. Run longer."
        found["unstable-ratio"] = named_warning("unstable-ratio", checked.estimand, checked.unstable, message)
    if "drift" not in found and (~flat & (checked.start_effect > _MAX_START_EFFECT)).any():
        steps = max(history.left_out for history in checked.histories)
        message = (
            f"The chains had not settled when the warm-up ended, so {steps:,} more steps of each are left out of this "
            "estimate. A longer --option warm_up=STEPS, or a nearer start, wastes less and tunes better."
        )
        found["short-warm-up"] = EstimateWarning("short-warm-up", message, False)
    return list(found.values())


def _mixing_warnings(checked: ChainDiagnostics, history: History, mixed: Mixing) -> Iterator[EstimateWarning]:
    """Yield, for each element, the first reason why one seed's chains have not mixed; else its `_shape_warnings`."""
    steps, pending = history.steps, ~checked.flat

    def warning(code: str, flags: Flags, message: str) -> EstimateWarning:
        return named_warning(code, checked.estimand, flags, f"{message} {history.diagnosis}".rstrip(), mixed.r_hat)

    drifting = mixed.drifting | history.unsettled[checked.estimand.columns].any(axis=1)
    if drifting.any():
        message = (
            f"The chains are still drifting after {history.left_out:,} steps beyond the warm-up, so their mean is "
            "biased by where they started. Run longer, start nearer, or raise --option warm_up=STEPS."
        )
        yield warning("drift", drifting, message)
        pending = pending & ~drifting
    if (stuck := pending & (mixed.varying_chains == 0) & (mixed.variance > ROUNDING)).any():
        message = f"The output never changed in {steps:,} steps of any chain, so it reflects the start. Check the step."
        yield warning("stuck-chains", stuck, message)
    pending = pending & ~stuck
    if (few := pending & (mixed.varying_chains < min(FEW_HITS, history.chains / 2))).any():
        count = mixed.varying_chains[few].min()
        message = f"The output changed in only {count} of {history.chains:,} chains. Run longer."
        yield _excursion_warning("few-hits", checked.estimand, few, message)
    pending = pending & ~few
    if (apart := pending & mixed.disagreeing).any():
        message = (
            f"The chains differ by more than each one varies (split R-hat {mixed.r_hat[apart].max():.3g}): they are "
            "in different modes, or far too short. Run longer; if this stays, use a step that crosses between modes."
        )
        yield warning("chains-disagree", apart, message)
    pending = pending & ~apart
    unsplit = history.kept.table.shape[1] == 1  # only one stretch is kept
    if (short := pending & (unsplit | (_MIN_TIMES_SPANNED * mixed.time > steps) | (mixed.r_hat > _MAX_R_HAT))).any():
        time = mixed.time[short].max()
        enough = max(1.2 * _MIN_TIMES_SPANNED * time, 2 * (steps + history.left_out))
        message = (
            f"Each chain has {steps:,} steps, too few to rule out a bias: the autocorrelation time is at least "
            f"{time:.3g}. Run to n = {enough * history.chains:.2g} or more."
        )
        yield warning("short-chains", short, message)
    yield from _shape_warnings(checked, pending & ~short)


def _shape_warnings(checked: ChainDiagnostics, pending: Flags) -> Iterator[EstimateWarning]:
    """Warn of a heavy tail or of skewness in the elements `pending`: the interval assumes a nearly normal mean."""
    if (heavy := pending & (checked.tail_shapes > 0)).any():
        message = (
            f"A few extreme values carry the variance (Pareto shape {checked.tail_shapes[heavy].max():.2f}), which "
            "may be infinite, so the interval is too narrow. Estimate a probability or a bounded function instead."
        )
        yield named_warning("heavy-tail", checked.estimand, heavy, message)
    limit = np.where(checked.reach_shapes > _HEAVY_REACH, _MAX_SKEWNESS_IF_HEAVY, _MAX_SKEWNESS)
    if (skewed := pending & ~heavy & (np.abs(checked.skewness) > limit)).any():
        message = (
            "A few chains made long excursions, which skew the mean too much for the normal limit. Run longer; if "
            "this stays, the variance may be infinite, so observe a bounded function or take heavier-tailed steps."
        )
        yield _excursion_warning("skewed", checked.estimand, skewed, message)


def _excursion_warning(code: str, estimand: Estimand, flags: Flags, message: str) -> EstimateWarning:
    """A warning that a few chains carry an estimate. For a quantile, it is said in the quantile's terms."""
    return named_warning(code, estimand, flags, _FEW_BEYOND_QUANTILE if estimand.is_for_quantile else message)

"""What pilots found: a comparison of methods and models, and the projected cost of a target."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.config.target import Target
from mcdist.engine.dry_run import Requirement, requirement
from mcdist.methods.auto.candidates import Candidate, disagree
from mcdist.methods.trial import Trial, variance_ratio
from mcdist.results.table.rows import element_name
from mcdist.results.text import columns, counted, figure, printable, span, wrapped
from mcdist.stats.estimate import Estimate, jsonable, rounded_last


@dataclass(frozen=True)
class ModelTrials:
    """One model's candidates, and the one that `auto` would run."""

    model: str
    candidates: list[Candidate]
    best: Candidate


def ignored_settings(names: list[str]) -> str:
    """The warning that `compare` ignores these settings."""
    return (
        f"compare ignores {' and '.join(names)}: it pilots every method with its default options, and stores nothing. "
        "To run one method, use run."
    )


class Comparison:
    """What the pilots of `compare` found. Print it for a table. It is not made directly.

    Parameters
    ----------
    models, target, seed, workers, ignored
        Supplied by mcdist, and not part of its public interface.

    Attributes
    ----------
    rows : list of dict
        One for each model and method that applies, with "model", "method", "auto" (whether `method="auto"` would run
        it), "gain" (plain sampling's variance over its own, per sample), "cost" (seconds a sample), "efficiency",
        "projected_n", "projected_seconds", "warnings" and "estimates".
    best : dict
        The row that "auto" would run, of the most efficient model.
    refused : list of dict
        The "model", "method" and "reason" of each method that does not apply.
    disagreements : list of str
        The pairs whose estimates differ by far more than their errors.

    Examples
    --------
    >>> import mcdist as mc
    >>> comparison = mc.compare(lambda rng, n: rng.random(n) ** 2, seed=1, workers=0)
    >>> comparison.best["gain"] > 100
    True
    """

    def __init__(self, models: list[ModelTrials], target: Target, seed: int, workers: int, ignored: list[str]) -> None:
        self._seed, self._target, self._ignored = seed, target, ignored
        plain = models[0].candidates[0].trial
        assert plain is not None
        entries = [(tried, candidate) for tried in models for candidate in tried.candidates]
        self.rows = [self._row(tried, candidate, plain, workers) for tried, candidate in entries if candidate.trial]
        self.best = max((row for row in self.rows if row["auto"]), key=_rank)
        self.refused = [
            {"model": tried.model, "method": candidate.name, "reason": candidate.refusal}
            for tried, candidate in entries
            if candidate.trial is None
        ]
        pairs = [(models[0], models[0].best, rival, rival.best) for rival in models[1:]]
        pairs += [(tried, tried.best, tried, candidate) for tried, candidate in entries if candidate.trusted]
        self.disagreements = [
            f"{one.model} ({ours.name}) and {other.model} ({theirs.name}) disagree by far more than their errors. "
            "They do not estimate the same quantity, or one of them is wrong."
            for one, ours, other, theirs in pairs
            if disagree(ours, theirs)
        ]

    def _row(self, tried: ModelTrials, candidate: Candidate, plain: Trial, workers: int) -> dict[str, Any]:
        trial = candidate.trial
        assert trial is not None
        first = trial.estimates[0]
        if "reliability_index" in first.details:  # a plain pilot may not even see the event
            gain = float(np.mean(first.details["gain"]))
        else:  # against plain sampling without the controls
            controls_gain = float(np.mean(plain.estimates[0].details.get("gain", 1)))
            gain = variance_ratio(plain.estimates, trial.estimates) * controls_gain
            if trial is not plain and not any(np.any(estimate.stderr) for estimate in plain.estimates):
                gain = math.nan  # plain sampling has seen no variance to compare with
        needed = requirement(trial.estimates, trial.plan, self._target)
        codes = {warning.code for estimate in trial.estimates for warning in estimate.warnings}
        return {
            "model": tried.model,
            "method": candidate.name,
            "auto": candidate is tried.best,
            "gain": gain,
            "cost": trial.seconds / trial.n,
            "efficiency": float(np.min(first.efficiency)) if np.any(first.stderr > 0) else math.nan,
            "projected_n": needed.n,
            "projected_seconds": needed.cpu_seconds / workers,
            "warnings": sorted(codes | {warning[0] for warning in trial.plan.warnings}),
            "estimates": trial.estimates,
        }

    def to_dict(self) -> dict[str, Any]:
        """Give it as strict JSON values, with None for NaN and the infinities.

        Returns
        -------
        dict
            With the keys "seed", "target", "rows", "best", "refused" and "disagreements".

        Examples
        --------
        >>> import mcdist as mc
        >>> comparison = mc.compare(lambda rng, n: rng.random(n) ** 2, seed=1, workers=0)
        >>> comparison.to_dict()["target"]
        'rtol=0.001'
        """
        rows = [row | {"estimates": [estimate.to_dict() for estimate in row["estimates"]]} for row in self.rows]
        return {
            "seed": str(self._seed),
            "target": self._target.describe(),
            "rows": jsonable(rows),
            "best": {key: self.best[key] for key in ("model", "method")},
            "refused": self.refused,
            "disagreements": self.disagreements,
        }

    def __repr__(self) -> str:
        several = len({row["model"] for row in self.rows}) > 1
        rows = [["model", "method", "value", "gain", "ns/eval", "efficiency", "time", "warnings"]]
        for row in self.rows:
            numbers = map(figure, (row["gain"], row["cost"] * 1e9, row["efficiency"]))
            model, method = printable(row["model"]) * several, row["method"] + " *" * row["auto"]
            value, time = _brief(row["estimates"][0]), span(row["projected_seconds"])
            rows.append([model, method, value, *numbers, time, ", ".join(row["warnings"])])
        reasons: dict[str, list[str]] = {}
        for refusal in self.refused:
            reasons.setdefault(refusal["reason"], []).append(refusal["method"])
        notes = [
            f"Gain is in variance per evaluation, over plain sampling. Time is projected to {self._target.describe()}. "
            f"* marks what --method auto runs with seed {self._seed}.",
            *(f"Not {', '.join(methods)}: {reason}" for reason, methods in reasons.items()),
            *(f"Warning: {message}" for message in self.disagreements),
            *([ignored_settings(self._ignored)] if self._ignored else []),
        ]
        return "\n".join(columns(rows) + [line for note in notes for line in wrapped(note)])


class Projection:
    """What a target would take, as `project` found from a pilot. Print it for a summary. It is not made directly.

    Parameters
    ----------
    pilots, points, target, workers, calls
        Supplied by mcdist, and not part of its public interface.

    Attributes
    ----------
    n : float
        The number of samples over all points. It is infinite if there are obstacles.
    cpu_seconds : float
        The CPU time that they would take.
    seconds : float
        That time, shared between the workers at hand.
    obstacles : list of str
        Why the tolerance looks out of reach, if it does.
    estimates : list of Estimate
        The pilot's own.
    calls : int
        The evaluations of the model that this projection took. The run repeats most of them, beside its `n` samples.

    Examples
    --------
    >>> import mcdist as mc
    >>> projection = mc.project(lambda rng, n: rng.normal(size=n), rtol=0.01, seed=1, workers=0)
    >>> projection.obstacles
    ['"value" cannot be told from 0, and rtol cannot be met for a mean of 0. Give an atol.']
    """

    def __init__(
        self, pilots: list[tuple[list[Estimate], Requirement]], points: int, target: Target, workers: int, calls: int
    ) -> None:
        self._target, self._workers, self.calls = target, workers, calls
        self.estimates = [estimate for found, _ in pilots for estimate in found]
        self.n = sum(needed.n for _, needed in pilots) * points / len(pilots)
        self.cpu_seconds = sum(needed.cpu_seconds for _, needed in pilots) * points / len(pilots)
        self.seconds = self.cpu_seconds / workers
        self.obstacles = list(dict.fromkeys(needed.obstacle for _, needed in pilots if needed.obstacle))

    def to_dict(self) -> dict[str, Any]:
        """Give it as strict JSON values, with None for NaN and the infinities.

        Returns
        -------
        dict
            With the keys "projected_n", "projected_cpu_seconds", "projected_seconds", "target", "workers", "obstacles",
            "calls" and "estimates".

        Examples
        --------
        >>> import mcdist as mc
        >>> projection = mc.project(lambda rng, n: rng.normal(size=n), rtol=0.01, seed=1, workers=0)
        >>> projection.to_dict()["workers"]
        1
        """
        totals = {"projected_n": self.n, "projected_cpu_seconds": self.cpu_seconds, "projected_seconds": self.seconds}
        found = [estimate.to_dict() for estimate in self.estimates]
        context = {"target": self._target.describe(), "workers": self._workers, "obstacles": self.obstacles}
        return dict(jsonable(totals | context | {"calls": self.calls, "estimates": found}))

    def __repr__(self) -> str:
        first = self.estimates[0]
        name = element_name(first.name, first, np.size(first.value) - 1)
        bias = float(np.ravel(first.details.get("bias", 0))[-1])
        found = _brief(first) + f", with a bias of up to {figure(bias)}" * (bias > 0)
        lines = [f"A pilot of {first.n:,} samples ({first.method}) gives {name} = {found}."]
        if self.obstacles:
            lines.append(f"No projection to {self._target.describe()} can be made: {self.obstacles[0]}")
        else:
            lines.append(
                f"Reaching {self._target.describe()} needs about {figure(self.n)} samples: {span(self.cpu_seconds)} of "
                f"CPU time, or {span(self.seconds)} on {counted(self._workers, 'worker')}."
            )
        lines.append(f"Nothing was stored. This took {self.calls:,} evaluations, and a run repeats its pilot.")
        return "\n".join(line for text in lines for line in wrapped(text))


def _rank(row: dict[str, Any]) -> tuple[bool, float]:
    """The sort key for the best row: one without warnings wins, and then the most efficient."""
    return not row["warnings"], float(np.nan_to_num(row["efficiency"]))


def _brief(estimate: Estimate) -> str:
    value, stderr, _ = rounded_last(estimate)
    return f"{value} ± {stderr}"

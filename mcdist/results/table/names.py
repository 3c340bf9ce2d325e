"""What an estimate's name means: the output that it comes from, and a sentence for a reader."""

from dataclasses import dataclass

from mcdist.model.calls.indicators import DEFINED, OTHER
from mcdist.results.text import counted, shortened
from mcdist.results.view import RunView
from mcdist.stats.estimate import percent

_MAX_FORMULAS = 50
_SENSITIVITY = {
    "first": "The first-order Sobol' index of each input: the share of the variance of {} that it causes by itself.",
    "total": "The total Sobol' index of each input: the share of the variance of {} that it has a part in, alone or "
    "with others. An input whose total is near 0 can be fixed at any value.",
    "unsteered": "The share of the variance of {} that involves random draws which have no index of their own.",
}


@dataclass(frozen=True)
class Meaning:
    """What one name stands for.

    Attributes
    ----------
    kind : str
        "mean", "event", "quantile", "shortfall", "difference", "label", "defined", "first", "total", "unsteered",
        "ratio", "formula" or "normalizer".
    source : str
        The name that this one was made from, or else itself.
    sentence : str
        The explanation. A plain mean needs none.
    level : float or None
        The probability of a quantile or a shortfall.
    """

    kind: str
    source: str
    sentence: str = ""
    level: float | None = None


class Names:
    """Reads names against a run's outputs and settings, since a user's own output may well be called "a:q0.5"."""

    def __init__(self, view: RunView) -> None:
        self._definition = view.record.definition
        plans = [track.plan for point in view.ledger.points for track in point.tracks if track.plan]
        self._outputs = {name for outputs in {plan.profile.outputs for plan in plans} for name, _ in outputs}
        self._texts = [name.removesuffix(OTHER) for name in sorted(self._outputs) if name.endswith(OTHER)]
        self._known: dict[str, Meaning] = {}

    def __getitem__(self, name: str) -> Meaning:
        if name not in self._known:
            self._known[name] = self._read(name)
        return self._known[name]

    def lineage(self, name: str) -> list[str]:
        """The name, then each that it comes from: "loss:q0.9" comes from "loss", and "a.b" from the record "a"."""
        if (source := self[name].source) != name:
            return [name, *self.lineage(source)]
        return [name, *(name[:place] for place, char in enumerate(name) if char == ".")]

    def glossary(self, names: list[str]) -> list[tuple[str, str]]:
        """Pairs of a name and its explanation: one for each formula, and the first of each other kind."""
        groups: dict[object, list[str]] = {}
        for name in names:
            if (meaning := self[name]).sentence:
                is_own = meaning.kind in ("ratio", "formula") and len(groups) < _MAX_FORMULAS
                groups.setdefault(name if is_own else (meaning.kind, meaning.level), []).append(name)
        return [
            (first, self[first].sentence + f" Likewise for {counted(len(rest), 'other name')}." * bool(rest))
            for first, *rest in groups.values()
        ]

    def _read(self, name: str) -> Meaning:
        definition, facts = self._definition, self._definition.facts
        if name in definition.derived:
            return Meaning("formula", name, f"The derived statistic {definition.derived[name]}.")
        if name in facts.ratios:
            return Meaning("ratio", name, "The mean of {} over the mean of {}.".format(*facts.ratios[name]))
        if definition.baseline and name not in self._outputs and name.endswith("-baseline"):
            source = name.removesuffix("-baseline")
            at = ", ".join(f"{key}={shortened(value, 40)}" for key, value in definition.baseline.items())
            sentence = f"The estimate of {source} at the point, less that at {at}, from the same random numbers."
            return Meaning("difference", source, sentence)
        source, _, suffix = name.rpartition(":")
        if definition.method == "sensitivity" and suffix in _SENSITIVITY and source and name not in self._outputs:
            return Meaning(suffix, source, _SENSITIVITY[suffix].format(source))
        for text in (text for text in self._texts if name.startswith(f"{text}=")):
            what = "has a label that is not listed" if name == text + OTHER else f'is "{name[len(text) + 1 :]}"'
            return Meaning("label", text, f"The probability that {text} {what}.")
        if name.endswith(DEFINED) and facts.may_be_undefined(source):
            sentence = f"The probability that {source} is defined. Its own estimate is over those samples alone."
            return Meaning("defined", source, sentence)
        if name not in self._outputs:
            for p in definition.quantiles:
                if suffix == f"q{p!r}":
                    sentence = f"The {p!r} quantile: {source} is at or below it with probability {percent(p)}."
                    return Meaning("quantile", source, sentence, p)
                if suffix == f"es{p!r}":
                    tail = f"highest {percent(1 - p)}" if p >= 0.5 else f"lowest {percent(p)}"
                    sentence = f"The expected shortfall: the mean of {source} over its {tail} of outcomes."
                    return Meaning("shortfall", source, sentence, p)
            if name == "log_normalizer" and facts.self_normalize:
                return Meaning("normalizer", name, "The logarithm of the mean weight: of the normalising constant.")
        if (event := definition.event) and event.output in (None, name):
            threshold = "the threshold" if event.threshold is None else f"{event.threshold:.15g}"
            side = "exceeds" if event.side == "exceeds" else "is below"
            return Meaning("event", name, f"The probability that {name} {side} {threshold}.")
        return Meaning("mean", name)

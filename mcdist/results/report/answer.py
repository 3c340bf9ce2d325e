"""The answer in words: a few estimates in large figures, and why `auto` chose its method."""

from collections import Counter

import numpy as np

from mcdist.invocation import worded
from mcdist.results.report.markup import definitions, escaped, paragraphs
from mcdist.results.table.remarks import at_point
from mcdist.results.table.rows import element_cells, interval_name
from mcdist.results.table.selection import Selection
from mcdist.results.text import counted, figure, shortened
from mcdist.stats.estimate import Estimate

_MAX_CARDS = 6
# What a user asks for by name comes before the means, which every run has.
_ORDER = ("event", "formula", "ratio", "difference", "mean")


def cards(view: Selection, has_picture: bool) -> str:
    """The main estimates of a single point. Beside a picture, the means are left to the table."""
    if len(view.record.points) > 1:
        return ""
    kinds = _ORDER[:-1] if has_picture else _ORDER
    found = [item for item in view.estimates_at(0) if view.names[item.name].kind in kinds and not np.ndim(item.value)]
    found.sort(key=lambda estimate: kinds.index(view.names[estimate.name].kind))
    if not found:
        return ""
    more = [f"The table has {len(found) - _MAX_CARDS:,} more."] * (len(found) > _MAX_CARDS)
    shown = "".join(_card(view, estimate) for estimate in found[:_MAX_CARDS])
    return f'<div class="cards">{shown}</div>{paragraphs(more, "quiet")}'


def _card(view: Selection, estimate: Estimate) -> str:
    meaning, name, side = view.names[estimate.name], estimate.name, view.confidence.side
    formula = view.record.definition.derived.get(name)
    what = {"mean": f"The mean of {name}", "event": meaning.sentence[:-1], "formula": f"{name} = {formula}"}
    value, _, interval = element_cells(estimate)
    lines = [f"{interval_name(estimate.level, side)} {interval}"]
    lines.append(f"{_odds(float(estimate.value)) * (meaning.kind == 'event')}from {counted(estimate.n, 'sample')}")
    lines += [f"Warning: {', '.join(item.code for item in estimate.warnings)}"] * bool(estimate.warnings)
    heading = escaped(shortened(what.get(meaning.kind, name), 120))
    body = f"<p>{heading}</p>{paragraphs([value], 'value')}{paragraphs(lines, 'quiet')}"
    return f'<div class="card{" warns" * bool(estimate.warnings)}">{body}</div>'


def _odds(probability: float) -> str:
    return f"about 1 in {figure(float(f'{1 / probability:.2g}'))}, " if 1e-300 < probability < 0.1 else ""


def method_choice(view: Selection) -> str:
    """The section on what the pilot of each of `auto`'s candidates showed; "" if the store does not say."""
    plans = {index: plan for index in view.indices if (plan := view.ledger.points[index].active_track.plan)}
    index = next((index for index, plan in plans.items() if plan.data.get("choice")), None)
    if index is None:
        return ""
    chosen, counts = plans[index].method, Counter(plan.method for plan in plans.values())
    spread = ", ".join(f"{method} at {counted(count, 'point')}" for method, count in counts.most_common())
    lines = [f"Each point has pilots of its own, which chose {spread}."] * (len(plans) > 1)
    reasons = sorted(plans[index].data["choice"], key=lambda pair: pair[0] != chosen)
    heading = escaped(f"Why auto chose {chosen}{at_point(view, index)}")
    listed = definitions((method, worded(sentence)) for method, sentence in reasons)
    return f"<h2>{heading}</h2>{paragraphs(lines, 'quiet')}{listed}"

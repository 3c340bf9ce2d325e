"""A chain run's thinned draws, as arrays or as an ArviZ object."""

import warnings
from typing import Any

import numpy as np

from mcdist.errors import InputError, import_extra
from mcdist.invocation import worded
from mcdist.methods.mcmc.history import History
from mcdist.model.calls.outputs import rows_by_name
from mcdist.results.view import NO_SAMPLES_YET
from mcdist.stats.codec import Array
from mcdist.store.ledger import Point


def thinned_draws(point: Point) -> dict[str, Array]:
    """Each output as (chain, draw, ...), over the steps that the estimates use.

    After a merge, every seed's chains are thinned to the number of draws that the shortest has.
    """
    definition = point.problem.definition
    if definition.facts.kind != "chain":
        raise InputError(
            f"{definition.name} is not a chain, so its run keeps no draws. For its samples, run it with keep=True."
        )
    if not (evidence := point.evidence()):
        raise InputError(worded(point.failure or NO_SAMPLES_YET))
    if not (evidence := [part for part in evidence if part.plan.data["draws"]]):
        raise InputError(worded("This run kept no draws. Start one with --option draws=1000."))
    plan = evidence[0].plan
    seeds = [np.concatenate([lane.values for lane in History(part).parts("draws")], axis=2) for part in evidence]
    count = min(map(len, seeds))
    # A whole stride keeps the draws evenly spaced, as an autocorrelation needs.
    thinned = [draws[:: -(len(draws) // max(count, 1)) or -1][:count][::-1] for draws in seeds]
    values = np.concatenate(thinned, axis=2).transpose(2, 0, 1)
    flat = {name: np.ascontiguousarray(values[..., rows]) for name, rows in rows_by_name(plan.profile.outputs).items()}
    return {name: flat[name].reshape(len(values), count, *shape) for name, shape in plan.profile.outputs}


def to_arviz(point: Point) -> Any:
    """The draws as the group "posterior" of ArviZ's own container."""
    draws = thinned_draws(point)
    with warnings.catch_warnings():
        # ArviZ announces its next version on import, and suspects swapped axes when chains outnumber draws.
        warnings.simplefilter("ignore")
        arviz = import_extra("arviz", "arviz")
        if int(arviz.__version__.partition(".")[0]) >= 1:
            return arviz.from_dict({"posterior": draws})
        return arviz.from_dict(posterior=draws)

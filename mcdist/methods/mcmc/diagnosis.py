"""What a warm-up says when its chains did not agree: which parameters are at fault, and what to try."""

from typing import Any

import numpy as np

from mcdist.errors import listed
from mcdist.laws.mcmc.state import coordinate_names
from mcdist.methods.mcmc import agreement
from mcdist.methods.mcmc.inspection import Inspection
from mcdist.methods.mcmc.search import Search

MAX_NAMED = 5
_REPARAMETERIZE = (
    "sample a scale by its logarithm, write a random effect as mean + scale * z, or tighten a vague prior."
)
# A mode that so few starts led to was found by luck, and a heavier one may have been missed.
_MIN_ANCESTORS, _MIN_ANCESTOR_SHARE = 5, 1 / 16


def diagnosis(search: Search, step: Inspection) -> str:
    """Name the coordinates in which the chains disagree, with the likely cause and its cure. "" if none shows."""
    names = {place: np.array(coordinate_names(search.state, part)) for place, (part, _) in step.walks.items()}
    if search.runaway:
        spreading = [str(name) for place, flags in search.runaway.items() for name in names[place][flags]]
        return (
            f"In the warm-up, {listed(spreading, MAX_NAMED)} spread without limit, so the density has no finite "
            "total. Give each a proper prior, or drop a parameter that the data cannot tell from another."
        )
    if len(window := search.window(with_stragglers=True)) < agreement.MIN_SNAPSHOTS:
        return ""
    values = np.concatenate([[snapshot.coordinates[place] for snapshot in window] for place in names], axis=2)
    r_hat, flags, labels = agreement.r_hat(values), agreement.disagreeing(values), np.concatenate([*names.values()])
    if (stuck := agreement.frozen(values)).any():
        return (
            f"In the warm-up, most chains never moved in {listed(list(labels[stuck]), MAX_NAMED)}. The density may "
            "be too narrow there for a float, or need whole numbers. Subtract an offset, or move them with a "
            "Metropolis step."
        )
    worst = [i for i in np.argsort(-r_hat, kind="stable") if flags[i]] or [int(r_hat.argmax())]
    found = (
        "In the warm-up, the chains did not agree on "
        f"{listed([f'{labels[i]} (R-hat {r_hat[i]:.3g})' for i in worst], MAX_NAMED)}."
    )
    if search.are_separate():
        return (
            f"{found} They keep to separate modes, or to separate stretches of a funnel or a curved ridge. For modes, "
            "bound the prior to one, order labels that can switch, or add a Metropolis step that jumps between them. "
            f"Otherwise {_REPARAMETERIZE}"
        )
    return f"{found} They mix slowly there, as in a funnel or on a curved ridge: {_REPARAMETERIZE}"


def warm_up_warnings(search: Search, cause: str, steps: int) -> tuple[tuple[Any, ...], ...]:
    """The arguments of the warnings that every estimate must carry. `cause` is the diagnosis, if it is to be one."""
    found: list[tuple[Any, ...]] = []
    if cause:
        found.append(("unconverged-warm-up", f"The warm-up gave up after {steps:,} steps. {cause}", False))
    chains, ancestors = len(search.ancestors), len(np.unique(search.ancestors))
    if search.restarts and ancestors < max(_MIN_ANCESTORS, _MIN_ANCESTOR_SHARE * chains):
        message = (
            f"Only {ancestors} of {chains:,} starts led to the mode that this estimate is from. The others stuck in "
            "modes with no mass, so a heavier one may have been missed. Start more chains, as with --option "
            "chains=4096, or start them nearer the answer."
        )
        found.append(("local-modes", message, False))
    return tuple(found)

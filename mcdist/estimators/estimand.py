"""What a run estimates: smooth functions of the means of some of its columns."""

import math
from dataclasses import dataclass, field
from typing import Any

from mcdist.stats.codec import Array
from mcdist.stats.estimate import unwrap
from mcdist.stats.moments import Indices
from mcdist.stats.smooth_functions import Mean, SmoothFunction

UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True)
class Estimand:
    """One named estimate: `function` of the means of `columns`, which has a row of arguments for each element.

    `bounds` is the known range of the quantity. `is_difference` marks a paired difference from the baseline. A
    by-product is neither the default estimate nor a default target. `is_for_quantile` marks a mean that is estimated
    only to give a quantile its error and its warnings. A derived statistic lists the outputs that it is `derived_from`.
    """

    name: str
    shape: tuple[int, ...]
    columns: Indices
    function: SmoothFunction = field(default_factory=Mean)
    bounds: tuple[float, float] = UNBOUNDED
    is_event: bool = False
    is_difference: bool = False
    is_byproduct: bool = False
    is_for_quantile: bool = False
    derived_from: tuple[str, ...] = ()

    @property
    def is_primary(self) -> bool:
        """Whether its estimate may be the default one, and is a default target of a tolerance."""
        return not (self.is_difference or self.is_byproduct)

    @property
    def is_mean(self) -> bool:
        """Whether it is the mean of one column, and not a ratio or a difference of ratios."""
        return isinstance(self.function, Mean)

    @property
    def is_formula(self) -> bool:
        """Whether it is a user's own function of means, which need not be nearly linear."""
        return bool(self.derived_from) and not self.is_mean

    @property
    def denominators(self) -> Indices:
        """The columns that each element divides by: (elements, 0) for a mean."""
        return self.columns[:, list(self.function.denominators)]

    def shaped(self, elements: Array) -> Any:
        """Give a flat array of elements this shape, or make it a float for a scalar."""
        return unwrap(elements.reshape(self.shape))

"""Finite mixtures."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array
from mcdist.laws.law import Law, as_law, common_kind
from mcdist.streams import categories


class Mixture(Law):
    """A finite mixture: each value comes from one of several laws, which is chosen at random.

    Every component draws for every sample, and one more draw picks among them. That costs one draw per component, and
    lets a method such as `"sobol"` supply the mixture's random numbers wherever it can supply those of the components.

    Parameters
    ----------
    components : sequence
        The laws to mix, all of one shape. Each is a SciPy distribution, a sampler from `mcdist.laws`, a function
        `f(rng, n)`, or a number, which stands for that constant.
    weights : array_like, optional
        The probability of each component. They must sum to 1. By default they are equal.

    Attributes
    ----------
    kind : {"continuous", "discrete", "mixed", "unknown"}
        The kind that the components share. If they differ, "mixed", or "unknown" if that of any is unknown.
    support : (float, float) or None
        The lowest and highest possible values, or None unless every component states its own.

    Examples
    --------
    >>> import numpy as np
    >>> from mcdist import laws
    >>> claim = laws.Mixture([0.0, lambda rng, n: rng.exponential(1, n)], weights=[0.3, 0.7])
    >>> round(float(claim.sample(np.random.default_rng(1), 100_000).mean()), 1)
    0.7
    """

    def __init__(self, components: Sequence[Any], weights: ArrayLike | None = None) -> None:
        if not isinstance(components, Sequence | np.ndarray) or len(components) == 0:
            raise InputError(f"components is {components!r}. Give a list of at least one law.")
        laws = [as_law(f"Component {i}", component) for i, component in enumerate(components)]
        p = checks.probabilities("weights", np.full(len(laws), 1 / len(laws)) if weights is None else weights)
        if len(p) != len(laws):
            raise InputError(f"There are {len(laws)} components and {len(p)} weights. Give one weight each.")
        self._laws = [law for law, weight in zip(laws, p, strict=True) if weight > 0]
        self._weights = p[p > 0]
        self._edges = self._weights.cumsum()[:-1]
        self.kind = common_kind(self._laws)
        supports = [law.support for law in self._laws if law.support is not None]
        if len(supports) == len(self._laws):
            self.support = (min(low for low, _ in supports), max(high for _, high in supports))

    def sample(self, rng: Generator, n: int) -> Array:
        n = checks.whole("n", n)
        if categories.separates(rng):
            label = rng.choice(len(self._laws), n, p=self._weights)
        else:
            label = self._edges.searchsorted(rng.random(n), side="right")
        x = self._laws[0].sample(rng, n)
        for k, law in enumerate(self._laws[1:], start=1):
            other = law.sample(rng, n)
            if other.shape != x.shape:
                raise InputError(
                    f"One component draws values of shape {x.shape[1:]}, and another {other.shape[1:]}. "
                    "Give components of the same shape."
                )
            x = np.where((label == k).reshape((n,) + (1,) * (x.ndim - 1)), other, x)
        return x

    def logpdf(self, x: Array) -> Array:
        if self.kind == "mixed":
            raise InputError(
                "This Mixture has both atoms and a continuous part, so no density. Weight each part separately."
            )
        terms = [np.log(w) + law.logpdf(x) for w, law in zip(self._weights, self._laws, strict=True)]
        return np.logaddexp.reduce(terms)

    def cdf(self, x: Array) -> Array:
        return np.sum([w * law.cdf(x) for w, law in zip(self._weights, self._laws, strict=True)], axis=0)

    def sf(self, x: Array) -> Array:
        return np.sum([w * law.sf(x) for w, law in zip(self._weights, self._laws, strict=True)], axis=0)

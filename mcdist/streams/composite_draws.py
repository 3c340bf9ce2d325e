"""The laws that version 1.0 left pseudo-random: vectors of counts or shares, mixtures, and solved inverses."""

from typing import Any

import numpy as np

from mcdist.streams.arguments import Shape, as_real, draw_shape, holds
from mcdist.streams.inverse_draws import VALIDATOR, InverseDraws
from mcdist.streams.inversion import discrete, inverses, solved_inverses

LATER_LAWS = ("dirichlet", "multinomial", "negative_binomial", "noncentral_chisquare", "vonmises", "wald")


class CompositeDraws(InverseDraws):
    """Adds `LATER_LAWS`. They are steered only if `steers_later_laws` is set, since a seed must keep its samples."""

    steers_later_laws = False

    def _vectors(self, method: str, shape: Shape | None, width: int) -> np.ndarray | None:
        """Take `width` inputs for each entry of `shape`, along a last axis; None if the call gets none."""
        return None if shape is None else self._take(method, (*shape, width))

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        if not self.steers_later_laws:
            return self._unsteered("negative_binomial", n, p, size)
        n, p = as_real(n), as_real(p)

        def law(v: np.ndarray) -> np.ndarray:
            return discrete.negative_binomial(v, self._space, n, p, self._tabulates(v))

        return self._draw("negative_binomial", size, (n, p), (n > 0) & (p > 0) & (p <= 1), law, np.int64)

    def wald(self, mean: Any, scale: Any, size: Any = None) -> Any:
        if not self.steers_later_laws:
            return self._unsteered("wald", mean, scale, size)
        mean, scale = as_real(mean), as_real(scale)

        def law(v: np.ndarray) -> np.ndarray:
            return solved_inverses.wald(v, self._space, mean, scale, self._tabulates(v))

        return self._draw("wald", size, (mean, scale), (mean > 0) & (scale > 0), law)

    def vonmises(self, mu: Any, kappa: Any, size: Any = None) -> Any:
        if not self.steers_later_laws:
            return self._unsteered("vonmises", mu, kappa, size)
        mu, kappa = as_real(mu), as_real(kappa)

        def law(v: np.ndarray) -> np.ndarray:
            return solved_inverses.von_mises(v, self._space, mu, kappa, self._tabulates(v))

        return self._draw("vonmises", size, (mu, kappa), kappa >= 0, law)

    def noncentral_chisquare(self, df: Any, nonc: Any, size: Any = None) -> Any:
        """χ²(df − 1) + (Z + √nonc)²; or, with at most one degree of freedom, χ²(df + 2N) for N ~ Poisson(nonc / 2)."""
        if not self.steers_later_laws:
            return self._unsteered("noncentral_chisquare", df, nonc, size)
        df, nonc = as_real(df), as_real(nonc)
        shape = draw_shape(size, (df, nonc))
        v = self._vectors("noncentral_chisquare", shape if holds((df > 0) & (nonc >= 0)) else None, 2)
        if v is None or shape is None:
            return self._plain.noncentral_chisquare(df, nonc, size)
        first, second = np.moveaxis(v.reshape(*(shape or (1,)), 2), -1, 0)
        if holds(df > 1):
            shifted = inverses.gaussian(first, self._space) + np.sqrt(nonc)
            x = np.square(shifted) + self._gamma(second, (df - 1) / 2, 2.0)
        else:
            count = discrete.poisson(first, self._space, nonc / 2, self._tabulates(first))
            x = self._gamma(second, df / 2 + count, 2.0)
        return np.ascontiguousarray(x) if shape else x.item() if size is None else x.reshape(())

    def dirichlet(self, alpha: Any, size: Any = None) -> Any:
        """Independent gamma numbers, divided by their sum."""
        if not self.steers_later_laws:
            return self._unsteered("dirichlet", alpha, size)
        VALIDATOR.dirichlet(alpha)
        shapes = np.asarray(alpha, float).tolist()
        if (v := self._vectors("dirichlet", draw_shape(size, ()) if any(shapes) else None, len(shapes))) is None:
            return self._plain.dirichlet(alpha, size)
        rows, tabulates = v.reshape(-1, len(shapes)), self._tabulates(v[..., 0])
        logs = [inverses.log_gamma(rows[:, i], self._space, shape, tabulates) for i, shape in enumerate(shapes)]
        return inverses.special().softmax(np.stack(logs, axis=1), axis=1).reshape(v.shape)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        """Each count but the last is binomial, given those before it."""
        if not self.steers_later_laws:
            return self._unsteered("multinomial", n, pvals, size)
        VALIDATOR.multinomial(n, pvals, size if np.ndim(n) or np.ndim(pvals) > 1 else None)
        chances = np.array(pvals, float)
        shape, count = draw_shape(size, (np.asarray(n), chances[..., 0])), chances.shape[-1]
        if (v := self._vectors("multinomial", shape if count > 1 else None, count - 1)) is None or shape is None:
            return self._plain.multinomial(n, pvals, size)
        rest = 1 - chances[..., :-1].sum(axis=-1)  # which NumPy takes for the last chance, but for rounding
        chances[..., -1] = np.where(np.abs(rest - chances[..., -1]) < 1e-12, chances[..., -1], np.maximum(rest, 0))
        later = np.cumsum(chances[..., ::-1], axis=-1)[..., ::-1]
        given = chances / np.where(later > 0, later, 1)
        v = v.reshape(*(shape or (1,)), count - 1)
        counts, left = np.empty((*v.shape[:-1], count), np.int64), np.broadcast_to(n, v.shape[:-1]).astype(float)
        for i in range(count - 1):
            counts[..., i] = discrete.binomial(v[..., i], self._space, left, given[..., i], False)
            left = left - counts[..., i]
        counts[..., -1] = left
        return counts.reshape(*shape, count)

"""The Gaussian random walk."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array
from mcdist.laws.mcmc.adaptation import scaled
from mcdist.laws.mcmc.batch import ChainBatch
from mcdist.laws.mcmc.metropolis import AcceptRejectKernel
from mcdist.laws.mcmc.state import Function, Part, StateError, flattened, part_of, unflattened

# With `KernelSettings.short_steps`, one step in so many is shortened by this factor.
_SHORT_CYCLE, _SHORT_STEP = 4, 0.4


class RandomWalk(AcceptRejectKernel):
    """A random-walk Metropolis kernel with normal steps, for continuous states.

    Give it to `mc.chain` as the step, or call `kernel(rng, state, **params)` to take one untuned step by hand.
    In a chain it needs no tuning by hand, whatever the scales and correlations of the target.

    Parameters
    ----------
    log_density : callable
        `log_density(state)` gives the log of the target for each chain, up to a constant, and -inf outside its support.
        It may instead take one chain's state and return a number. Inside a `Gibbs` sweep it still sees the whole state.
    scale : float or array_like, default 1.0
        The steps' standard deviation to begin with: one number, or one for each coordinate. If it is left at 1, the
        warm-up takes it from the spread of the starting states or, if those are all equal, from their size.
    tune : bool, default True
        Whether the warm-up of `mc.chain` learns the steps' size and covariance. Where that mixes faster, it also fits
        a multivariate t, whose draws are then proposed between steps. Tuning ends before any step is counted.
        Above 128 coordinates it learns only their scales.
    acceptance : {"metropolis", "barker"}, default "metropolis"
        Accept with probability min(1, r), or with r / (1 + r), where r is the Metropolis–Hastings ratio.

    Attributes
    ----------
    log_density, tune, acceptance
        The arguments, as given.
    scale : tuple of float
        The initial standard deviations. Tuning does not change them.

    References
    ----------
    Roberts, Gelman and Gilks (1997); ter Braak (2006), for the warm-up's moves.

    Examples
    --------
    >>> import numpy as np
    >>> from mcdist import laws
    >>> kernel = laws.RandomWalk(lambda x: -((x - 3) ** 2) / 2, scale=2.4)
    >>> rng, x = np.random.default_rng(1), np.zeros(1000)
    >>> for _ in range(100):
    ...     x = kernel(rng, x)
    >>> round(float(x.mean()))
    3
    """

    def __init__(
        self, log_density: Function, scale: ArrayLike = 1.0, *, tune: bool = True, acceptance: str = "metropolis"
    ) -> None:
        super().__init__(log_density, acceptance)
        scales = checks.floats("scale", scale).ravel()
        if scales.size == 0 or scales.min() <= 0:
            raise InputError(f"scale is {scale!r}. Give a positive number, or one for each coordinate.")
        self.scale, self.tune = tuple(scales.tolist()), bool(tune)
        self._scales = scales

    def _tuned(self, part: Part, place: str) -> Iterator[tuple[str, Part, Array]]:
        if self.tune:
            yield place, part, self._scales

    def _move(self, rng: Generator, batch: ChainBatch, part: Part, place: str) -> None:
        old = part_of(batch.state, part)
        flat = flattened(old)
        size, settings = flat.shape[1], batch.settings
        if len(self.scale) not in (1, size):
            raise StateError(f"scale has {len(self.scale)} numbers for {size} coordinates", f"Give 1, or {size}.")
        if settings.fit is not None and batch.steps % settings.fit.cycle:
            new, *log_q = settings.fit.propose(rng, flat)
            # It reaches further than the walk, where a density that is sound in the bulk may overflow.
            accepted = self._decide(rng, batch, part, unflattened(new, old), log_q, allows_fp_errors=True)
            batch.fit_accepted += int(np.count_nonzero(accepted))
            batch.fit_proposals += 1
            return
        factor = settings.tunings.get(place, self._scales)
        if batch.adapt is None or not self.tune:
            if settings.short_steps and batch.steps % _SHORT_CYCLE == 1:
                factor = _SHORT_STEP * factor
            new = unflattened(flat + scaled(rng.standard_normal(flat.shape), factor), old)
            self._decide(rng, batch, part, new, allows_fp_errors=batch.is_probe and self.tune)
            return
        if place not in batch.adaptations:
            batch.adaptations[place] = batch.adapt(place, factor, flat, self._target_rate(size))
        adaptation = batch.adaptations[place]
        noise = adaptation.propose(rng, batch.current_log_density(self.log_density))
        new = unflattened(flat + scaled(noise, factor), old)
        adaptation.observe(noise, self._decide(rng, batch, part, new, allows_fp_errors=adaptation.allows_fp_errors))

    def _target_rate(self, size: int) -> float:
        """The best acceptance rate: 0.44 in one dimension, 0.234 in many; about 2/3 of that for Barker's rule."""
        return (0.234 + 0.207 / size) * (0.65 if self.acceptance == "barker" else 1.0)

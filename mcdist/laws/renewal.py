"""Renewal and renewal-reward processes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array
from mcdist.laws.law import Law, as_law

Reward = Callable[[Generator, Array], ArrayLike]


class Cycles(NamedTuple):
    """Independent cycles, as a named tuple. The long-run reward rate is `E[reward] / E[length]`.

    Attributes
    ----------
    length : ndarray, shape (n,)
        The length of each cycle: the gap between two events.
    reward : ndarray, shape (n,)
        What each cycle earns.
    """

    length: Array
    reward: Array


class Observed(NamedTuple):
    """The result of `Renewal.observe`, as a named tuple.

    The first four fields have the shape (n,) for one time t, and (n, len(times)) for a list of times.

    Attributes
    ----------
    renewals : ndarray of int
        The number of renewals in [0, t].
    age : ndarray
        The time since the last renewal, or since 0 if there has been none.
    residual : ndarray
        The time to the next renewal.
    reward : ndarray
        The total reward of the cycles that have ended by t.
    capped : ndarray of bool, shape (n,)
        Marks the paths that `max_events` cut short. Past its last renewal such a path keeps its count and its reward,
        and has a residual life of 0.
    """

    renewals: Array
    age: Array
    residual: Array
    reward: Array
    capped: Array

    @property
    def capped_count(self) -> int:
        """The number of paths that `max_events` cut short."""
        return int(self.capped.sum())


def _exponential(rate: float, rng: Generator, n: int) -> Array:
    return rng.standard_exponential(n) / rate


class Renewal:
    """A renewal or renewal-reward process: events separated by independent gaps.

    A *cycle* runs from one event to the next. The reward per unit of time tends to `E[reward] / E[gap]`.

    Parameters
    ----------
    gap : law
        The law of the gaps, which are 0 or more: a SciPy distribution, a sampler from `mcdist.laws`, a function
        `f(rng, n)` or a number.
    reward : callable, optional
        `reward(rng, gaps)` gives what each cycle earns, at its end. By default, 1.
    first : law, optional
        The law of the first gap. By default, `gap`.

    References
    ----------
    Ross (1996), Stochastic Processes, chapter 3.

    Examples
    --------
    >>> import numpy as np
    >>> from mcdist import laws
    >>> clock = laws.Renewal(2.0, first=0.5)  # events at 0.5, 2.5, 4.5 and so on
    >>> clock.observe(np.random.default_rng(1), 1, times=[1, 5], max_events=10).renewals.tolist()
    [[1, 3]]
    """

    def __init__(self, gap: Any, *, reward: Reward | None = None, first: Any = None) -> None:
        self._gap = as_law("gap", gap)
        self._first = self._gap if first is None else as_law("first", first)
        for name, law in (("gap", self._gap), ("first", self._first)):
            if law.support is not None and law.support[0] < 0:
                raise InputError(f"{name} can be as low as {law.support[0]:g}. Give a law of times, 0 or more.")
        checks.optional_functions(reward=reward)
        self._reward = reward

    @classmethod
    def poisson(cls, rate: float, *, reward: Reward | None = None) -> "Renewal":
        """Make a Poisson process or, with a reward, a compound Poisson process.

        Parameters
        ----------
        rate : float
            The mean number of events per unit of time.
        reward : callable, optional
            `reward(rng, gaps)` gives what each cycle earns, at its end. By default, 1.

        Returns
        -------
        Renewal
            A process with exponential gaps.

        Examples
        --------
        >>> import numpy as np
        >>> from mcdist import laws
        >>> seen = laws.Renewal.poisson(2.0).observe(np.random.default_rng(1), 10_000, times=3, max_events=50)
        >>> round(float(seen.renewals.mean()))
        6
        """
        if checks.finite("rate", rate) <= 0:
            raise InputError(f"rate is {rate}. Give a positive number of events per unit of time.")
        return cls(partial(_exponential, rate), reward=reward)

    def cycles(self, rng: Generator, n: int) -> Cycles:
        """Draw n independent cycles, to estimate the long-run reward rate.

        Return them from an experiment declared with `ratios={"rate": ("reward", "length")}`. `first` is not used.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness. Inside a model, pass the model's own.
        n : int
            The number of cycles.

        Returns
        -------
        Cycles
            A named tuple of `length` and `reward`, each of shape (n,).

        Examples
        --------
        >>> import numpy as np
        >>> from mcdist import laws
        >>> repairs = laws.Renewal(2.0, reward=lambda rng, gaps: 1 + gaps**2)
        >>> length, reward = repairs.cycles(np.random.default_rng(1), 100)
        >>> float(reward.mean() / length.mean())
        2.5
        """
        return self._cycles(self._gap, rng, checks.whole("n", n))

    def _cycles(self, law: Law, rng: Generator, n: int) -> Cycles:
        gaps = checks.scalars("The law of the gaps", law.sample(rng, n), n)
        if not (gaps >= 0).all():
            raise InputError(f"A gap of {gaps[~(gaps >= 0)][0]:g} was drawn. Give a law of times, 0 or more.")
        if self._reward is None:
            return Cycles(gaps, np.ones(n))
        return Cycles(gaps, checks.scalars("reward", self._reward(rng, gaps), n))

    def observe(
        self, rng: Generator, n: int, times: ArrayLike, *, max_events: int, steerable: bool = False
    ) -> Observed:
        """Simulate n paths, and observe them at one time or at several.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness. Inside a model, pass the model's own.
        n : int
            The number of paths.
        times : float or sequence of float
            One time, or a rising list of times, from 0 on.
        max_events : int
            The most gaps to draw for a path, including the one that passes the last time.
        steerable : bool, default False
            Draw all `max_events` gaps even when every path has passed the last time. A method such as `"sobol"` can
            then supply the random numbers of every gap, not just of the first few.

        Returns
        -------
        Observed
            A named tuple. `renewals` counts the events in [0, t], and its mean is the renewal function. `age` is the
            time since the last event, `residual` the time to the next, and `reward` the total earned so far. Each has
            the shape (n,) for one time, or (n, len(times)). `capped`, of shape (n,), marks the paths that `max_events`
            cut short, and the property `capped_count` counts them.

        Examples
        --------
        >>> import numpy as np
        >>> from mcdist import laws
        >>> seen = laws.Renewal(2.0).observe(np.random.default_rng(1), 1, times=4.5, max_events=10)
        >>> seen.renewals.tolist(), seen.age.tolist(), seen.residual.tolist(), seen.capped_count
        ([2], [0.5], [1.5], 0)
        """
        n, max_events = checks.whole("n", n), checks.whole("max_events", max_events, 1)
        requested = checks.floats("times", times)
        grid = np.atleast_1d(requested)
        if grid.ndim != 1 or grid.size == 0 or (np.diff(grid, prepend=0) < 0).any():
            raise InputError(f"times is {times!r}. Give one time, or a rising list of them, from 0 on.")
        # Row j describes the renewals in (grid[j − 1], grid[j]], and the last row those after the grid.
        shape = (grid.size + 1, n)
        count, earned = np.zeros(shape, dtype=np.int64), np.zeros(shape)
        latest, earliest = np.zeros(shape), np.full(shape, np.inf)
        active, clock = np.arange(n), np.zeros(n)
        for event in range(max_events):
            if not (active.size or steerable):
                break
            # Draw for finished paths too, so that a path's random numbers do not depend on the other paths.
            gaps, rewards = self._cycles(self._gap if event else self._first, rng, n)
            clock = clock + gaps[active]
            slot = grid.searchsorted(clock)
            index = slot * n + active
            count.ravel()[index] += 1
            earned.ravel()[index] += rewards[active]
            latest.ravel()[index] = clock
            earliest.ravel()[index] = np.minimum(earliest.take(index), clock)
            active, clock = active[slot < grid.size], clock[slot < grid.size]
        capped = np.zeros(n, dtype=bool)
        capped[active] = True
        t = grid[:, None]
        following = np.minimum.accumulate(earliest[::-1])[::-1][1:]
        renewals = count[:-1].cumsum(axis=0)
        age = t - np.maximum.accumulate(latest[:-1])
        residual = np.where(capped & np.isinf(following), 0, following - t)
        reward = earned[:-1].cumsum(axis=0)
        fields = [field.T if requested.ndim else field[0] for field in (renewals, age, residual, reward)]
        return Observed._make([*fields, capped])

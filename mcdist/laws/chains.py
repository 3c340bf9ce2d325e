"""Markov chains, simulated many at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array, Function
from mcdist.laws.law import as_law


class StoppedPaths(NamedTuple):
    """The result of `Chain.run_until`, as a named tuple with one row per path in each field.

    Attributes
    ----------
    state : ndarray
        The state in which each path ended.
    steps : ndarray of int
        The number of steps that it took.
    reward : ndarray
        The sum of `reward(state)` over its states before the last, or 0 if no `reward` was given.
    capped : ndarray of bool
        Whether `max_steps` cut it short.
    """

    state: Array
    steps: Array
    reward: Array
    capped: Array

    @property
    def capped_count(self) -> int:
        """The number of paths that `max_steps` cut short."""
        return int(self.capped.sum())


def _uniform(rng: Generator, n: int) -> Array:
    return rng.random(n)


class Chain:
    """A Markov chain whose next state is `update(state, noise)`, for simulating paths inside a model.

    A state is a number or, with a `start` of shape (1, d) or (n, d), a vector. For long-run averages, use `mc.chain`.

    Parameters
    ----------
    update : callable
        `update(state, noise)` takes one row per path, and returns the next states in the same shape. It may work in
        place.
    noise : law, optional
        The law of each step's noise: a SciPy distribution, a sampler from `mcdist.laws`, a function `f(rng, n)` or a
        number. By default, uniform on [0, 1).

    Examples
    --------
    >>> import numpy as np
    >>> from mcdist import laws
    >>> walk = laws.Chain(lambda x, u: x + np.where(u < 0.5, -1, 1))
    >>> walk.paths(np.random.default_rng(1), 3, start=0, steps=10).shape
    (3, 11)
    """

    def __init__(self, update: Callable[[Array, Array], ArrayLike], noise: Any = None) -> None:
        checks.function("update", update)
        self._update = update
        self._noise = as_law("noise", _uniform if noise is None else noise)

    def paths(self, rng: Generator, n: int, start: ArrayLike, steps: int) -> Array:
        """Simulate n paths for a fixed number of steps.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness. Inside a model, pass the model's own.
        n : int
            The number of paths.
        start : array_like
            One state for all paths, or one per path. Write a single vector as `[[x, y]]`.
        steps : int
            The number of steps.

        Returns
        -------
        ndarray, shape (n, steps + 1, ...)
            The states of each path, beginning with its start.

        Examples
        --------
        >>> import numpy as np
        >>> from mcdist import laws
        >>> doubling = laws.Chain(lambda x, noise: 2 * x)
        >>> doubling.paths(np.random.default_rng(1), 2, start=[1, 3], steps=3).tolist()
        [[1, 2, 4, 8], [3, 6, 12, 24]]
        """
        states = [self._start(start, n)]
        for _ in range(checks.whole("steps", steps)):
            # A copy, since an update may work in place.
            states.append(self._step(states[-1].copy(), self._noise.sample(rng, len(states[0]))))
        return np.stack(states, axis=1)

    def run_until(
        self,
        rng: Generator,
        n: int,
        start: ArrayLike,
        stop: Function | ArrayLike,
        *,
        max_steps: int,
        min_steps: int = 0,
        reward: Function | None = None,
        steerable: bool = False,
    ) -> StoppedPaths:
        """Run n paths until each one meets a stopping condition.

        A path that is still going after `max_steps` stays in the result as it stands, so its steps and reward are too
        small. Return `capped`, or its negation, as an output, so that the run reports the share of such paths.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness. Inside a model, pass the model's own.
        n : int
            The number of paths.
        start : array_like
            One state for all paths, or one per path. Write a single vector as `[[x, y]]`.
        stop : callable or array_like
            `stop(state)`, which gives True or False for each row; or a list of the states at which to stop.
        max_steps : int
            The most steps that a path takes.
        min_steps : int, default 0
            The steps to take before `stop` is first tested. 1 gives return times.
        reward : callable, optional
            `reward(state)`, which is summed over each path's states before the last.
        steerable : bool, default False
            Make the draws for all `max_steps` steps even when every path has stopped. A method such as `"sobol"` can
            then supply the random numbers of every step, not just of the first few.

        Returns
        -------
        StoppedPaths
            A named tuple with one row per path in each field: the last `state`, the number of `steps`, the total
            `reward`, and `capped`, which marks the paths that `max_steps` cut short. The property `capped_count`
            counts those.

        Examples
        --------
        >>> import numpy as np
        >>> from mcdist import laws
        >>> doubling = laws.Chain(lambda x, noise: 2 * x)
        >>> end = doubling.run_until(np.random.default_rng(1), 2, start=[1, 30], stop=lambda x: x > 100, max_steps=5)
        >>> end.state.tolist(), end.steps.tolist(), end.capped.tolist()
        ([32, 120], [5, 2], [True, False])
        """
        max_steps = checks.whole("max_steps", max_steps, checks.whole("min_steps", min_steps))
        checks.optional_functions(reward=reward)
        stops = self._stop_test(stop)
        state = self._start(start, n)
        n = len(state)
        last, steps, capped = state.copy(), np.full(n, max_steps), np.zeros(n, dtype=bool)
        earned = np.zeros(n if reward is None else checks.rows("reward", reward(state), n).shape)
        active = np.arange(n)
        for step in range(max_steps + 1):
            if step >= min_steps and active.size:
                done = checks.flags("stop", stops(state), active.size)
                if step == max_steps:
                    capped[active[~done]] = True
                    done = np.ones_like(done)
                if done.any():
                    # An update may turn whole numbers into floats.
                    last = last.astype(np.result_type(last, state), copy=False)
                    last[active[done]], steps[active[done]] = state[done], step
                    active, state = active[~done], state[~done]
            if step == max_steps or not (active.size or steerable):
                break
            # Draw for stopped paths too, so that a path's random numbers do not depend on the other paths.
            noise = self._noise.sample(rng, n)
            if active.size:
                if reward is not None:
                    earned[active] += checks.rows("reward", reward(state), active.size)
                state = self._step(state, noise[active])
        return StoppedPaths(last, steps, earned, capped)

    def _step(self, state: Array, noise: Array) -> Array:
        moved = np.asarray(self._update(state, noise))
        if moved.shape != state.shape:
            raise InputError(f"update turned states of shape {state.shape} into {moved.shape}. Keep the shape.")
        return moved

    def _start(self, start: ArrayLike, n: int) -> Array:
        """A fresh array of n starting states, from one state or from one per path."""
        n, state = checks.whole("n", n), np.atleast_1d(start)
        if len(state) not in (1, n):
            raise InputError(
                f"start has shape {state.shape}, for {n} paths. Give one state, or one a path. "
                "Write a single vector as [[x, y]], and draw a random start with rng.choice."
            )
        return np.broadcast_to(state, (n, *state.shape[1:])).copy()

    def _stop_test(self, stop: Function | ArrayLike) -> Function:
        """Turn `stop`, a function or a list of states, into a function of the state."""
        return stop if callable(stop) else lambda state: np.isin(state, stop)

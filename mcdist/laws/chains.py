"""Markov chains, simulated many at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from mcdist.errors import InputError
from mcdist.laws import checks, transitions
from mcdist.laws.checks import Array, Function
from mcdist.laws.law import as_law


class StoppedPaths(NamedTuple):
    """Where each path ended, its number of steps and its reward, and whether the cap cut it short."""

    state: Array
    steps: Array
    reward: Array
    capped: Array

    @property
    def capped_count(self) -> int:
        return int(self.capped.sum())


def _uniform(rng: Generator, n: int) -> Array:
    return rng.random(n)


class Chain:
    """The chain X ← update(X, noise), where `update` takes and returns one row a path.

    `noise` is any law, and is uniform on [0, 1) by default. A state is a number or, with `start` of shape
    (1, d) or (n, d), a vector.
    """

    def __init__(self, update: Callable[[Array, Array], ArrayLike], noise: Any = None) -> None:
        checks.function("update", update)
        self._update = update
        self._noise = as_law("noise", _uniform if noise is None else noise)

    def paths(self, rng: Generator, n: int, start: ArrayLike, steps: int) -> Array:
        """n paths, of shape (n, steps + 1, ...), from one state or from one state a path."""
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
        """Run n paths until `stop`, a test of the state or a list of states, holds.

        `min_steps=1` gives return times. `reward(state)` is summed over the states before the last. A path
        still going after `max_steps` stays in the result as it stands, marked in `capped`: return that, or
        its negation, as an output, so that the run reports the share. `steerable=True` makes all `max_steps`
        draws even when every path has stopped, so that a method can steer every step, not just the first few.
        """
        max_steps = checks.whole("max_steps", max_steps, checks.whole("min_steps", min_steps))
        if reward is not None:
            checks.function("reward", reward)
        stops = self._stop_test(stop)
        state = self._start(start, n)
        n = len(state)
        last, steps, capped = state.copy(), np.full(n, max_steps), np.zeros(n, dtype=bool)
        earned = np.zeros(n if reward is None else checks.rows("reward", reward(state), n).shape)
        going = np.arange(n)
        for step in range(max_steps + 1):
            if step >= min_steps and going.size:
                done = checks.flags("stop", stops(state), going.size)
                if step == max_steps:
                    capped[going[~done]] = True
                    done = np.ones_like(done)
                if done.any():
                    # An update may turn whole numbers into floats.
                    last = last.astype(np.result_type(last, state), copy=False)
                    last[going[done]], steps[going[done]] = state[done], step
                    going, state = going[~done], state[~done]
            if step == max_steps or not (going.size or steerable):
                break
            # Drawing for stopped paths too keeps each path on its own entries, whatever the others do.
            noise = self._noise.sample(rng, n)
            if going.size:
                if reward is not None:
                    earned[going] += checks.rows("reward", reward(state), going.size)
                state = self._step(state, noise[going])
        return StoppedPaths(last, steps, earned, capped)

    def _step(self, state: Array, noise: Array) -> Array:
        moved = np.asarray(self._update(state, noise))
        if moved.shape != state.shape:
            raise InputError(f"update turned states of shape {state.shape} into {moved.shape}. Keep the shape.")
        return moved

    def _start(self, start: ArrayLike, n: int) -> Array:
        n, state = checks.whole("n", n), np.atleast_1d(start)
        if len(state) not in (1, n):
            raise InputError(
                f"start has shape {state.shape}, for {n} paths. Give one state, or one a path. "
                "Write a single vector as [[x, y]], and draw a random start with rng.choice."
            )
        return np.broadcast_to(state, (n, *state.shape[1:])).copy()

    def _stop_test(self, stop: Function | ArrayLike) -> Function:
        return stop if callable(stop) else lambda state: np.isin(state, stop)


class FiniteChain(Chain):
    """A chain on the states 0 … k − 1, from its transition matrix, with exact answers to check a run by.

    Norris (1997), Markov Chains, chapter 1.
    """

    def __init__(self, matrix: ArrayLike) -> None:
        self.matrix = transitions.validated(matrix)
        stepper = transitions.Stepper(self.matrix)
        super().__init__(stepper, stepper.noise)

    def classes(self, *, closed: bool = False) -> list[list[int]]:
        """The communicating classes, by their least state; if `closed`, only those with no way out."""
        return transitions.classes(self.matrix, closed)

    def period(self, state: int | None = None) -> int:
        """The greatest common divisor of a state's return times, or 0 if it cannot return."""
        classes = self.classes()
        if state is None and len(classes) > 1:
            raise InputError(f"The chain has {len(classes)} classes, each with its own period. Name a state.")
        index = 0 if state is None else self._states("state", state).item()
        members = next(members for members in classes if index in members)
        return transitions.period(self.matrix[np.ix_(members, members)])

    def invariant_laws(self) -> Array:
        """One row for each closed class. Every invariant law is a mixture of these rows."""
        closed = self.classes(closed=True)
        laws = np.zeros((len(closed), len(self.matrix)))
        for law, members in zip(laws, closed, strict=True):
            law[members] = transitions.invariant_law(self.matrix[np.ix_(members, members)])
        return laws

    def is_reversible(self) -> bool:
        """Whether every invariant law π has detailed balance: π(i)·P(i, j) = π(j)·P(j, i)."""
        flow = self.invariant_laws().sum(axis=0)[:, None] * self.matrix
        return bool(np.allclose(flow, flow.T, rtol=1e-9, atol=1e-300))

    def law_after(self, steps: int, start: ArrayLike) -> Array:
        """The law of the state after so many steps, from a state or from a vector of probabilities."""
        k = len(self.matrix)
        if np.ndim(start) == 0:
            law = (np.arange(k) == self._states("start", start)).astype(float)
        else:
            law = checks.probabilities("start", start)
            if len(law) != k:
                raise InputError(f"start has {len(law)} probabilities. Give one for each of the {k} states.")
        return transitions.advance(law, self.matrix, checks.whole("steps", steps))

    def absorption_probabilities(self) -> Array:
        """Entry (i, c) is the chance, from state i, of ending in class c of `classes(closed=True)`."""
        return transitions.entry_probabilities(self.matrix, self.classes(closed=True))

    def absorption_times(self) -> Array:
        """From each state, the mean number of steps before a closed class is entered."""
        return self.hitting_times([state for members in self.classes(closed=True) for state in members])

    def hitting_probabilities(self, targets: ArrayLike) -> Array:
        """From each state, the chance of ever being in one of `targets`."""
        return transitions.entry_probabilities(self.matrix, [self._states("targets", targets).tolist()])[:, 0]

    def hitting_times(self, targets: ArrayLike) -> Array:
        """From each state, the mean number of steps to one of `targets`: infinite if they can be missed."""
        return transitions.hitting_times(self.matrix, self._states("targets", targets).tolist())

    def _states(self, name: str, values: ArrayLike) -> Array:
        states, k = np.atleast_1d(checks.floats(name, values)), len(self.matrix)
        if states.ndim != 1:
            raise InputError(f"{name} has shape {states.shape}. Give a state or a flat list of states.")
        bad = (states < 0) | (states >= k) | (states != np.floor(states))
        if bad.any():
            raise InputError(f"{name} holds {states[bad][0]:g}, which is not a state. They are 0 to {k - 1}.")
        return states.astype(np.intp)

    def _start(self, start: ArrayLike, n: int) -> Array:
        return super()._start(self._states("start", start), n)

    def _stop_test(self, stop: Function | ArrayLike) -> Function:
        if callable(stop):
            return stop
        return np.isin(np.arange(len(self.matrix)), self._states("stop", stop)).take

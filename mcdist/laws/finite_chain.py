"""Markov chains on finitely many states, with exact answers from the transition matrix."""

import numpy as np
from numpy.typing import ArrayLike

from mcdist.errors import InputError
from mcdist.laws import checks, transitions
from mcdist.laws.chains import Chain
from mcdist.laws.checks import Array, Function


class FiniteChain(Chain):
    """A Markov chain on the states 0 … k − 1, given by its transition matrix.

    It simulates paths as a `Chain` does, and also computes exact answers to check a run by.

    Parameters
    ----------
    matrix : array_like or sparse matrix, shape (k, k)
        Entry (i, j) is the probability of a step from i to j. It is held dense, which suits up to a few thousand
        states.

    Attributes
    ----------
    matrix : ndarray, shape (k, k)
        A read-only copy of the transition matrix.

    References
    ----------
    Norris (1997), Markov Chains, chapter 1.

    Examples
    --------
    >>> import numpy as np
    >>> from mcdist import laws
    >>> weather = laws.FiniteChain([[0.9, 0.1], [0.4, 0.6]])
    >>> weather.paths(np.random.default_rng(1), 3, start=0, steps=7).shape
    (3, 8)
    """

    def __init__(self, matrix: ArrayLike) -> None:
        self.matrix = transitions.validated(matrix)
        stepper = transitions.Stepper(self.matrix)
        super().__init__(stepper, stepper.noise)

    def classes(self, *, closed: bool = False) -> list[list[int]]:
        """Find the communicating classes: the sets of states that can all reach each other.

        Parameters
        ----------
        closed : bool, default False
            Give only the closed classes: those that cannot be left.

        Returns
        -------
        list of list of int
            The states of each class. The classes are in order of their least state.

        Examples
        --------
        >>> from mcdist import laws
        >>> ruin = laws.FiniteChain([[1, 0, 0], [0.25, 0, 0.75], [0, 0, 1]])
        >>> ruin.classes(), ruin.classes(closed=True)
        ([[0], [1], [2]], [[0], [2]])
        """
        return transitions.classes(self.matrix, closed)

    def period(self, state: int | None = None) -> int:
        """Compute the period of a state.

        Parameters
        ----------
        state : int, optional
            The state. It may be left out if the chain has only one class.

        Returns
        -------
        int
            The greatest common divisor of the state's return times, or 0 if it cannot return.

        Examples
        --------
        >>> from mcdist import laws
        >>> laws.FiniteChain([[0, 1], [1, 0]]).period()
        2
        """
        classes = self.classes()
        if state is None and len(classes) > 1:
            raise InputError(f"The chain has {len(classes)} classes, each with its own period. Name a state.")
        states = self._states("state", 0 if state is None else state)
        if len(states) != 1:
            raise InputError(f"state is {state!r}. Give one state: each class has its own period.")
        members = next(members for members in classes if states[0] in members)
        return transitions.period(self.matrix[np.ix_(members, members)])

    def invariant_laws(self) -> Array:
        """Compute the invariant law, or stationary distribution, of each class that cannot be left.

        Returns
        -------
        ndarray, shape (closed classes, k)
            One row for each class of `classes(closed=True)`. Every invariant law is a mixture of these rows.

        Examples
        --------
        >>> from mcdist import laws
        >>> weather = laws.FiniteChain([[0.9, 0.1], [0.4, 0.6]])
        >>> weather.invariant_laws().round(3).tolist()
        [[0.8, 0.2]]
        """
        closed = self.classes(closed=True)
        laws = np.zeros((len(closed), len(self.matrix)))
        for law, members in zip(laws, closed, strict=True):
            law[members] = transitions.invariant_law(self.matrix[np.ix_(members, members)])
        return laws

    def is_reversible(self) -> bool:
        """Test the chain for detailed balance.

        Returns
        -------
        bool
            Whether π(i)·P(i, j) = π(j)·P(j, i) for every invariant law π, to a relative tolerance of 1e-9.

        Examples
        --------
        >>> from mcdist import laws
        >>> laws.FiniteChain([[0, 1, 0], [0, 0, 1], [1, 0, 0]]).is_reversible()
        False
        """
        flow = self.invariant_laws().sum(axis=0)[:, None] * self.matrix
        return bool(np.allclose(flow, flow.T, rtol=1e-9, atol=1e-300))

    def law_after(self, steps: int, start: ArrayLike) -> Array:
        """Compute the law of the state after a number of steps.

        Parameters
        ----------
        steps : int
            The number of steps.
        start : int or array_like
            The first state, or a vector of k probabilities for it.

        Returns
        -------
        ndarray, shape (k,)
            The probability of each state.

        Examples
        --------
        >>> from mcdist import laws
        >>> weather = laws.FiniteChain([[0.9, 0.1], [0.4, 0.6]])
        >>> weather.law_after(2, start=0).round(3).tolist()
        [0.85, 0.15]
        """
        k = len(self.matrix)
        if np.ndim(start) == 0:
            law = (np.arange(k) == self._states("start", start)).astype(float)
        else:
            law = checks.probabilities("start", start)
            if len(law) != k:
                raise InputError(f"start has {len(law)} probabilities. Give one for each of the {k} states.")
        return transitions.advance(law, self.matrix, checks.whole("steps", steps))

    def absorption_probabilities(self) -> Array:
        """Compute the probability of ending in each closed class: a set of states that cannot be left.

        Returns
        -------
        ndarray, shape (k, closed classes)
            Entry (i, c) is the probability, from state i, of ending in class c of `classes(closed=True)`.

        Examples
        --------
        >>> from mcdist import laws
        >>> ruin = laws.FiniteChain([[1, 0, 0], [0.25, 0, 0.75], [0, 0, 1]])
        >>> ruin.absorption_probabilities().round(3).tolist()
        [[1.0, 0.0], [0.25, 0.75], [0.0, 1.0]]
        """
        return transitions.entry_probabilities(self.matrix, self.classes(closed=True))

    def absorption_times(self) -> Array:
        """Compute the mean number of steps until a closed class is entered.

        Returns
        -------
        ndarray, shape (k,)
            The mean from each state, which is 0 inside a closed class.

        Examples
        --------
        >>> from mcdist import laws
        >>> laws.FiniteChain([[0.75, 0.25], [0, 1]]).absorption_times().round(3).tolist()
        [4.0, 0.0]
        """
        return self.hitting_times([state for members in self.classes(closed=True) for state in members])

    def hitting_probabilities(self, targets: ArrayLike) -> Array:
        """Compute the probability of ever being in one of the target states.

        Parameters
        ----------
        targets : int or sequence of int
            A state, or a list of states.

        Returns
        -------
        ndarray, shape (k,)
            The probability from each state, which is 1 at a target.

        Examples
        --------
        >>> from mcdist import laws
        >>> ruin = laws.FiniteChain([[1, 0, 0], [0.25, 0, 0.75], [0, 0, 1]])
        >>> ruin.hitting_probabilities(2).round(3).tolist()
        [0.0, 0.75, 1.0]
        """
        return transitions.entry_probabilities(self.matrix, [self._states("targets", targets).tolist()])[:, 0]

    def hitting_times(self, targets: ArrayLike) -> Array:
        """Compute the mean number of steps until one of the target states is reached.

        Parameters
        ----------
        targets : int or sequence of int
            A state, or a list of states.

        Returns
        -------
        ndarray, shape (k,)
            The mean from each state: 0 at a target, and infinite where the targets can be missed.

        Examples
        --------
        >>> from mcdist import laws
        >>> weather = laws.FiniteChain([[0.9, 0.1], [0.4, 0.6]])
        >>> weather.hitting_times(1).round(3).tolist()
        [10.0, 0.0]
        """
        return transitions.hitting_times(self.matrix, self._states("targets", targets).tolist())

    def _states(self, name: str, values: ArrayLike) -> Array:
        """Check that `values` is a state or a flat list of states, and return an array of indices."""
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
        return stop if callable(stop) else np.isin(np.arange(len(self.matrix)), self._states("stop", stop)).take

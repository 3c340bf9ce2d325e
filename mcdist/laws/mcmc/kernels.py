"""The base class of Markov kernels, each of which moves a whole batch of chains, and sweeps of several kernels.

Stored format: the kernels' attributes, which fingerprints name (see `laws/__init__.py`), and each kernel's `place`,
which is the key of its tuning in a stored plan.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from mcdist.errors import InputError
from mcdist.laws.checks import Array
from mcdist.laws.mcmc import state as states
from mcdist.laws.mcmc.batch import ChainBatch
from mcdist.laws.mcmc.state import Function, Part, State


class Kernel:
    """A Markov transition of a batch of chains: a step for `mc.chain`, or an update in a `Gibbs` sweep.

    To take one step by hand, call it: `kernel(rng, state, **params)`.

    A subclass implements two methods. `_move` takes the step, and `_functions` lists the user's functions that it
    calls, from which a chain gets its parameters and its fingerprint. One that proposes a move and then accepts or
    rejects it should extend `AcceptRejectKernel`.
    """

    def __call__(self, rng: Generator, state: Any, **params: Any) -> State:
        """Take one step of every chain. Nothing is tuned or counted.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness.
        state : array_like or dict of array_like
            The present state, with one row per chain. It is not changed.
        **params
            Parameters, each of which is passed to those of the kernel's functions that name it.

        Returns
        -------
        ndarray or dict of ndarray
            The next state, with the same keys and shapes.

        Examples
        --------
        >>> import numpy as np
        >>> from mcdist import laws
        >>> kernel = laws.RandomWalk(lambda x, centre: -((x - centre) ** 2) / 2)
        >>> kernel(np.random.default_rng(1), np.zeros(4), centre=3.0).shape
        (4,)
        """
        batch = ChainBatch(states.as_state(state), params)
        self._move(rng, batch, None, "")
        return batch.state

    def _functions(self) -> Iterator[tuple[Function, int]]:
        """Yield each of the user's functions, with the number of arguments that come before its parameters."""
        raise NotImplementedError

    def _densities(self) -> Iterator[Function]:
        """Yield those of the user's functions that are log-densities of the state."""
        yield from ()

    def _tuned(self, part: Part, place: str) -> Iterator[tuple[str, Part, Array]]:
        """Yield the place, the part and the first factor of each random walk that the warm-up tunes."""
        yield from ()

    def _move(self, rng: Generator, batch: ChainBatch, part: Part, place: str) -> None:
        """Take one step of every chain, by setting `batch.state`.

        Call the user's functions through `batch.call`, which passes their parameters. After a move,
        `batch.log_densities` must hold only values that are true of the new state.

        Parameters
        ----------
        rng : numpy.random.Generator
            The only source of randomness. Draw with one entry per chain.
        batch : ChainBatch
            The chains. Anything that must last between steps is kept here, not on the kernel.
        part : str, int, tuple or None
            The part of the state to move. None is the whole.
        place : str
            Identifies this use of the kernel within the step: "" at the top, and "/0", "/1" and so on inside a `Gibbs`
            sweep. It is the key into `batch.settings.tunings` and `batch.adaptations`.
        """
        raise NotImplementedError


class Update(Kernel):
    """A kernel made from a plain function `f(rng, state)` that returns the new state, or the new value of a part."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def _functions(self) -> Iterator[tuple[Function, int]]:
        yield self.function, 2

    def _move(self, rng: Generator, batch: ChainBatch, part: Part, place: str) -> None:
        before = states.part_of(batch.state, part)
        state = dict(batch.state) if isinstance(batch.state, dict) else batch.state
        value = states.conformed(self.function, batch.call(self.function, rng, state), before)
        batch.state, batch.log_densities = states.with_part(batch.state, part, value), {}


def as_kernel(role: str, step: Any) -> Kernel:
    """Return a kernel as it is, or wrap a function `f(rng, state)` as one. Errors call it `role`."""
    if isinstance(step, Kernel):
        return step
    if isinstance(step, type) and issubclass(step, Kernel):
        raise InputError(f"{role} is the class {step.__name__}. Call it first, as in RandomWalk(log_density).")
    states.require_function(role, step, ("rng", "state"))
    return Update(step)


class Gibbs(Kernel):
    """A Gibbs sweep: several updates in turn, each of which leaves the target invariant.

    Give it to `mc.chain` as the step, or call `kernel(rng, state, **params)` to take one step by hand.

    Parameters
    ----------
    updates : dict or list
        A dict from a part of the state to its update. A part is a key of a dict state, a column of an array state, or a
        tuple of either. An update is a conditional `f(rng, state)` that draws the part's new value given the rest, or a
        kernel, which then moves only that part. Or a list of updates of the whole state, which may be sweeps too.

    Attributes
    ----------
    parts : tuple
        The part that each update moves, or None for the whole state.
    updates : tuple of Kernel
        The updates in order, with functions wrapped as kernels.

    References
    ----------
    Geman and Geman (1984).

    Examples
    --------
    >>> import numpy as np
    >>> from mcdist import laws
    >>> def log_joint(s):
    ...     return -(s["x"] ** 2 - 1.2 * s["x"] * s["y"] + s["y"] ** 2) / 1.28
    >>> sweep = laws.Gibbs({"x": lambda rng, s: rng.normal(0.6 * s["y"], 0.8), "y": laws.RandomWalk(log_joint)})
    >>> state = sweep(np.random.default_rng(1), {"x": np.zeros(4), "y": np.zeros(4)})
    >>> state["x"].shape, state["y"].shape
    ((4,), (4,))
    """

    def __init__(self, updates: Mapping[Any, Any] | Sequence[Any]) -> None:
        if not isinstance(updates, Mapping | list | tuple) or not updates:
            raise InputError(
                f'Gibbs takes a dict such as {{"x": draw_x, "y": RandomWalk(log_density)}}, or a list, not {updates!r}.'
            )
        pairs = list(updates.items()) if isinstance(updates, Mapping) else [(None, update) for update in updates]
        self.parts = tuple(part if part is None else _checked_part(part) for part, _ in pairs)
        self.updates = tuple(as_kernel("An update of Gibbs", update) for _, update in pairs)
        if isinstance(updates, Mapping) and any(isinstance(update, Gibbs) for update in self.updates):
            raise InputError("A sweep cannot be the update of a part. Put sweeps in a list: Gibbs([first, second]).")

    def _functions(self) -> Iterator[tuple[Function, int]]:
        for update in self.updates:
            yield from update._functions()

    def _densities(self) -> Iterator[Function]:
        for update in self.updates:
            yield from update._densities()

    def _tuned(self, part: Part, place: str) -> Iterator[tuple[str, Part, Array]]:
        for i, update in enumerate(self.updates):
            yield from update._tuned(self.parts[i], f"{place}/{i}")

    def _move(self, rng: Generator, batch: ChainBatch, part: Part, place: str) -> None:
        for i, update in enumerate(self.updates):
            update._move(rng, batch, self.parts[i], f"{place}/{i}")


def _checked_part(part: Any) -> Part:
    """Check a key of `Gibbs`'s dict, and convert it to a str, an int or a tuple of either."""
    keys = tuple(part) if isinstance(part, tuple | range) else (part,)
    keys = tuple(int(key) if isinstance(key, np.integer) else key for key in keys)
    if {type(key) for key in keys} not in ({str}, {int}):
        raise InputError(
            f"{part!r} does not name a part of a state. Give a key, a column number, or a tuple of either."
        )
    return keys if isinstance(part, tuple | range) else keys[0]

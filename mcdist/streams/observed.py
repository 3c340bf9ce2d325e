"""Generators that draw as NumPy's own does while a probe watches: one logs and edits draws, and one counts them."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcdist.streams.arguments import DRAW_METHODS
from mcdist.streams.seeding import PROBE_SEED, Stage, bit_generator

_JOINT_METHODS = ("choice", "permutation", "permuted", "dirichlet", "multinomial", "multivariate_hypergeometric")


class LoggedDraw(NamedTuple):
    """One call on an `EditedGenerator`, with its arguments and the values that it returned."""

    method: str
    site: tuple[str, int]  # the method, and the bytecode offset of the call in its caller
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    values: np.ndarray

    @property
    def parameters(self) -> list[np.ndarray]:
        """The arguments that are real numbers, or arrays of numbers. A plain integer may be a size, and is left out."""
        given = (*self.args, *(value for key, value in self.kwargs.items() if key != "out"))
        arrays = (np.asarray(arg) for arg in given if isinstance(arg, float | np.floating | np.ndarray))
        return [array for array in arrays if array.dtype.kind in "iuf"]

    @property
    def pool(self) -> int | None:
        """How many items `choice` picks from, or the end of the range of `integers`."""
        if self.method == "choice":
            pool = self.args[0] if self.args else self.kwargs["a"]
            return int(pool) if isinstance(pool, int | np.integer) else len(np.atleast_1d(pool))
        ends = [*self.args[:2], self.kwargs.get("low"), self.kwargs.get("high")] if self.method == "integers" else []
        return max((int(end) for end in ends if isinstance(end, int | np.integer)), default=None)

    @property
    def is_entrywise(self) -> bool:
        """Whether any entry may be changed alone, as it may not in a permutation or in shares that add up to 1."""
        return self.method not in _JOINT_METHODS

    def again(self, rng: np.random.Generator) -> Any:
        """Repeat the call, with the same arguments, on another generator."""
        return getattr(rng, self.method)(*self.args, **self.kwargs)


# Takes a draw's index in the model call and the draw itself. Returns values to replace it, or None to keep it.
Edit = Callable[[int, LoggedDraw], Any]


class EditedGenerator(np.random.Generator):
    """A generator that logs every draw, and lets `edit` replace its values.

    On the same `stream`, two calls of a model differ only by their edits.
    """

    def __init__(self, edit: Edit | None, stream: int) -> None:
        super().__init__(bit_generator(PROBE_SEED, Stage.DEPENDENCE, 0, stream))
        # NumPy's methods call each other through `self`; drawing from `plain` keeps those calls out of the log.
        self.plain, self.edit = np.random.Generator(self.bit_generator), edit
        self.log: list[LoggedDraw] = []

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        """Log the call, and return ordinary generators, whose draws are not logged."""
        self.log.append(LoggedDraw("spawn", ("spawn", 0), (), {}, np.empty(0)))
        return self.plain.spawn(n_children)


def _logged(name: str) -> Callable[..., Any]:
    """Make the method of `EditedGenerator` that wraps NumPy's method `name`."""

    def method(self: EditedGenerator, *args: Any, **kwargs: Any) -> Any:
        result = getattr(self.plain, name)(*args, **kwargs)
        copies = tuple(map(_copied, args)), {key: _copied(value) for key, value in kwargs.items()}
        draw = LoggedDraw(name, (name, sys._getframe(1).f_lasti), *copies, _as_array(result))
        if self.edit and draw.values.size and (values := self.edit(len(self.log), draw)) is not None:
            if isinstance(result, np.ndarray):
                result[...] = values
            else:
                result = type(result)(np.asarray(values).item())
            draw = draw._replace(values=np.array(result))
        self.log.append(draw)
        return result

    return method


def _copied(argument: Any) -> Any:
    """Copy an array argument, since the model may go on to change it in place.

    A long array is data rather than a row's parameter, and is not copied.
    """
    return argument.copy() if isinstance(argument, np.ndarray) and argument.size <= 2**16 else argument


def _as_array(result: Any) -> np.ndarray:
    """Copy a result to an array; an empty one if it cannot be edited, as with a shuffle's None or a chosen object."""
    return np.array(result) if isinstance(result, np.ndarray | np.generic | int | float) else np.empty(0)


class CountingGenerator(np.random.Generator):
    """Draws as usual, and counts its calls and its largest draw, its spawned children's included."""

    family: list[tuple[np.random.BitGenerator, int]]  # of a root: its stream and its children's, each with its start
    global_states: dict[str, bytes]  # what the model's call left in each global generator that it used

    def __init__(self, bits: np.random.BitGenerator, root: "CountingGenerator | None" = None) -> None:
        super().__init__(bits)
        self.root = root or self
        self.calls = self.largest = 0
        self.global_states = {}
        self.root.family = [*getattr(self.root, "family", []), (bits, _words_drawn(bits))]

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return [CountingGenerator(bits, self.root) for bits in self.bit_generator.spawn(n_children)]

    @property
    def words(self) -> int:
        """The number of 64-bit words drawn by this generator and by those spawned from it."""
        return sum(_words_drawn(bits) - start for bits, start in self.family)

    @property
    def was_used(self) -> bool:
        """Whether the model drew from it, or spawned from it."""
        return bool(self.words or self.bit_generator.seed_seq.n_children_spawned)  # type: ignore[attr-defined]


def _words_drawn(bits: np.random.BitGenerator) -> int:
    return int(bits.state["state"]["state"][3])  # SFC64 counts its own draws


def _counted(draw: Callable[..., Any]) -> Callable[..., Any]:
    """Make the method of `CountingGenerator` that wraps NumPy's method `draw`."""

    def method(self: CountingGenerator, *args: Any, **kwargs: Any) -> Any:
        result = draw(self, *args, **kwargs)
        self.root.calls += 1
        self.root.largest = max(self.root.largest, getattr(result, "size", 1))
        return result

    return method


def counting(index: int) -> CountingGenerator:
    """A `CountingGenerator` on the probes' stream `index`."""
    return CountingGenerator(bit_generator(PROBE_SEED, Stage.PROBE, 0, index))


for _name in DRAW_METHODS:
    setattr(EditedGenerator, _name, _logged(_name))
    setattr(CountingGenerator, _name, _counted(getattr(np.random.Generator, _name)))

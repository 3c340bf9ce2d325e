"""Generators that draw as NumPy's own does while a probe watches: one logs and edits draws, and one counts them."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcdist.streams.seeding import PROBE_SEED, Stage, bit_generator

_JOINT = ("choice", "permutation", "permuted", "dirichlet", "multinomial", "multivariate_hypergeometric")


class LoggedDraw(NamedTuple):
    method: str
    site: tuple[str, int]  # the method again, and where in its caller it is called
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    values: np.ndarray

    @property
    def parameters(self) -> list[np.ndarray]:
        """The arguments that are real numbers, or arrays of numbers. A plain integer may be a size, and is left out."""
        given = (*self.args, *(value for key, value in self.kwargs.items() if key != "out"))
        arrays = (np.asarray(each) for each in given if isinstance(each, float | np.floating | np.ndarray))
        return [each for each in arrays if each.dtype.kind in "iuf"]

    @property
    def pool(self) -> int | None:
        """How many items `choice` picks from, or the end of the range of `integers`."""
        if self.method == "choice":
            pool = self.args[0] if self.args else self.kwargs["a"]
            return int(pool) if isinstance(pool, int | np.integer) else len(np.atleast_1d(pool))
        ends = [*self.args[:2], self.kwargs.get("low"), self.kwargs.get("high")] if self.method == "integers" else []
        return max((int(each) for each in ends if isinstance(each, int | np.integer)), default=None)

    @property
    def is_entrywise(self) -> bool:
        """Whether any entry may be changed alone, as it may not in a permutation or in shares that add up to 1."""
        return self.method not in _JOINT

    def again(self, rng: np.random.Generator) -> Any:
        return getattr(rng, self.method)(*self.args, **self.kwargs)


# Given a draw's place in the call and the draw itself: other values for it, or None.
Edit = Callable[[int, LoggedDraw], Any]


class EditedGenerator(np.random.Generator):
    """On the same `stream`, two calls of a model differ only by their edits."""

    def __init__(self, edit: Edit | None, stream: int) -> None:
        super().__init__(bit_generator(PROBE_SEED, Stage.DEPENDENCE, 0, stream))
        # NumPy's methods call each other through `self`; on this twin, they are not logged twice.
        self.plain, self.edit = np.random.Generator(self.bit_generator), edit
        self.log: list[LoggedDraw] = []

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        self.log.append(LoggedDraw("spawn", ("spawn", 0), (), {}, np.empty(0)))
        return self.plain.spawn(n_children)


def _logging(name: str) -> Callable[..., Any]:
    def method(self: EditedGenerator, *args: Any, **kwargs: Any) -> Any:
        result = getattr(self.plain, name)(*args, **kwargs)
        kept = tuple(map(_copied, args)), {key: _copied(value) for key, value in kwargs.items()}
        draw = LoggedDraw(name, (name, sys._getframe(1).f_lasti), *kept, _as_array(result))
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
    """A model may go on to change an array in place. A long one is data, not a row's parameter."""
    return argument.copy() if isinstance(argument, np.ndarray) and argument.size <= 2**16 else argument


def _as_array(result: Any) -> np.ndarray:
    """Empty for what cannot be edited, such as a shuffle's None or an object that `choice` picked."""
    return np.array(result) if isinstance(result, np.ndarray | np.generic | int | float) else np.empty(0)


class CountingGenerator(np.random.Generator):
    """Draws as usual, and counts its calls and its largest draw, its spawned children's included."""

    def __init__(self, bits: np.random.BitGenerator, root: "CountingGenerator | None" = None) -> None:
        super().__init__(bits)
        self.root = root or self
        self.calls = self.largest = 0
        self.root.family = [*getattr(self.root, "family", []), (bits, _counter(bits))]

    family: list[tuple[np.random.BitGenerator, int]]

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return [CountingGenerator(bits, self.root) for bits in self.bit_generator.spawn(n_children)]

    @property
    def words(self) -> int:
        return sum(_counter(bits) - start for bits, start in self.family)


def _counter(bits: np.random.BitGenerator) -> int:
    return int(bits.state["state"]["state"][3])  # SFC64 counts its own draws


def _counted(draw: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: CountingGenerator, *args: Any, **kwargs: Any) -> Any:
        result = draw(self, *args, **kwargs)
        self.root.calls += 1
        self.root.largest = max(self.root.largest, getattr(result, "size", 1))
        return result

    return method


def counting(index: int) -> CountingGenerator:
    return CountingGenerator(bit_generator(PROBE_SEED, Stage.PROBE, 0, index))


for _name in dir(np.random.Generator):
    if not _name.startswith("_") and _name not in ("spawn", "bit_generator"):
        setattr(EditedGenerator, _name, _logging(_name))
        setattr(CountingGenerator, _name, _counted(getattr(np.random.Generator, _name)))

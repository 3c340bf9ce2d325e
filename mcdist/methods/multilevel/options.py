"""The options of the multilevel method, parsed."""

import re
from dataclasses import dataclass
from typing import Any

from mcdist.config.quantities import expand_range, real
from mcdist.config.values import identity, interpret, parse_parameter
from mcdist.errors import InputError

MAX_LEVELS = 24


@dataclass(frozen=True)
class LevelOptions:
    """The parameter that sets the level, and what the user has said of its levels and their cost.

    Attributes
    ----------
    levels : tuple
        The parameter's values, from the cheapest to the one that is wanted. Empty if it is to double without end.
    costs : tuple of float
        The cost of a sample at each of those, if declared.
    power : float or None
        If declared, the cost is the parameter to this power.
    """

    parameter: str
    levels: tuple[Any, ...] = ()
    costs: tuple[float, ...] = ()
    power: float | None = None

    @classmethod
    def of(cls, options: dict[str, Any]) -> "LevelOptions":
        """Parse the options, and refuse any that is missing or malformed."""
        name, cost = options["parameter"], options["cost"]
        if not isinstance(name, str) or not name.strip():
            raise InputError(
                'The method "multilevel" needs the name of the parameter that sets the number of steps or cells. '
                "Give it as in --option parameter=steps."
            )
        name, levels = name.strip(), _listed("levels", options["levels"])
        if options["levels"] is not None and not 2 <= len(levels) <= MAX_LEVELS:
            raise InputError(
                f'The option "levels" lists from 2 to {MAX_LEVELS} values of "{name}", the cheapest first, as in '
                f"--option levels=4,16,64. It has {len(levels)}."
            )
        if len(set(map(identity, levels))) < len(levels) or not all(map(_is_scalar, levels)):
            raise InputError(f'The option "levels" must hold distinct numbers or words, not {list(levels)}.')
        if match := isinstance(cost, str) and re.fullmatch(rf"{re.escape(name)}(?:\s*(?:\*\*|\^)(.+))?", cost.strip()):
            if not all(map(is_size, levels)):
                raise InputError(f'The cost "{cost}" needs levels that are positive numbers. Give a list of costs.')
            return cls(name, levels, power=real(f'The power in the cost "{cost}"', match[1] or 1))
        costs = _listed("cost", cost)
        if cost is not None and not (levels and len(costs) == len(levels)):
            raise InputError(
                f'The option "cost" is a power of the parameter, as in --option cost={name}^2; or, with the option '
                f'"levels", one number for each level. It is {cost!r}.'
            )
        return cls(name, levels, tuple(real("A level's cost", item, positive=True) for item in costs))

    def values_like(self, value: Any) -> list[Any]:
        """The listed levels, as whole numbers if the parameter's own `value` is one."""
        return [parse_parameter(self.parameter, level, value) for level in self.levels]


def is_size(value: Any) -> bool:
    """Whether a parameter's value is a positive number, which can be doubled."""
    return isinstance(value, int | float) and not isinstance(value, bool) and 0 < value < float("inf")


def _is_scalar(value: Any) -> bool:
    return value is None or isinstance(value, str | int | float)


def _listed(name: str, given: Any) -> tuple[Any, ...]:
    """The items of a list, an array, or text such as "4,16,64" or "1:5:1"."""
    if isinstance(given, str):
        words = (item.strip() for item in given.strip("[]() ").split(","))
        return tuple(interpret(part) for item in words if item for part in expand_range(name, item) or [item])
    given = given.tolist() if hasattr(given, "tolist") else given
    items = given if isinstance(given, list | tuple | range) else [] if given is None else [given]
    return tuple(item.item() if hasattr(item, "item") else item for item in items)

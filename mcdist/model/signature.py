"""The ways in which a model's signature can be read: which arguments mcdist supplies, and which are parameters.

A reading is the experiment's `Facts` with `vectorized` and `arguments` filled in. Names often leave several open:
`f(rng, n=30)` may return 30 samples, or one statistic of a sample of 30. The probe then tries them in order.
"""

import functools
import inspect
import itertools
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from inspect import Parameter, Signature
from typing import Any

import numpy as np

from mcdist.config.definition import Facts

_RNG = re.compile(r"_?p?rng|_")
# Not every name with "seed" in it: an epidemic's `n_seed` is a number of cases.
_SEED = re.compile(r"((random|rng|np|numpy|master|base)_?)?seed(_?(value|val|number))?|random_?state", re.IGNORECASE)
_LARGE_COUNT = 1000
_COUNT = re.compile(
    r"n|size|(n|num|nb|no|number)?_?(of_)?(mc_?)?"
    r"(sims?|simulations?|samples?|paths?|trials?|reps?|replications?|runs?|draws?|iter(ation)?s?|scenarios?|mc)",
    re.IGNORECASE,
)
# The argument of a function that was written for `map` over the replications' numbers. It gets a seed.
_INDEX = re.compile(r"i|idx|(rep|run|replication|trial|iteration|sim)(_?(id|no|num|number|index))?")
_BY_POSITION = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


def signature_of(function: Callable[..., Any]) -> Signature | None:
    """The function's signature, or None if it shows none."""
    try:
        return inspect.signature(getattr(function, "py_func", function))
    except (TypeError, ValueError):
        return None


def without_partial(function: Any) -> Any:
    """The callable inside any number of `functools.partial`."""
    while isinstance(function, functools.partial):
        function = function.func
    return function


def names_a_count(name: str) -> bool:
    """Whether an argument's name is one that people give the number of samples."""
    return bool(_COUNT.fullmatch(name))


def is_plainly_a_count(param: Parameter) -> bool:
    """Whether an argument must be a number of samples, if any is: it has no default, or is a count with a large one."""
    is_large = isinstance(param.default, int | float) and param.default >= _LARGE_COUNT
    return param.default is Parameter.empty or param.default is None or (is_large and names_a_count(param.name))


def _may_count(param: Parameter) -> bool:
    """Whether an argument may be the number of samples. A small `N` or `iterations` is rather the model's own size."""
    return names_a_count(param.name) and (is_plainly_a_count(param) or not re.fullmatch(r"N|.*iter.*", param.name))


def names_a_generator(name: str) -> bool:
    return bool(_RNG.fullmatch(name))


def readings(function: Callable[..., Any], facts: Facts) -> list[Facts]:
    """The readings that the signature allows, in the order in which to try them.

    Taking (rng, n) by position comes first wherever it is plausible, since version 1.0 knew no other.
    """
    if (signature := signature_of(function)) is None or facts.kind != "independent":
        return [facts]
    named = [
        param for param in signature.parameters.values() if param.kind not in (param.VAR_KEYWORD, param.VAR_POSITIONAL)
    ]
    found = [facts] if _may_take_by_position(signature, facts) else []
    sources = _random_sources(named)
    bound = function.keywords if isinstance(function, functools.partial) else {}
    counts = sorted((param.name for param in named if _may_count(param)), key=lambda name: name != "n")
    for count, source in itertools.product(counts if facts.vectorized else (), sources):
        found += [] if count in bound else [replace(facts, arguments=source | {"n": count})]
    found += [replace(facts, vectorized=False, arguments=source) for source in sources]
    if sources == [{}] and named and named[0].default is Parameter.empty and not names_a_count(named[0].name):
        found.append(replace(facts, vectorized=False))  # it may be a generator by another name
        if _INDEX.fullmatch(named[0].name):
            found.append(replace(facts, vectorized=False, arguments={"seed": named[0].name}))
    distinct: dict[Any, Facts] = {}
    for reading in found:
        roles = _roles(signature, reading)
        distinct.setdefault((reading.vectorized, *sorted(roles.items())), reading)
    return list(distinct.values())


def _random_sources(named: list[Parameter]) -> list[dict[str, str]]:
    """The ways in which the model may take its randomness: {"rng": name}, {"seed": name}, or {} for none."""
    for param in named:
        is_annotated = re.search(r"random\W.*\bGenerator\b", str(param.annotation))
        if names_a_generator(param.name) or is_annotated or (param.name == "gen" and param.default is param.empty):
            return [{"rng": param.name}]
    seeds = [param for param in named if param.name == "seed"] or [
        param for param in named if _SEED.fullmatch(param.name)
    ]
    if len(seeds) == 1 and seeds[0].name == "random_state" and seeds[0].default is None:
        return [{"rng": "random_state"}, {}]  # it may go to several draws, which one integer would make alike
    return [{"seed": seeds[0].name} if len(seeds) == 1 else {}]


def _may_take_by_position(signature: Signature, facts: Facts) -> bool:
    """Whether the leading arguments may be the generator and, for a vectorised model, the number of samples."""
    try:
        signature.bind_partial(*[None] * (1 + facts.vectorized))
    except TypeError:
        return False
    if not (positional := [param for param in signature.parameters.values() if param.kind in _BY_POSITION]):
        return True  # it takes *args
    first, *rest = positional
    if not names_a_generator(first.name):
        is_parameter = first.default not in (Parameter.empty, None) if np.ndim(first.default) == 0 else True
        if (
            "rng" in signature.parameters
            or names_a_count(first.name)
            or (is_parameter and not _SEED.fullmatch(first.name))
        ):
            return False
    if not (facts.vectorized and rest) or names_a_count(rest[0].name):
        return True
    default = rest[0].default
    is_size = type(default) is int or (isinstance(default, float) and default >= 100 and default.is_integer())
    return default is Parameter.empty or default is None or is_size


def _roles(signature: Signature, facts: Facts) -> dict[str, str]:
    """The name of each of "rng", "seed" and "n" that a reading supplies."""
    if facts.arguments is not None:
        return facts.arguments
    positional = [name for name, param in signature.parameters.items() if param.kind in _BY_POSITION]
    return dict(zip(("rng", "n")[: 1 + facts.vectorized], positional, strict=False))


def roles_of(function: Callable[..., Any], facts: Facts) -> dict[str, str]:
    """The model's name for each of "rng", "seed" and "n" that it is given, as far as its signature shows them."""
    signature = signature_of(function)
    return _roles(signature, facts) if signature and facts.kind == "independent" else {}


def supplied_names(signature: Signature, facts: Facts) -> set[str]:
    """The arguments that mcdist supplies under a reading, which are therefore no parameters."""
    return set(_roles(signature, facts).values())


def next_seed(bits: np.random.BitGenerator) -> int:
    """Draw the `seed` of a call. It comes from the raw stream, which no method steers."""
    return int(bits.random_raw()) >> 32


def bind(function: Callable[..., Any], facts: Facts, params: Mapping[str, Any]) -> Callable[..., Any]:
    """The model at these parameters, as a function of (rng, n); or of (rng), if it makes one replication."""
    if (names := facts.arguments) is None:
        return functools.partial(function, **params)
    signature = signature_of(function)
    leading = (
        [param for param in signature.parameters.values() if param.kind is param.POSITIONAL_ONLY] if signature else []
    )

    def call(rng: np.random.Generator, n: int = 1) -> Any:
        supplied = {"rng": rng, "n": n, "seed": next_seed(rng.bit_generator) if "seed" in names else None}
        keywords = {**params, **{name: supplied[role] for role, name in names.items()}}
        return function(*[keywords.pop(param.name, param.default) for param in leading], **keywords)

    return call

"""Declaring an experiment: a plain function, plus facts about its outputs."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, Unpack, overload

from mcdist.config.definition import Definition, Facts
from mcdist.config.limits import MAX_CONTROLS, MAX_STRATA
from mcdist.config.quantities import real
from mcdist.config.target import output_names
from mcdist.errors import InputError, did_you_mean
from mcdist.model.run_setup import RunSetup
from mcdist.model.signature import readings, signature_of, supplied_names, without_partial


class Experiment:
    """A model with the facts that were declared about it. `experiment` and `chain` return one; it is not made directly.

    Give it to `run` in the model's place. Calling it calls the model, unless it is a chain.

    Parameters
    ----------
    function, facts, control_means
        Supplied by mcdist, and not part of its public interface.

    Attributes
    ----------
    function : callable
        The model as it was written.

    Examples
    --------
    >>> import mcdist as mc
    >>> @mc.experiment(vectorized=False)
    ... def dice(rng, count=2):
    ...     return rng.integers(1, 7, count).sum()
    >>> dice.name
    'dice'
    """

    def __init__(
        self, function: Callable[..., Any], facts: Facts, control_means: Mapping[str, Any] | None = None
    ) -> None:
        if not callable(function):
            raise InputError(f"A model is a function such as model(rng, n), not a {type(function).__name__}.")
        functools.update_wrapper(self, function, updated=())
        self.function = function
        self.facts = facts
        self.control_means = dict(control_means or {})
        self.setup = RunSetup()

    def __call__(self, *args: Any, **params: Any) -> Any:
        return self.function(*args, **params)

    @property
    def name(self) -> str:
        """The model's name, as results show it."""
        function = without_partial(self.function)
        return str(getattr(function, "__name__", type(function).__name__))

    def code(self) -> list[Any]:
        """List the user's callables that the results depend on, whose source a store keeps.

        Returns
        -------
        list
            The model, then any functions that give the means of its controls.

        Examples
        --------
        >>> import mcdist as mc
        >>> @mc.experiment(vectorized=False)
        ... def dice(rng, count=2):
        ...     return rng.integers(1, 7, count).sum()
        >>> dice.code() == [dice.function]
        True
        """
        return [self.function, *(mean for mean in self.control_means.values() if callable(mean))]

    def parameters(self) -> tuple[dict[str, Any], bool]:
        """List the parameters that `params` and `sweep` may set.

        Returns
        -------
        defaults : dict
            Each parameter's default, or `inspect.Parameter.empty` if it has none.
        any_name : bool
            Whether the model takes other keywords too.

        Examples
        --------
        >>> import mcdist as mc
        >>> @mc.experiment(vectorized=False)
        ... def dice(rng, count=2):
        ...     return rng.integers(1, 7, count).sum()
        >>> dice.parameters()
        ({'count': 2}, False)
        """
        if (signature := signature_of(self.function)) is None:
            return {}, True
        facts = self.facts if self.setup.definition else readings(self.function, self.facts)[0]
        supplied = supplied_names(signature, facts)
        rest = [parameter for name, parameter in signature.parameters.items() if name not in supplied]
        named = {
            param.name: param.default for param in rest if param.kind not in (param.VAR_KEYWORD, param.VAR_POSITIONAL)
        }
        return named, any(param.kind is param.VAR_KEYWORD for param in rest)


def for_run(experiment: Experiment, definition: Definition, **setup: Any) -> Experiment:
    """A copy of the experiment with the run's own facts, and a fresh `RunSetup` that has these fields."""
    copied = object.__new__(type(experiment))
    declared = experiment.setup.declared or experiment
    vars(copied).update(vars(declared), facts=definition.facts, setup=RunSetup(definition, declared=declared, **setup))
    return copied


def is_supervised(experiment: Experiment) -> bool:
    """Whether the run must outlive a call of the model that hangs or crashes."""
    return bool(experiment.setup.target.timeout or experiment.facts.skip_failures)


def innermost(experiment: Experiment) -> Any:
    """The user's own function: the first of the model's, without `functools.partial`, Numba or any decorator."""
    function = without_partial(next(item for item in experiment.code() if not isinstance(item, Experiment)))
    return inspect.unwrap(getattr(function, "py_func", function))


def call_with(function: Callable[..., Any], params: Mapping[str, Any]) -> Any:
    """Call `function` with those of the parameters that it takes, or with the dict if its one argument is `params`."""
    taken = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values()):
        return function(**params)
    if list(taken) == ["params"] and "params" not in params:
        return function(dict(params))
    return function(**{name: value for name, value in params.items() if name in taken})


def as_experiment(model: Any) -> Experiment:
    """Wrap a callable as an experiment, unless it is one. A `functools.partial` of one keeps its facts."""
    if isinstance(model, Experiment):
        return model
    if isinstance(model, functools.partial) and isinstance(inner := model.func, Experiment):
        function = functools.partial(inner.function, *model.args, **model.keywords)
        return Experiment(function, inner.facts, inner.control_means)
    return Experiment(model, Facts())


class _FactKeywords(TypedDict, total=False):
    """The keywords of `experiment`, for editors, which show its overloads."""

    vectorized: bool
    controls: Mapping[str, Any] | None
    coefficients: Mapping[str, float] | None
    log_weight: str | None
    self_normalize: bool
    ratios: Mapping[str, tuple[str, str]] | None
    bounds: Mapping[str, tuple[float, float]] | None
    strata: Mapping[str, Sequence[float]] | None
    skip_failures: bool
    undefined: str | Sequence[str]
    unrepeatable: str | Sequence[str]


@overload
def experiment(function: Callable[..., Any], /, **facts: Unpack[_FactKeywords]) -> Experiment: ...
@overload
def experiment(**facts: Unpack[_FactKeywords]) -> Callable[[Callable[..., Any]], Experiment]: ...
def experiment(
    function: Callable[..., Any] | None = None,
    /,
    *,
    vectorized: bool = True,
    controls: Mapping[str, Any] | None = None,
    coefficients: Mapping[str, float] | None = None,
    log_weight: str | None = None,
    self_normalize: bool = False,
    ratios: Mapping[str, tuple[str, str]] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    strata: Mapping[str, Sequence[float]] | None = None,
    skip_failures: bool = False,
    undefined: str | Sequence[str] = (),
    unrepeatable: str | Sequence[str] = (),
    **unknown: Any,
) -> Experiment | Callable[[Callable[..., Any]], Experiment]:
    """Declare facts about a model, as a decorator with or without arguments. The model stays callable.

    A model that has nothing to declare needs no decorator.

    Parameters
    ----------
    function : callable, optional
        The model. Leave it out to get a decorator.
    vectorized : bool, default True
        False if the model returns one replication a call. That is needed only where its signature looks like
        `f(rng, n)`.
    controls : dict, optional
        The control variates: outputs whose means are known, each as a number, an array or a function of the parameters.
    coefficients : dict, optional
        Fixed coefficients for some of the controls. The others are fitted by least squares.
    log_weight : str, optional
        The output that holds the logarithm of each sample's importance weight.
    self_normalize : bool, default False
        True if the weights are known only up to a constant, which is then estimated too, as "log_normalizer".
    ratios : dict, optional
        `{"rate": ("cost", "time")}` also estimates E[cost] / E[time], under the name "rate".
    bounds : dict, optional
        `{"value": (0, 1)}` gives an output's known range. Intervals keep within it, and a value outside it is an error.
    strata : dict, optional
        `{"region": [0.3, 0.7]}` post-stratifies on an output that labels each sample 0, 1, ..., with those
        probabilities.
    skip_failures : bool, default False
        Count and leave out the replications that raise an error, crash or are not finite, instead of stopping.
    undefined : str or list of str, optional
        Outputs that are NaN or None in some samples, such as the year of ruin. Each is averaged where it is defined.
    unrepeatable : str or list of str, optional
        Outputs that the seed does not fix, such as a timing. They are estimated, and their bits are not promised.
    **unknown
        Any other keyword is refused, with the name of the nearest one.

    Returns
    -------
    Experiment or callable
        The model with its facts; or, without `function`, a decorator that returns that.

    Examples
    --------
    >>> import numpy as np
    >>> import mcdist as mc
    >>> @mc.experiment(controls={"u": 0.5})
    ... def exponential(rng, n):
    ...     u = rng.random(n)
    ...     return {"value": np.exp(u), "u": u}
    >>> round(mc.run(exponential, n=1e5, seed=1, workers=0).estimate().details["gain"], -1)
    60.0
    """
    for name in unknown:
        known = _FactKeywords.__annotations__
        raise InputError(f'@mc.experiment has no argument "{name}". {did_you_mean(name, known)}')
    means = _mapping("controls", controls, '{"end": 0.0}')
    fixed = _mapping("coefficients", coefficients, '{"end": 1.0}')
    if len(means) > MAX_CONTROLS:
        raise InputError(f"{len(means)} controls are over the limit of {MAX_CONTROLS}. Keep the strongest.")
    for name in fixed.keys() - means.keys():
        raise InputError(f'"{name}" has a coefficient but is not a control. {did_you_mean(name, means)}')
    if self_normalize and log_weight is None:
        raise InputError('self_normalize needs weights. Name their output with log_weight="...".')
    label, shares = _strata(_mapping("strata", strata, '{"region": [0.3, 0.7]}'))
    facts = Facts(
        vectorized=bool(vectorized),
        controls=tuple(means),
        coefficients={name: real(f'the coefficient of "{name}"', value) for name, value in fixed.items()},
        log_weight=log_weight,
        self_normalize=bool(self_normalize),
        ratios={name: _pair("ratios", name, pair) for name, pair in _mapping("ratios", ratios, _RATIO).items()},
        bounds={name: _range(name, pair) for name, pair in _mapping("bounds", bounds, _BOUND).items()},
        label=label,
        shares=shares,
        skip_failures=bool(skip_failures),
        undefined=output_names("undefined", undefined),
        unrepeatable=output_names("unrepeatable", unrepeatable),
    )
    if function is None:
        return lambda decorated: Experiment(decorated, facts, means)
    return Experiment(function, facts, means)


_RATIO = '{"rate": ("cost", "time")}'
_BOUND = '{"value": (0, 1)}'


def _mapping(argument: str, value: Any, example: str) -> dict[str, Any]:
    if value is not None and not (isinstance(value, Mapping) and all(isinstance(key, str) for key in value)):
        raise InputError(f"{argument} must be a dict by output name, such as {example}, not {value!r}.")
    return dict(value or {})


def _pair(argument: str, name: str, pair: Any) -> tuple[Any, Any]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        example = _RATIO if argument == "ratios" else _BOUND
        raise InputError(f'{argument}["{name}"] must be a pair, as in {example}, not {pair!r}.')
    return pair[0], pair[1]


def _range(name: str, pair: Any) -> tuple[float, float]:
    low, high = (real(f'a bound of "{name}"', end, finite=False) for end in _pair("bounds", name, pair))
    if not low < high:
        raise InputError(f'The bounds of "{name}" are ({low:g}, {high:g}). Give the lower one first.')
    return low, high


def _strata(strata: dict[str, Any]) -> tuple[str | None, tuple[float, ...]]:
    """Check the `strata` argument, and return the label output's name and the strata's probabilities."""
    if not strata:
        return None, ()
    if len(strata) > 1:
        raise InputError("strata takes one label output. Combine your labels into one number per sample.")
    ((label, given),) = strata.items()
    if isinstance(given, Mapping) or not hasattr(given, "__len__") or not 0 < len(given) <= MAX_STRATA:
        raise InputError(f'strata["{label}"] must list the probabilities of labels 0, 1, ... (up to {MAX_STRATA}).')
    shares = tuple(real(f'a probability of "{label}"', share) for share in given)
    if min(shares) <= 0 or not math.isclose(sum(shares), 1, abs_tol=1e-9):
        raise InputError(f'The probabilities of "{label}" must be positive and add up to 1, not {sum(shares):g}.')
    return label, shares

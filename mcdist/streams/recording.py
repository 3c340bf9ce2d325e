"""The generator that the probe hands to a model.

It logs each call, and gives unsteered calls numbers that depend on where they are made rather than on what
was drawn before. A row's output can then be compared between batches whose other rows differ.
"""

import hashlib
from collections import Counter
from dataclasses import dataclass, field
from math import inf, prod
from typing import Any, NamedTuple

import numpy as np

from mcdist.errors import InputError
from mcdist.streams.arguments import Shape, as_shape
from mcdist.streams.seeding import PROBE_SEED, Stage, bit_generator
from mcdist.streams.steering import SteeredGenerator, call_site, is_empty
from mcdist.streams.trace import SAMPLE_AXIS, Trace, TracedCall

SMALL_BATCH = 32  # the rows in a probe's usual batch
_MAX_REDRAWN_ENTRIES = 5000
# Laws without an inverse whose entries are independent, with the number of parameters of each.
_ENTRYWISE_ARITY = {
    "dirichlet": 1, "f": 2, "hypergeometric": 3, "logseries": 1, "multinomial": 2, "negative_binomial": 2,
    "noncentral_chisquare": 2, "noncentral_f": 3, "vonmises": 2, "wald": 2, "zipf": 1,
}  # fmt: skip


class ProbeOverrun(BaseException):
    """The probe's inputs sent the model into a huge draw or an endless loop.

    It is a BaseException so that a model does not catch it.
    """


class SeenCall(NamedTuple):
    """One logged call on the generator. `site` numbers the place in the model's code that made it."""

    site: int
    method: str
    shape: Shape
    steerable: bool


@dataclass
class SteeringPlan:
    """The calls that the probe expects of a model, given the runs so far.

    A draw is ragged if its size depends on the data. Those among `calls` are listed by position, in
    `ragged_positions`, and those that come after `calls` by site, in `ragged_sites`. A plan for a loop of no fixed
    length has no `calls`, and gives in `by_site` the call, the first row and the number of turns of each steered site.
    """

    calls: list[TracedCall] = field(default_factory=list)
    sites: list[int] = field(default_factory=list)  # where each of those calls is made
    ragged_positions: set[int] = field(default_factory=set)
    ragged_sites: set[int] = field(default_factory=set)
    by_site: dict[int, tuple[TracedCall, int, int]] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        """The number of inputs that its calls could take."""
        looped = sum(call.width * turns for call, _, turns in self.by_site.values())
        return sum(call.width for call in self.calls) + looped


class RecordingGenerator(SteeredGenerator):
    """A generator that steers the calls in a plan, and logs every call. Make one for each model call.

    Its own trace is always marked as vectorised, so the scalar fast paths are off and every draw reaches the log.
    """

    def __init__(
        self,
        plan: SteeringPlan,
        inputs: np.ndarray,
        sites: dict[tuple, int],
        *,
        stream: int = 0,
        equalize: bool = False,
        nested: bool = False,
        limits: tuple[float, float] = (inf, inf),
        separates_categories: bool = False,
        steers_later_laws: bool = False,
    ) -> None:
        """Steer by `plan`, with standard normal `inputs`. `sites` numbers the call sites, and is shared between runs.

        `equalize` makes all entries of a ragged draw equal, so that it cannot matter which one a row gets. `nested`
        counts calls afresh at each iteration of an outer loop. `limits` bound the number of calls and the size of one.
        """
        flags: dict[str, Any] = {"separates_categories": separates_categories, "steers_later_laws": steers_later_laws}
        trace = Trace(len(inputs), steered_calls=0, unsteered_calls=0, complete=False, normal_share=0.0, **flags)
        super().__init__(bit_generator(PROBE_SEED, Stage.TRACE, 0, stream), trace, inputs, "normal")
        self.log: list[SeenCall] = []
        self.bypassed = False  # the model drew from the bit generator directly, or spawned a child
        self.comparable = True  # every pseudo-random number was independent of the other rows
        self._plan, self._sites, self._stream = plan, sites, stream
        self._equalize, self._nested, self._limits = equalize, nested, limits
        self._plain = np.random.Generator(np.random.SFC64(0))
        self._reference_bits = bit_generator(PROBE_SEED, Stage.TRACE, 0, stream)
        self._seen_words: set[int] = set()
        self._counts: Counter[int] = Counter()
        self._iteration = 0
        self._steered_sites = {site for site, call in zip(plan.sites, plan.calls, strict=True) if call.width}

    def run(self, evaluate: Any) -> np.ndarray:
        """Call the model on this generator, and return its outputs."""
        outputs = np.array(evaluate(self, self._n), float)
        self.bypassed |= self.bit_generator.random_raw() != self._reference_bits.random_raw()
        return outputs

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        self.bypassed = True
        return np.random.Generator(self.bit_generator).spawn(n_children)

    def __reduce__(self) -> Any:
        raise _replay_error("copies its generator")

    def _tabulates(self, v: np.ndarray) -> bool:
        return self._n > 1 or v.size >= 256

    def _site(self, method: str) -> int:
        """Number the current call by its method and by the model's stack of files and lines."""
        return self._sites.setdefault(call_site(method, self.separates_categories), len(self._sites))

    def _begin_call(self, method: str) -> tuple[int, tuple, bool]:
        """Register a call. Returns its site, the key of its pseudo-random numbers, and whether to equalize them.

        Each call takes one word from the bit generator. A repeated word shows that the model rewound it, and one that
        differs from the reference's shows that the model drew from it directly.
        """
        word = self.bit_generator.random_raw()
        if word in self._seen_words:
            raise _replay_error("rewinds its generator")
        self._seen_words.add(word)
        self.bypassed |= word != self._reference_bits.random_raw()
        position, plan, site = len(self.log), self._plan, self._site(method)
        if position > self._limits[0]:
            raise ProbeOverrun
        self.departed |= position >= len(plan.sites) or plan.sites[position] != site
        if self._nested and site in self._steered_sites:
            self._iteration += 1
            self._counts.clear()
        self._counts[site] += 1
        ragged = site in plan.ragged_sites if self.departed else position in plan.ragged_positions
        return site, (self._stream, site, self._iteration, self._counts[site]), ragged and self._equalize

    def _reseed(self, *key: Any) -> None:
        """Set the state of the pseudo-random generator to a hash of `key`."""
        words = np.frombuffer(hashlib.sha256(repr(key).encode()).digest(), "<u8")
        state = {"bit_generator": "SFC64", "state": {"state": words}, "has_uint32": 0, "uinteger": 0}
        self._plain.bit_generator.state = state

    def _take(self, method: str, shape: Shape) -> np.ndarray:
        if prod(shape) > self._limits[1]:
            raise ProbeOverrun
        site, key, equalize = self._begin_call(method)
        call = None if self.departed else self._plan.calls[len(self.log)]
        self.log.append(SeenCall(site, method, shape, True))
        if site in self._plan.by_site and self._counts[site] <= (looped := self._plan.by_site[site])[2]:
            call, self._row = looped[0], looped[1] + (self._counts[site] - 1) * looped[0].width
        if call is not None and call.shape is not None and call.width:
            if shape == call.shape_for(self._n):
                if self._row + call.width > len(self._inputs):
                    self._reseed(*key)  # rows past the last dimension are pseudo-random
                return self._arrange(shape, call.shape.index(SAMPLE_AXIS))
            self._row += call.width
        self._reseed(*key)
        if equalize:
            return np.full(shape or 1, self._plain.standard_normal())
        return self._plain.standard_normal(shape or 1)

    def _unsteered(self, method: str, *args: Any, **kwargs: Any) -> Any:
        site, key, equalize = self._begin_call(method)
        self._reseed(*key)
        result = getattr(self._plain, method)(*args, **kwargs)
        self.log.append(SeenCall(site, method, np.shape(result), False))
        if self._n > 1 and method in _ENTRYWISE_ARITY and np.ndim(result) and not is_empty(result):
            count = _ENTRYWISE_ARITY[method]
            size = kwargs.pop("size", args[count] if len(args) > count else None)
            self._redraw(method, result, args[:count], kwargs, size, key, equalize)
        return result

    def _redraw(
        self, method: str, result: np.ndarray, args: tuple, kwargs: dict, size: Any, key: tuple, equalize: bool
    ) -> None:
        """Redraw `result` in place so that no entry depends on another entry's parameters.

        How many bits these laws use depends on their parameters, so where those vary each entry gets its own stream.
        """
        vector = method in ("dirichlet", "multinomial")
        shape = as_shape(size) if size is not None else result.shape[: result.ndim - vector]
        params = {**dict(enumerate(args)), **kwargs}
        is_vector = {name: vector and name in (_ENTRYWISE_ARITY[method] - 1, "alpha", "pvals") for name in params}
        varying = any(np.ndim(value) > is_vector[name] for name, value in params.items())
        if not (varying or equalize):
            return
        if not varying:
            self._reseed(*key, None)
            result[...] = getattr(self._plain, method)(*args, **kwargs)
            return
        if self._n > SMALL_BATCH and prod(shape) > _MAX_REDRAWN_ENTRIES:
            self.comparable = False
            return
        full = {name: np.broadcast_to(params[name], result.shape if is_vector[name] else shape) for name in params}
        for entry in np.ndindex(shape):
            self._reseed(*key, None if equalize else entry)
            entry_args = [full[i][entry] for i in range(len(args))]
            result[entry] = getattr(self._plain, method)(*entry_args, **{name: full[name][entry] for name in kwargs})


def _replay_error(action: str) -> InputError:
    """The error for a model that tries to repeat its draws."""
    return InputError(
        f"The model {action}, and a steered generator would not repeat its draws. "
        'Draw once and reuse the array, or use the method "plain".'
    )

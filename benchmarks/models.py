"""Random models with exact answers: sums, products and mixtures of common laws, skewed, stepped, capped and shocked.

`generate(number)` always gives the same model. Each is a tree of independent terms, whose means and mean squares
combine exactly. Its `rarest` feature has a known probability, so that a run too short to see it can be left out.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

import mcdist as mc


@dataclass(frozen=True)
class Term:
    """`draw(rng, size)` gives the value and its control: the same term without its caps, steps and shocks."""

    text: str
    draw: Callable
    mean: float
    control_mean: float
    scale: float  # about its standard deviation, by which its neighbours are sized
    rarest: float = 1.0
    inputs: int = 1
    kinked: bool = False  # whether the control differs from the value


def _law(text, draw, mean, scale, rarest=1.0):
    return Term(text, lambda rng, size: (x := draw(rng, size) * 1.0, x), mean, mean, scale, rarest)


def _smooth(choose):
    kind = choose.choice(["uniform", "normal", "exponential", "gamma", "beta", "weibull", "student", "triangular"])
    a = float(choose.choice([0.5, 0.8, 1.5, 2.0, 5.0]))
    return {
        "uniform": _law("U", lambda rng, size: rng.random(size), 0.5, 0.29),
        "normal": _law(f"N({a:g})", lambda rng, size: rng.normal(a, 1, size), a, 1),
        "exponential": _law("Exp", lambda rng, size: rng.exponential(1, size), 1, 1),
        "gamma": _law(f"Gamma({a:g})", lambda rng, size: rng.gamma(a, 1, size), a, a**0.5),
        "beta": _law(f"Beta({a:g},2)", lambda rng, size: rng.beta(a, 2, size), a / (a + 2), 0.22),
        "weibull": _law(f"Weibull({a:g})", lambda rng, size: rng.weibull(a, size), math.gamma(1 + 1 / a), 1 / a**2),
        "student": _law(f"1+t({a + 3:g})", lambda rng, size: 1 + rng.standard_t(a + 3, size), 1, 1.3),
        "triangular": _law(f"Tri({a:g})", lambda rng, size: rng.triangular(0, a, 6, size), (a + 6) / 3, 1.3),
    }[kind]


def _skewed(choose):
    if choose.random() < 0.25:
        a = float(choose.choice([2.5, 3, 4, 6]))
        return _law(f"Lomax({a:g})", lambda rng, size: rng.pareto(a, size), 1 / (a - 1), 1.5 / (a - 1))
    s = float(choose.choice([0.25, 0.5, 0.75, 1, 1.25, 1.5, 2]))
    mean = math.exp(s * s / 2)
    return _law(f"LogN({s:g})", lambda rng, size: rng.lognormal(0, s, size), mean, mean * math.expm1(s * s) ** 0.5)


def _atoms(choose):
    kind, p = choose.integers(5), float(choose.choice([0.05, 0.1, 0.126, 0.3, 0.5]))
    rate, rare = float(choose.choice([0.1, 1, 3, 30])), _rare(choose)
    values, weights = np.array([1.0, choose.choice([-20, 8, 100]), 2]), np.array([0.6, rare, 0.4 - rare])
    return [
        _law(f"Poisson({rate:g})", lambda rng, size: rng.poisson(rate, size), rate, rate**0.5, min(rate, 1) / 2),
        _law(f"Bin(20,{p:g})", lambda rng, size: rng.binomial(20, p, size), 20 * p, (20 * p * (1 - p)) ** 0.5),
        _law(f"Geo({p:g})", lambda rng, size: rng.geometric(p, size), 1 / p, 1 / p),
        _law("Die", lambda rng, size: rng.integers(1, 7, size), 3.5, 1.7),
        _law(
            f"Choice({values[1]:g}@{rare:g})",
            lambda rng, size: rng.choice(values, size, p=weights),
            float(values @ weights),
            0.5,
            rare,
        ),
    ][kind]


def _capped(choose):
    """A cap, a deductible or an option's payoff, whose control is the law underneath."""
    p = _rare(choose) if choose.random() < 0.6 else float(choose.uniform(0.1, 0.7))
    cap, z, s = -math.log(p), float(special.ndtri(p)), float(choose.choice([0.2, 0.5, 1]))
    strike = math.exp(s * z - s * s / 2)
    call = float(special.ndtr(s - z) - strike * (1 - p))
    text, law, payoff, mean = [
        (f"min(Exp,{cap:.3g})", lambda rng, size: rng.exponential(1, size), lambda x: np.minimum(x, cap), 1 - p),
        (f"(Exp-{cap:.3g})+", lambda rng, size: rng.exponential(1, size), lambda x: np.maximum(x - cap, 0), p),
        (
            f"Call({s:g},{strike:.3g})",
            lambda rng, size: rng.lognormal(-s * s / 2, s, size),
            lambda x: np.maximum(x - strike, 0),
            call,
        ),
    ][choose.integers(3)]
    return Term(text, lambda rng, size: (payoff(x := law(rng, size)), x), mean, 1.0, min(s, 1), p, kinked=True)


def _rare(choose):
    """Half are round numbers, as people write them."""
    if choose.random() < 0.5:
        return float(choose.choice([0.0005, 0.001, 0.002, 0.004, 0.008, 0.01, 0.02, 0.03]))
    return float(f"{10 ** choose.uniform(-3.6, -1.3):.2g}")


def _shocked(choose, base):
    """A step of fixed height, or a shock of random size, on top of a term."""
    p = _rare(choose) if choose.random() < 0.8 else float(choose.choice([0.063, 0.126, 0.251, 0.499, 0.3]))
    height = float(f"{base.scale * 10 ** choose.uniform(-0.5, 2.5) * choose.choice([1, 1, -1]):.2g}")
    random_size = choose.random() < 0.3

    def draw(rng, size):
        value, control = base.draw(rng, size)
        shock = height * (rng.random(size) < p)
        return value + (shock * rng.exponential(1, size) if random_size else shock), control

    text = f"{base.text}+{height:g}{'Exp' * random_size}@{p:g}"
    inputs = base.inputs + 1 + random_size
    return Term(
        text, draw, base.mean + height * p, base.control_mean, base.scale, min(base.rarest, p), inputs, kinked=True
    )


def _combined(choose, first, second):
    kind = choose.integers(3)
    weight = float(f"{first.scale / second.scale * 10 ** choose.uniform(-1.5, 1.5) * choose.choice([1, 1, -1]):.2g}")
    share = float(choose.choice([0.5, 0.2, 0.05]))
    rarest, inputs = min(first.rarest, second.rarest), first.inputs + second.inputs

    def draw(rng, size):
        pairs = zip(first.draw(rng, size), second.draw(rng, size), strict=True)
        if kind == 2:
            picked = rng.random(size) < share
            return tuple(np.where(picked, weight * b, a) for a, b in pairs)
        return tuple(a * b if kind else a + weight * b for a, b in pairs)

    def mean(a, b):
        return [a + weight * b, a * b, (1 - share) * a + share * weight * b][kind]

    means = mean(first.mean, second.mean), mean(first.control_mean, second.control_mean)
    text = [f"({first.text} + {weight:g}*{second.text})", f"{first.text}*{second.text}"]
    text.append(f"mix({first.text}, {weight:g}*{second.text}@{share:g})")
    scale = [
        math.hypot(first.scale, weight * second.scale),
        (abs(first.mean) + first.scale) * second.scale,
        first.scale,
    ]
    # A product shows one factor's rare feature only when the other is not 0, and a mixture only when it is picked.
    rarest = [rarest, first.rarest * second.rarest, min(first.rarest, share * second.rarest)][kind]
    return Term(text[kind], draw, *means, scale[kind], rarest, inputs + (kind == 2), first.kinked or second.kinked)


def _repeated(choose, term):
    """The mean of many copies, as a model of many inputs has."""
    copies = int(choose.choice([4, 12, 40]))

    def draw(rng, size):
        return tuple(part.mean(axis=-1) for part in term.draw(rng, (copies,) if size is None else (size, copies)))

    rarest = min(1.0, copies * term.rarest)
    scale = term.scale / copies**0.5
    return Term(
        f"mean{copies}({term.text})",
        draw,
        term.mean,
        term.control_mean,
        scale,
        rarest,
        copies * term.inputs,
        term.kinked,
    )


def _leaf(choose):
    return [_smooth, _smooth, _skewed, _atoms, _capped][choose.integers(5)](choose)


@dataclass(frozen=True)
class Generated:
    term: Term
    vectorized: bool
    unit: float  # by which the value is scaled

    @property
    def text(self):
        return self.term.text + ("" if self.vectorized else ", one replication")

    @property
    def truth(self):
        return self.unit * self.term.mean

    def experiment(self, variant=""):
        """The model as it is, or with its "control", or as the "ratio" of itself times a length over that length."""

        def model(rng, n=None, repetition=0):
            value, control = self.term.draw(rng, n)
            if variant == "control" and not self.term.kinked:
                control = control + self.term.scale * rng.normal(0, 0.2, n)
            if variant == "ratio":
                length = rng.gamma(4, 1, n)
                return {"total": self.unit * value * length, "length": length}
            return {"value": self.unit * value} | ({"control": control} if variant else {})

        facts = {"control": {"controls": {"control": self.term.control_mean}}, "ratio": {"ratios": RATIO}}
        function = model if self.vectorized else lambda rng, repetition=0: model(rng)
        return mc.experiment(function, vectorized=self.vectorized, **facts.get(variant, {}))


RATIO = {"value": ("total", "length")}


@dataclass(frozen=True)
class RareEvent:
    """A score whose scale depends on a category. The chance that it passes `threshold` is `truth`."""

    text: str
    score: Callable
    threshold: float
    truth: float

    def experiment(self, variant=""):
        return mc.experiment(lambda rng, n, repetition=0: self.score(rng, n))


def _rare_event(choose):
    rare = [_rare(choose) / 100 for _ in range(choose.integers(1, 4))]
    order = choose.permutation(2 + len(rare))
    weights = np.array([0.6, 0.4 - sum(rare), *rare])[order]
    scales = np.array([1.0, 1.1, choose.choice([2, 4]), *choose.uniform(0.5, 2, len(rare) - 1)])[order]
    terms, normal = int(choose.choice([1, 3, 10])), choose.random() < 0.5
    threshold = 6 * terms**0.5 if normal else 1.1 * float(special.gammainccinv(terms, 1e-7))

    def score(rng, n):
        draws = rng.standard_normal((n, terms)) if normal else rng.standard_exponential((n, terms))
        return rng.choice(scales, n, p=weights) * draws.sum(axis=1)

    tails = special.ndtr(-6 / scales) if normal else special.gammaincc(terms, threshold / scales)
    listed = ",".join(f"{scale:.2g}@{weight:.1g}" for scale, weight in zip(scales, weights, strict=True))
    return RareEvent(f"Choice({listed})*sum{terms}({'N' if normal else 'Exp'})", score, threshold, weights @ tails)


def generate(number):
    """One model in twenty is a rare event."""
    choose = np.random.default_rng([2026, number])
    if number % 20 == 19:
        return _rare_event(choose)
    term = _leaf(choose)
    for _ in range(choose.choice(3, p=[0.45, 0.35, 0.2])):
        term = _combined(choose, term, _leaf(choose))
    if choose.random() < 0.15:
        term = _repeated(choose, term)
    if choose.random() < 0.4:
        term = _shocked(choose, term)
    return Generated(term, choose.random() < 0.85, float(10.0 ** choose.choice([0, 0, 0, -9, 7])))

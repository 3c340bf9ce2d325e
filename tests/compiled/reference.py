"""The fast generator in plain NumPy, on NumPy's own SeedSequence and SFC64. It defines the bits that a seed gives."""

import math

import numpy as np

from mcdist.compiled.elementary import _ATANH, _COS, _EXP, _SIN

LANES, TILE, EDGE, LN2 = 128, 256, 2.0**-12, 0.6931471805599453


def polynomial(x, coefficients):
    pairs = [even + x * odd for even, odd in zip(coefficients[::2], coefficients[1::2], strict=True)]
    total = pairs.pop()
    while pairs:
        total = total * (x * x) + pairs.pop()
    return total


def log(x):
    m, k = np.frexp(x)
    m, k = np.where(m < math.sqrt(0.5), 2 * m, m), k - (m < math.sqrt(0.5))
    s = (m - 1) / (m + 1)
    return k * LN2 + s * (2 + s * s * polynomial(s * s, _ATANH))


def log1p(x):
    return log(1 + x) + (x - ((1 + x) - 1)) / (1 + x)


def _reduced_exp(x):
    x = np.clip(x, -750, 750)
    k = np.rint(x * (1 / LN2))
    r = x - k * 0.6931471803691238 - k * 1.9082149292705877e-10
    return k.astype(int), r + r * r * polynomial(r, _EXP)


def exp(x):
    k, rest = _reduced_exp(x)
    return np.ldexp(1 + rest, k)


def expm1(x):
    k, rest = _reduced_exp(x)
    return np.where(k == 0, rest, exp(x) - 1)


def open_uniform(words):
    return ((words >> 12) + 0.5) * 2.0**-52


class Reference:
    """Its methods take NumPy's arguments by position, and `size` as a number."""

    def __init__(self, entropy, spawn_key):
        parent = np.random.SeedSequence(entropy, spawn_key=(*spawn_key, 2**32 - 1))
        *self.lanes, self.spare = (np.random.SFC64(child) for child in parent.spawn(LANES + 1))
        self._buffers = {}

    def _take(self, make_round, size):
        parts = [self._buffers.get(make_round.__name__, np.empty(0, np.uint64))]
        while sum(map(len, parts)) < size:
            parts.append(make_round(np.array([lane.random_raw() for lane in self.lanes], np.uint64)))
        numbers, self._buffers[make_round.__name__] = np.split(np.concatenate(parts), [size])
        return numbers

    def _words(self, words):
        return words

    def _uniforms(self, words):
        return (words >> 11) * 2.0**-53

    def _exponentials(self, words):
        x = -log(u := open_uniform(words))
        for place in np.flatnonzero((u < EDGE) | (u > 1 - EDGE)):
            scale = EDGE
            while (again := open_uniform(self.spare.random_raw())) < EDGE:
                scale *= EDGE
            x[place] = -log(scale * again) if u[place] < 0.5 else -log1p(-scale * again)
        return x

    def _normals(self, words):
        radius, words = np.sqrt(2 * self._exponentials(words[: LANES // 2])), words[LANES // 2 :]
        angle = (open_uniform(words) - 0.5) * (math.pi / 2)
        square = angle * angle
        x = radius * (1 - 0.5 * square + square * square * polynomial(square, _COS)) * np.where(words & 2**11, -1, 1)
        y = radius * (angle + angle * square * polynomial(square, _SIN))
        return np.where(words & 2**10, [y, x], [x, y]).ravel()

    def random(self, size, dtype=float):
        u = self._take(self._uniforms, size)
        return u if dtype is float else (np.floor(u * 2**24) / 2**24).astype(dtype)

    def standard_exponential(self, size, dtype=float):
        return self._take(self._exponentials, size).astype(dtype)

    def standard_normal(self, size, dtype=float):
        return self._take(self._normals, size).astype(dtype)

    def uniform(self, low, high, size):
        return low + (high - low) * self.random(size)

    def exponential(self, scale, size):
        return scale * self.standard_exponential(size)

    def normal(self, loc, scale, size):
        return loc + scale * self.standard_normal(size)

    def triangular(self, a, b, c, size):
        u, base = self.random(size), c - a
        rising, falling = base * np.sqrt(u * (b - a) / base), base * np.sqrt((1 - u) * (c - b) / base)
        return np.where(u * base <= b - a, a + rising, c - falling)

    def lognormal(self, mean, sigma, size):
        return exp(self.normal(mean, sigma, size))

    def rayleigh(self, scale, size):
        return scale * np.sqrt(2 * self.standard_exponential(size))

    def weibull(self, a, size):
        return exp(log(self.standard_exponential(size)) / a)

    def pareto(self, a, size):
        return expm1(self.standard_exponential(size) / a)

    def power(self, a, size):
        return exp(-self.standard_exponential(size) / a)

    def gumbel(self, loc, scale, size):
        return loc - scale * log(self.standard_exponential(size))

    def logistic(self, loc, scale, size):
        return loc - scale * log(expm1(self.standard_exponential(size)))

    def laplace(self, loc, scale, size):
        e = self.standard_exponential(size)
        return loc + scale * np.where(e < LN2, log(-2 * expm1(-e)), e - LN2)

    def _gammas(self, shape):
        """x and logs, for the gamma numbers x·exp(logs)."""

        def proposed(d):
            z, e = self.standard_normal(len(d)), self.standard_exponential(len(d))
            w = z / np.sqrt(9 * d)
            bound = 0.5 * z * z + d * (3 * (log1p(np.where(w > -1, w, 0)) - w) - w * w * (3 + w))
            return np.where((w > -1) & (-e < bound), d * ((1 + w) * (1 + w) * (1 + w)), -1)

        x = proposed(d := np.where(shape < 1, shape + 1, shape) - 1 / 3)
        for place in np.flatnonzero(x < 0):
            while x[place] < 0:
                (x[place],) = proposed(d[place : place + 1])
        e = self.standard_exponential(len(x)) if (shape < 1).any() else 0
        return x, np.where(shape < 1, -e / shape, 0)

    def _by_tiles(self, law, size, *params):
        params = [np.broadcast_to(param, size) for param in params]
        return np.concatenate([law(*(p[start : start + TILE] for p in params)) for start in range(0, size, TILE)])

    def gamma(self, shape, scale, size):
        def law(shape):
            x, logs = self._gammas(shape)
            return x * exp(logs)

        return self._by_tiles(law, size, shape) * scale

    def chisquare(self, df, size):
        return self.gamma(df / 2, 2, size)

    def standard_t(self, df, size):
        def law(shape):
            x, logs = self._gammas(shape)
            return self.standard_normal(len(x)) * np.sqrt(shape / x) * exp(-0.5 * logs)

        return self._by_tiles(law, size, df / 2)

    def _ratio(self, a, b):
        (x, logs), (other, other_logs) = self._gammas(a), self._gammas(b)
        return other / x * exp(other_logs - logs)

    def beta(self, a, b, size):
        return 1 / (1 + self._by_tiles(self._ratio, size, a, b))

    def f(self, a, b, size):
        return b / (a * self._by_tiles(self._ratio, size, a / 2, b / 2))

    def integers(self, low, high, size):
        found, highs = [], np.broadcast_to(high, size).tolist()
        for word, end in zip(self._take(self._words, size).tolist(), highs, strict=True):
            while word * (end - low) % 2**64 < 2**64 % (end - low):
                word = self.spare.random_raw()
            found.append(low + word * (end - low) // 2**64)
        return np.array(found)

    def multivariate_normal(self, mean, cov, size):
        """For a covariance that needs no pivoting."""
        deviations, total = np.sqrt(np.diag(cov)), 0.0
        rest = cov / deviations[:, None] / deviations
        for k, z in enumerate(self.standard_normal(size * len(mean)).reshape(size, -1).T):
            row = rest[k] / np.sqrt(rest[k, k])
            rest = rest - np.outer(row, row)
            rest[k] = rest[:, k] = 0
            total = total + z[:, None] * (row * deviations)
        return mean + total


def tour(rng):
    """A list of draws of every law, in sizes that leave buffers part used, with arrays among the parameters."""
    drawn, cov = [], np.array([[4.0, 1.0, -0.3], [1.0, 1.0, 0.1], [-0.3, 0.1, 9.0]])
    for size in 1, 5, 3000, 127, 700:
        rising = np.linspace(0.3, 3, size)
        for name in "random", "standard_exponential", "standard_normal":
            drawn += [getattr(rng, name)(size), getattr(rng, name)(size, np.float32)]
        for name in "uniform", "normal", "lognormal", "gumbel", "logistic", "laplace", "gamma", "beta", "f":
            drawn += [getattr(rng, name)(*params, size) for params in ((0.4, 2.5), (rising, 3.5))]
        for name in "exponential", "rayleigh", "weibull", "pareto", "power", "chisquare", "standard_t":
            drawn += [getattr(rng, name)(param, size) for param in (0.7, 9, rising)]
        drawn += [rng.triangular(0, mode, 4, size) for mode in (1.0, rising)]
        drawn += [rng.integers(-3, high, size) for high in (4, 3 * 2**61, np.arange(size) * 2**51)]
        drawn.append(rng.multivariate_normal(np.arange(3.0), cov, size))
    return drawn

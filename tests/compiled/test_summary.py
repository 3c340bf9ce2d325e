import numpy as np
import pytest

from mcdist.estimators.summary_builder import COMPILED
from mcdist.stats.moments import COUNT, EXPONENT, HIGH, LOW, M2, M3, MEAN, NO_PAIRS, Moments

LINES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "far from zero": lambda rng, n: 1e9 + rng.exponential(size=n),
    "huge": lambda rng, n: 1e307 * rng.random(n),
    "tiny": lambda rng, n: -1e-310 * rng.exponential(size=n),
    "rare": lambda rng, n: 1.0 * (rng.random(n) < 0.002),
    "sorted": lambda rng, n: np.sort(rng.lognormal(0, 3, n))[::-1].copy(),
    "an early outlier": lambda rng, n: np.append(1e15, rng.normal(size=n - 1)),
}


@pytest.mark.parametrize("kind", LINES)
@pytest.mark.parametrize("n", [1, 2, 127, 128, 1000, 2**15])
def test_one_pass_agrees_with_numpy(kind, n):
    values = np.array([LINES[kind](np.random.default_rng(seed), n) for seed in range(3)])
    moments, low, high = COMPILED.lines(values, NO_PAIRS, None)
    assert COMPILED.line(values[1]) == (tuple(moments.table[:, 1]), low[1], high[1])
    ours, theirs = moments.normalized().table, Moments.of(values).table
    assert np.array_equal(ours[[COUNT, EXPONENT, LOW, HIGH]], theirs[[COUNT, EXPONENT, LOW, HIGH]])
    assert np.array_equal([low, high], [values.min(axis=1), values.max(axis=1)])
    spread = np.sqrt(theirs[M2] / n)
    assert np.all(np.abs(ours[MEAN] - theirs[MEAN]) <= 1e-13 * spread + 1e-15 * np.abs(theirs[MEAN]))
    assert ours[M2] == pytest.approx(theirs[M2], rel=1e-11, abs=0)
    assert np.all(np.abs(ours[M3] - theirs[M3]) <= 1e-5 * n * spread**3)


@pytest.mark.parametrize("value", [0.1, -1e-200, 1.7e308, 0.0])
def test_a_constant_has_no_spread(value):
    moments = COMPILED.lines(np.full((1, 1001), value), NO_PAIRS, None)[0]
    assert (moments.mean[0], moments.table[M2, 0], moments.table[M3, 0]) == (value, 0, 0)

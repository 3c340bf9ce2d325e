"""What every law promises to the model that calls it."""

import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from scipy import special, stats

from mcdist import laws

CHAIN = laws.FiniteChain([[0.5, 0.5, 0], [0.3, 0.3, 0.4], [0, 0, 1]])
STEERABLE = {
    "inversion-law": laws.Inversion(stats.gamma(2)).sample,
    "inversion-cdf": laws.Inversion(cdf=special.expit).sample,
    "inversion-quantile": laws.Inversion(quantile=special.logit).sample,
    "mixture": laws.Mixture([0, stats.expon(), stats.Normal()]).sample,
    "gaussian": laws.GaussianVector([0, 1], [[1, 0.5], [0.5, 2]]).sample,
    "copula": laws.Copula([stats.gamma(2), stats.poisson(3), special.logit], 0.5, df=4).sample,
    "proposal": laws.Proposal(stats.norm(), stats.norm(2), defensive=0.1, dimension=2).draw,
    "tilting": laws.TiltedSum(stats.expon(), 4, exceeds=20).draw,
    "heavy": partial(laws.asmussen_kroese, law=stats.lognorm(2), terms=3, exceeds=50),
    "paths": partial(CHAIN.paths, start=0, steps=5),
    "run-until": partial(CHAIN.run_until, start=0, stop=2, max_steps=60, steerable=True),
    "renewal": partial(laws.Renewal.poisson(1).observe, times=[1, 2], max_events=20, steerable=True),
}
REJECTION = laws.Rejection(stats.norm(), where=np.signbit).draw
ALL = STEERABLE | {"rejection": REJECTION}


def table(result):
    parts = result if isinstance(result, tuple) else (result,)
    return np.column_stack(parts).astype(float)


class Reversed(np.random.Generator):
    """Gives each sample the draws that its mirror image would have had."""


for name in ("random", "standard_normal", "normal", "standard_exponential", "chisquare"):

    def draw(self, *args, name=name, **kwargs):
        return getattr(np.random.Generator(self.bit_generator), name)(*args, **kwargs)[::-1]

    setattr(Reversed, name, draw)


def follows_its_draws(draw):
    plain = table(draw(np.random.default_rng(1), 101))
    return np.allclose(table(draw(Reversed(np.random.PCG64(1)), 101)), plain[::-1], rtol=1e-12, atol=0)


@pytest.mark.parametrize("draw", ALL.values(), ids=ALL)
def test_a_result_depends_on_the_generator_alone(draw):
    first = table(draw(np.random.default_rng(1), 100))
    assert not np.array_equal(table(draw(np.random.default_rng(2), 100)), first)
    for again in (draw, pickle.loads(pickle.dumps(draw))):
        assert np.array_equal(table(again(np.random.default_rng(1), 100)), first)


@pytest.mark.parametrize("n", [0, 1])
@pytest.mark.parametrize("draw", ALL.values(), ids=ALL)
def test_the_smallest_sizes_keep_their_sample_axis(draw, n):
    assert len(table(draw(np.random.default_rng(1), n))) == n


@pytest.mark.parametrize("draw", STEERABLE.values(), ids=STEERABLE)
def test_each_row_follows_its_own_draws(draw):
    assert follows_its_draws(draw)


def test_rejection_does_not():
    assert not follows_its_draws(REJECTION)


@pytest.mark.parametrize("name", ["run-until", "renewal"])
def test_steerable_loops_always_draw_as_much(name):
    def next_number(**options):
        rng = np.random.default_rng(1)
        STEERABLE[name](rng, 3, **options)
        return rng.random()

    sooner = {"start": 2} if name == "run-until" else {"times": 0}
    assert next_number(**sooner) == next_number()
    assert next_number(steerable=False, **sooner) != next_number()


def test_importing_does_not_load_scipy():
    code = "import sys, mcdist.laws; sys.exit(bool({'scipy.stats', 'scipy.special'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)

"""Scores and events that are awkward: each must end with a true statement."""

import numpy as np
import pytest
from scipy import special, stats
from scipy.special import ndtr

import mcdist as mc
from jobs.rare_events import decoy, margin
from mcdist.methods.rare.design_points import DesignPointSearch
from tests.support import assert_near, codes, run

RARE = ["cross-entropy", "subset"]
ALL = [*RARE, "auto"]
DIRECTIONS = np.linalg.qr(np.random.default_rng(0).standard_normal((40, 3)))[0].T


def normal(rng, n):
    return rng.standard_normal(n)


def uniform(rng, n):
    return rng.random(n)


def count(rng, n):
    return rng.poisson(3.0, n)


def stairs(rng, n):
    return np.floor(rng.standard_normal(n) / 2)


def plateau(rng, n):
    return np.maximum(rng.standard_normal(n) - 4, 0)


def failed(rng, n):
    return rng.standard_normal(n) > 5


def never(rng, n):
    return rng.standard_normal(n) > 50


def slab(rng, n):
    return -np.abs(rng.standard_normal((3, n))[0] - 1)


def hidden_corner(rng, n):
    x, y, z = DIRECTIONS @ rng.standard_normal((40, n))
    return np.maximum(x - 5, 100 * (np.minimum(y, z) - 3))


def fails_far_out(rng, n):
    x, y = rng.standard_normal((2, n))
    return x + 0 * np.sqrt(8 + y)


def inverted(rng, n, dtype="float64"):
    return -np.log(1 - rng.random(n, dtype=np.dtype(dtype)))


def through_scipy(rng, n):
    return stats.lomax.rvs(1.0, size=n, random_state=rng)


def with_a_flat_draw(rng, n):
    return rng.standard_normal(n) + 0.2 * rng.standard_normal(2 * n)[:n]


@mc.experiment(vectorized=False)
def one_at_a_time(rng):
    return rng.normal() + rng.normal()


def message(estimate, code):
    return next(warning.message for warning in estimate.warnings if warning.code == code)


def solved(model, method, threshold, truth, **settings):
    result = run(model, method=method, exceeds=threshold, rtol=0.2, **settings)
    assert result.status == "complete"
    assert_near(result.estimate(), truth)
    return result.estimate()


@pytest.mark.parametrize("method", RARE)
@pytest.mark.parametrize(
    ("model", "threshold", "truth"),
    [
        (count, 15, special.pdtrc(15, 3)),  # strictly above 15
        (stairs, 2, ndtr(-6)),
        (plateau, 1, ndtr(-5)),
        (slab, -1e-7, 2e-7 * stats.norm.pdf(1)),
        (hidden_corner, 0, ndtr(-5) + ndtr(-3) ** 2),
        (fails_far_out, 5, ndtr(-5)),
    ],
)
def test_ties_plateaus_and_odd_regions(method, model, threshold, truth):
    solved(model, method, threshold, truth)


def test_without_the_design_point_search_the_decoy_would_win(monkeypatch):
    """The negative control: following the score alone finds a region that holds 0.3% of the probability."""

    def blind(self, index):
        yield from ()
        return self.centres[:, :0]

    monkeypatch.setattr(DesignPointSearch, "find_new", blind)
    assert run(decoy, method="cross-entropy", exceeds=0, n=4096).estimate().value < 0.01 * ndtr(-5)


@pytest.mark.parametrize("method", ALL)
def test_a_score_of_0_or_1_asks_for_a_graded_one(method):
    assert "graded score is needed" in message(solved(failed, method, 0.5, ndtr(-5)), "flat-score")
    unseen = run(never, method=method, exceeds=0.5, n=10_000).estimate()
    assert "graded score is needed" in message(unseen, "flat-score")
    assert unseen.value == 0 < unseen.ci[1]


@pytest.mark.parametrize("method", ALL)
def test_common_and_certain_events_end_at_once(method):
    common = solved(uniform, method, 0.7, 0.3)
    assert (common.interval, codes(common)) == ("clopper-pearson", [])
    certain = run(uniform, method=method, exceeds=-1, rtol=0.01)
    assert certain.status == "complete"
    assert 0.99 < certain.estimate().ci[0] < certain.estimate().value == 1
    assert max(common.n, certain.n) < 10**5


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize(("model", "threshold"), [(uniform, 1.0), (normal, 1000.0)])
def test_an_impossible_event_gets_an_upper_bound(method, model, threshold):
    result = run(model, method=method, exceeds=threshold, rtol=0.01)
    found = result.estimate()
    assert result.status == "budget-exhausted"
    assert "event-not-reached" in codes(found)
    assert found.value == found.ci[0] == 0
    assert found.ci[1] == pytest.approx(-np.log(0.025) / found.n, rel=1e-3)
    assert found.details["pilot_n"] < 10**6


def test_1e_minus_250_in_two_regions():
    def size(rng, n):
        return np.abs(rng.standard_normal(n))

    truth = 2 * ndtr(-33.85)
    assert truth < 1e-250
    found = solved(size, "auto", 33.85, truth)
    assert found.stderr < 0.02 * truth
    assert found.details["reliability_index"] == pytest.approx(33.83, abs=0.01)


def test_subset_keeps_its_digits_where_variances_underflow():
    found = run(normal, method="subset", exceeds=27.5, n=1.2e7).estimate()
    assert 0 < found.stderr < found.ci[1] < 1e-160
    assert "few-units" in codes(found)
    assert abs(np.log(found.value / ndtr(-27.5))) < 2


@pytest.mark.parametrize("method", RARE)
def test_draws_that_cannot_be_steered(method):
    found = solved(with_a_flat_draw, method, 5, ndtr(-5 / np.sqrt(1.04)))
    assert codes(found) == ["partly-steered"]


def test_auto_notices_a_failure_that_only_plain_sampling_can_see():
    def model(rng, n):
        return rng.standard_normal(n) + 100 * (rng.random(2 * n)[:n] < 2e-4)

    found = run(model, method="auto", exceeds=6, n=300_000).estimate()
    assert found.ci[0] <= 2e-4 <= found.ci[1] or codes(found)
    assert found.value > 1e-5


def test_auto_warns_when_methods_disagree(monkeypatch):
    from mcdist.methods.rare.subset import Subset

    units = Subset.units
    monkeypatch.setattr(Subset, "units", lambda *given: 100 * units(*given))
    result = run(normal, method="auto", exceeds=4.5, rtol=0.05, max_n=10**5)
    assert result.status == "budget-exhausted"
    assert "subset" in message(result.estimate(), "methods-disagree")


def test_subset_warns_if_the_batch_changes_what_is_steered():
    def model(rng, n):
        first = rng.standard_normal(n)
        if 100 < n < 10_000 and first.mean() > 1:
            rng.random()
        total = first + rng.standard_normal(n)
        waiting = np.ones(n, dtype=bool)
        while waiting.any():
            waiting[waiting] = rng.random(waiting.sum()) < 0.5
        return total

    assert "changed-draws" in codes(run(model, method="subset", exceeds=5, n=10**5).estimate())


@pytest.mark.parametrize("method", RARE)
@pytest.mark.parametrize(
    ("model", "threshold", "params"),
    [(inverted, 35, {}), (inverted, 50, {}), (inverted, 16, {"dtype": "float32"}), (through_scipy, 1e15, {})],
)
def test_uniforms_that_round_to_1_are_reported(method, model, threshold, params):
    found = run(model, method=method, exceeds=threshold, params=params, n=10**6).estimate()
    assert "clipped-uniforms" in codes(found)


def test_clipping_that_cannot_matter_is_not():
    assert codes(solved(inverted, "cross-entropy", 22, np.exp(-22))) == []


@pytest.mark.parametrize(("method", "n"), [("cross-entropy", 1000), ("subset", 12_000), ("auto", 1000)])
def test_one_replication_models(method, n):
    found = run(one_at_a_time, method=method, exceeds=4.5, n=n).estimate()
    assert found.method != "plain"
    assert found.stderr < 0.15 * found.value
    assert_near(found, ndtr(-4.5 / np.sqrt(2)))


def test_uneven_weights_are_reported():
    def defaults(rng, n):
        return (rng.random((n, 11)) < 0.1).sum(axis=1)  # too few to be taken for the steps of a path

    found = run(defaults, method="cross-entropy", exceeds=8, n=20_000).estimate()
    assert {"few-hits", "heavy-tail"} & set(codes(found))


def two(rng, n):
    x = rng.standard_normal((n, 2))
    return {"first": x[:, 0], "both": x}


def test_a_named_output_is_the_score():
    found = run(two, method="cross-entropy", exceeds={"first": 5}, n=10_000).estimate()
    assert found.name == "first"
    assert_near(found, ndtr(-5))


def test_auto_says_why_it_fell_back_on_plain_sampling():
    result = run(two, method="auto", exceeds=5, n=10_000)
    assert result.method == "plain"
    assert 'exceeds={"first": 5}' in message(result.estimate("first"), "plain-only")


def test_a_plain_run_with_no_hits_points_here():
    assert 'method="auto"' in message(run(margin, exceeds=0, n=10_000).estimate(), "no-variation")


@mc.experiment(log_weight="lw")
def weighted(rng, n):
    return {"x": rng.standard_normal(n), "lw": np.zeros(n)}


@mc.experiment(ratios={"rate": ("a", "b")})
def with_ratio(rng, n):
    return {"a": rng.random(n), "b": 1 + rng.random(n), "x": rng.standard_normal(n)}


def shifted(rng, n, by=0.0):
    return rng.normal(by, 1, n)


@pytest.mark.parametrize("method", RARE)
@pytest.mark.parametrize(
    ("model", "settings", "words"),
    [
        (weighted, {"exceeds": 5}, "importance weights"),
        (with_ratio, {"exceeds": {"x": 5}}, "ratios"),
        (shifted, {"exceeds": 5, "sweep": {"by": [0.0, 1.0]}, "baseline": {"by": 0.0}}, "baseline"),
        (normal, {"exceeds": 5, "quantiles": [0.5]}, "an event and quantiles"),
        (normal, {"exceeds": 5, "interval": "bernstein"}, "Bernstein"),
        (normal, {"exceeds": 5, "options": {"effort": 0}}, "effort"),
        (normal, {"exceeds": 5, "options": {"defensive": 1}}, "defensive"),
        (two, {"exceeds": 5}, "one score"),
        (two, {"exceeds": {"both": 5}}, "shape"),
    ],
)
def test_refusals(method, model, settings, words):
    with pytest.raises(mc.InputError, match=words):
        run(model, method=method, n=1000, **settings).estimate()


def test_subset_needs_an_event():
    with pytest.raises(mc.InputError, match="exceeds= or below="):
        run(normal, method="subset", n=1000)

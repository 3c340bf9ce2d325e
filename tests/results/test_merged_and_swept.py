"""Views of runs whose parts differ: merged chunk sizes, merged sweeps, and points that name different parameters."""

import html
import json
import re
import shlex
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mcdist as mc
from mcdist.stats.sketches.sketch import Sketch, overlay
from tests.support import HERE, assert_near, bits, cli, run


def normal(rng, n, a=1.0, b=2.0, bins=3, weights=(1, 2)):
    return a * rng.standard_normal(n) + b * weights[0]


def test_runs_of_different_chunk_sizes_merge_their_distributions(tmp_path):
    for seed, size in enumerate((16, 500, None)):
        run(normal, tmp_path / str(seed), n=3e4, seed=seed, chunk_size=size, params={"b": 0}, quantiles=[0.1, 0.9])
    merged = mc.merge([tmp_path / str(seed) for seed in range(3)])
    for p in (0.1, 0.9):
        estimate = merged.estimate(f"value:q{p}")
        assert_near(estimate, stats.norm.ppf(p))
        assert estimate.stderr < 0.007 and estimate.details["resolution"] < 0.002
    assert_near(merged.estimate("value:es0.9"), stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1)
    counts, edges = merged.histogram(bins=np.linspace(-2, 2, 9))
    shares = np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(counts, shares * counts.sum() / shares.sum()).pvalue > 1e-5


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 2**32), st.lists(st.floats(-9, 9), min_size=2, max_size=4), st.booleans())
def test_an_overlay_brackets_every_order_statistic(seed, centres, discrete):
    rng = np.random.default_rng(seed)
    parts = [rng.poisson(5, 20_000) * 1.0 if discrete else rng.standard_t(3, 20_000) for _ in centres]
    sketch = overlay([Sketch.of(part, centre, 1.0) for part, centre in zip(parts, centres, strict=True)])
    ordered = np.sort(np.concatenate(parts))
    assert sketch.count == len(ordered)
    for rank in (1, len(ordered), *rng.integers(1, len(ordered), 20)):
        low, _, high = sketch.order_statistic(rank)
        assert low <= ordered[rank - 1] <= high and (low == high or not discrete)


@pytest.mark.parametrize("order", [[4000, 1], [1, 4000]])
def test_a_point_has_its_own_chunk_size_whatever_its_neighbours_are(order, tmp_path):
    largest = {}

    def model(rng, n, width=1):
        largest[width] = max(n, largest.get(width, 0))
        return np.outer(rng.random(n), np.ones(width)).mean(axis=1)

    own = {width: bits(run(model, n=4e4, params={"width": width}))[0] for width in order}
    assert bits(run(model, n=4e4, sweep={"width": order})) == list(own.values())
    run(model, tmp_path / "s", n=4e4, sweep={"width": order[:1]})
    added = mc.refine(tmp_path / "s", sweep={"width": order[1:]}, model=model, **HERE)
    assert bits(added) == list(own.values()) and largest == {1: 2**15, 4000: 4096}


@pytest.mark.parametrize("disturbed", [4, 8, 16])
def test_one_stray_allocation_does_not_change_the_chunk_size(disturbed):
    sizes, strays = [], [2**20]

    def model(rng, n):
        sizes.append(n)
        if n == disturbed and tracemalloc.is_tracing() and strays:
            bytearray(strays.pop())  # as another thread might allocate
        return np.outer(rng.random(n), np.ones(4000)).mean(axis=1)

    run(model, n=4e4)
    assert not strays and max(sizes) == 4096


def test_the_commands_of_a_merged_sweep_reproduce_it(tmp_path):
    (tmp_path / "job.py").write_text("def model(rng, n, a=1.0):\n    return a * rng.random(n)\n")
    job = f"{tmp_path}/job.py:model"
    run(job, tmp_path / "x", n=700, sweep={"a": [1, 2]})
    run(job, tmp_path / "y", n=900, sweep={"a": [2, 3]}, seed=2, chunk_size=64)
    run(job, tmp_path / "z", n=300, sweep={"a": [4]})
    merged = mc.merge([tmp_path / name for name in "xyz"], tmp_path / "all")
    merged.report(tmp_path / "r.html")
    lines = html.unescape(re.search(r'class="command">(.*?)</pre>', (tmp_path / "r.html").read_text(), re.S)[1])
    for words in map(shlex.split, lines.splitlines()):
        cli(*words[1:], *(["--workers", 0] if words[1] == "run" else []), cwd=tmp_path)
    assert sorted(bits(mc.load(tmp_path / "again.zarr"))) == sorted(bits(merged))


def test_points_that_name_different_parameters(tmp_path):
    result = run(normal, tmp_path / "s", n=1000, sweep=[{"a": 5.0}, {"b": 7.0}, {"weights": [3, 4]}])
    rows = [line.split()[:3] for line in str(result).splitlines()[2:4]]
    assert rows == [["5", "2", "default"], ["1", "7", "default"]] and "None" not in str(result)
    assert result.plot().axes and list(result.to_xarray()["a"].values) == [5, 1, 1]
    result.report(tmp_path / "r.html")
    grown = mc.refine(tmp_path / "s", sweep=[{"a": 9.0}], model=normal, **HERE)
    assert_near(grown.estimate(a=9, b=7), 7)


@pytest.mark.parametrize("settings", [{"sweep": {"bins": [3, 4]}}, {"sweep": {"bins": ["x", "y"]}}, {}])
def test_a_parameter_called_bins(settings):
    result = run(lambda rng, n, bins=None: rng.random(n), n=1000, histogram=True, **settings)
    histograms = json.loads(json.dumps(result.to_dict()))["histograms"]
    assert [len(each["counts"]) for each in histograms] == [50] * len(result.estimates)
    if settings:
        assert result.histogram(bins=settings["sweep"]["bins"][1])[0].sum() == 1000


@pytest.mark.parametrize("given", [{"method": "sobol"}, {"store": "unused.zarr"}, {"options": {"nets": 8}}])
def test_compare_says_what_it_ignores(given):
    with pytest.warns(UserWarning, match=f"ignores {next(iter(given))}"):
        comparison = mc.compare(normal, seed=1, workers=0, **given)
    assert f"compare ignores {next(iter(given))}" in str(comparison) and len(comparison.rows) > 1

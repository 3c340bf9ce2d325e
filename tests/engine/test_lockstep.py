"""Sweeps that draw once: the same bits as runs of their own, and tasks that do share."""

from unittest import mock

import numpy as np
import pytest

import mcdist as mc
from mcdist.engine.draws import lockstep
from mcdist.engine.driver import Driver
from mcdist.engine.track_runner import TrackRunner
from mcdist.executors.subtasks import Outcome
from mcdist.streams.sharing import DrawTimes
from tests.support import HERE, bits, run


def option(rng, n, strike=1.0, vol=0.2, steps=8):
    moves = rng.standard_normal((n, steps))
    moves *= vol / steps**0.5
    return np.maximum(np.exp(moves.sum(axis=1)) - strike, 0) + rng.exponential(vol, n)


def own_scale(rng, n, scale):
    return rng.gamma(2, scale, n)


def replication(rng, share):
    return np.quantile(rng.normal(size=2000), share) + rng.random()


@pytest.fixture
def blocks(monkeypatch):
    """The chunks of every block that is computed, whether it was to share its draws, and whether it did."""
    seen, handle = [], Driver._handle_result

    def noting(self, works, outcomes):
        for work, outcome in zip(works, outcomes, strict=False):
            if hasattr(work.place, "chunks"):
                did = bool(outcome.draws and outcome.draws.has_shared)
                seen.append((work.place.chunks, work.subtask.draws == "shared", did))
        handle(self, works, outcomes)

    monkeypatch.setattr(Driver, "_handle_result", noting)
    monkeypatch.setattr(lockstep, "_MIN_SAVING", 0.0)  # or the machine's load would decide who shares
    return seen


def share(blocks, column):
    return sum(block[0] for block in blocks if block[column]) / sum(block[0] for block in blocks)


def one_by_one(model, points, **settings):
    return [found for point in points for found in bits(run(model, params=point, **settings))]


@pytest.mark.parametrize(
    "settings",
    [
        {"n": 200_001},
        {"n": 200_001, "generator": "numpy"},
        {"n": 200_001, "generator": "fast"},
        {"n": 100_000, "method": "sobol"},
        {"n": 100_000, "method": "lhs", "generator": "fast"},
        {"n": 100_000, "method": "antithetic", "keep": True},
        {"rtol": 0.003},
    ],
    ids=str,
)
def test_points_have_the_bits_of_their_own_runs(settings, blocks, client):
    points = [{"strike": strike, "vol": vol} for strike in (0.5, 1.0, 1.5) for vol in (0.2, 0.4)]
    swept = run(option, sweep=points, **settings)
    assert share(blocks, 2) > 0.5
    assert bits(swept) == one_by_one(option, points, **settings)
    assert bits(swept) == bits(run(option, sweep=points, workers=None, client=client, **settings))


def test_replications_share_large_draws(blocks):
    points = [{"share": each} for each in (0.1, 0.5, 0.9)]
    swept = run(replication, sweep=points, n=100)
    assert share(blocks, 2) > 0
    assert bits(swept) == one_by_one(replication, points, n=100)


def test_points_that_share_nothing_stop_trying(blocks):
    run(own_scale, sweep={"scale": [1.0, 2.0, 3.0, 4.0]}, n=2**22)
    assert 0 < share(blocks, 1) < 0.2


@pytest.mark.parametrize(
    ("seconds", "saved", "stops"),
    [
        ([0.04] * 3, 0.0005, True),
        ([0.04] * 3, 0.01, False),
        ([0.012] * 3, 0.0002, False),
        ([5, 0.04, 0.04], 0.01, False),
    ],
)
def test_sharing_stops_only_where_full_blocks_save_little(seconds, saved, stops):
    runners = [mock.Mock(TrackRunner) for _ in seconds]
    lockstep.regroup(runners, [Outcome(None, each, 0, DrawTimes(saved=saved, has_shared=True)) for each in seconds])
    assert [runner.set_apart.call_args_list for runner in runners] == [[mock.call(for_good=True)] * stops] * 3


def test_independent_points_never_try(blocks):
    run(option, sweep={"strike": [1.0, 2.0]}, n=10**5, independent=True)
    assert share(blocks, 1) == 0


def test_added_points_catch_up_and_then_go_on_together(blocks, tmp_path):
    run(option, store := tmp_path / "run.zarr", sweep={"strike": [0.5, 1.0]}, n=70_000)
    blocks.clear()
    refined = mc.refine(store, sweep={"strike": [1.5]}, n=10**6, model=option, **HERE)
    assert share(blocks, 2) > 0.8
    assert bits(refined) == one_by_one(option, [{"strike": strike} for strike in (0.5, 1.0, 1.5)], n=10**6)


def test_a_point_that_fails_leaves_the_others_whole(tmp_path):
    def fragile(rng, n, limit):
        z = rng.standard_normal(n)
        return np.where(z > limit, np.nan, z)

    with pytest.raises(mc.ModelError, match="1 of 3 points failed"):
        run(fragile, tmp_path / "run.zarr", sweep={"limit": [8.0, 4.3, 9.0]}, n=10**6)
    kept = [found for found in bits(mc.load(tmp_path / "run.zarr")) if "4.3" not in found[1]]
    assert kept == one_by_one(fragile, [{"limit": 8.0}, {"limit": 9.0}], n=10**6)

"""The store on a real disk: what it refuses, what damage costs, and who may write."""

import json
import shutil
import subprocess
import warnings

import numpy as np
import pytest
import xarray
import zarr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mcdist as mc
from jobs.expectations import bridge, buffon
from mcdist.store.root_document import FORMAT
from tests.support import HERE, JOBS, bits, cli, codes, command, contents, run, saved_n, wait_until

BRIDGE = f"{JOBS}/expectations.py:bridge"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    store = tmp_path_factory.mktemp("finished") / "s.zarr"
    run(bridge, store, n=200_000)
    return store, mc.refine(store, n=400_001, **HERE)


@settings(max_examples=12, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.integers(1, 3000), min_size=1, max_size=4), st.sampled_from([1, 7, 64]))
def test_any_sequence_of_refinements_gives_the_direct_run(tmp_path_factory, sizes, chunk_size):
    store = tmp_path_factory.mktemp("steps") / "s"
    for n in sizes:
        run(buffon, store, n=n, chunk_size=chunk_size)
    assert bits(mc.load(store)) == bits(run(buffon, n=max(sizes), chunk_size=chunk_size))


def test_plain_zarr_and_xarray_open_it(finished):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        group = zarr.open_group(finished[0], mode="r")
        members = {path: member for path, member in group.members(max_depth=None) if isinstance(member, zarr.Array)}
    arrays = [member for path, member in members.items() if path.startswith("blocks/")]
    assert members["estimates/value"][...] == finished[1].estimate().value
    assert arrays and all(array.dtype == np.float64 and not np.isnan(array[:]).any() for array in arrays)
    assert "def bridge" in group.attrs["run"]["fingerprint"]["source"]
    assert len(xarray.open_datatree(finished[0], engine="zarr", consolidated=False)["blocks"].data_vars) == len(arrays)
    for path in finished[0].rglob("zarr.json"):
        json.loads(path.read_text(), parse_constant=pytest.fail)


def _flip(path):
    data = bytearray(path.read_bytes())
    middle = len(data.partition(b'"consolidated_metadata"')[0]) // 2  # the rest is a cache, which any tool may rewrite
    at = data.index(b'"entries"') + 60 if b'"entries"' in data and b'"run"' not in data else middle
    while path.suffix == ".json" and not chr(data[at]).isdigit():  # a change that leaves the JSON valid
        at = (at + 1) % len(data)
    data[at] ^= 1
    path.write_bytes(data)


DAMAGE = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "emptied": lambda path: path.write_bytes(b""),
    "corrupted": _flip,
    "missing": lambda path: path.unlink(),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_to_any_object_is_noticed_never_pooled_and_mended(finished, kind, tmp_path):
    source, whole = finished
    for number, path in enumerate(sorted(contents(source))):
        store = shutil.copytree(source, tmp_path / str(number))
        DAMAGE[kind](store / path.relative_to(source))
        with pytest.raises(mc.StoreError, match=r"mc\.resume\("):
            mc.verify(store)
        damaged = mc.load(store)
        if "estimates" in path.parts:  # a copy for other programs, which loading does not read
            assert bits(damaged) == bits(whole)
        else:
            assert any("damaged" in note for note in damaged.notes)
        if 0 < damaged.n < whole.n:
            assert damaged.status == "interrupted" and codes(damaged.estimate()) == ["damaged-store"]
            assert damaged.estimate().value == run(bridge, n=damaged.n).estimate().value
        assert bits(mc.resume(store, **HERE)) == bits(whole) == bits(mc.load(store))
        assert not mc.load(store).notes
        assert contents(store / "estimates") == {
            store / each.relative_to(source): data for each, data in contents(source / "estimates").items()
        }


def test_repeating_a_run_continues_it_with_its_drawn_seed(tmp_path):
    first = run(bridge, tmp_path / "s", n=1000, seed=None)
    again = run(bridge, tmp_path / "s", n=50_000, seed=None)
    assert again.seed == first.seed != run(bridge, n=1, seed=None).seed
    assert bits(again) == bits(run(bridge, n=50_000, seed=first.seed))
    assert run(bridge, tmp_path / "s", n=10, seed=None).n == 50_000


def test_the_largest_seed_survives(tmp_path):
    run(bridge, tmp_path / "s", n=10, seed=2**128 - 1)
    assert mc.load(tmp_path / "s").to_dict()["seed"] == str(2**128 - 1)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 2}, "seed is 2"),
        ({"params": {"length": 0.5}}, "length is 0.5"),
        ({"method": "lhs"}, "method is lhs"),
        ({"exceeds": 0.5}, "event is exceeds 0.5"),
        ({"chunk_size": 10}, "chunk_size"),
        ({"model": bridge}, "name is bridge"),
    ],
)
def test_a_different_experiment_is_refused_untouched(tmp_path, change, named):
    run(buffon, tmp_path / "s", n=100)
    before = contents(tmp_path)
    with pytest.raises(mc.InputError, match=named):
        run(**{"model": buffon, "store": tmp_path / "s", "n": 200} | change)
    assert contents(tmp_path) == before


def test_what_is_not_a_store_is_refused_untouched(tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "thesis.tex").write_text("years of work")
    (tmp_path / "file").write_text("text")
    zarr.open_group(tmp_path / "other.zarr", mode="w-").attrs["owner"] = "someone"
    before = contents(tmp_path)
    for name in ("folder", "file", "other.zarr"):
        for verb in (lambda store: run(bridge, store, n=10), mc.load, mc.resume):
            with pytest.raises(mc.InputError, match=r"not a.* store"):
                verb(tmp_path / name)
    with pytest.raises(mc.InputError, match="no run at"):
        mc.load(tmp_path / "absent")
    assert contents(tmp_path) == before and not (tmp_path / "absent").exists()


def test_a_run_that_is_refused_late_leaves_no_store(tmp_path):
    with pytest.raises(mc.InputError):
        run(lambda rng, n: rng.zipf(3, n), tmp_path / "s", n=1000, method="sobol")
    with pytest.raises(mc.InputError, match="Did you mean"):
        run(bridge, tmp_path / "s", rtol=0.1, outputs=["valeu"])
    assert not (tmp_path / "s").exists()


def test_a_later_format_is_refused(finished, tmp_path):
    store = shutil.copytree(finished[0], tmp_path / "s")
    zarr.open_group(store).attrs["mcdist_format"] = FORMAT + 1
    assert "Upgrade mcdist" in cli("show", store, expect=2).stderr


def test_a_live_driver_keeps_others_out_and_a_dead_one_does_not(tmp_path):
    store = tmp_path / "s"
    with subprocess.Popen(command("run", BRIDGE, "--store", store, "-n", "1e12", "--workers", 0, "-q")) as driver:
        try:
            wait_until(lambda: saved_n(store))
            assert mc.load(store).status == "running"
            with pytest.raises(mc.InputError, match=f"live driver .process {driver.pid}"):
                mc.resume(store, **HERE)
        finally:
            driver.kill()
    assert mc.load(store).status == "interrupted"
    assert mc.refine(store, n=saved_n(store) + 1, **HERE).status == "complete"


def test_a_full_disk_stops_the_run_and_leaves_it_resumable(tmp_path):
    """A limit on file size makes real writes fail part-way, as a full disk does."""
    import resource

    store = tmp_path / "s"
    run(BRIDGE, store, n=20_000)
    limit = (store / "zarr.json").stat().st_size + 2000
    failed = cli(
        *("refine", store, "-n", "5e6", "--workers", 0),
        expect=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert "cannot be written" in failed.stderr and "mcdist resume" in failed.stderr
    assert mc.load(store).status == "interrupted" and mc.verify(store).bit_identical
    assert bits(mc.resume(store, **HERE)) == bits(run(bridge, n=5e6))


def test_the_store_grows_with_the_logarithm_of_n(tmp_path):
    def size(n):
        run(buffon, tmp_path / "s", n=n, chunk_size=1)
        return sum(map(len, contents(tmp_path / "s").values()))

    assert size(512) > size(32_768) / 3


def test_the_advice_for_a_damaged_store_quotes_its_path(finished, tmp_path):
    store = shutil.copytree(finished[0], tmp_path / "my runs" / "s.zarr")
    (store / "blocks" / "zarr.json").unlink()
    for refused in (lambda: mc.verify(store), lambda: mc.merge([store, finished[0]])):
        with pytest.raises(mc.Error) as caught:
            refused()
        assert str(caught.value).endswith(f"mc.resume({str(store)!r})")

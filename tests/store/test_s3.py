"""Stores on moto's S3 server, reached through a proxy that fails on demand."""

import itertools
import os
import signal
import sys
import time
import traceback

import pytest
import zarr

import mcdist as mc
from mcdist.executors.slurm import is_queued
from mcdist.store import lease
from mcdist.store.backends import s3
from mcdist.store.backends.locations import open_backend
from mcdist.store.lease import Lease
from mcdist.store.reader import read_store
from mcdist.store.writer import LeaseLost, Writer
from tests.s3 import KEY, SECRET, moto, proxy, store  # noqa: F401
from tests.support import HERE, bits, cli, run, saved_n, wait_until
from tests.unattended import SIZE, advanced, ended, job, started_cli  # noqa: F401


def normal(rng, n):
    return rng.standard_normal(n)


def objects(store):
    bucket = open_backend(store)
    return {key: bucket.get(key)[0] for key in bucket.keys("")}


def segments(store):
    return {key.split("/")[1] for key in objects(store) if key.startswith("blocks/") and key.count("/") > 1}


def test_kept_samples_and_estimates_survive_refinement_in_a_bucket(store):
    run(normal, store, n=1000, keep=True)
    mc.refine(store, n=300_001, **HERE)
    stored, direct = mc.load(store), run(normal, n=300_001, keep=True)
    assert stored.samples().equals(direct.samples()) and mc.verify(store, model=normal).bit_identical
    group = zarr.open_group(open_backend(store).zarr_store(), mode="r")
    assert group["samples/value"][-1] == direct.samples()["value"].iloc[-1]
    assert group["estimates/value"][...] == direct.estimate().value


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_bits_and_keeps_a_second_driver_out(job, store):
    with started_cli("run", *job.words, "--store", store, "--workers", 0) as process:
        wait_until(lambda: saved_n(store))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(lease, "_machine", lambda: "elsewhere")
            with pytest.raises(mc.InputError, match="held by a live driver"):
                mc.resume(store, **HERE)
        process.kill()
    assert mc.load(store).status == "interrupted" and 0 < mc.load(store).n < SIZE["n"]
    job.hurry()
    assert bits(mc.resume(store, **HERE)) == bits(mc.load(store)) == job.expected()


@pytest.mark.slow
def test_submit_and_cancel_from_another_host_leave_no_credential(job, store, monkeypatch):
    submission = mc.submit(job.model, store, **SIZE, seed=1, workers=0)
    advanced(store)
    with monkeypatch.context() as patch:
        patch.setattr(lease, "_machine", lambda: "elsewhere")
        assert mc.cancel(store).status == "interrupted"
    job.hurry()
    mc.submit(store, workers=0)
    assert bits(ended(store)) == job.expected()
    written = b"".join(objects(store).values()) + (job.folder / submission.log).read_bytes()
    assert b"Cancelled" in written and KEY.encode() not in written and SECRET.encode() not in written


@pytest.mark.slow
def test_a_frozen_driver_that_wakes_cannot_touch_its_successors_store(job, store, monkeypatch):
    with started_cli("run", *job.words, "--store", store, "--workers", 0) as stale:
        wait_until(lambda: saved_n(store))
        stale.send_signal(signal.SIGSTOP)
        monkeypatch.setattr(lease, "LEASE_SECONDS", 1.0)
        time.sleep(1.5)
        job.hurry()
        mc.resume(store, **HERE)
        before = objects(store)
        stale.send_signal(signal.SIGCONT)
        errors = stale.communicate(timeout=120)[1]
    assert stale.returncode == 1 and "Another driver has taken over" in errors
    assert objects(store) == before and bits(mc.load(store)) == job.expected()


def test_of_two_drivers_that_read_the_same_root_one_wins(store):
    run(normal, store, n=1000)
    first, second = (read_store(open_backend(store), is_queued) for _ in range(2))
    writer = Writer(open_backend(store), first.ledger, first, Lease.new())
    with pytest.raises(mc.InputError, match="Another driver took"):
        Writer(open_backend(store), second.ledger, second, Lease.new())
    third = read_store(open_backend(store), is_queued)
    Writer(open_backend(store), third.ledger, third, Lease.new()).close()
    before = objects(store)
    with pytest.raises(LeaseLost):
        writer.close()
    writer.discard()
    assert objects(store) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault", [(503, "<Code>SlowDown</Code>"), (404, "no upstream"), "answer lost", "torn"], ids=str
)
def test_passing_errors_only_cost_time(proxy, store, fault):
    seen = {}
    proxy.fault = lambda *request: None if next(seen.setdefault(request, itertools.count())) % 2 else fault
    run(normal, store, n=100_000, chunk_size=100)
    mc.refine(store, n=300_000, model=normal, **HERE)
    loaded = mc.load(store)
    assert not loaded.notes and bits(loaded) == bits(run(normal, n=300_000, chunk_size=100))
    proxy.fault = lambda *_: None
    assert segments(store) == read_store(open_backend(store), is_queued).segments.keys()


def test_an_outage_longer_than_the_retries_is_sat_out(job, proxy, store):
    refused = []

    def outage(method, path):
        if method == "PUT" and "/c/" in path and len(refused) < 2 * (len(s3.PAUSES) + 1):
            refused.append(path)
            return 500, ""
        if refused:
            job.hurry()
        return None

    proxy.fault = outage
    assert bits(run(job.model, store, **SIZE)) == bits(mc.load(store)) == job.expected()
    assert len(refused) > len(s3.PAUSES)


@pytest.mark.parametrize("fault", [(500, ""), (404, "no upstream"), (403, ""), "torn"], ids=str)
@pytest.mark.parametrize("part", ["/c/", "-1/zarr.json"])
def test_a_block_that_cannot_be_fetched_is_not_taken_for_damage(proxy, store, fault, part):
    run(normal, store, n=1000)
    before = objects(store)
    proxy.fault = lambda method, path: fault if part in path else None
    with pytest.raises(mc.Error, match="cannot be read"):
        mc.resume(store, model=normal, **HERE)
    proxy.fault = lambda *_: None
    assert objects(store) == before


def test_a_block_that_is_really_gone_is_recomputed(store):
    expected = bits(run(normal, store, n=1000))
    open_backend(store).delete(next(key for key in objects(store) if "/c/" in key))
    assert "damaged" in mc.load(store).notes[0]
    assert bits(mc.resume(store, model=normal, **HERE)) == expected


def test_plain_zarr_opens_the_store_and_merge_crosses_backends(store, tmp_path):
    run(normal, tmp_path / "a.zarr", n=1000)
    mc.merge([tmp_path / "a.zarr"], store + "/")
    plain = zarr.open_group(zarr.storage.ObjectStore(open_backend(store)._store, read_only=True), mode="r")
    assert plain.attrs["mcdist_format"] and all(array[:].size for _, array in plain["blocks"].arrays())
    assert bits(mc.load(store)) == bits(mc.load(tmp_path / "a.zarr"))
    with pytest.raises(mc.InputError, match="not empty"):
        run(normal, store.rpartition("/")[0], n=1000)


def test_a_missing_bucket_is_one_line():
    errors = cli("show", "s3://nowhere/run.zarr", expect=2).stderr
    assert 'has no bucket "nowhere"' in errors and errors.count("\n") == 1


@pytest.mark.parametrize(
    ("fault", "method", "message"),
    [
        ((403, f"<Code>InvalidAccessKeyId</Code><AWSAccessKeyId>{KEY}</AWSAccessKeyId>"), "GET", "denies access"),
        ((403, "<Code>AccessDenied</Code>"), "PUT", "cannot be written: .* denies access"),
        ((400, "<Code>AuthorizationHeaderMalformed</Code>"), "GET", "AWS_REGION"),
        ((403, "<Code>RequestTimeTooSkewed</Code>"), "GET", "Set the clock"),
        ((400, "<Code>ExpiredToken</Code>"), "GET", "credentials have expired"),
        ("unconditional", "PUT", "does not honour conditional writes"),
        ("no ETag fits", "PUT", "does not honour conditional writes"),
    ],
)
def test_a_refusal_names_its_cause_and_no_credential(proxy, store, fault, method, message):
    proxy.fault = lambda given, _: fault if given == method else None
    with pytest.raises(mc.InputError, match=message) as caught:
        run(normal, store, n=1000)
    assert KEY not in "".join(traceback.format_exception(caught.value))
    proxy.fault = lambda *_: None
    assert not objects(store)


@pytest.mark.parametrize("address", [f"s3://{KEY}:{SECRET}@runs/a", f"s3://{KEY}@runs", f"s3://runs/a?key={KEY}"])
def test_credentials_in_an_address_are_refused_without_being_repeated(address, monkeypatch):
    with pytest.raises(mc.InputError, match="no credentials") as caught:
        mc.load(address)
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{KEY}:x@127.0.0.1:1")
    with pytest.raises(mc.InputError, match="AWS_ENDPOINT_URL must") as second:
        mc.load("s3://runs/a")
    assert KEY not in f"{caught.value}{second.value}"


def test_a_models_error_is_stored_without_the_secrets_in_it(store):
    calls = itertools.count()

    def leaky(rng, n):
        if next(calls) > 50:
            raise RuntimeError(
                f"no luck at https://me:{'hunter'[::-1]}@127.0.0.1 with {os.environ['AWS_SECRET_ACCESS_KEY']}"
            )
        return rng.random(n)

    with pytest.raises(mc.ModelError):
        run(leaky, store, n=100_000, chunk_size=10)
    assert "no luck at https://***@127.0.0.1 with ***" in mc.load(store).notes[0]


@pytest.mark.parametrize("server", ["Ceph", "older MinIO"])
def test_other_servers_conditional_writes_work_and_still_keep_a_second_driver_out(proxy, store, server):
    proxy.fault = lambda *_: server
    test_of_two_drivers_that_read_the_same_root_one_wins(store)
    assert bits(mc.refine(store, n=5000, model=normal, **HERE)) == bits(run(normal, n=5000))
    assert not [key for key in objects(store) if "partial" in key]


def test_a_server_that_is_down_and_a_missing_extra_are_named(proxy, store, monkeypatch):
    proxy.fault = lambda *_: "answer lost"
    with pytest.raises(mc.StoreError, match=r"127\.0\.0\.1:\d+ does not answer"):
        mc.load(store)
    monkeypatch.setitem(sys.modules, "obstore.store", None)
    with pytest.raises(mc.InputError, match=r'pip install "mcdist\[s3\]"'):
        mc.load(store)

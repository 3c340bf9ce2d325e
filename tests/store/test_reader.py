import mcdist as mc
from mcdist.executors.slurm import is_queued
from mcdist.store import reader
from mcdist.store.backends.locations import open_backend
from mcdist.store.lease import Lease
from mcdist.store.writer import Writer
from tests.support import run


def uniform(rng, n):
    return rng.random(n)


def test_a_driver_that_finishes_during_a_read_is_not_taken_for_dead(tmp_path, monkeypatch):
    store = tmp_path / "run.zarr"
    run(uniform, store, n=100)
    backend, read_segment = open_backend(store), reader.read_segment
    snapshot = reader.read_store(backend, is_queued)
    snapshot.ledger.status = "running"
    writers = [Writer(backend, snapshot.ledger, snapshot, Lease.new())]

    def read_then_finish(*arguments):
        found = read_segment(*arguments)
        while writers:
            snapshot.ledger.status = "complete"
            writers.pop().close()
        return found

    monkeypatch.setattr(reader, "read_segment", read_then_finish)
    assert mc.load(store).status == "complete"

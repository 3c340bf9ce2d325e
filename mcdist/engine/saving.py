"""Saving a session: when its store is taken, what is committed as it goes, and what is left however it ends."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable

from mcdist.engine.driver import Driver
from mcdist.engine.progress import Listener
from mcdist.engine.session import Session
from mcdist.errors import Error, InputError, StoreError
from mcdist.executors.signals import Interrupted, Signals, terminate_main_thread
from mcdist.portability import shell_word
from mcdist.store.backends.base import Backend, name_of
from mcdist.store.credentials import scrubbed
from mcdist.store.datasets import Dataset
from mcdist.store.lease import Lease, SubmittedDriver
from mcdist.store.ledger import Ledger
from mcdist.store.reader import Snapshot
from mcdist.store.writer import OUTAGE_SECONDS, Writer

_ESTIMATES_SECONDS = 10.0
_FEW_POINTS = 64  # with more, making the estimates is slow, so it is left to the end


class Saver:
    """Runs a `Session` under the store's lease, and saves what it finishes. With no `backend`, nothing is written.

    `snapshot` is the store as it was read, if it held a run; with `overwrites`, that is another run, which this one
    replaces. `estimates` makes the store's group of that name.
    """

    def __init__(
        self,
        ledger: Ledger,
        driver: Driver,
        listener: Listener,
        signals: Signals,
        estimates: Callable[[], Dataset | None],
        *,
        backend: Backend | None,
        snapshot: Snapshot | None,
        overwrites: bool,
        submission: SubmittedDriver | None,
    ) -> None:
        self._ledger, self._listener, self._signals, self._estimates = ledger, listener, signals, estimates
        self._backend, self._snapshot, self._overwrites, self._submission = backend, snapshot, overwrites, submission
        self._was_complete, self._earlier_lease = ledger.status == "complete", ledger.lease
        ledger.status, ledger.damage = "running", []
        self._writer: Writer | None = None
        self._only_reads = False
        self._is_small = len(ledger.points) <= _FEW_POINTS
        self._estimates_due = time.monotonic() + _ESTIMATES_SECONDS
        self.session = Session(ledger, driver, self._commit, self._begin_samples, listener, backend)

    def run(self) -> None:
        """Run the session, and save and release the store after success, a signal or an error."""
        self._take_store()
        try:
            try:
                self.session.run()
            finally:
                self._take_store()
        except Interrupted:
            self._ledger.status = "interrupted"
        except BaseException as error:
            self._close_after(error)
            raise
        if self._writer:
            timeout = 0 if self._signals.received else OUTAGE_SECONDS
            is_quick = self._is_small or not self._signals.received
            self._writer.close(timeout, self._estimates if is_quick else lambda: None)
        self._report_ending()

    def _take_store(self) -> None:
        """Take the lease, unless that is done, or must wait."""
        if not self._backend or self._writer or self._only_reads:
            return
        # A run that is overwritten stays until the new one has a result, so that a refusal loses nothing.
        if self._overwrites and not self.session.target_checked:
            return
        try:
            lease = Lease.new(self._submission)
            self._writer = Writer(self._backend, self._ledger, self._snapshot, lease, _stopper(self._signals))
        except Error:
            # A run that is complete already needs no write, so a read-only store will do.
            self._only_reads = self._was_complete and self.session.has_no_work()
            if not self._only_reads:
                raise
            self._ledger.lease = self._earlier_lease

    def _commit(self) -> None:
        self._take_store()
        if not self._writer:
            return
        self._writer.commit()
        if self._is_small and (began := time.monotonic()) > self._estimates_due and (dataset := self._estimates()):
            self._writer.write_estimates(dataset)
            self._estimates_due = time.monotonic() + max(_ESTIMATES_SECONDS, 50 * (time.monotonic() - began))

    def _begin_samples(self) -> None:
        self._take_store()
        if self._writer:
            self._writer.begin_samples()

    def _close_after(self, error: BaseException) -> None:
        """Record the error and save; but remove a new store whose run is refused before its first result."""
        ledger = self._ledger
        ledger.status = "failed" if isinstance(error, Exception) else "interrupted"
        ledger.failure = None if any(point.failure for point in ledger.points) else scrubbed(str(error))
        if not self._writer:
            return
        if isinstance(error, InputError) and self._snapshot is None and not self.session.target_checked:
            self._writer.discard()
        else:
            with contextlib.suppress(StoreError):  # report the original error instead
                self._writer.close(0, self._estimates)

    def _report_ending(self) -> None:
        """Say what the store holds, after a signal or if it was never written."""
        ledger, store = self._ledger, name_of(self._backend)
        if self._signals.received:
            how = "Cancelled" if ledger.lease and ledger.lease.cancelled else "Interrupted"
            if store and self._writer:
                n = sum(point.n for point in ledger.points)
                held = f"Saved {n:,} samples. To continue: mcdist resume {shell_word(store)}"
            else:
                held = f"{store} still holds its earlier run." if store else "The run had no store."
            self._listener.final_message(f"{how}. {held}")
        elif store and not (self._writer or self._only_reads):
            self._listener.alert(f"No sample was finished, so {store} still holds its earlier run.")


def _stopper(signals: Signals) -> Callable[[], None]:
    """A function with which any thread stops the calling thread's run, as SIGTERM does."""
    thread = threading.current_thread()

    def stop() -> None:
        signals.received = signals.received or signal.SIGTERM
        if thread is threading.main_thread():  # there, a real signal also cuts a wait or a call of the model short
            terminate_main_thread()

    return stop

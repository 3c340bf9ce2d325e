"""Storing runs in Zarr. This is the only importer of Zarr. It makes no estimate, and runs no command.

ledger.py         a whole run in memory
record.py         its definition, target and history, and the migration from earlier formats
track.py          the plan and the blocks of one seed at one point
lease.py          who drives the run, as a value with named transitions
liveness.py       whether that driver is alive, whatever the hosts' clocks say
reader.py         from a store to a ledger, even while a driver writes
writer.py         the one writer: commits, the heartbeat, and fencing out a stale driver
run_state.py      from outside the driver: checking that a store is free, and changing its lease or status
root_document.py  the root document, and the number of the format
segments.py       the arrays that hold plans and summaries, and which of them a commit joins
samples.py        the kept samples, from the tracks to their arrays and back
sample_arrays.py  those arrays, tile by tile
datasets.py       groups of labelled arrays, as xarray reads them
credentials.py    keeping secrets out of stores and logs
backends/         a folder or an S3 bucket
"""

"""The driver's side of running tasks on Dask.

executor.py         `DaskExecutor`: the event loop's thread, and watching the cluster
dispatcher.py       checking each new worker, submitting attempts and fetching their results
worker_registry.py  which worker runs which task, and when an overdue one is repeated elsewhere
delayed.py          a run of fixed size as a `dask.delayed`
"""

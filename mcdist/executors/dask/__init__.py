"""The driver's side of running tasks on Dask.

executor.py         `DaskExecutor`: the event loop's thread, and watching the cluster
dispatcher.py       following the workers, sending attempts and fetching results
admission.py        checking each new worker
calls.py            calling a function on one worker
worker_registry.py  which worker runs which task, and when an overdue one is repeated elsewhere
delayed.py          a run of fixed size as a `dask.delayed`
"""

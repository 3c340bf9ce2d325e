"""What runs on a Dask worker.

tasks.py          the two functions that the driver submits: `admit` and `run_task`
model_cache.py    the models that the process has loaded and checked
child_process.py  running a task in a child, so that the worker survives a crash and reports it
"""

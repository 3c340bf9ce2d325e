"""What runs on a Dask worker.

tasks.py          the functions that the driver submits, chiefly `admit` and `run_task`
model_cache.py    the models that the process has loaded and checked
child_process.py  running a task in a child, which may crash, and has a main thread of its own
"""

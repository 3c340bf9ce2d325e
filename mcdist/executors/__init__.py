"""Where tasks run: in this process, or on Dask workers. This is the only importer of Dask.

An executor reports a task that was lost. What happens to it next is decided in `engine/retry_policy.py`.

base.py                     the `Executor` interface, `Task` and `LostTask`
subtasks.py                 what a task holds, and running that on the model
placement.py                from the settings `workers`, `client` and `cluster` to an executor
inline.py                   the executor for this process
isolation/                  calling the model, and surviving a call that hangs or crashes
call_count.py               the count of a command's evaluations, within `max_calls`
overdue.py                  naming a chunk that takes far too long
dask/                       the executor for a Dask cluster: the driver's side
worker/                     the workers' side
clusters/                   starting or reaching a cluster: local, already running, or through a batch system
slurm.py                    running SLURM's commands
signals.py                  stopping cleanly on Ctrl-C and SIGTERM
spawning.py                 starting and killing helper interpreters
windows.py                  what starting one takes on Windows
tuning.py                   the allocator, and single-threaded BLAS
dask_internals.py           every use of Dask's undocumented parts
jobqueue_internals.py       every use of dask-jobqueue's
threadpoolctl_internals.py  the one use of threadpoolctl's
pool_internals.py           those of Python's and joblib's pools, which a fork must renew
"""

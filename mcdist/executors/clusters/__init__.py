"""Cluster managers: each gives the address of a Dask scheduler, and may keep workers coming to it.

base.py          the interface, which by itself stands for somebody else's scheduler
local.py         one worker for each core of this machine
fork_server.py   the process that starts and replaces those workers
local_worker.py  one of those workers
remote.py        finding and connecting to a scheduler that is already running
versions.py      whether its version of Dask works with this process's
batch.py         worker jobs under SLURM, PBS, SGE, LSF or HTCondor
network.py       the address at which those jobs can reach this host
cluster_file.py  the TOML file that describes those jobs
"""

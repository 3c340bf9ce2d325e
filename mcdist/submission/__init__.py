"""Drivers that outlive the command that started them: in the background, as a SLURM job, or on Kubernetes.

This package is not called `submit`, because importing it would then replace the function `mcdist.submit`.

submitting.py       starting a driver, once the store is reserved for it
driver_spec.py      what that driver is told, and the `Submission` that the user gets
slurm_job.py        the driver as a SLURM job
kubernetes.py       the driver as a DaskJob: its cluster file, and the files that it carries
manifest.py         the text of that job's manifest
detached_driver.py  the submitted driver itself: waiting for the lease, requeueing, recording a failure
cancelling.py       stopping a driver through its store
"""

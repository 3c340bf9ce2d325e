"""Running SLURM's commands, and asking about a driver's job, which has no heartbeat while it waits in the queue."""

import re
import subprocess

from mcdist.errors import ClusterError
from mcdist.store.lease import SubmittedDriver

_FINAL_STATES = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"),
    *("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "TIMEOUT"),
}
ENDED = "ENDED"


def call(*words: str, given: str = "", seconds: float = 60) -> str:
    """Run one of SLURM's commands with `given` as its input, and return its output. Raises ClusterError if it fails."""
    try:
        done = subprocess.run(words, input=given, capture_output=True, text=True, errors="replace", timeout=seconds)
    except OSError as error:
        raise ClusterError(f"{words[0]} cannot be run: {error.strerror}") from None
    except subprocess.TimeoutExpired:
        raise ClusterError(f"{words[0]} did not answer within {seconds:g} s") from None
    if done.returncode:
        raise ClusterError(" ".join(done.stderr.split()).rstrip(".") or f"{words[0]} exited with {done.returncode}")
    return done.stdout.strip()


def cluster_name() -> str:
    """The name of this host's SLURM cluster, or "" if its configuration shows none."""
    match = re.search(r"^ClusterName\s*=\s*(\S+)", call("scontrol", "show", "config", seconds=10), re.MULTILINE)
    return match[1] if match else ""


def job_state(submission: SubmittedDriver) -> str | None:
    """SLURM's state of the submission's job, or ENDED. None if it has no job, or this host cannot ask about it."""
    if not re.fullmatch(r"\d+", job := str(submission.job)):
        return None
    try:
        try:
            state, _, name = call("squeue", "-h", "-j", job, "-o", "%T %j", seconds=10).partition(" ")
        except ClusterError as error:
            if "Invalid job id" not in str(error):
                raise
            state = name = ""
        # Ids are used again, and by other clusters: only the ticket in its name makes the job ours.
        if name.endswith(f"-{submission.ticket}"):
            return ENDED if state in _FINAL_STATES else state
        return ENDED if cluster_name() == submission.cluster else None
    except ClusterError:
        return None


def is_queued(submission: SubmittedDriver) -> bool | None:
    """Whether SLURM still has the job, waiting or running. None if this host cannot ask."""
    return None if (state := job_state(submission)) is None else state != ENDED

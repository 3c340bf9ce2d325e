"""Running SLURM's commands, and asking about a driver's job, which has no heartbeat while it waits in the queue."""

import os
import re
import subprocess
from collections.abc import Iterable

from mcdist.errors import ClusterError
from mcdist.store.lease import SubmittedDriver

# These filter, reformat or redirect the commands, which would then miss our jobs, or ask before they act.
_QUERY_VARIABLES = ("SQUEUE_", "SCANCEL_", "SCONTROL_", "SINFO_", "SLURM_CLUSTERS", "SLURM_TIME_FORMAT")
# These would make sbatch wait for the job or multiply it, or have SLURM signal it or take its input.
_NEVER_FOR_SBATCH = {f"SBATCH_{name}" for name in ("WAIT", "ARRAY_INX", "SIGNAL", "INPUT")}
# The options on the same subject as a variable of sbatch, apart from the long option of the variable's own name.
_OPTIONS = {
    "SBATCH_PARTITION": ("-p",),
    "SBATCH_ACCOUNT": ("-A",),
    "SBATCH_QOS": ("-q",),
    "SBATCH_JOB_NAME": ("-J",),
    "SBATCH_CONSTRAINT": ("-C",),
    "SBATCH_GPUS": ("-G",),
    **{f"SBATCH_MEM_PER_{unit}": ("--mem", "--mem-per-cpu", "--mem-per-gpu") for unit in ("NODE", "CPU", "GPU")},
    **dict.fromkeys(("SBATCH_CLUSTERS", "SLURM_CLUSTERS"), ("--clusters", "--cluster", "-M")),
    **dict.fromkeys(("SBATCH_OUTPUT", "SBATCH_ERROR"), ("--output", "-o", "--error", "-e")),
    **dict.fromkeys(("SBATCH_REQUEUE", "SBATCH_NO_REQUEUE"), ("--requeue", "--no-requeue")),
    "SBATCH_TIMELIMIT": ("--time", "-t"),
}
_FINAL_STATES = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"),
    *("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "TIMEOUT"),
}
ENDED = "ENDED"


def environment() -> dict[str, str]:
    """The variables for a command that asks about jobs or changes them: the user's, less any that would steer it."""
    return {name: value for name, value in os.environ.items() if not name.startswith(_QUERY_VARIABLES)}


def sbatch_environment(script: str = "") -> dict[str, str]:
    """The user's variables for sbatch, less any that would override a directive of `script`.

    The rest stay, since sites give default accounts and partitions that way.
    """
    directives = " ".join(re.findall(r"(?m)^#SBATCH\s(.*)", script))
    given = set(re.findall(r"(?<!\S)(--[a-z-]+|-[A-Za-z])", directives))

    def competes(name: str) -> bool:
        own = ["--" + name.removeprefix("SBATCH_").lower().replace("_", "-")] if name.startswith("SBATCH_") else []
        return name in _NEVER_FOR_SBATCH or not given.isdisjoint([*own, *_OPTIONS.get(name, ())])

    return {name: value for name, value in os.environ.items() if not competes(name)}


def call(*words: str, given: str = "", seconds: float = 60) -> str:
    """Run one of SLURM's commands with `given` as its input, and return its output. Raises ClusterError if it fails."""
    env = sbatch_environment() if words[0] == "sbatch" else environment()
    try:
        done = subprocess.run(
            words, input=given, env=env, capture_output=True, text=True, errors="replace", timeout=seconds
        )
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


def cluster_flags(cluster: str, local: str | None = None) -> list[str]:
    """The flags that send a command to a cluster. There are none for this host's own, since they need slurmdbd.

    `local` is the name of this host's cluster. Without it, SLURM is asked.
    """
    if not cluster or cluster == (cluster_name() if local is None else local):
        return []
    return [f"--clusters={cluster}"]


def submitted(answer: str) -> tuple[str, str] | None:
    """From sbatch's output, the job's id and its cluster, which is "" unless one was asked for."""
    found = re.findall(r"(?m)^(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S+))?\s*$", answer)
    return found[-1] if found else None


def rows(answer: str) -> list[str]:
    """The lines of squeue's output, less the headings that it prints for another cluster."""
    return [line.strip() for line in answer.splitlines() if line.strip() and not line.startswith("CLUSTER: ")]


def job_state(submission: SubmittedDriver) -> str | None:
    """SLURM's state of the submission's job, or ENDED. None if it has no job, or this host cannot ask about it."""
    if not re.fullmatch(r"\d+", str(submission.job)):
        return None
    try:
        if state := _state(submission, []):
            return state
        if (local := cluster_name()) == submission.cluster:
            return ENDED
        if not (local and re.fullmatch(r"\w[\w.-]*", submission.cluster)):
            return None
        return _state(submission, cluster_flags(submission.cluster, local)) or ENDED
    except ClusterError:
        return None


def _state(submission: SubmittedDriver, flags: Iterable[str]) -> str | None:
    """The job's state on one cluster, or None if it is not there."""
    try:
        answer = call("squeue", *flags, "-h", "-j", str(submission.job), "-o", "%T %j", seconds=10)
    except ClusterError as error:
        if "Invalid job id" not in str(error):
            raise
        return None
    for state, _, name in (row.partition(" ") for row in rows(answer)):
        # Ids are used again, and by other clusters: only the ticket in its name makes the job ours.
        if name.endswith(f"-{submission.ticket}"):
            return ENDED if state in _FINAL_STATES else state
    return None


def is_queued(submission: SubmittedDriver) -> bool | None:
    """Whether SLURM still has the job, waiting or running. None if this host cannot ask."""
    return None if (state := job_state(submission)) is None else state != ENDED

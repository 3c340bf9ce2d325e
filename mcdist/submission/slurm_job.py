"""The driver as a SLURM job. Its options go to sbatch as arguments, since #SBATCH lines have no safe quoting."""

import contextlib
import os
import re
import shlex
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from mcdist.config.quantities import duration, whole
from mcdist.errors import ClusterError, InputError, did_you_mean
from mcdist.executors.clusters.cluster_file import ClusterFile
from mcdist.executors.slurm import call, cluster_flags, cluster_name, rows, submitted
from mcdist.store.lease import SubmittedDriver
from mcdist.submission.driver_spec import DriverSpec, driver_command, slug

_TEXT_OPTIONS = ("partition", "account", "qos", "constraint", "reservation")
_KEYS = (*_TEXT_OPTIONS, "walltime", "cores", "memory", "save_before", "options", "prologue", "batch")
# The driver's job is like the workers' in these, unless its table says otherwise.
_INHERITED = {"partition": "queue", "account": "account", "walltime": "walltime", "prologue": "job_script_prologue"}
_SAVE_SECONDS = 120.0
_MEMORY_UNITS = {"k": 2**-10, "m": 1, "g": 2**10, "t": 2**20}


@dataclass(frozen=True)
class DriverJob:
    """The checked settings of the driver's SLURM job."""

    options: list[str]  # for sbatch
    prologue: list[str]  # shell lines
    save_before: float | None


def driver_job(cluster: ClusterFile) -> DriverJob | None:
    """Parse a cluster file's [driver] table. Returns None if the driver is to stay on this machine."""
    table = {key.replace("-", "_"): value for key, value in cluster.driver.items()}
    try:
        for key in sorted(table.keys() - set(_KEYS)):
            meant = {"queue": "partition", "time": "walltime", "job_script_prologue": "prologue"}.get(key, key)
            raise InputError(f'there is no key "{key}". {did_you_mean(meant, _KEYS)}')
        if not isinstance(batch := table.pop("batch", cluster.kind == "slurm"), bool):
            raise InputError(f"batch must be true or false, not {batch!r}.")
        if cluster.kind != "slurm" and (batch or table):
            raise InputError(
                f"only SLURM runs the driver as a job. Remove the table; with {cluster.kind} it runs here."
            )
        inherited = {ours: cluster.options[theirs] for ours, theirs in _INHERITED.items() if theirs in cluster.options}
        if not batch:
            return None
        job = _parse(inherited | table)
        # A partition belongs to a cluster, so the driver that inherits the one follows the workers to the other.
        theirs = re.search(r"(?m)^#SBATCH\s(?:.*\s)?(?:--clusters?[= ]|-M ?)(\S+)", cluster.job_script())
        if theirs and "partition" in inherited.keys() - table.keys():
            return replace(job, options=[f"--clusters={theirs[1]}", *job.options])
        return job
    except InputError as error:
        raise InputError(f"In [driver] of {cluster.path}: {error}") from None


def _parse(table: dict[str, Any]) -> DriverJob:
    for key in ("options", "prologue"):
        if not isinstance(lines := table.setdefault(key, []), list) or not all(isinstance(line, str) for line in lines):
            raise InputError(f'{key} must be a list of texts, as in ["a", "b"], not {lines!r}.')
    options = [f"--cpus-per-task={whole('cores', table.get('cores', 1), 1, 2**16)}"]
    for key in (key for key in _TEXT_OPTIONS if key in table):
        if not isinstance(table[key], str) or not table[key].isprintable():
            raise InputError(f"{key} must be one line of text in quotes, not {table[key]!r}.")
        options.append(f"--{key}={table[key]}")
    if "memory" in table:
        if not (size := re.fullmatch(r"(\d+\.?\d*) ?([kmgt])i?b?", str(table["memory"]).lower())):
            raise InputError(f'memory must be a size with its unit, as in "4GB", not {table["memory"]!r}.')
        options.append(f"--mem={max(round(float(size[1]) * _MEMORY_UNITS[size[2]]), 1)}M")
    save_before = duration("save_before", table["save_before"]) if "save_before" in table else None
    if "walltime" in table:
        if not (walltime := seconds(str(table["walltime"]))):
            raise InputError(f'walltime must be a time such as "08:00:00" or "2-00:00:00", not {table["walltime"]!r}.')
        if save_before and save_before >= walltime:
            raise InputError(f"save_before is {save_before:g} s, which leaves none of the walltime. Shorten it.")
        options.append(f"--time={table['walltime']}")
    for option in table["options"]:
        if not re.fullmatch(r"--[a-z-]+(=.*)?", option) or not option.isprintable():
            raise InputError(f'each of options is one long option of sbatch, as in "--nice=10", not {option!r}.')
        if option.partition("=")[0] in ("--array", "--wait", "--wrap", "--test-only"):
            raise InputError(f"a driver is one job that runs its own script, unattended. Remove {option} from options.")
    return DriverJob(options + table["options"], table["prologue"], save_before)


def seconds(text: str) -> int | None:
    """Parse a SLURM time: M, M:S, H:M:S, D-H, D-H:M or D-H:M:S. None for any other text, such as UNLIMITED."""
    if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)):
        return None
    parts = [int(part) for part in match[2].split(":")]
    units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
    return int(match[1] or 0) * 86400 + sum(part * unit for part, unit in zip(parts, units, strict=False))


def script(job: DriverJob, spec: DriverSpec, log: str) -> str:
    """The job's batch script, which gives the driver its spec on standard input."""
    lines = [
        "#!/bin/bash",
        f"exec >>{shlex.quote(log)} 2>&1",
        *job.prologue,
        f"cd {shlex.quote(os.getcwd())} || exit",
        f"exec {shlex.join(driver_command())} <<'ORDER'",  # with exec, SLURM's SIGTERM ends nothing but the driver
        replace(spec, save_before=job.save_before).text(),
        "ORDER",
    ]
    return "\n".join(lines) + "\n"


@contextlib.contextmanager
def held_job(job: DriverJob, spec: DriverSpec, name: str, log: str) -> Iterator[SubmittedDriver]:
    """Queue the driver's job on hold. Release it if the `with` block succeeds, and otherwise cancel it."""
    # SLURM's own messages, such as why it ended the job. It expands % in this name, and drops backslashes.
    output = os.devnull if "\\" in log else log.replace("%", "%%")
    fixed = [f"--job-name=mcdist-{slug(name, 40)}-{spec.ticket}", f"--output={output}"]
    fixed += ["--open-mode=append", "--parsable", "--hold", "--requeue", "--nodes=1", "--ntasks=1"]
    try:
        local = cluster_name()
        answer = call("sbatch", "--export=ALL", f"--error={output}", *job.options, *fixed, given=script(job, spec, log))
    except ClusterError as error:
        raise InputError(
            f"The driver's job was not queued: {error}. Submit from one of the cluster's login nodes, and check the "
            "cluster file's [driver] table."
        ) from None
    if (found := submitted(answer)) is None:
        raise InputError(f"sbatch gave no job's id, but: {answer[-200:]!r}. Check options in the [driver] table.")
    number, cluster = found
    flags = cluster_flags(cluster, local)
    try:
        yield SubmittedDriver(spec.ticket, log, number, cluster or local)
        call("scontrol", *flags, "release", number)
    except BaseException:
        with contextlib.suppress(ClusterError):
            call("scancel", *flags, number)
        raise


def seconds_to_work(submission: SubmittedDriver, save_before: float | None) -> float | None:
    """The seconds until the driver should save, or None if its job has no time limit.

    SLURM's own warning signal is not used, since it may come a minute early.
    """
    job = str(submission.job)
    for pause in (1, 5, 15, 30, None):  # a busy controller turns some questions away
        try:
            answer = "".join(rows(call("squeue", *cluster_flags(submission.cluster), "-h", "-j", job, "-o", "%L|%l")))
            break
        except ClusterError as error:
            if pause is None:
                message = f"The time limit of job {job} is unknown: {error}. Submit the store again."
                raise ClusterError(message) from None
            time.sleep(pause)
    left, limit = map(seconds, answer.partition("|")[::2])
    if left is None or limit is None:
        return None
    return max(left - (save_before or min(_SAVE_SECONDS, limit / 4)), 0.0)

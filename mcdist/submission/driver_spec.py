"""What a submitted driver is told. It travels as JSON, so no name or parameter ever becomes a word of a command."""

import json
import os
import re
import subprocess
import sys
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from mcdist.errors import InputError
from mcdist.paths import PACKAGE
from mcdist.store.record import Record

TICKET_VARIABLE = "MCDIST_TICKET"
_MAX_READABLE_BYTES = 20_000


@dataclass(frozen=True)
class DriverSpec:
    """What a submitted driver is told.

    `model` and `record` are for a driver that cannot count on a prepared store: the model's location, and the run's
    record as JSON.

    Stored format: these fields, which stand in the scripts and manifests that `submit` has written. A new one needs a
    default.
    """

    store: str
    ticket: str = ""  # names the submission; the driver works only while the store bears it
    placement: dict[str, Any] = field(default_factory=dict)
    save_before: float | None = None  # seconds before a batch job's walltime
    model: str | None = None
    record: dict[str, Any] | None = None
    seed_was_drawn: bool = False
    allow_changes: bool = False
    rehearsal: bool = False  # only load the model, and compare it with the record's

    def carrying(self, model: str, record: Record) -> "DriverSpec":
        """A copy of the spec with the model's location and the record, less its references, source and history."""
        bare = replace(record, fingerprint=replace(record.fingerprint, references=(), source=""), history=())
        return replace(self, model=model, record=bare.to_json())

    def text(self, readable: bool = False) -> str:
        """The spec as ASCII JSON: on one line, unless it is to be `readable` and is short."""
        line = json.dumps(asdict(self), allow_nan=False)
        return json.dumps(asdict(self), indent=1) + "\n" if readable and len(line) < _MAX_READABLE_BYTES else line

    @classmethod
    def parse(cls, text: str) -> "DriverSpec":
        """Read a spec from its JSON text."""
        try:
            return cls(**json.loads(text))
        except (ValueError, TypeError):
            raise InputError(
                "The driver's instructions are damaged, or come from a later version of mcdist. Submit the run again."
            ) from None


@dataclass(frozen=True)
class Submission:
    """What `submit` started. It stands for its store wherever a path is taken, as in `mc.load(submission)`.

    Attributes
    ----------
    store : str
        The run's folder or s3:// address.
    seed : int
        The run's seed.
    log : str or None
        The driver's log file.
    pid : int or None
        The process of a driver in the background.
    job : str or None
        The job of a driver under SLURM.
    manifest : str or None
        The file that was written for Kubernetes.

    Examples
    --------
    >>> import os
    >>> import mcdist as mc
    >>> submission = mc.Submission("run.zarr", seed=1, job="1042")
    >>> os.fspath(submission)
    'run.zarr'
    """

    store: str
    seed: int
    log: str | None = None
    pid: int | None = None
    job: str | None = None
    manifest: str | None = None

    def __fspath__(self) -> str:
        return self.store

    def __str__(self) -> str:
        return self.manifest or self.store

    def to_dict(self) -> dict[str, Any]:
        """Give it as strict JSON values, with None for NaN and the infinities.

        Returns
        -------
        dict
            The attributes. The seed is text, since other programs may not hold so large an integer.

        Examples
        --------
        >>> import mcdist as mc
        >>> submission = mc.Submission("run.zarr", seed=1, job="1042")
        >>> submission.to_dict()["seed"]
        '1'
        """
        return asdict(self) | {"seed": str(self.seed)}


def driver_command() -> list[str]:
    """The command of a driver that reads its spec from standard input.

    It stands in queued scripts, so it must go on working after an upgrade, and may name no module but `mcdist`.
    """
    from_clone = PACKAGE.parent == Path.cwd()  # -P would hide an mcdist that is not installed
    return [sys.executable, *([] if from_clone else ["-P"]), "-u", "-m", "mcdist", "drive", "-"]


def check_in_new_process(spec: DriverSpec, folder: str | None = None) -> str | None:
    """Have a new process load and check the spec's model. Returns why that failed, or None."""
    command = driver_command()
    text = replace(spec, rehearsal=True).text()
    paths = [str(PACKAGE.parent)] if "-P" not in command else []
    env = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), *paths]))}
    done = subprocess.run(command, input=text, cwd=folder, env=env, capture_output=True, text=True, errors="replace")
    return done.stderr.rpartition("mcdist: ")[2].strip() or "it crashed" if done.returncode else None


def slug(name: str, max_length: int) -> str:
    """Turn a name into one that SLURM and Kubernetes both accept."""
    return re.sub(r"[^a-z0-9]+", "-", name.lower())[:max_length].strip("-") or "run"

"""Reading a cluster file: which batch system starts the workers, how many, and with what resources."""

import inspect
import os
import re
import shlex
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mcdist.config.quantities import whole
from mcdist.config.text_files import read_toml
from mcdist.errors import InputError, did_you_mean, import_extra
from mcdist.executors.jobqueue_internals import import_jobqueue

_CLASSES = {"slurm": "SLURM", "pbs": "PBS", "sge": "SGE", "lsf": "LSF", "htcondor": "HTCondor"}
# For each kind, the directive that gives an array's indices, and the variable that holds a task's.
_ARRAYS = {
    "slurm": (r"#SBATCH\s(?:.*\s)?(?:--array[= ]|-a) *[\"']?([\d,:-]+)", "$SLURM_ARRAY_TASK_ID"),
    "pbs": (r"#PBS\s(?:.*\s)?-[Jt] *[\"']?(\d[\d,:-]*)", "${PBS_ARRAY_INDEX:-$PBS_ARRAYID}"),
    "sge": (r"#\$\s(?:.*\s)?-t +(\d[\d,:-]*)", "$SGE_TASK_ID"),
    "lsf": (r"#BSUB\s(?:.*\s)?-J *\S*\[([\d,:-]+)\]", "$LSB_JOBINDEX"),
}
_MAX_JOBS = 100_000
_OWN_KEYS = {"kind", "jobs", "adapt", "driver"}
_CLUSTER_KEYS = {"scheduler_options", "shared_temp_directory"}
# Set by mcdist, or renamed by dask-jobqueue.
_HIDDEN_KEYS = {"self", "scheduler", "name", "base_class_kwargs", "extra", "job_extra", "env_extra", "header_skip"}
_COUNT_KEYS = {"cores", "processes", "job_cpu", "ncpus"}
_LIST_KEYS = {
    *("worker_extra_args", "job_extra_directives", "job_script_prologue", "job_directives_skip"),
    *("submit_command_extra", "cancel_command_extra"),
}
_BOOLEAN_KEYS = {"nanny", "security", "use_stdin"}
# dask-jobqueue pastes these into directives and commands, and batch systems share no way of quoting.
_ONE_WORD_KEYS = {
    *("job_name", "queue", "account", "project", "walltime", "job_mem", "log_directory"),
    *("interface", "protocol", "death_timeout", "worker_command"),
}
_WORD = re.compile(r"[\w@%+=:,./-]+")
_VARIABLE = re.compile(r"(\$\w+|\$\{\w+\})")


@dataclass(frozen=True)
class ClusterFile:
    """The checked contents of a cluster file."""

    path: Path
    kind: str
    min_jobs: int
    max_jobs: int
    options: dict[str, Any]  # for dask-jobqueue's class, quoted where they reach a shell
    driver: dict[str, Any]  # the [driver] table, unchecked

    @property
    def cluster_class(self) -> Any:
        """dask-jobqueue's cluster class for this batch system."""
        return getattr(import_jobqueue(), f"{_CLASSES[self.kind]}Cluster")

    def job_script(self) -> str:
        """The script submitted for each job, but for the scheduler's address, the workers' name and the log."""
        unused = {*_CLUSTER_KEYS, "security", "log_directory"}  # dask-jobqueue would create the log's folder
        options = {key: value for key, value in self.options.items() if key not in unused}
        return str(self.cluster_class.job_cls("SCHEDULER", name="NAME", **options).job_script())

    def array(self) -> tuple[int, str]:
        """How many tasks the directives make of each job; and if it is an array, shell text for a task's number."""
        directive, number = _ARRAYS.get(self.kind, (None, ""))
        if not directive or not (found := re.findall(rf"(?m)^{directive}", self.job_script())):
            return 1, ""
        ranges = re.findall(r"(\d+)(?:-(\d+)(?::(\d+))?)?", found[-1])
        return max(sum(len(range(int(a), int(b or a) + 1, int(step or 1) or 1)) for a, b, step in ranges), 1), number


def read_cluster_file(path: str | os.PathLike[str]) -> ClusterFile:
    """Read and check a cluster file. Nothing is started, and the batch system need not be present."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"cluster is the path of a TOML file, not {path!r}. Give a Dask cluster object as client=.")
    path = Path(path).expanduser()
    document = {key.replace("-", "_"): value for key, value in read_toml(path).items()}
    try:
        kind = document.get("kind")
        if kind == "kubernetes":
            raise InputError('kind = "kubernetes" is for mcdist submit, which writes a manifest. Use that command.')
        if not isinstance(kind, str) or kind.lower() not in _CLASSES:
            found = "kind is missing" if kind is None else f'there is no kind "{kind}"'
            raise InputError(f"{found}. {did_you_mean(str(kind or ''), [*_CLASSES, 'kubernetes'])}")
        if not isinstance(driver := document.get("driver", {}), dict):
            raise InputError(f"driver must be a table, [driver], not {driver!r}.")
        if sys.platform == "win32":
            raise InputError("batch jobs cannot be started from Windows. Run on a login node, or give --scheduler.")
        kind = kind.lower()
        job_class = getattr(import_jobqueue(), f"{_CLASSES[kind]}Cluster").job_cls
        options = _options(document, job_class)
        found_file = ClusterFile(path, kind, *_job_counts(document), options, driver)
        with warnings.catch_warnings(action="ignore"):
            found_file.job_script()
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"In {path}: dask-jobqueue refuses these settings: {error}. Correct the file.") from None
    return found_file


def _job_counts(document: dict[str, Any]) -> tuple[int, int]:
    """The minimum and the maximum number of worker jobs."""
    if ("jobs" in document) == ("adapt" in document):
        raise InputError("give either jobs = N or adapt = [MIN, MAX], for the number of worker jobs.")
    if "jobs" in document:
        return (whole("jobs", document["jobs"], 1, _MAX_JOBS),) * 2
    if not isinstance(bounds := document["adapt"], list) or len(bounds) != 2:
        raise InputError(f"adapt is the least and the most jobs, as in adapt = [0, 20], not {bounds!r}.")
    minimum = whole("adapt's minimum", bounds[0], 0, _MAX_JOBS)
    return minimum, whole("adapt's maximum", bounds[1], max(minimum, 1), _MAX_JOBS)


def _options(document: dict[str, Any], job_class: Any) -> dict[str, Any]:
    """The checked and quoted arguments for dask-jobqueue's cluster class."""
    import dask

    classes = [base for base in job_class.__mro__ if base.__module__.startswith("dask_jobqueue")]
    known = {name for base in classes for name in inspect.signature(base.__init__).parameters} - _HIDDEN_KEYS
    for key in sorted(document.keys() - known - _CLUSTER_KEYS - _OWN_KEYS):
        meant = {"partition": "queue", "time": "walltime", "n_workers": "jobs"}.get(key, key)
        raise InputError(f'there is no key "{key}". {did_you_mean(meant, known | _CLUSTER_KEYS | _OWN_KEYS)}')
    options = {key: _checked(key, value) for key, value in document.items() if key not in _OWN_KEYS}

    def setting(key: str) -> Any:
        section = options.get("config_name", job_class.config_name)
        return options.get(key, dask.config.get(f"jobqueue.{section}.{key}", None))

    for key, example in (("cores", "16"), ("memory", '"32GB"')):
        if setting(key) is None:
            raise InputError(f"{key} is missing. Give what one job gets, as in {key} = {example}.")
    options["processes"] = setting("processes") or setting("cores")
    if options["processes"] > setting("cores"):
        raise InputError(f"processes is {options['processes']}, more than the {setting('cores')} cores of a job.")
    python = setting("python") or sys.executable
    options["python"] = " ".join(map(quoted_for_node, [python] if os.path.exists(python) else shlex.split(python)))
    if options.get("security"):
        import_extra("cryptography", "jobqueue")
        folder = options["shared_temp_directory"] = setting("shared_temp_directory") or os.getcwd()
        if not os.path.isdir(os.path.expanduser(os.path.expandvars(folder))):
            raise InputError(f'there is no folder "{folder}". As shared_temp_directory, give one that the nodes see.')
    if "local_directory" in options:
        options["local_directory"] = quoted_for_node(options["local_directory"])
    if "worker_extra_args" in options:
        words = (arg.split(maxsplit=1) if arg.startswith("-") else [arg] for arg in options["worker_extra_args"])
        options["worker_extra_args"] = [quoted_for_node(word) for group in words for word in group]
    return options


def _checked(key: str, value: Any) -> Any:
    """Check the type and the characters of one key's value, and return the value to use."""
    if key in _COUNT_KEYS:
        return whole(key, value, 1, 2**16)
    if key == "scheduler_options" or (key == "job_extra_directives" and isinstance(value, dict)):
        wanted, valid = "a table", isinstance(value, dict)
    elif key in _LIST_KEYS:
        wanted = 'a list of texts, as in ["a", "b"]'
        valid = isinstance(value, list) and all(isinstance(item, str) for item in value)
    elif key in _BOOLEAN_KEYS:
        wanted, valid = "true or false", isinstance(value, bool)
    elif key in ("memory", "disk"):
        wanted, valid = 'a size with its unit, as in "4GB"', bool(re.fullmatch(r"[\d.]+ ?[a-zA-Z]+", str(value)))
    elif key in ("death_timeout", "mem"):
        wanted, valid = "a number", type(value) in (int, float, str)
    else:
        wanted, valid = "text in quotes", isinstance(value, str)
    if not valid:
        raise InputError(f"{key} must be {wanted}, not {value}.")
    texts = [*value, *value.values()] if isinstance(value, dict) else value if isinstance(value, list) else [value]
    if key != "job_script_prologue" and not all(str(text).isprintable() for text in texts):
        raise InputError(f"{key} holds a line break or a control character: {value!r}. Remove it.")
    if key == "log_directory":
        value = os.path.expanduser(value)
    if key in _ONE_WORD_KEYS and not _WORD.fullmatch(str(value)):
        raise InputError(
            f"{key} is {value!r}, which a batch script would not read as one word. "
            "Use only letters, digits and @%+=:,./-_ in it."
        )
    return value


def quoted_for_node(text: str) -> str:
    """Quote text as one shell word, in which only $NAME and a leading ~ are expanded, to the node's own values."""
    parts = _VARIABLE.split(re.sub(r"^~(?=/|$)", "$HOME", text))
    return "".join(f'"{part}"' if i % 2 else shlex.quote(part) for i, part in enumerate(parts) if part) or "''"

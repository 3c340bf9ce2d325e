"""TOML job files, which hold the same settings as the flags, with paths relative to the file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mcdist.config.references import is_file_reference, split_reference
from mcdist.config.settings import SETTINGS, keyword, setting_names
from mcdist.config.text_files import read_toml
from mcdist.errors import InputError, did_you_mean

# Giving one setting of a group overrides all that the file says about that group.
_OVERRIDE_GROUPS = (("n", "rtol", "atol"), ("exceeds", "below"), setting_names("place"))
_TYPES = {setting.key or name: setting.toml for name, setting in SETTINGS.items() if setting.toml} | {"rivals": list}
_OTHER_FORMATS = (".yaml", ".yml", ".json", ".ini", ".cfg", ".conf")
_TYPE_NAMES = {str: "text", dict: "a table", bool: "true or false", list: "a list"}


def with_job(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Merge the settings that were given (not None) over those of the job file, if `model` names one."""
    given = {key: value for key, value in settings.items() if value is not None}
    model = given.get("model")
    if isinstance(model, str | os.PathLike) and _is_another_format(os.fspath(model)):
        raise InputError(
            f"{model} cannot be a job file: those are TOML, and their names end in .toml. Write one with lines such as "
            'model = "walk.py:walk_max" and rtol = 0.01.'
        )
    if not isinstance(model, str | os.PathLike) or not os.fspath(model).lower().endswith(".toml"):
        return given
    job = read_job(Path(os.path.expanduser(given.pop("model"))))
    for group in _OVERRIDE_GROUPS:
        if given.keys() & group:
            job = {key: value for key, value in job.items() if key not in group}
    if "method" in given and keyword(given["method"]) != keyword(job.get("method")):
        job.pop("options", None)
    if isinstance(fixed := given.get("params"), Mapping) and isinstance(job.get("sweep"), dict):
        job["sweep"] = {name: values for name, values in job["sweep"].items() if name not in fixed} or None
    if isinstance(swept := given.get("sweep"), Mapping):
        job["params"] = {name: value for name, value in job.get("params", {}).items() if name not in swept}
    for key in ("params", "options", "sweep"):
        if isinstance(job.get(key), dict) and isinstance(given.get(key), Mapping):
            given[key] = job[key] | dict(given[key])
    return job | given


def _is_another_format(model: str) -> bool:
    """Whether `model` names a file of settings that is not TOML. A module may be called "package.json" too."""
    return model.lower().endswith(_OTHER_FORMATS) and (
        model.lower().endswith("ml") or os.path.isfile(os.path.expanduser(model))
    )


def read_job(path: Path) -> dict[str, Any]:
    """Read a job file as settings, with its keys and types checked and its paths resolved."""
    job: dict[str, Any] = {}
    for written, value in read_toml(path).items():
        if (key := written.replace("-", "_")) not in _TYPES:
            raise InputError(f'{path} has the unknown key "{written}". {did_you_mean(key.lower(), _TYPES)}')
        if not isinstance(value, _TYPES[key]):
            raise InputError(f'In {path}, "{written}" must be {_TYPE_NAMES[_TYPES[key]]}, not {value!r}.')
        job[key] = value
    if "model" not in job:
        raise InputError(f'{path} names no model. Add a line such as model = "walk.py:walk_max", above any [table].')
    job["model"] = _reference_beside(path, job["model"])
    if "rivals" in job:
        job["rivals"] = [_reference_beside(path, str(rival)) for rival in job["rivals"]]
    for key in ("store", "sweep", "cluster", "scheduler"):
        if isinstance(job.get(key), str) and "://" not in job[key] and (key != "scheduler" or ":" not in job[key]):
            job[key] = beside(path, job[key])
    names = {setting.key: name for name, setting in SETTINGS.items()}
    return {names.get(key, key): value for key, value in job.items()}


def beside(file: Path, relative: str) -> str:
    """Resolve a path that `file` gives against that file's folder. It may have Windows backslashes."""
    return str(file.parent / Path(relative.replace("\\", "/")).expanduser())


def _reference_beside(file: Path, reference: str) -> str:
    where, name = split_reference(reference)
    return beside(file, where) + (name and f":{name}") if is_file_reference(reference) else reference

"""A run as a DaskJob for the Dask operator, with a ConfigMap that carries the job. Nothing here contacts a cluster."""

import base64
import os
import posixpath
import re
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path, PurePosixPath
from typing import Any

from mcdist.config.quantities import whole
from mcdist.config.references import is_file_reference, split_reference
from mcdist.config.text_files import read_toml
from mcdist.engine.launch import Launch
from mcdist.errors import InputError, did_you_mean
from mcdist.store.backends.locations import store_name
from mcdist.store.credentials import looks_secret
from mcdist.submission.driver_spec import DriverSpec, Submission, check_in_new_process, slug
from mcdist.submission.manifest import SPEC_FILE, VOLUME_PATH, Pods, manifest
from mcdist.submission.submitting import loadable

_MAX_CONFIG_MAP_BYTES = 1_000_000
_LABEL_PATTERN = r"[a-z]([a-z0-9-]{0,38}[a-z0-9])?"  # the operator adds suffixes, and a service's name ends at 63
_NAME_PATTERN = r"[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?"
_FORMS = {
    "image": (r"[\w][\w./:@-]*", "registry.example.org/mcdist:1.0"),
    "name": (_LABEL_PATTERN, "my-run"),
    "memory": (r"\d+(\.\d+)?[KMGT]i?", "4Gi"),
    **dict.fromkeys(("namespace", "secret", "service_account", "volume_claim"), (_NAME_PATTERN, "my-name")),
}


@dataclass(frozen=True)
class KubernetesFile:
    """The checked contents of a cluster file of kind "kubernetes". `include` lists more files for the job to carry."""

    pods: Pods
    name: str | None = None
    include: list[Path] = field(default_factory=list)


def read_kubernetes_file(path: Any) -> KubernetesFile | None:
    """Read and check a cluster file of kind "kubernetes". Returns None for one of another kind."""
    if not isinstance(path, str | os.PathLike):
        return None
    path = Path(path).expanduser()
    table = {key.replace("-", "_"): value for key, value in read_toml(path).items()}
    if str(table.pop("kind", "")).lower() != "kubernetes":
        return None
    try:
        return _parse(table, path.parent)
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None


def _parse(table: dict[str, Any], folder: Path) -> KubernetesFile:
    known = {"name", "include", *(setting.name for setting in fields(Pods))}
    for key in sorted(table.keys() - known):
        raise InputError(f'there is no key "{key}". {did_you_mean("workers" if key == "jobs" else key, known)}')
    if "image" not in table:
        raise InputError(f'image is missing. Name one that has mcdist, as in image = "{_FORMS["image"][1]}".')
    for key, (form, example) in _FORMS.items():
        if key in table and not (isinstance(table[key], str) and re.fullmatch(form, table[key], re.ASCII)):
            raise InputError(f'Kubernetes does not accept {table[key]!r} as {key}. Write it like "{example}".')
    table |= {key: whole(key, table[key], 1, 10**5) for key in ("workers", "cores") if key in table}
    if not isinstance(env := table.get("env", {}), dict):
        raise InputError("env must be a table, [env].")
    for name, value in env.items():
        if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) or not isinstance(value, str):
            raise InputError(f"in [env], {name!r} must be the name of a variable, with text in quotes as its value.")
        if looks_secret(name, value):
            raise InputError(f'{name} looks like a credential. Put it in a Secret, and name that with secret = "NAME".')
    name, include = table.pop("name", None), table.pop("include", [])
    if not isinstance(include, list) or not all(isinstance(file, str) for file in include):
        raise InputError(f'include must be a list of files, as in ["data.csv"], not {include!r}.')
    return KubernetesFile(
        Pods(**table), name, [Path(os.path.abspath(folder / os.path.expanduser(file))) for file in include]
    )


def checked_store(location: Any, cluster: KubernetesFile) -> str:
    """The store's name. Raises InputError unless it outlives the pod: on S3, or on the claimed volume."""
    store = store_name(location)
    on_volume = PurePosixPath(posixpath.normpath(store)).parent.is_relative_to(VOLUME_PATH)
    if "://" not in store and not (cluster.pods.volume_claim and on_volume):
        raise InputError(
            f"A pod's own disk ends with it, so {store} would be lost. Give an s3:// store, or name a volume_claim "
            f"in the cluster file and give a store under {VOLUME_PATH}/."
        )
    return store


def write_manifest(
    launch: Launch, store: str, cluster: KubernetesFile, settings: Mapping[str, Any], path: Any
) -> Submission:
    """Write the run's manifest to `path`, after checking that the model runs from the files that it carries."""
    record = launch.ledger.record
    model, files = _files_to_carry(launch, cluster.include)
    spec = DriverSpec(store, seed_was_drawn="seed" not in settings, allow_changes=settings.get("allow_changes", False))
    spec = spec.carrying(model, record)
    files[SPEC_FILE] = spec.text(readable=True).encode()
    if (size := sum(len(base64.b64encode(data)) for data in files.values())) > _MAX_CONFIG_MAP_BYTES:
        raise InputError(
            f"The job's files and points take {size:,} bytes, and a ConfigMap holds {_MAX_CONFIG_MAP_BYTES:,}. "
            "Put the large files into the image, or split the sweep."
        )
    with tempfile.TemporaryDirectory() as folder:
        for name, data in files.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(data)
        if problem := check_in_new_process(spec, folder):
            raise InputError(
                f"{record.definition.name} does not run from the files that the manifest would carry. List any that "
                f"it reads in the cluster file, with include = [...].\n{problem.replace(folder + os.sep, '')}"
            )
    name = cluster.name or f"mcdist-{slug(store.rstrip('/').rpartition('/')[2].removesuffix('.zarr'), 33)}"
    path = f"{name}.yaml" if path is None else path
    try:
        Path(path).expanduser().write_text(manifest(name, cluster.pods, files), encoding="ascii", newline="\n")
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Give another path with --manifest.") from None
    return Submission(store, record.seeds[0], manifest=os.fspath(path))


def _files_to_carry(launch: Launch, include: list[Path]) -> tuple[str, dict[str, bytes]]:
    """The model's reference in the pod, and its files by their paths there."""
    reference = loadable(launch)
    where, function = split_reference(reference)
    root, places = Path.cwd(), {}
    if is_file_reference(reference):
        file = Path(os.path.abspath(where))
        root = file.parent
        while (root / "__init__.py").is_file() and root.name.isidentifier():
            root = root.parent
        places[file] = file.relative_to(root)
        reference = f"./{places[file].as_posix()}:{function}"
    for module in (module for module in launch.sources.modules.values() if not module.installed):
        file = Path(os.path.abspath(module.path))
        # One that was found through PYTHONPATH goes where the pod will look for it.
        by_name = Path(*file.parts[-module.name.count(".") - 1 - module.is_package :])
        places.setdefault(file, file.relative_to(root) if file.is_relative_to(root) else by_name)
    for file in include:
        if not file.is_relative_to(root):
            raise InputError(f"{file} is outside the model's folder, {root}, so it cannot be included. Move it there.")
        places[file] = file.relative_to(root)
    try:
        return reference, {place.as_posix(): file.read_bytes() for file, place in places.items()}
    except OSError as error:
        raise InputError(f"{error.filename} cannot be included: {error.strerror}. Name files, one by one.") from None

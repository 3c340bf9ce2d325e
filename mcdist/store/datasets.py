"""Groups of labelled arrays, laid out as xarray reads them: "samples" and "estimates"."""

import json
import re
import sys
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mcdist.store.backends.base import Backend, in_parallel
from mcdist.store.root_document import ROOT, group_document

ESTIMATES = "estimates"
_MAX_NAME_BYTES = 160
# What Zarr or any file system refuses in a name. Only Windows refuses a colon.
_UNSAFE = re.compile(r'[\x00-\x1f\x7f\ud800-\udfff/\\%<>"|?*]|^_(?=_)|^\.|[. ]$|(?<=^zarr)\.(?=json$)')


class Variable(NamedTuple):
    """An array, and the name of each of its axes."""

    dimensions: tuple[str, ...]
    values: np.ndarray


@dataclass(frozen=True)
class Dataset:
    """What an `xarray.Dataset` is made from, without xarray."""

    variables: dict[str, Variable]
    coordinates: dict[str, Variable] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)


def node_name(name: str, keeps_colons: bool = False) -> str:
    """A name that a Zarr node may have, with any other character written as in a URL."""
    safe = _UNSAFE.sub(lambda match: f"%{ord(match[0]):02X}", name)
    safe = safe if keeps_colons and sys.platform != "win32" else safe.replace(":", "%3A")
    return safe.encode()[:_MAX_NAME_BYTES].decode(errors="ignore") or "%"


def array_document(
    dimensions: Sequence[str], shape: Sequence[int], chunks: Sequence[int], dtype: str, **attributes: Any
) -> dict[str, Any]:
    """The metadata of an uncompressed Zarr array of "float64", "int64", "bool" or "string"."""
    as_bytes = {"name": "bytes", "configuration": {"endian": "little"}}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [max(size, 1) for size in chunks]}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},  # one listing shows them all
        "fill_value": {"float64": "NaN", "int64": 0, "bool": False, "string": ""}[dtype],
        "codecs": [{"name": "vlen-utf8", "configuration": {}} if dtype == "string" else as_bytes],
        "attributes": attributes,
        "dimension_names": list(dimensions),
    }


class GroupWriter:
    """Writes the metadata and the small arrays of one group, each in a single chunk, and only when they have changed.

    It writes the objects itself, since Zarr takes 3 ms to make an array, and a run may have a thousand.

    Attributes
    ----------
    documents : dict
        The metadata of the group and of each of its arrays, by path, as last written.
    checksum : int or None
        What `stored_checksum` should find, once a write has finished.
    """

    def __init__(self, backend: Backend, group: str) -> None:
        self._backend, self._group = backend, group
        self._digests: dict[str, int] = {}
        self.documents: dict[str, dict[str, Any]] = {}
        self.checksum: int | None = None

    def write(self, dataset: Dataset, large: dict[str, dict[str, Any]] | None = None) -> None:
        """Make the group hold `dataset`, and the metadata of the `large` arrays, whose chunks are written elsewhere."""
        documents, objects, self.checksum = dict(large or {}), {}, None
        taken, nodes = set(map(_folded, documents)), {}
        for name in (*dataset.coordinates, *dataset.variables):
            nodes[name] = node_name(name, keeps_colons=True)
            while _folded(nodes[name]) in taken:
                nodes[name] += "_"
            taken.add(_folded(nodes[name]))
        for name, (dimensions, values) in (dataset.coordinates | dataset.variables).items():
            dtype, data = _encoded(values)
            axes = [nodes.get(dimension, dimension) for dimension in dimensions]
            documents[nodes[name]] = array_document(axes, values.shape, values.shape, dtype)
            objects[f"{self._group}/{nodes[name]}/{'.'.join(['c', *'0' * values.ndim])}"] = data
        # xarray splits this attribute at spaces.
        listed = " ".join(nodes[name] for name in dataset.coordinates if len(nodes[name].split()) == 1)
        self.documents = {f"{self._group}/{node}": document for node, document in documents.items()}
        self.documents[self._group] = group_document(dataset.attributes | ({"coordinates": listed} if listed else {}))
        metadata = {f"{path}/{ROOT}": json.dumps(document).encode() for path, document in self.documents.items()}
        self._put(objects)
        self._put(metadata)
        if large is None:
            for node in set(self._backend.children(self._group)) - {ROOT, *documents}:
                self._backend.delete(f"{self._group}/{node}")
                self._digests.clear()
            self.checksum = _checksum(objects | metadata)

    def _put(self, objects: dict[str, bytes]) -> None:
        changed = [key for key, data in objects.items() if self._digests.get(key) != hash(data)]
        self._backend.put_all({key: objects[key] for key in changed})
        self._digests |= {key: hash(objects[key]) for key in changed}


def stored_checksum(backend: Backend, group: str) -> int:
    """The checksum of a group of small arrays, as the store holds it now."""
    nodes = [f"{group}/{node}" for node in backend.children(group) if node != ROOT]
    keys = [f"{group}/{ROOT}"]
    for node, names in zip(nodes, in_parallel(backend.children, nodes), strict=True):
        keys += [f"{node}/{name}" for name in names if name == ROOT or re.fullmatch(r"c(\.0)*", name)]
    return _checksum({key: found[0] for key, found in zip(keys, in_parallel(backend.get, keys), strict=True) if found})


def _checksum(objects: dict[str, bytes]) -> int:
    # Without the keys, which a file system may spell in another normal form.
    return sum(map(zlib.crc32, objects.values())) % 2**32


def _folded(name: str) -> str:
    """A name as the file system compares it."""
    return name if sys.platform == "linux" else name.casefold()


def _encoded(values: np.ndarray) -> tuple[str, bytes]:
    """An array's Zarr data type, and its one chunk."""
    if dtype := {"f": "float64", "i": "int64", "b": "bool"}.get(values.dtype.kind):
        return dtype, values.astype(np.dtype(dtype).newbyteorder("<")).tobytes()
    texts = [str(item).encode(errors="backslashreplace") for item in values.ravel().tolist()]
    # A count, and then each text after its length.
    return "string", b"".join([len(texts).to_bytes(4, "little"), *(len(t).to_bytes(4, "little") + t for t in texts)])

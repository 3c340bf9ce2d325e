"""The Zarr arrays of the group "samples": one for each output, with the axes ([point,] sample, ...).

An array's stored shape says how much of it other programs should read. Here it is treated as endless, since the ledger
says which rows are valid, and Zarr would silently drop a write outside the shape.
"""

import contextlib
import itertools
import json
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcdist.model.calls.rows import Column
from mcdist.store.backends.base import Backend, in_parallel, read_bytes
from mcdist.store.datasets import array_document, node_name
from mcdist.store.root_document import ROOT
from mcdist.store.segments import raise_if_transient

SAMPLES = "samples"
POINT, SAMPLE = "point", "sample"
_ENDLESS = 2**62
_BLOSC = {"typesize": 8, "cname": "lz4", "clevel": 1, "shuffle": "shuffle", "blocksize": 0}


class Tile(NamedTuple):
    """A Zarr chunk's place along the points and along the samples. It spans all of an output's elements."""

    row: int
    column: int


class Piece(NamedTuple):
    """Consecutive samples of one point, from `start`."""

    point: int
    start: int
    values: np.ndarray


class DamagedTile(Exception):
    """A chunk is missing, or fails its checksum."""


class SampleArray:
    """One output's array at the node `node`, with the metadata `document`."""

    def __init__(self, backend: Backend, node: str, document: dict[str, Any]) -> None:
        import zarr
        from zarr.storage import StorePath

        self._backend, self.node, self.document = backend, node, document
        self._path = f"{SAMPLES}/{node}"
        self.has_points = document["dimension_names"][0] == POINT
        chunks = document["chunk_grid"]["configuration"]["chunk_shape"]
        self.tile_points, self.tile_samples, *self._element_chunks = [1] * (not self.has_points) + chunks
        self.is_text = document["data_type"] == "string"
        path = StorePath(backend.zarr_store(), self._path)
        endless: Any = document | {"shape": [_ENDLESS] * len(chunks)}
        config: Any = {"write_empty_chunks": True}  # so that a missing chunk is a lost one
        self._array: Any = zarr.Array(zarr.AsyncArray(endless, path, config))
        self._listed: set[str] | None = None

    @classmethod
    def find(cls, backend: Backend, name: str, column: Column) -> "SampleArray | str":
        """An output's array; or, if it has none, the node that it should get.

        A node may be another's: of a name that differs only in case, or of an output with other axes at another point.
        """
        stem, dtype = node_name(name), "string" if column.is_text else "float64"
        for node in (stem if k == 1 else f"{stem}_{k}" for k in itertools.count(1 + (stem in (POINT, SAMPLE)))):
            try:
                document = json.loads(read_bytes(backend, f"{SAMPLES}/{node}/{ROOT}"))
                array = cls(backend, node, document)
            except Exception as error:
                raise_if_transient(error)
                return node
            found = document["attributes"].get("output"), document["data_type"], len(array._element_chunks)
            if found == (name, dtype, len(column.shape)):
                return array
        raise AssertionError

    @classmethod
    def create(
        cls, backend: Backend, node: str, name: str, column: Column, tile: tuple[int, int], has_points: bool
    ) -> "SampleArray":
        """Make an empty array, whose tiles have this many points and samples."""
        leading = slice(not has_points, None)
        axes = [*[POINT, SAMPLE][leading], *(f"{node}_axis{axis}" for axis in range(len(column.shape)))]
        chunks, dtype = [*list(tile)[leading], *column.shape], "string" if column.is_text else "float64"
        document = array_document(axes, [0] * len(axes), chunks, dtype, output=name)
        compressor = {"name": "zstd", "configuration": {"level": 1, "checksum": False}}
        document["codecs"] += [compressor if column.is_text else {"name": "blosc", "configuration": _BLOSC}]
        document["codecs"] += [{"name": "crc32c"}]
        backend.delete(f"{SAMPLES}/{node}")  # any chunks have lost their metadata
        return cls(backend, node, document)._with_stored_document()

    def _with_stored_document(self) -> "SampleArray":
        self._backend.put_all({f"{self._path}/{ROOT}": json.dumps(self.document).encode()})
        self._backend.sync(f"{self._path}/{ROOT}")
        return self

    def with_points(self) -> "SampleArray":
        """The array with an axis for the points, for a run that becomes a sweep. Its chunks only change their keys."""
        old = [key for key in self._backend.children(self._path) if key.count(".") == 1 + len(self._element_chunks)]
        old = [key for key in old if key.startswith("c.") and not key.endswith(".partial")]

        def copy(key: str) -> None:
            new = f"{self._path}/c.0{key[1:]}"
            self._backend.put_all({new: read_bytes(self._backend, f"{self._path}/{key}")})
            self._backend.sync(new)

        in_parallel(copy, old)
        document = json.loads(json.dumps(self.document))
        document["chunk_grid"]["configuration"]["chunk_shape"].insert(0, 1)
        document |= {"shape": [1, *document["shape"]], "dimension_names": [POINT, *document["dimension_names"]]}
        array = SampleArray(self._backend, self.node, document)._with_stored_document()
        in_parallel(self._backend.delete, [f"{self._path}/{key}" for key in old])
        return array

    def tiles(self, point: int, start: int, stop: int) -> Iterator[tuple[Tile, int, int]]:
        """The tiles that hold these samples of a point, each with the start and the stop of its part of them."""
        size = self.tile_samples
        for column in range(start // size, -(-stop // size) if stop > start else 0):
            yield Tile(point // self.tile_points, column), max(start, column * size), min(stop, (column + 1) * size)

    def _keys(self, tile: Tile, shape: Sequence[int]) -> list[str]:
        counts = (range(-(-length // size)) for length, size in zip(shape, self._element_chunks, strict=True))
        leading = tile[not self.has_points :]
        return [".".join(map(str, ("c", *leading, *rest))) for rest in itertools.product(*counts)]

    def _region(self, points: slice, samples: slice, shape: Sequence[int]) -> tuple[slice, ...]:
        return (*(points, samples)[not self.has_points :], *map(slice, shape))

    def is_listed(self, tile: Tile, shape: Sequence[int]) -> bool:
        """Whether a tile existed when the array was first listed. Zarr would read a missing one as NaN."""
        self._listed = set(self._backend.children(self._path)) if self._listed is None else self._listed
        return self._listed.issuperset(self._keys(tile, shape))

    def read(self, point: int, start: int, stop: int, shape: Sequence[int]) -> np.ndarray:
        """Some of a point's samples, whose elements have this shape there. Raises `DamagedTile`."""
        if not all(self.is_listed(tile, shape) for tile, _, _ in self.tiles(point, start, stop)):
            raise DamagedTile
        return self._read(self._region(slice(point, point + 1), slice(start, stop), shape)).reshape(-1, *shape)

    def _read(self, region: tuple[slice, ...]) -> np.ndarray:
        try:
            return np.asarray(self._array[region], dtype=object if self.is_text else None)
        except Exception as error:
            raise_if_transient(error)
            raise DamagedTile from None

    def by_tile(self, pieces: list[Piece]) -> dict[Tile, list[Piece]]:
        """The pieces cut at the tiles' edges."""
        cut = defaultdict(list)
        for point, start, values in pieces:
            for tile, first, stop in self.tiles(point, start, start + len(values)):
                cut[tile].append(Piece(point, first, values[first - start : stop - start]))
        return cut

    def write(self, tile: Tile, pieces: list[Piece]) -> None:
        """Put pieces into their tile, which is written once, and made durable. A corrupt tile is begun afresh."""
        shape = np.max([self._element_chunks, *(piece.values.shape[1:] for piece in pieces)], axis=0).astype(int)
        shape = [-(-int(length) // size) * size for length, size in zip(shape, self._element_chunks, strict=True)]
        point, start = tile.row * self.tile_points, tile.column * self.tile_samples
        region = self._region(slice(point, point + self.tile_points), slice(start, start + self.tile_samples), shape)
        whole, values = (self.tile_points, self.tile_samples, *shape), None
        if (pieces[0].values.size, len(pieces)) == (math.prod(whole), 1):
            values = pieces[0].values
        else:
            with contextlib.suppress(DamagedTile):
                values = self._read(region).reshape(whole)
            values = np.full(whole, "", object) if values is None and self.is_text else values
            values = np.full(whole, np.nan) if values is None else values
            for piece in pieces:
                place = slice(piece.start - start, piece.start - start + len(piece.values))
                values[(piece.point - point, place, *map(slice, piece.values.shape[1:]))] = piece.values
        self._array[region] = values.reshape(whole[not self.has_points :])
        for key in self._keys(tile, shape):
            self._backend.sync(f"{self._path}/{key}")

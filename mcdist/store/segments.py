"""A segment: an immutable float64 Zarr array of entries laid end to end, indexed in its attributes."""

import json
import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcdist.stats.codec import Array, decode, encode
from mcdist.store.backends.base import Backend
from mcdist.store.ledger import Key

GROUP = "blocks"

_MAX_ZARR_CHUNKS = 8
_MIN_ZARR_CHUNK_SIZE = 2**11
_LARGE_SEGMENT_SIZE = 2**20


@dataclass
class Segment:
    """The index of a stored segment: the length of each entry, by its key."""

    sizes: dict[Key, int] = field(default_factory=dict)  # of the entries that are intact
    damaged: bool = False


def write_segment(backend: Backend, name: str, entries: dict[Key, Any]) -> Segment:
    """Write the entries as a new segment, each with its own checksum, and make it durable.

    The array has several Zarr chunks, so that damage to one costs only the entries in it.
    """
    import zarr
    from zarr.codecs import Crc32cCodec, ZstdCodec

    layouts: dict[str, int] = {}
    index: list[Any] = []
    vectors, offset = [], 0
    for key, value in entries.items():
        layout, numbers = encode(value)
        text = json.dumps(layout)
        place = layouts.setdefault(text, len(layouts))
        index.append([list(key), place, offset, len(numbers), _checksum(key, text, numbers)])
        vectors.append(numbers)
        offset += len(numbers)
    values = np.concatenate([*vectors, [0.0]])  # never empty
    zarr.create_array(
        backend.zarr_store(),
        name=f"{GROUP}/{name}",
        data=values,
        chunks=(min(len(values), max(_MIN_ZARR_CHUNK_SIZE, -(-len(values) // _MAX_ZARR_CHUNKS))),),
        compressors=[ZstdCodec(level=-1), Crc32cCodec()],
        fill_value=np.nan,
        dimension_names=[f"position_{name}"],
        attributes={"layouts": [json.loads(text) for text in layouts], "entries": index, "count": len(index)},
        config={"write_empty_chunks": True},
    )
    backend.sync(f"{GROUP}/{name}")
    return Segment({key: len(numbers) for key, numbers in zip(entries, vectors, strict=True)})


def read_segment(backend: Backend, name: str) -> tuple[Segment, dict[Key, Any]]:
    """Read a segment's index and the entries whose checksums hold.

    A missing Zarr chunk reads as NaN, which no checksum matches.
    """
    import zarr

    segment, entries = Segment(), {}
    try:
        array = zarr.open_array(backend.zarr_store(), path=f"{GROUP}/{name}", mode="r", zarr_format=3)
        attributes: Any = array.attrs.asdict()
        values = _read_what_is_intact(array, segment)
        texts = [json.dumps(layout) for layout in attributes["layouts"]]
        for key, place, offset, length, checksum in attributes["entries"]:
            numbers = values[offset : offset + length]
            if _checksum(key, texts[place], numbers) == checksum:
                entries[tuple(key)] = decode(attributes["layouts"][place], numbers)
                segment.sizes[tuple(key)] = length
        segment.damaged |= len(entries) != attributes["count"] or values[-1] != 0
    except Exception as error:
        raise_if_transient(error)
        segment.damaged = True
    return segment, entries


def _read_what_is_intact(array: Any, segment: Segment) -> Array:
    """Read the array, with NaN for any Zarr chunk that is corrupt. If there is one, mark the segment as damaged."""
    try:
        return np.asarray(array[:], dtype=np.float64)
    except Exception as error:
        raise_if_transient(error)
    segment.damaged = True
    values = np.full(array.shape, np.nan)
    for start in range(0, len(values), array.chunks[0]):
        try:
            values[start : start + array.chunks[0]] = array[start : start + array.chunks[0]]
        except Exception as error:
            raise_if_transient(error)
    return values


def segments_to_keep(segments: dict[str, Segment], live: dict[Key, Any]) -> dict[str, Segment]:
    """The segments to leave in place: those that are intact and mostly in use, less the small ones to join.

    The live entries of the others are written again with the new ones, so that few segments remain. Sizes must
    halve from one small segment to the next; from the first that does not, all are joined.
    """
    in_use, kept = {}, {}
    for name, segment in segments.items():
        in_use[name] = sum(size for key, size in segment.sizes.items() if key in live)
        if not segment.damaged and 2 * in_use[name] > sum(segment.sizes.values()):
            kept[name] = segment
    small = [name for name in kept if in_use[name] < _LARGE_SEGMENT_SIZE]
    later, first_joined = 0, len(small)
    for place in reversed(range(len(small))):
        if in_use[small[place]] <= later:
            first_joined = place
        later += in_use[small[place]]
    return {name: segment for name, segment in kept.items() if name not in small[first_joined:]}


def raise_if_transient(error: Exception) -> None:
    """Raise an error that means an unreachable store. Taking that for damage would throw good blocks away."""
    if isinstance(error, OSError) and not isinstance(error, FileNotFoundError | NotADirectoryError):
        raise error


def _checksum(key: Any, layout: str, numbers: Array) -> int:
    return zlib.crc32(numbers.astype("<f8", copy=False).data, zlib.crc32(f"{list(key)}{layout}".encode()))

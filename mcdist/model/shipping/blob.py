"""Bytes that may be too many to hold twice: a few stay in memory, and more go to a file that has no name."""

import io
import mmap
import os
import pickle
import weakref
from collections.abc import Iterator
from typing import Any

from mcdist.portability import anonymous_file, from_handle, read_at, to_handle

PIECE_BYTES = 2**22


class Blob:
    """Bytes that are written once, in order. `descriptor` is their file's, if they have one."""

    def __init__(self, data: bytes = b"") -> None:
        self._memory = bytearray()
        self.descriptor: int | None = None
        self.size = 0
        self.write(data)

    def write(self, data: Any) -> int:
        view = data.raw() if isinstance(data, pickle.PickleBuffer) else memoryview(data).cast("B")
        if self.descriptor is None and self.size + len(view) <= PIECE_BYTES:
            self._memory += view
        else:
            if self.descriptor is None:
                self.descriptor = anonymous_file()
                weakref.finalize(self, os.close, self.descriptor)
            with open(self.descriptor, "ab", closefd=False) as file:
                file.write(self._memory)
                file.write(view)
            self._memory = bytearray()
        self.size += len(view)
        return len(view)

    def read(self, start: int, count: int) -> bytes:
        if self.descriptor is None:
            return bytes(self._memory[start : start + count])
        return read_at(self.descriptor, min(count, PIECE_BYTES), start)

    def pieces(self) -> Iterator[bytes]:
        return (self.read(start, PIECE_BYTES) for start in range(0, self.size, PIECE_BYTES))

    def stream(self) -> io.BufferedReader:
        """A file from which to read the bytes in order."""
        return io.BufferedReader(_BlobStream(self), 2**16)

    def private_copy(self) -> memoryview:
        """The bytes, to change at will. Those of a file take up memory only where they are changed."""
        if self.descriptor is None:
            return memoryview(self._memory.copy())
        return memoryview(mmap.mmap(self.descriptor, self.size, access=mmap.ACCESS_COPY))

    def for_child(self) -> Any:
        """What to pickle for a child process that inherits the descriptor."""
        return self if self.descriptor is None else _Inherited(self.descriptor, self.size)

    def __reduce__(self) -> Any:
        return Blob, (b"".join(self.pieces()),)


class _Inherited(Blob):
    def __init__(self, descriptor: int, size: int) -> None:
        self.descriptor, self.size = descriptor, size

    def __reduce__(self) -> Any:
        assert self.descriptor is not None
        return _inherit, (to_handle(self.descriptor), self.size)


def _inherit(handle: int, size: int) -> Blob:
    return _Inherited(from_handle(handle), size)


class _BlobStream(io.RawIOBase):
    def __init__(self, blob: Blob) -> None:
        self._blob, self._position = blob, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._blob.read(self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

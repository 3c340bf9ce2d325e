"""A bucket as Zarr sees it. Zarr's requests go through the backend, and so share its retries and its errors."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any, Protocol, Self

from zarr.abc.store import Store

from mcdist.store.backends.base import Backend


class ObjectBackend(Backend, Protocol):
    """A backend that also writes and lists plain objects."""

    def put(self, key: str, data: bytes) -> None: ...

    def keys(self, prefix: str) -> list[str]: ...


class ZarrBucket(Store):
    """Zarr's `Store` interface over an `ObjectBackend`, whose blocking calls run in threads."""

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, bucket: ObjectBackend, read_only: bool = False) -> None:
        super().__init__(read_only=read_only)
        self._bucket = bucket

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ZarrBucket) and other._bucket is self._bucket

    def with_read_only(self, read_only: bool = False) -> Self:
        return type(self)(self._bucket, read_only)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        assert byte_range is None, "segments are not sharded"
        found = await asyncio.to_thread(self._bucket.get, key)
        return None if found is None else prototype.buffer.from_bytes(found[0])

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._bucket.get, key) is not None

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()
        await asyncio.to_thread(self._bucket.put, key, value.to_bytes())

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        """Do nothing. Zarr asks this only for the groups above a new array, and only `Writer` may write those."""

    async def delete(self, key: str) -> None:
        self._check_writable()
        await asyncio.to_thread(self._bucket.delete, key)

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in await asyncio.to_thread(self._bucket.keys, prefix.strip("/")):
            yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(self._bucket.children, prefix.strip("/")):
            yield name

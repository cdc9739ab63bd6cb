"""The zarr store through which a cube is read."""

from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from zarr.abc.store import Store

Reader = Callable[[str], Awaitable[bytes | None]]
"""A file's content, or None if it is known to be missing."""


class ZarrStore(Store):
    """It can only `get`, which the store that wraps it guards.

    zarr's own stores have further ways to read, and a wrapper passes those on unguarded. The one
    for fsspec would also take a missing bucket or a proxy's 404 for no chunk.
    """

    supports_writes = supports_deletes = False
    supports_listing = True  # the wrapper does it

    def __init__(self, path: str, read: Reader) -> None:
        super().__init__(read_only=True)
        self._path, self._read = path, read

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ZarrStore) and other._path == self._path

    def __str__(self) -> str:
        return self._path

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        assert byte_range is None, "cubes have no shards"
        content = await self._read(f"{self._path}/{key}")
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> Any:
        raise NotImplementedError("cubes have no shards")

    async def exists(self, key: str) -> bool:
        return await self._read(f"{self._path}/{key}") is not None

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_dir("")

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self.list_dir(prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError("a cube's attributes name its arrays")

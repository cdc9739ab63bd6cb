"""The store behind a lazily opened cube. It raises where plain zarr would read wrong values."""

import json
from collections.abc import AsyncIterator, Mapping
from typing import Any, Self

import google_crc32c
from zarr.storage import WrapperStore

from episweep.errors import EpisweepError
from episweep.tracking.cubes.cube import Cube, DamagedResults
from episweep.tracking.storage.backend import SPARE

_PINNED_BY = ("identity", "checksum")


class GuardedStore(WrapperStore):
    def __init__(self, store: Any, cube: Cube, attrs: Mapping[str, Any]) -> None:
        super().__init__(store)
        self._cube, self._attrs = cube, {key: attrs[key] for key in _PINNED_BY}

    def _with_store(self, store: Any) -> Self:
        return type(self)(store, self._cube, self._attrs)

    def with_read_only(self, read_only: bool = False) -> Self:
        return self._with_store(self._store.with_read_only(read_only))

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Without what a user has added, which need not be zarr or fit the cube."""
        for name in self._cube.layout.arrays:
            yield name

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await self._store.get(key, prototype, byte_range)
        name, is_chunk, index = key.partition("/c/")
        if not is_chunk:
            return content
        is_due = content is None and await self._cube.should_have(name, index)
        if is_due:  # a running sweep may have written it since
            content = await self._store.get(key, prototype, byte_range)
        await self._refuse_another_cube(prototype)  # afterwards, so that no swap can come between
        if is_due if content is None else not _is_intact(content.to_bytes()):
            raise DamagedResults(
                f"{self._cube.path} is damaged: {key} is {'missing' if is_due else 'broken'}. "
                "Run its sweep again to repair it, or copy the cube again."
            )
        return content

    async def _refuse_another_cube(self, prototype: Any) -> None:
        """After a cube grows, the same chunk holds other points, and old labels would be wrong."""
        group = await self._store.get("zarr.json", prototype)
        now = json.loads(group.to_bytes()).get("attributes", {}) if group else {}
        if group and "format_version" not in now:
            spare = await self._store.get(SPARE, prototype)
            now = json.loads(spare.to_bytes()) if spare else {}
        if any(now.get(name) != value for name, value in self._attrs.items()):
            raise EpisweepError(
                f"{self._cube.path} has grown, moved or been replaced since it was opened. "
                "Open it again, or keep a copy in memory with .load()."
            )


def _is_intact(chunk: bytes) -> bool:
    return len(chunk) > 4 and google_crc32c.value(chunk[:-4]).to_bytes(4, "little") == chunk[-4:]

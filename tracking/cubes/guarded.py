"""The store behind a lazily opened cube. It raises where plain zarr would read wrong values."""

import json
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from zarr.storage import WrapperStore

from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError
from episweep.tracking.cubes.chunks import Chunks, Files, is_intact
from episweep.tracking.storage.backend import GROWTH, SEAL, SPARE

_PINNED_BY = ("identity", "checksum", "chunks")


class DamagedResults(EpisweepError):
    """A chunk of finished replicas is missing or broken."""


def pin_of(attrs: Mapping[str, Any]) -> list[Any]:
    return list(map(attrs.get, _PINNED_BY))


@dataclass(frozen=True)
class Pinned:
    """A cube as it was when it was opened."""

    chunks: Chunks
    arrays: Sequence[str]
    pin: list[Any]
    unsettled: Files


class GuardedStore(WrapperStore):
    def __init__(self, store: Any, opened: Pinned) -> None:
        super().__init__(store)
        self._opened = opened

    def _with_store(self, store: Any) -> Self:
        return type(self)(store, self._opened)

    def with_read_only(self, read_only: bool = False) -> Self:
        return self

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Without what a user has added, which need not be zarr or fit the cube."""
        for name in self._opened.arrays:
            yield name

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if key in self._opened.unsettled:
            return prototype.buffer.from_bytes(self._opened.unsettled[key])
        content = await self._store.get(key, prototype, byte_range)
        name, is_chunk, index = key.partition("/c/")
        if not is_chunk:
            return content
        is_due = content is None and await self._should_have(name, index, prototype)
        if is_due:  # a running sweep may have written it since
            content = await self._store.get(key, prototype, byte_range)
        await self._refuse_another_cube(prototype)  # afterwards, so that no swap can come between
        if is_due if content is None else not is_intact(content.to_bytes()):
            raise DamagedResults(
                f"{self._opened.chunks.path} is damaged: {key} is "
                f"{'missing' if is_due else 'broken'}. Run its sweep again to repair it, or copy "
                "the cube again."
            )
        return content

    async def _bytes(self, key: str, prototype: Any) -> bytes | None:
        content = await self._store.get(key, prototype)
        return None if content is None else content.to_bytes()

    async def _should_have(self, name: str, index: str, prototype: Any) -> bool:
        """Whether an array's chunk, such as 1/0/0, is that of a finished replica."""
        if name not in (chunks := self._opened.chunks).outputs:
            return False
        region = chunks.region_of(index)
        status = chunks.status_in(
            region, await self._bytes(chunks.key("status", region), prototype)
        )
        return status is None or Status.DONE in status

    async def _refuse_another_cube(self, prototype: Any) -> None:
        """After a cube grows, a chunk may hold other points, and old labels would be wrong."""
        if self._opened.unsettled and await self._bytes(GROWTH, prototype):
            return
        group = await self._bytes(SEAL, prototype)
        now = json.loads(group).get("attributes", {}) if group else {}
        if group and "format_version" not in now:
            now = json.loads(await self._bytes(SPARE, prototype) or b"{}")
        if pin_of(now) != self._opened.pin:
            raise EpisweepError(
                f"{self._opened.chunks.path} has grown, moved or been replaced since it was "
                "opened. Open it again, or keep a copy in memory with .load()."
            )

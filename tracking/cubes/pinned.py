"""Keeps a lazily opened cube from reading the chunks of the cube that has since replaced it."""

import json
from collections.abc import Mapping
from typing import Any, Self

from zarr.storage import WrapperStore

from episweep.errors import EpisweepError
from episweep.tracking import storage

_PINNED_BY = ("identity", "checksum")


class PinnedStore(WrapperStore):
    """After a cube grows, the same chunk holds other points, and old labels would be wrong."""

    def __init__(self, store: Any, path: str, attrs: Mapping[str, Any]) -> None:
        super().__init__(store)
        self._path, self._attrs = path, {key: attrs[key] for key in _PINNED_BY}

    @classmethod
    def at(cls, path: str, attrs: Mapping[str, Any]) -> Self:
        return cls(storage.zarr_store(path), path, attrs)

    def _with_store(self, store: Any) -> Self:
        return type(self)(store, self._path, self._attrs)

    def with_read_only(self, read_only: bool = False) -> Self:
        return self._with_store(self._store.with_read_only(read_only))

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await self._store.get(key, prototype, byte_range)
        if "/c/" in key:  # checked afterwards, so that no swap can come between
            group = await self._store.get("zarr.json", prototype)
            now = json.loads(group.to_bytes()).get("attributes", {}) if group else {}
            if any(now.get(name) != value for name, value in self._attrs.items()):
                raise EpisweepError(
                    f"{self._path} has grown, moved or been replaced since it was opened. "
                    "Open it again, or keep a copy in memory with .load()."
                )
        return content

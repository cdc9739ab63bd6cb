"""Opens a stored cube so that damage raises and is never read, and counts its replicas."""

import asyncio
import json
import os
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from copy import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from zarr.storage import WrapperStore

from episweep.analysis.indexing.groups import COUNT, GROUP
from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError
from episweep.tracking import storage
from episweep.tracking.cubes.chunks import damaged_among
from episweep.tracking.cubes.codec import is_intact
from episweep.tracking.cubes.cube import Cube
from episweep.tracking.storage.backend import ATTRIBUTES_COPY, GROWTH_JOURNAL, ZARR_JSON

_PINNED_BY = ("identity", "checksum", "chunks")  # the attributes that change if chunks do


class DamagedResults(EpisweepError):
    """A chunk of finished replicas is missing or broken."""


def open_cube(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open the stored results of a sweep, also while it runs.

    Parameters
    ----------
    path : str or path-like
        The cube, such as `results/NAME.zarr` or `s3://BUCKET/FOLDER/NAME.zarr`.

    Returns
    -------
    xarray.Dataset
        Curves over `(*axes, replica, time)` and summaries over `(*axes, replica)`, read as they are
        used. Replicas that are not finished are NaN, and `status` says why. Reading a damaged
        part raises an `EpisweepError`.

    Examples
    --------
    >>> sweep = {"name": "demo", "model": "chain-binomial", "seed": 1, "replicas": 5, "t_max": 20}
    >>> _ = episweep.run(sweep | {"parameters": {"gamma": [0.1, 0.2]}}, tracking=False)
    >>> dict(episweep.open_cube("results/demo.zarr")["I"].sizes)
    {'gamma': 2, 'replica': 5, 'time': 21}
    """
    return cube_and_dataset(path)[1]


def cube_and_dataset(path: str | os.PathLike[str]) -> tuple[Cube, xr.Dataset]:
    """A cube that grows while it is being opened is opened again."""
    while True:
        before = _attributes(path)
        try:
            return _with_dataset(*_open(path))
        except (EpisweepError, ValueError, FileNotFoundError):
            if _attributes(path) == before:
                raise


def _attributes(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any] | None]:
    place = storage.current_place(storage.normalised(path))
    return place, storage.stored_attributes(place)


def _with_dataset(cube: Cube, attrs: dict[str, Any]) -> tuple[Cube, xr.Dataset]:
    layout, store = cube.layout, GuardedStore(cube, attrs)
    dataset = xr.open_zarr(store, consolidated=False, chunks=None, zarr_format=3)
    # zarr lists the arrays in any order, so put them in the sweep's.
    dataset = dataset[[*layout.swept, *layout.curves, *layout.summaries, "status"]]
    dataset.attrs = {key: value for key, value in attrs.items() if key != "chunks"}
    if layout.groups:
        dataset[GROUP].attrs[COUNT] = len(layout.groups)
    dataset.encoding["source"] = cube.path
    return cube, dataset


def conclusion_path(cube: str, search: str) -> str:
    """Of the table with which a search ends. It lies beside the cube, which stays plain zarr."""
    return f"{storage.normalised(cube).removesuffix('.zarr')}.{search}-conclusion.csv"


def count_replicas(path: str | os.PathLike[str]) -> dict[str, Any]:
    """How many replicas are done, pending, failed, skipped and damaged. Reads every chunk."""
    cube, attrs = _open(path)
    counts = dict.fromkeys([*(status.name.lower() for status in Status), "damaged"], 0)
    regions = list(cube.layout.regions())
    for _, found in cube.chunks.statuses(regions):
        for status in Status if found is not None else ():
            counts[status.name.lower()] += int(np.sum(found == status))
    for region, damaged in damaged_among(cube.chunks, regions):
        counts["damaged"] += int(damaged.sum())
        counts["done"] -= int((damaged & cube.chunks.marked_done(region)).sum())
    return {
        "cube": os.fspath(path),
        "model": attrs["model"],
        "seed": attrs["seed"],
        "t_max": cube.layout.identity.t_max,
        "points": cube.layout.points,
        "replicas": cube.layout.replicas,
        **counts,
    }


def refuse_damaged(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The counts of a cube's replicas, if none is damaged."""
    counts = count_replicas(path)
    if counts["damaged"]:
        raise DamagedResults(
            f"{counts['damaged']:,} replicas of {path} are damaged. Run its sweep again to repair "
            "them, or copy the cube again."
        )
    return counts


def _open(path: str | os.PathLike[str]) -> tuple[Cube, dict[str, Any]]:
    place, attrs = _attributes(path)
    if attrs is None and storage.read_bytes(f"{place}/status/{ZARR_JSON}"):
        raise EpisweepError(
            f"{path} is damaged: its {ZARR_JSON} is missing or has lost the cube's attributes. "
            "Copy that file again. Plain xarray can still read the arrays."
        )
    if attrs is None:
        raise EpisweepError(f"There is no cube at {path}. {_advice(Path(path))}")
    return Cube.open(place, attrs), attrs


def _advice(path: Path) -> str:
    name = f"{path.name.removesuffix('.toml').removesuffix('.zarr')}.zarr"
    for guess in (path.parent / name, Path("results", name)):
        if guess != path and guess.is_dir():
            return f"Did you mean {guess}?"
    return "Cubes are named like results/NAME.zarr."


@dataclass
class _Overlap:
    """Reads of one store's chunks that overlap in time, and the one check that follows them."""

    unfinished: int = 0
    finished: asyncio.Event = field(default_factory=asyncio.Event)
    check: asyncio.Task[None] | None = None


_overlaps: dict[tuple[int, Any], _Overlap] = {}  # by store and event loop; a store gets pickled


class GuardedStore(WrapperStore):
    """The store behind an opened cube. It raises where plain zarr would read wrong values."""

    def __init__(self, cube: Cube, attrs: Mapping[str, Any]) -> None:
        super().__init__(storage.backend_of(cube.path).store(cube.path))
        self._chunks, self._arrays = cube.chunks, cube.layout.arrays
        self._pin = list(map(attrs.get, _PINNED_BY))
        self._unfinished = storage.unfinished_growth(cube.path)

    def _with_store(self, store: Any) -> Self:
        guarded = copy(self)
        guarded._store = store
        return guarded

    def with_read_only(self, read_only: bool = False) -> Self:
        return self

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Only the cube's own arrays: what a user has added need not be zarr, or fit the cube."""
        for name in self._arrays:
            yield name

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if key in self._unfinished:
            return prototype.buffer.from_bytes(self._unfinished[key])
        name, is_chunk, index = key.partition("/c/")
        if not is_chunk:
            return await self._store.get(key, prototype, byte_range)
        async with self._checked_afterwards(prototype):
            content = await self._store.get(key, prototype, byte_range)
            is_expected = content is None and await self._should_have(name, index, prototype)
            if is_expected:  # a running sweep may have written it since
                content = await self._store.get(key, prototype, byte_range)
        is_damaged = is_expected if content is None else not is_intact(content.to_bytes())
        if is_damaged:
            raise DamagedResults(
                f"{self._chunks.path} is damaged: {key} is "
                f"{'missing' if is_expected else 'broken'}. Run its sweep again to repair "
                "it, or copy the cube again."
            )
        return content

    @asynccontextmanager
    async def _checked_afterwards(self, prototype: Any) -> AsyncIterator[None]:
        """Afterwards, so that no swap can come between. Reads that overlap share one check."""
        overlap = _overlaps.setdefault(key := (id(self), asyncio.get_running_loop()), _Overlap())
        overlap.unfinished += 1
        try:
            yield
        finally:
            overlap.unfinished -= 1
            if not overlap.unfinished:
                del _overlaps[key]
                overlap.finished.set()
        await overlap.finished.wait()
        overlap.check = overlap.check or asyncio.create_task(self._refuse_another_cube(prototype))
        await asyncio.shield(overlap.check)

    async def _bytes(self, key: str, prototype: Any) -> bytes | None:
        content = await self._store.get(key, prototype)
        return None if content is None else content.to_bytes()

    async def _should_have(self, name: str, index: str, prototype: Any) -> bool:
        """Whether an array's chunk, such as 1/0/0, is that of a finished replica."""
        if name not in self._chunks.outputs:
            return False
        region = self._chunks.region_of(index)
        stored = await self._bytes(self._chunks.key("status", region), prototype)
        status = self._chunks.status_in(region, stored)
        return status is None or Status.DONE in status

    async def _refuse_another_cube(self, prototype: Any) -> None:
        """After a cube grows, a chunk may hold other points, and old labels would be wrong."""
        if self._unfinished and await self._bytes(GROWTH_JOURNAL, prototype):
            return
        group = await self._bytes(ZARR_JSON, prototype)
        now = json.loads(group).get("attributes", {}) if group else {}
        if group and "format_version" not in now:
            now = json.loads(await self._bytes(ATTRIBUTES_COPY, prototype) or b"{}")
        if list(map(now.get, _PINNED_BY)) != self._pin:
            raise EpisweepError(
                f"{self._chunks.path} has grown, moved or been replaced since it was "
                "opened. Open it again, or keep a copy in memory with .load()."
            )

"""A cube's zarr arrays, read and written one region at a time by a single writer."""

import asyncio
import json
from collections.abc import Awaitable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import zarr
from fsspec.asyn import get_loop, sync
from zarr.codecs import BloscCodec, Crc32cCodec

from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError
from episweep.tracking import storage
from episweep.tracking.cubes.layout import Axis, Layout, Region, shape_of
from episweep.tracking.cubes.provenance import identity_in
from episweep.tracking.storage.backend import SPARE

# Every chunk that should exist is written, so that a missing one is known to be damage.
_EVERY_CHUNK: Any = {"write_empty_chunks": True}
_UNREADABLE = (ValueError, RuntimeError, KeyError, IndexError, TypeError, FileNotFoundError)


class DamagedLayout(EpisweepError):
    """The arrays' descriptions or coordinates are unreadable, as opposed to some results."""


class DamagedResults(EpisweepError):
    """A chunk of finished replicas is missing or broken."""


@dataclass
class Block:
    """The content of one region."""

    region: Region
    status: np.ndarray
    outputs: dict[str, np.ndarray]

    @classmethod
    def blank(cls, layout: Layout, region: Region, status: Status = Status.PENDING) -> Self:
        shape = shape_of(region)
        outputs = {
            name: np.full((*shape, *layout.inner_sizes(name).values()), missing(dtype), dtype)
            for name in layout.curves
            for dtype in [layout.dtype_of(name)]
        }
        outputs |= {name: np.full(shape, np.nan) for name in layout.summaries}
        return cls(region, np.full(shape, status, np.int8), outputs)


def missing(dtype: Any) -> Any:
    """What stands on disk for a value that was not computed; xarray reads it as NaN."""
    return int(np.iinfo(dtype).min) if np.dtype(dtype).kind == "i" else np.nan


class Cube:
    def __init__(self, path: str, layout: Layout, arrays: Mapping[str, Any]) -> None:
        self.path = path
        self.layout = layout
        self._arrays = arrays

    @classmethod
    def create(cls, path: str, layout: Layout) -> Self:
        """Describe the arrays and write the coordinates. Chunks already there are left alone."""
        for name, (dim, values) in layout.coordinates().items():
            _describe(path, layout, name, (dim,), values.shape, values.dtype)[:] = values
        arrays = {
            name: _describe(path, layout, name, layout.dims, layout.shape, dtype)
            for name, dtype in {
                "status": "int8",
                **dict.fromkeys(layout.summaries, "float64"),
            }.items()
        }
        for name in layout.curves:
            inner = layout.inner_sizes(name)
            dims, shape = (*layout.dims, *inner), (*layout.shape, *inner.values())
            arrays[name] = _describe(path, layout, name, dims, shape, layout.dtype_of(name))
        return cls(path, layout, arrays)

    @classmethod
    def open(cls, path: str, attrs: Mapping[str, Any]) -> Self:
        axes, outputs = json.loads(attrs["axes"]), json.loads(attrs["outputs"])
        swept = [name for names in axes.values() for name in names]
        names = {
            *axes,
            *swept,
            *outputs["curves"],
            *outputs["summaries"],
            "time",
            "replica",
            "status",
            *["group"] * outputs.get("has_groups", False),
        }
        try:
            root = zarr.open_group(storage.zarr_store(path), mode="r+", zarr_format=3).store_path
            with zarr.config.set({"array.write_empty_chunks": True}):
                opened = _together(zarr.AsyncArray.open(root / name) for name in names)
            arrays = dict(zip(names, map(zarr.Array, opened), strict=True))
            layout = _layout_of(arrays, attrs)
            counters = [arrays[dim][:] for dim in layout.dims if dim not in swept]
            whole = layout.checksum == attrs["checksum"] and all(
                np.array_equal(counter, np.arange(len(counter))) for counter in counters
            )
        except _UNREADABLE:
            whole = False
        if not whole:
            raise DamagedLayout(
                f"The coordinates or array descriptions of {path} are damaged. Running a "
                "definition with all of its axis values and replicas repairs them."
            )
        return cls(path, layout, arrays)

    def set_attributes(self, attrs: Mapping[str, Any]) -> None:
        zarr.open_group(storage.zarr_store(self.path), mode="r+", zarr_format=3).attrs.put(
            dict(attrs)
        )
        storage.write_bytes(f"{self.path}/{SPARE}", json.dumps(dict(attrs)).encode())

    def read_status(self, region: Region) -> np.ndarray:
        return self._arrays["status"][region]

    def marked_done(self, region: Region) -> np.ndarray:
        """A mask of the finished replicas. It is all false if their status is damaged."""
        try:
            return self.read_status(region) == Status.DONE
        except _UNREADABLE:
            return np.zeros(shape_of(region), bool)

    def holds_results(self, region: Region) -> bool:
        """True also where damage leaves it open."""
        try:
            return bool((self.read_status(region) == Status.DONE).any())
        except _UNREADABLE:
            return True

    async def should_have(self, name: str, index: str) -> bool:
        """Whether an array's chunk, such as 1/0/0, is that of a finished replica."""
        if name not in self.layout.curves + self.layout.summaries:
            return False
        places = zip(map(int, index.split("/")), self.layout.chunks, strict=False)
        region = tuple(slice(k * size, (k + 1) * size) for k, size in places)
        try:
            return Status.DONE in await self._arrays["status"].async_array.getitem(region)
        except _UNREADABLE:
            return True

    def write_status(self, region: Region, status: np.ndarray) -> None:
        self._arrays["status"][region] = status

    def read(self, region: Region) -> Block:
        """A region that is known to be sound."""
        block = Block.blank(self.layout, region)
        block.status = self.read_status(region)
        if (block.status == Status.DONE).any():
            block.outputs = self._read_outputs(block)
        return block

    def inspect(self, region: Region) -> tuple[Block, np.ndarray]:
        """The sound part of a region, and a mask of the damaged replicas, which it has pending."""
        block = Block.blank(self.layout, region)
        try:
            block.status = self.read_status(region)
        except _UNREADABLE:
            return block, np.ones(shape_of(region), bool)
        done = block.status == Status.DONE
        if not done.any():
            return block, done
        try:
            stored = self._read_outputs(block)
        except _UNREADABLE:
            block.status[done] = Status.PENDING
            return block, done
        # A power cut can leave an older form of a chunk beside a newer status.
        sound = done.copy()
        for values in stored.values():
            if values.dtype.kind == "i":
                sound &= values.reshape(*done.shape, -1)[..., 0] != missing(values.dtype)
        for name, values in stored.items():
            block.outputs[name][sound] = values[sound]
        block.status[done & ~sound] = Status.PENDING
        return block, done & ~sound

    def write(self, block: Block) -> None:
        """Data first, the completion marks last."""
        if (block.status == Status.DONE).any():
            self.write_outputs(block)
        self.write_status(block.region, block.status)

    def write_outputs(self, block: Block) -> None:
        _together(
            self._arrays[name].async_array.setitem(block.region, values)
            for name, values in block.outputs.items()
        )

    def _read_outputs(self, block: Block) -> dict[str, np.ndarray]:
        chunks = _together(self._read_chunk(name, block.region) for name in block.outputs)
        return dict(zip(block.outputs, chunks, strict=True))

    async def _read_chunk(self, name: str, region: Region) -> np.ndarray:
        array = self._arrays[name].async_array
        index = [cut.start // size for cut, size in zip(region, array.chunks, strict=False)]
        key = array.metadata.encode_chunk_key((*index, 0, 0)[: array.ndim])
        if not await (array.store_path / key).exists():
            raise FileNotFoundError(key)
        return await array.getitem(region)


def _together(jobs: Iterable[Awaitable[Any]]) -> list[Any]:
    """Runs them at once, so that remote storage costs one round trip. None outlives an error."""

    async def gathered() -> list[Any]:
        return await asyncio.gather(*jobs, return_exceptions=True)

    results = sync(get_loop(), gathered)
    if errors := [result for result in results if isinstance(result, BaseException)]:
        # A fault of the storage comes first, or it would pass for damage.
        raise min(errors, key=lambda error: isinstance(error, _UNREADABLE))
    return results


def _describe(
    path: str, layout: Layout, name: str, dims: tuple[str, ...], shape: tuple[int, ...], dtype: Any
) -> Any:
    is_output = name in layout.curves or name in layout.summaries
    attrs: dict[str, Any] = dict(layout.labels.get(name, {}))
    if is_output and np.dtype(dtype).kind == "i":
        attrs["_FillValue"] = missing(dtype)
    if name == "status":
        attrs["long_name"] = ", ".join(f"{status.value} {status.name.lower()}" for status in Status)
    has_replicas = is_output or name == "status"
    if has_replicas and "point" in dims:
        attrs["coordinates"] = " ".join(layout.axes[dims.index("point")].names)
    storage.forget(f"{path}/{name}/zarr.json")
    return zarr.create_array(
        storage.zarr_store(path),
        name=name,
        shape=shape,
        chunks=(*layout.chunks, *shape[len(layout.chunks) :]) if has_replicas else shape,
        dtype=str if np.dtype(dtype).kind == "O" else dtype,
        fill_value=missing(dtype) if is_output else None,
        compressors=[BloscCodec(cname="zstd", clevel=3, shuffle="bitshuffle"), Crc32cCodec()],
        dimension_names=dims,
        attributes=attrs,
        config=_EVERY_CHUNK,
    )


def _layout_of(arrays: Mapping[str, Any], attrs: Mapping[str, Any]) -> Layout:
    outputs = json.loads(attrs["outputs"])
    axes = [
        Axis(dim, tuple(names), tuple(zip(*(arrays[n][:].tolist() for n in names), strict=True)))
        for dim, names in json.loads(attrs["axes"]).items()
    ]
    return Layout(
        identity=identity_in(attrs),
        axes=tuple(axes),
        replicas=arrays["replica"].shape[0],
        times=tuple(arrays["time"][:].tolist()),
        curves=tuple(outputs["curves"]),
        summaries=tuple(outputs["summaries"]),
        dtype=str(arrays[outputs["curves"][0]].dtype) if outputs["curves"] else "float64",
        labels={},
        real_curves=tuple(name for name in outputs["curves"] if arrays[name].dtype.kind == "f"),
        stored_chunks=arrays["status"].chunks,
        code_hash=attrs.get("code_hash", ""),
        groups=tuple(arrays["group"][:].tolist()) if outputs.get("has_groups") else (),
    )

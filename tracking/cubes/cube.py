"""A stored cube, and the files that describe it: each array's zarr.json, and the coordinates."""

import asyncio
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import zarr
from fsspec.asyn import get_loop, sync
from zarr.api.asynchronous import create_array
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.buffer import cpu
from zarr.storage import MemoryStore

from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError
from episweep.tracking import storage
from episweep.tracking.cubes.chunks import Chunks, Files, missing
from episweep.tracking.cubes.codec import COMPRESSION
from episweep.tracking.cubes.layout import Axis, Layout
from episweep.tracking.cubes.provenance import identity_in
from episweep.tracking.storage.backend import ATTRIBUTES_COPY, ZARR_JSON

_CODECS = ["bytes", "blosc", "crc32c"]


class DamagedLayout(EpisweepError):
    """The arrays' descriptions or coordinates are unreadable, as opposed to some results."""


@dataclass(frozen=True)
class Cube:
    path: str
    layout: Layout

    @classmethod
    def create(cls, path: str, layout: Layout) -> Self:
        """Describe the arrays and write the coordinates. Chunks already there are left alone."""
        storage.write_files(path, metadata_files(layout))
        return cls(path, layout)

    @classmethod
    def open(cls, path: str, attrs: Mapping[str, Any]) -> Self:
        newer = storage.unfinished_growth(path)
        files = storage.read_files(path, _metadata_keys(attrs)) | newer
        try:
            return cls(path, _layout_in(files, attrs))
        except (ValueError, RuntimeError, KeyError, IndexError, TypeError, FileNotFoundError):
            raise DamagedLayout(
                f"The coordinates or array descriptions of {path} are damaged. Running a "
                "definition with all of its axis values and replicas repairs them."
            ) from None

    @cached_property
    def chunks(self) -> Chunks:
        return Chunks(self.path, self.layout.chunks, self.layout.outputs)

    def set_attributes(self, attrs: Mapping[str, Any]) -> None:
        files = attribute_files(attrs)
        for name in (ZARR_JSON, ATTRIBUTES_COPY):
            storage.write_files(self.path, {name: files[name]})

    def status(self, box: tuple[slice, ...] = ()) -> np.ndarray:
        """The status within these slices of the first axes. Where it is damaged, it is pending."""
        shape = self.layout.shape
        box = (*box, *(slice(0, length) for length in shape[len(box) :]))
        found = np.full([cut.stop - cut.start for cut in box], Status.PENDING, np.int8)
        for region, status in self.chunks.statuses(self.layout.regions_in(box)):
            pairs = list(zip(region, box, strict=True))
            shared = [(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs]
            there, here = (
                tuple(slice(i - c.start, j - c.start) for (i, j), c in zip(shared, o, strict=True))
                for o in (region, box)
            )
            if status is not None:
                found[here] = status[there]
        return found

    def holds_results(self) -> bool:
        """Whether any replica is finished, or might be, since its status is damaged."""
        statuses = self.chunks.statuses(self.layout.regions())
        return any(status is None or Status.DONE in status for _, status in statuses)


def metadata_files(layout: Layout) -> Files:
    """Each array's zarr.json, and the chunks of the coordinates."""
    outputs, held = layout.outputs, dict[str, Any]()

    async def describe(name: str, dims: tuple[str, ...], shape: tuple[int, ...], dtype: Any) -> Any:
        is_output = name in outputs
        has_replicas = is_output or name == "status"
        return await create_array(
            MemoryStore(held),
            name=name,
            shape=shape,
            chunks=(*layout.chunks, *shape[len(layout.chunks) :]) if has_replicas else shape,
            dtype=str if np.dtype(dtype).kind == "O" else dtype,
            fill_value=missing(dtype) if is_output else None,
            compressors=[BloscCodec(**COMPRESSION, shuffle="shuffle"), Crc32cCodec()],
            dimension_names=dims,
            attributes=_attributes(layout, name, dims, dtype if is_output else None),
            config={"write_empty_chunks": True},
        )

    async def describe_all() -> None:
        for name, (dim, values) in layout.coordinates().items():
            array = await describe(name, (dim,), values.shape, values.dtype)
            await array.setitem(slice(None), values)
        await describe("status", layout.dims, layout.shape, "int8")
        for name, (inner, dtype) in outputs.items():
            dims = (*layout.dims, "time", "group")[: len(layout.dims) + len(inner)]
            await describe(name, dims, (*layout.shape, *inner), dtype)

    sync(get_loop(), describe_all)
    return {key: content.to_bytes() for key, content in held.items() if key != ZARR_JSON}


def attribute_files(attrs: Mapping[str, Any]) -> Files:
    """The cube's own zarr.json, and the copy of its attributes."""
    group = {"attributes": dict(attrs), "zarr_format": 3, "node_type": "group"}
    return {
        ZARR_JSON: json.dumps(group, indent=2).encode(),
        ATTRIBUTES_COPY: json.dumps(dict(attrs)).encode(),
    }


def _metadata_keys(attrs: Mapping[str, Any]) -> list[str]:
    """The keys of the files that describe the cube with these attributes."""
    axes, outputs = json.loads(attrs["axes"]), json.loads(attrs["outputs"])
    coordinates = {*axes, *(name for names in axes.values() for name in names), "time", "replica"}
    coordinates |= {"group"} if outputs.get("has_groups") else set()
    arrays = [*coordinates, *outputs["curves"], *outputs["summaries"], "status"]
    return [f"{name}/{ZARR_JSON}" for name in arrays] + [f"{name}/c/0" for name in coordinates]


def _layout_in(files: Files, attrs: Mapping[str, Any]) -> Layout:
    """Raises unless the files are whole, and agree with each other and with the attributes."""
    store = MemoryStore({key: cpu.Buffer.from_bytes(content) for key, content in files.items()})
    names = [key.removesuffix("/c/0") for key in _metadata_keys(attrs) if key.endswith("/c/0")]

    async def read(name: str) -> Any:
        array = await zarr.AsyncArray.open(zarr.storage.StorePath(store, name))
        return await array.getitem(slice(None))

    async def read_all() -> list[Any]:
        return await asyncio.gather(*map(read, names))

    values = dict(zip(names, sync(get_loop(), read_all), strict=True))
    outputs = json.loads(attrs["outputs"])
    arrays = [*outputs["curves"], *outputs["summaries"], "status"]
    described = {name: json.loads(files[f"{name}/{ZARR_JSON}"]) for name in arrays}
    types = {name: described[name]["data_type"] for name in outputs["curves"]}
    axes = [
        Axis(dim, tuple(names), tuple(zip(*(values[n].tolist() for n in names), strict=True)))
        for dim, names in json.loads(attrs["axes"]).items()
    ]
    layout = Layout(
        identity=identity_in(attrs),
        axes=tuple(axes),
        replicas=len(values["replica"]),
        times=tuple(values["time"].tolist()),
        curves=tuple(types),
        summaries=tuple(outputs["summaries"]),
        dtype=next((each for each in types.values() if each != "float64"), "float64"),
        labels={},
        real_curves=tuple(name for name, each in types.items() if each == "float64"),
        stored_chunks=_chunk_shape(described["status"]),
        code_hash=attrs.get("code_hash", ""),
        groups=tuple(values["group"].tolist()) if outputs.get("has_groups") else (),
    )
    forms = dict(layout.outputs, status=((), "int8"))
    counters = [values[dim] for dim in ("point", "replica") if dim in layout.dims]
    if not (
        layout.checksum == attrs["checksum"]
        and all(_is_stored_so(described[name], layout, *form) for name, form in forms.items())
        and all(np.array_equal(each, np.arange(len(each))) for each in counters)
    ):
        raise ValueError("the descriptions disagree")
    return layout


def _chunk_shape(description: Mapping[str, Any]) -> tuple[int, ...]:
    return tuple(description["chunk_grid"]["configuration"]["chunk_shape"])


def _is_stored_so(found: Any, layout: Layout, inner: tuple[int, ...], dtype: str) -> bool:
    """Whether an array's description matches the way in which `Chunks` reads and writes it."""
    return (
        tuple(found["shape"]) == (*layout.shape, *inner)
        and _chunk_shape(found) == (*layout.chunks, *inner)
        and found["data_type"] == dtype
        and [codec["name"] for codec in found["codecs"]] == _CODECS
        and found["chunk_key_encoding"]["name"] == "default"
    )


def _attributes(layout: Layout, name: str, dims: tuple[str, ...], output: Any) -> dict[str, Any]:
    """`output` is the type of an output, and None for any other array."""
    attrs: dict[str, Any] = dict(layout.labels.get(name, {}))
    if output and np.dtype(output).kind == "i":
        attrs["_FillValue"] = missing(output)
    if name == "status":
        attrs["long_name"] = ", ".join(f"{status.value} {status.name.lower()}" for status in Status)
    beside = [each for each in layout.swept if each not in layout.dims]
    if (output or name == "status") and beside:
        attrs["coordinates"] = " ".join(beside)
    return attrs

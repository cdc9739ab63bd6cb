"""The chunks of a cube's replicas, read and written a region at a time.

This is small enough to send to an actor, and needs no zarr.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from episweep.analysis.indexing.jobs import results_of
from episweep.analysis.indexing.status import Status
from episweep.tracking import storage
from episweep.tracking.cubes import codec
from episweep.tracking.cubes.layout import Form, Region, shape_of

Files = dict[str, bytes]
"""The contents of files, by their keys within the cube."""
Marks = dict[str, tuple[Region, np.ndarray]]
"""Regions with their status, by the key of the status chunk."""

_AT_ONCE = 256  # chunks of status
_REGIONS_A_JOB = 16


@dataclass
class Block:
    """The content of one region."""

    region: Region
    status: np.ndarray
    outputs: dict[str, np.ndarray]

    def enter(self, cells: np.ndarray, outputs: Mapping[str, Any], failed: np.ndarray) -> None:
        """Fill in the results of the replicas at these flat indices."""
        self.status.flat[cells] = np.where(failed, Status.FAILED, Status.DONE)
        good = ~failed if failed.any() else slice(None)
        for name, values in outputs.items():
            self.outputs[name].reshape(-1, *values.shape[1:])[cells[good]] = values[good]


def missing(dtype: Any) -> Any:
    """What stands on disk for a value that was not computed; xarray reads it as NaN."""
    return int(np.iinfo(dtype).min) if np.dtype(dtype).kind == "i" else np.nan


@dataclass(frozen=True)
class Chunks:
    path: str
    size: tuple[int, ...]
    """A chunk's extent along (*axes, replica)."""
    outputs: Mapping[str, Form]

    def blank(self, region: Region, status: Status | np.ndarray = Status.PENDING) -> Block:
        shape = shape_of(region)
        outputs = {
            name: np.full((*shape, *inner), missing(dtype), dtype)
            for name, (inner, dtype) in self.outputs.items()
        }
        return Block(region, np.full(shape, status, np.int8), outputs)

    def statuses(self, regions: Iterable[Region]) -> Iterator[tuple[Region, np.ndarray | None]]:
        """Each region with its status, or with None if that is damaged."""
        by_key = {self.key("status", each): each for each in regions}
        found = storage.read_files(self.path, list(by_key), are_alike=True)
        known: dict[Any, np.ndarray | None] = {}  # most are alike, with all replicas done
        for key, region in by_key.items():
            if (kind := (found.get(key), shape_of(region))) not in known:
                known = known if len(known) < _AT_ONCE else {}
                known[kind] = self.status_in(region, found.get(key))
            yield region, copy(known[kind])

    def status_in(self, region: Region, content: bytes | None) -> np.ndarray | None:
        if content is None:
            return np.full(shape_of(region), Status.PENDING, np.int8)
        return self._decoded("status", region, content)

    def marked_done(self, region: Region) -> np.ndarray:
        """A mask of the finished replicas. It is all false if their status is damaged."""
        [(_, status)] = self.statuses([region])
        return np.zeros(shape_of(region), bool) if status is None else status == Status.DONE

    def files(self, region: Region, status: np.ndarray) -> Files:
        """The region's stored chunks of outputs, still compressed, if it has finished replicas."""
        if Status.DONE.value not in status:
            return {}
        return storage.read_files(self.path, [self.key(name, region) for name in self.outputs])

    def read(self, region: Region) -> Block:
        """The sound part of a region. Damaged replicas are pending in it."""
        return self.inspect(region)[0]

    def inspect(self, region: Region) -> tuple[Block, np.ndarray]:
        """As `read`, with a mask of the damaged replicas."""
        [(_, status)] = self.statuses([region])
        if status is None:
            return self.blank(region), np.ones(shape_of(region), bool)
        block = self.unpacked(region, status, self.files(region, status))
        return block, block.status != status

    def repair(self, region: Region) -> tuple[Block, np.ndarray]:
        """As `inspect`, and store the damaged replicas as pending, the status before the data."""
        block, damaged = self.inspect(region)
        if damaged.any():
            self.write_statuses([(region, block.status)])
            storage.write_files(self.path, self.packed(block))
        return block, damaged

    def unpacked(self, region: Region, status: np.ndarray, files: Files) -> Block:
        sound, outputs = status == Status.DONE, {}
        for name in self.outputs if sound.any() else ():
            values = self._decoded(name, region, files.get(self.key(name, region), b""))
            if values is None:
                sound[...] = False
                break
            # A power cut can leave an older form of a chunk beside a newer status.
            if values.dtype.kind == "i":
                sound &= values.reshape(*sound.shape, -1)[..., 0] != missing(values.dtype)
            outputs[name] = values
        status = np.where((status == Status.DONE) & ~sound, Status.PENDING, status).astype(np.int8)
        if not sound.any():
            return self.blank(region, status)
        for values in outputs.values():
            values[~sound] = missing(values.dtype)
        return Block(region, status, outputs)

    def packed(self, block: Block) -> Files:
        """Compress every output, even an empty one, so that a missing chunk always means damage."""
        return {
            self.key(name, block.region): self._encoded(values, missing(values.dtype))
            for name, values in block.outputs.items()
        }

    def packed_status(self, region: Region, status: np.ndarray) -> Files:
        return {self.key("status", region): self._encoded(status, Status.PENDING)}

    def packed_all_done(self) -> bytes:
        """The status of any finished region that does not lie at the cube's edge."""
        return self._encoded(np.full(self.size, Status.DONE, np.int8), Status.PENDING)

    def write(self, blocks: Sequence[Block]) -> None:
        """Data first, the completion marks last."""
        for block in (block for block in blocks if Status.DONE in block.status):
            storage.write_files(self.path, self.packed(block))
        self.write_statuses((block.region, block.status) for block in blocks)

    def write_statuses(self, statuses: Iterable[tuple[Region, np.ndarray]]) -> None:
        statuses = iter(statuses)
        while some := [self.packed_status(*each) for each in islice(statuses, _AT_ONCE)]:
            storage.write_files(self.path, {k: v for files in some for k, v in files.items()})

    def update_statuses(self, statuses: Sequence[tuple[Region, np.ndarray]]) -> None:
        """Write those that differ from the stored ones. A pending region needs no chunk."""
        pairs = zip(statuses, self.statuses(region for region, _ in statuses), strict=True)
        self.write_statuses(
            new for new, (_, old) in pairs if old is None or not np.array_equal(new[1], old)
        )

    def key(self, name: str, region: Region) -> str:
        index = "/".join(str(cut.start // n) for cut, n in zip(region, self.size, strict=True))
        return f"{name}/c/{index}" + "/0" * len(self._form(name)[0])

    def region_of(self, index: str) -> Region:
        """The region of a chunk's index, such as 1/0/0. It may reach past the cube's bounds."""
        places = zip(map(int, index.split("/")), self.size, strict=False)
        return tuple(slice(k * size, (k + 1) * size) for k, size in places)

    def _form(self, name: str) -> Form:
        return self.outputs.get(name, ((), "int8"))

    def _encoded(self, values: np.ndarray, filling: Any) -> bytes:
        return codec.encoded(values, (*self.size, *values.shape[len(self.size) :]), filling)

    def _decoded(self, name: str, region: Region, content: bytes) -> np.ndarray | None:
        inner, dtype = self._form(name)
        if (values := codec.decoded(content, (*self.size, *inner), dtype)) is None:
            return None
        return np.ascontiguousarray(values[tuple(map(slice, shape_of(region)))], dtype)


def damaged_among(chunks: Chunks, regions: Sequence[Region]) -> Iterator[tuple[Region, np.ndarray]]:
    """The regions with missing, broken or outdated chunks, each with a mask of the replicas."""
    starts = range(0, len(regions), _REGIONS_A_JOB)
    jobs = (partial(_find, chunks, regions[k : k + _REGIONS_A_JOB]) for k in starts)
    return chain.from_iterable(results_of(jobs))


def _find(chunks: Chunks, regions: Sequence[Region]) -> list[tuple[Region, np.ndarray]]:
    return [(region, mask) for region in regions if (mask := chunks.inspect(region)[1]).any()]

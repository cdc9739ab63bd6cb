"""Finds what a cube still lacks, and stores results as they arrive, in bounded memory."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from episweep.analysis.indexing.status import Status
from episweep.tracking import storage
from episweep.tracking.cubes.chunks import Block, Chunks, Files, Marks, damaged_among
from episweep.tracking.cubes.joining import Wanted
from episweep.tracking.cubes.layout import Layout, Region, shape_of
from episweep.tracking.storage.backend import StorageFault
from episweep.tracking.storage.permits import Permit

if TYPE_CHECKING:  # actors import this module, and do without zarr
    from episweep.tracking.cubes.cube import Cube

log = logging.getLogger("episweep")

# Unfinished regions are saved for this share of the time, with pauses within these seconds.
# A killed driver loses the work of one pause.
_SAVING_SHARE, _SHORTEST_PAUSE, _LONGEST_PAUSE = 0.01, 0.5, 10


@dataclass(frozen=True)
class Packed:
    status: np.ndarray
    files: Files
    """The chunks that the driver still has to write."""
    failed_permit: Permit | None = None
    is_marked: bool = False
    """Whether its status is stored too, so that the driver has nothing to write."""


@dataclass(frozen=True)
class Unpacked:
    """The outputs as they were computed, since the actor could not read the chunks to add to."""

    outputs: Mapping[str, np.ndarray]
    failed_permit: Permit | None


@dataclass(frozen=True)
class Packing:
    """What an actor does with a region that it has computed: compress it, and try to store it."""

    chunks: Chunks
    region: Region
    status: np.ndarray
    cells: np.ndarray
    earlier: Files | None
    """The region's stored chunks, if it has finished replicas. None if the actor reads them."""
    permit: Permit | None

    def __call__(self, outputs: Mapping[str, np.ndarray], failed: np.ndarray) -> Packed | Unpacked:
        block = self._block(outputs, failed)
        is_sound = (block.status[self.status == Status.DONE] == Status.DONE).all()
        if not is_sound and self.earlier is None:  # the driver finds out whether they are damaged
            return Unpacked(outputs, self.permit)
        files = self.chunks.packed(block) if Status.DONE in block.status else {}
        # Damaged replicas must first lose their marks, which only the driver takes away.
        permit = self.permit if files and is_sound else None
        # Failures are marked by the driver, so that none is stored without having been reported.
        marks = {} if failed.any() else self.chunks.packed_status(self.region, block.status)
        if permit and permit.deliver(self.chunks.path, files, marks):
            return Packed(block.status, {}, is_marked=bool(marks))
        return Packed(block.status, files, permit)

    def _earlier(self) -> Files:
        if self.earlier is None and self.permit and self.permit.sentinel.is_visible():
            with suppress(StorageFault):
                return self.chunks.files(self.region, self.status)
        return self.earlier or {}

    def _block(self, outputs: Mapping[str, np.ndarray], failed: np.ndarray) -> Block:
        if len(self.cells) < self.status.size or failed.any():
            block = self.chunks.unpacked(self.region, self.status, self._earlier())
            block.enter(self.cells, outputs, failed)
            return block
        shaped = {
            name: outputs[name].astype(dtype, copy=False).reshape(*self.status.shape, *inner)
            for name, (inner, dtype) in self.chunks.outputs.items()
        }
        return Block(self.region, np.full(self.status.shape, Status.DONE, np.int8), shaped)


class Copies:
    """Points that are the same experiment: one is computed, and the others get copies of it."""

    def __init__(
        self, layout: Layout, originals: np.ndarray, done: np.ndarray, lacking: np.ndarray
    ) -> None:
        """`originals` has each point's first equal. `done` and `lacking` mask the whole cube."""
        self._layout, count = layout, len(originals)
        points = np.flatnonzero(np.bincount(originals)[originals] > 1)
        done, lacking = (mask.reshape(count, -1)[points] for mask in (done, lacking))
        _, kind = np.unique(originals[points], return_inverse=True)
        # A finished replica is the best source, and after it one that is about to be computed.
        rank = (2 - 2 * done.astype(np.int32) - lacking) * count + points[:, None].astype(np.int32)
        best = np.full((kind.max(initial=0) + 1, layout.replicas), 3 * count, np.int32)
        np.minimum.at(best, kind, rank)
        sources = best[kind] % count
        sources[~lacking | (sources == points[:, None])] = -1
        self.count = int((sources >= 0).sum())
        self._sources = np.vstack([sources, np.full((1, layout.replicas), -1, np.int32)])
        self._rows = np.full(layout.shape[:-1], -1)
        self._rows.flat[points] = np.arange(len(points))

    def sources_in(self, region: Region) -> np.ndarray:
        """For each replica, the point that it is copied from, or -1."""
        return self._sources[:, region[-1]][self._rows[region[:-1]]]

    def make(self, chunks: Chunks) -> int:
        """Copy the sources that are computed. Returns how many replicas it found damaged."""
        layout, lost = self._layout, []

        def read(region: Region) -> Block:
            block, damaged = chunks.repair(region)
            lost.append(int(damaged.sum()))
            return block

        for region in layout.regions():
            sources = self.sources_in(region)
            if not len((here := np.nonzero(sources >= 0))[0]):
                continue
            block = read(region)
            there = [
                *np.unravel_index(sources[here], layout.shape[:-1]),
                here[-1] + region[-1].start,
            ]
            for other in layout.regions_touching(there):
                within = np.array([at - cut.start for at, cut in zip(there, other, strict=True)])
                if (inside := ((within.T >= 0) & (shape_of(other) > within.T)).all(axis=1)).any():
                    found = block if other == region else read(other)
                    to, source = tuple(at[inside] for at in here), tuple(within[:, inside])
                    block.status[to] = found.status[source]
                    for name, values in found.outputs.items():
                        block.outputs[name][to] = values[source]
            chunks.write([block])
        return sum(lost)


@dataclass(eq=False)
class OpenRegion:
    """A region whose replicas are being computed."""

    region: Region
    status: np.ndarray
    cells: np.ndarray
    """The flat indices of the replicas to compute."""
    waiting: int
    block: Block | None = None
    """Held here only if its replicas come in several batches."""
    saved: np.ndarray | None = None
    """Its status as it was last stored, if that is no longer `status`."""


class Writer:
    """A region is either gathered and written here, or packed by one actor, which may write it."""

    def __init__(self, cube: "Cube", wanted: Wanted, originals: np.ndarray | None = None) -> None:
        """`originals` are as `Copies` takes them, if any two points are alike."""
        self.cube, self.layout = cube, cube.layout
        self.stored = 0
        """How many finished replicas `prepare` found."""
        self.holding: list[Region] = []
        """The regions that they are in."""
        self.lost = 0
        """How many it has since found damaged. They are pending, for the next `prepare`."""
        self._wanted, self._originals = wanted, originals
        self._copies: Copies | None = None
        self._open: list[tuple[Region, np.ndarray | None]] = []  # None if all are pending
        self._unsaved: set[OpenRegion] = set()
        self._packed: list[tuple[OpenRegion, Packed]] = []
        self._flat_indices = np.arange(self.layout.points).reshape(self.layout.shape[:-1])
        self._pending = np.zeros(self.layout.points, int)  # replicas of each point, as stored
        self._withdrawn: list[tuple[Region, np.ndarray]] = []
        self._next_save = 0.0  # set by the first result

    def prepare(
        self, checks_all: bool = True, unwritten: Marks | None = None, is_blank: bool = False
    ) -> int:
        """Clear what is damaged, mark what is wanted as pending, and count what is to compute.

        Without `checks_all`, damage shows only where a region is added to. `unwritten` marks
        stand for the stored ones, and are altered in their place. A blank cube has none to read.
        """
        lost, self.lost, unwritten = self.lost, 0, unwritten or {}
        count, suspects = self._survey(checks_all, unwritten, is_blank)
        for region, damaged in damaged_among(self.cube.chunks, suspects):
            self.cube.chunks.repair(region)
            if marks := unwritten.get(self.cube.chunks.key("status", region)):
                marks[1][damaged] = Status.PENDING
            lost += int(damaged.sum())
        if lost:
            log.warning(f"{lost:,} replicas were in damaged chunks and are pending again.")
            count, _ = self._survey(checks_all, unwritten)
        return count - self.copies

    @property
    def copies(self) -> int:
        """How many lacking replicas equal others."""
        return self._copies.count if self._copies else 0

    def copy(self) -> bool:
        """Make the copies, once the other replicas are saved. True if there were any."""
        copies, self._copies = self._copies, None
        if not (copies and copies.count):
            return False
        self.lost += copies.make(self.cube.chunks)
        return True

    def open_regions(self) -> Iterator[OpenRegion]:
        for region, status in self._open:
            status = np.zeros(shape_of(region), np.int8) if status is None else status
            lacking = self._wanted(region) & (status != Status.DONE.value)
            if self._copies:
                lacking &= self._copies.sources_in(region) < 0
            if len(cells := np.flatnonzero(lacking)):
                yield OpenRegion(region, status, cells, len(cells))

    def packing(self, target: OpenRegion, permit: Permit | None) -> Packing:
        chunks = self.cube.chunks
        is_added_to = Status.DONE.value in target.status
        actor_reads = is_added_to and permit and storage.is_remote(chunks.path)
        earlier = None if actor_reads else chunks.files(target.region, target.status)
        cells = target.cells.astype(np.min_scalar_type(target.status.size))  # less to send
        return Packing(chunks, target.region, target.status, cells, earlier, permit)

    def delivered(self, target: OpenRegion) -> Packed | None:
        """The region, if an actor stored and marked it before it was lost. Revoke its permit first.

        It must not be computed again: saving a part of it would replace chunks that are marked.
        """
        [(_, status)] = self.cube.chunks.statuses([target.region])
        if status is None or (status.flat[target.cells] != Status.DONE).any():
            return None
        return Packed(status, {}, is_marked=True)

    def store_packed(self, target: OpenRegion, packed: Packed) -> None:
        self._packed.append((target, packed))
        self._note_losses(target, packed.status)

    def store(
        self,
        target: OpenRegion,
        cells: np.ndarray,
        outputs: Mapping[str, np.ndarray],
        failed: np.ndarray,
    ) -> None:
        if not target.block:
            earlier = self.cube.chunks.files(target.region, target.status)
            target.block = self.cube.chunks.unpacked(target.region, target.status, earlier)
            self._note_losses(target, target.block.status)
        target.block.enter(cells, outputs, failed)
        target.waiting -= len(cells)
        self._unsaved.add(target)
        self._next_save = self._next_save or time.monotonic() + _SHORTEST_PAUSE

    def save(self, everything: bool = False) -> list[int]:
        """Write finished regions, and now and then the unfinished.

        Returns the flat indices of the points that this has left without a pending replica.
        """
        self.cube.chunks.write_statuses(self._withdrawn)  # before chunks that lack their values
        self._withdrawn = []
        if unmarked := [(target, each) for target, each in self._packed if not each.is_marked]:
            files = {key: content for _, each in unmarked for key, content in each.files.items()}
            storage.write_files(self.cube.path, files)
            self.cube.chunks.write_statuses((t.region, each.status) for t, each in unmarked)
        complete = [k for target, each in self._packed for k in self._count(target, each.status)]
        self._packed = []
        complete += self._write([target for target in self._unsaved if not target.waiting])
        started = time.monotonic()
        if not self._unsaved or (started < self._next_save and not everything):
            return complete
        complete += self._write(list(self._unsaved))
        ended = time.monotonic()
        pause = (ended - started) / _SAVING_SHARE
        self._next_save = ended + min(max(pause, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        return complete

    def _note_losses(self, target: OpenRegion, status: np.ndarray) -> None:
        if (lost := (target.status == Status.DONE.value) & (status != Status.DONE.value)).any():
            self.lost += int(lost.sum())
            self._withdrawn.append((target.region, np.where(lost, status, target.status)))

    def _write(self, targets: list[OpenRegion]) -> list[int]:
        self.cube.chunks.write([target.block for target in targets if target.block])
        self._unsaved.difference_update(targets)
        return [k for t in targets if t.block for k in self._count(t, t.block.status.copy())]

    def _count(self, target: OpenRegion, saved: np.ndarray) -> list[int]:
        """Note a region's new status. Returns the points that it completes."""
        before = target.status if target.saved is None else target.saved
        target.saved, settled = saved, _pending_in(before) - _pending_in(saved)
        points = self._points_in(target.region)
        self._pending[points] -= settled
        return points[(self._pending[points] == 0) & (settled > 0)].tolist()

    def _points_in(self, region: Region) -> np.ndarray:
        return self._flat_indices[region[:-1]].ravel()

    def _survey(
        self, checks_all: bool, unwritten: Marks, is_blank: bool = False
    ) -> tuple[int, list[Region]]:
        """The number of lacking replicas, and the regions to check. Reads the status alone."""
        count, suspects, marks = 0, [], []
        self.stored, self.holding, self._open = 0, [], []
        self._pending[...] = 0
        masks = None if self._originals is None else np.zeros((2, *self.layout.shape), bool)
        chunks, regions = self.cube.chunks, list(self.layout.regions())
        held = [unwritten.get(chunks.key("status", region)) for region in regions]
        rest = (region for region, own in zip(regions, held, strict=True) if not own)
        stored = (
            ((r, chunks.status_in(r, None)) for r in rest) if is_blank else chunks.statuses(rest)
        )
        for own in held:
            region, status = own or next(stored)
            if status is None:
                suspects.append(region)
                continue
            done = status == Status.DONE.value
            if done.any():
                self.holding.append(region)
                suspects += [region] if checks_all else []
            if done.all() and masks is None:  # the usual case
                self.stored += done.size
                continue
            lacking = self._wanted(region) & ~done
            if status[lacking].any():
                status[lacking] = Status.PENDING
                if not own:
                    marks.append((region, status))
            self._pending[self._points_in(region)] += _pending_in(status)
            if lacking.any():
                self._open.append((region, status if status.any() else None))
            if masks is not None:
                masks[:, *region] = done, lacking
            count, self.stored = count + int(lacking.sum()), self.stored + int(done.sum())
        self.cube.chunks.write_statuses(marks)
        if masks is not None and self._originals is not None:
            self._copies = Copies(self.layout, self._originals, *masks)
        return count, suspects


def _pending_in(status: np.ndarray) -> np.ndarray:
    """The number of pending replicas at each point."""
    return (status == Status.PENDING.value).sum(axis=-1).ravel()

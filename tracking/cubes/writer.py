"""Finds what a cube still lacks, and stores results as they arrive, in bounded memory."""

import logging
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from episweep.analysis.indexing.status import Status
from episweep.tracking.cubes.copies import Copies
from episweep.tracking.cubes.cube import Block, Cube
from episweep.tracking.cubes.extension import positions
from episweep.tracking.cubes.layout import Layout, Region

log = logging.getLogger("episweep")

# Unfinished regions are saved for this share of the time, but with a pause within these seconds:
# it is the work that a killed driver loses.
_SAVING_SHARE, _SHORTEST_PAUSE, _LONGEST_PAUSE = 0.01, 0.5, 10


@dataclass(eq=False)
class OpenRegion:
    """A region whose replicas are being computed."""

    block: Block
    cells: np.ndarray
    """The flat indices of the replicas to compute."""
    waiting: int


class Writer:
    """The only writer of a cube: two on one chunk would lose data silently."""

    def __init__(
        self,
        cube: Cube,
        wanted: Layout,
        points: np.ndarray | None = None,
        originals: np.ndarray | None = None,
    ) -> None:
        """`points` is a mask over the wanted layout's points, if not all are wanted.

        `originals` are as `Copies` takes them, if any two points are alike.
        """
        self._originals = originals
        self._copies: Copies | None = None
        self.layout = cube.layout
        self.cube = cube
        *self._places, replicas = positions(cube.layout, wanted)
        self._replicas = replicas >= 0
        self._points = _padded_mask(cube.layout, wanted, points)
        self.stored = 0
        """How many finished replicas `prepare` found."""
        self._unsaved: set[OpenRegion] = set()
        self._next_save = 0.0  # set by the first result

    def prepare(self) -> int:
        """Clear what is damaged, mark what is wanted as pending, and count what is to compute."""
        count = lost = 0
        masks = None if self._originals is None else np.zeros((2, *self.layout.shape), bool)
        for region in self.layout.regions():
            block, damaged = self.cube.inspect(region)
            lacking = self._lacking(region, block.status)
            if damaged.any() or (block.status[lacking] != Status.PENDING).any():
                block.status[lacking] = Status.PENDING
                self.cube.write_status(region, block.status)
            if damaged.any():
                self.cube.write_outputs(block)
            count += int(lacking.sum())
            lost += int(damaged.sum())
            if masks is not None:
                masks[:, *region] = block.status == Status.DONE, lacking
            self.stored += int((block.status == Status.DONE).sum())
        if lost:
            log.warning(f"{lost:,} replicas were in damaged chunks and are pending again.")
        if masks is not None and self._originals is not None:
            self._copies = Copies(self.layout, self._originals, *masks)
        return count - self.copies

    @property
    def copies(self) -> int:
        """How many lacking replicas equal others."""
        return self._copies.count if self._copies else 0

    def copy(self) -> bool:
        """Once the others are computed and saved. True if there were any."""
        copies, self._copies = self._copies, None
        if copies and copies.count:
            copies.make(self.cube)
        return bool(copies and copies.count)

    def finished(self) -> int:
        """How many of the wanted replicas are marked as done. Writes nothing."""
        return sum(
            int(np.sum(self._wanted(region) & self.cube.marked_done(region)))
            for region in self.layout.regions()
        )

    def open_regions(self) -> Iterator[OpenRegion]:
        for region in self.layout.regions():
            cells = np.flatnonzero(self._lacking(region, self.cube.read_status(region)))
            if len(cells):
                yield OpenRegion(self.cube.read(region), cells, len(cells))

    def store(
        self,
        target: OpenRegion,
        cells: np.ndarray,
        outputs: Mapping[str, np.ndarray],
        failed: np.ndarray,
    ) -> None:
        block = target.block
        block.status.flat[cells] = np.where(failed, Status.FAILED, Status.DONE)
        good = ~failed if failed.any() else slice(None)
        done = np.unravel_index(cells[good], block.status.shape)
        for name, values in outputs.items():
            block.outputs[name][done] = values[good]
        target.waiting -= len(cells)
        self._unsaved.add(target)
        self._next_save = self._next_save or time.monotonic() + _SHORTEST_PAUSE

    def save(self, everything: bool = False) -> bool:
        """Write finished regions, and now and then the unfinished. True if anything was written."""
        finished = [target for target in self._unsaved if not target.waiting]
        self._write(finished)
        started = time.monotonic()
        if not self._unsaved or (started < self._next_save and not everything):
            return bool(finished)
        self._write(list(self._unsaved))
        ended = time.monotonic()
        pause = (ended - started) / _SAVING_SHARE
        self._next_save = ended + min(max(pause, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        return True

    def _write(self, targets: list[OpenRegion]) -> None:
        for target in targets:
            self.cube.write(target.block)
            self._unsaved.remove(target)

    def _lacking(self, region: Region, status: np.ndarray) -> np.ndarray:
        lacking = self._wanted(region) & (status != Status.DONE)
        return lacking & (self._copies.sources_in(region) < 0) if self._copies else lacking

    def _wanted(self, region: Region) -> np.ndarray:
        places = [at[cut] for at, cut in zip(self._places, region, strict=False)]
        points = self._points[np.ix_(*places)]
        return np.logical_and.outer(points, self._replicas[region[-1]])


def _padded_mask(layout: Layout, wanted: Layout, points: np.ndarray | None) -> np.ndarray:
    """The mask with the layout's dimensions, and False at index -1 of each."""
    mask = np.ones(wanted.shape[:-1], bool) if points is None else points
    held = [dim for dim in layout.dims if dim not in wanted.dims]  # axes given one fixed value
    order = [[*wanted.dims[:-1], *held].index(dim) for dim in layout.dims[:-1]]
    mask = mask.reshape(mask.shape + (1,) * len(held)).transpose(order)
    return np.pad(mask, (0, 1)) if mask.ndim else mask

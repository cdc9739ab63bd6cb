"""The two ways in which a cube grows: in place, or by a copy whose chunks are cut anew."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from episweep.analysis.indexing.jobs import results_of
from episweep.analysis.indexing.status import Status
from episweep.tracking import storage
from episweep.tracking.cubes.chunks import Chunks, Files, Marks
from episweep.tracking.cubes.cube import Cube
from episweep.tracking.cubes.growing.joining import positions
from episweep.tracking.cubes.layout import Layout, Region, shape_of

# Chunks are cut anew once they are this many times too small. The cube has then grown about as
# many times, so all copies together still cost in proportion to what was added.
_OUTGROWN = 4
_REGIONS_A_JOB = 2  # few, since the answers to many jobs may be waiting in memory

_Overlap = tuple[Region, tuple[np.ndarray, ...], tuple[np.ndarray, ...]]
"""An old region, some places in it, and their places in a new region."""


def with_chunks_kept(old: Layout, new: Layout) -> Layout | None:
    """The new layout, if the old one's chunks can stay as they are."""
    stays = old.dims == new.dims and all(
        before.names == now.names and before.rows == now.rows[: len(before)]
        for before, now in zip(old.axes, new.axes, strict=True)
    )
    ratio = max(math.prod(new.chunks) / math.prod(old.chunks), new.chunks[-1] / old.chunks[-1])
    return replace(new, stored_chunks=old.chunks) if stays and ratio <= _OUTGROWN else None


def new_statuses(old: Cube, new: Layout) -> Marks:
    """Of the regions that reach past the old cube's bounds. Their new replicas are skipped."""
    found, edges = {}, []
    for region in new.regions():
        bounds = zip(region, old.layout.shape, strict=True)
        if (held := tuple(slice(cut.start, min(cut.stop, n)) for cut, n in bounds)) != region:
            status = np.full(shape_of(region), Status.SKIPPED, np.int8)
            found[old.chunks.key("status", region)] = region, status
            edges += [held] * (min(shape_of(held)) > 0)
    for held, stored in old.chunks.statuses(edges):
        _, status = found[old.chunks.key("status", held)]
        status[tuple(map(slice, shape_of(held)))] = Status.PENDING if stored is None else stored
    return found


def copy_replicas(old: Cube, view: Layout, new: Cube) -> None:
    """`view` is the old layout with the new one's dimensions. What is damaged becomes pending."""
    sources, regions = positions(new.layout, view), new.layout.regions()
    is_stored = [dim in old.layout.dims for dim in view.dims]

    def overlaps(region: Region) -> Iterator[_Overlap]:
        needed = [source[cut] for source, cut in zip(sources, region, strict=True)]
        for seen in view.regions_touching([at[at >= 0] for at in needed]):
            pairs = list(zip(needed, seen, strict=True))
            here = [np.flatnonzero((cut.start <= at) & (at < cut.stop)) for at, cut in pairs]
            there = (at[k] - cut.start for (at, cut), k in zip(pairs, here, strict=True))
            stored = zip(seen, np.ix_(*there), is_stored, strict=True)
            cuts, places = zip(*((cut, at) for cut, at, kept in stored if kept), strict=True)
            yield cuts, places, np.ix_(*here)

    def jobs() -> Iterator[partial[Files]]:
        while some := [(each, list(overlaps(each))) for each in islice(regions, _REGIONS_A_JOB)]:
            yield partial(_gathered, old.chunks, new.chunks, some)

    for files in results_of(jobs()):
        storage.write_files(new.path, files)


def _gathered(old: Chunks, new: Chunks, regions: list[tuple[Region, list[_Overlap]]]) -> Files:
    files: Files = {}
    found = None
    for region, overlaps in regions:
        block = new.blank(region, Status.SKIPPED)
        for source, there, here in overlaps:
            found = found if found and found.region == source else old.read(source)
            block.status[here] = found.status[there]
            for name, values in found.outputs.items():
                block.outputs[name][here] = values[there]
        files |= new.packed(block) if Status.DONE in block.status else {}
        files |= new.packed_status(region, block.status)
    return files

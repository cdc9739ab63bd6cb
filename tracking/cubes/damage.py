"""Finds the finished replicas whose chunks are missing, broken or outdated."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from episweep.analysis.indexing.jobs import results_of
from episweep.tracking.cubes.chunks import Chunks
from episweep.tracking.cubes.layout import Region

_REGIONS_A_JOB = 16


def damaged_among(chunks: Chunks, regions: Sequence[Region]) -> Iterator[tuple[Region, np.ndarray]]:
    """Those that have any, each with a mask of them."""
    starts = range(0, len(regions), _REGIONS_A_JOB)
    for found in results_of(
        partial(_find, chunks, regions[k : k + _REGIONS_A_JOB]) for k in starts
    ):
        yield from found


def _find(chunks: Chunks, regions: Sequence[Region]) -> list[tuple[Region, np.ndarray]]:
    return [(region, mask) for region in regions if (mask := chunks.inspect(region)[1]).any()]

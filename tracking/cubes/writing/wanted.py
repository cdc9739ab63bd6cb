"""Which of a cube's replicas a sweep asks for."""

from collections.abc import Callable

import numpy as np

from episweep.tracking.cubes.growing.joining import positions
from episweep.tracking.cubes.layout import Layout, Region

Wanted = Callable[[Region], np.ndarray]
"""A mask of them, in any part of the cube."""


def wanted_in(layout: Layout, wanted: Layout, points: np.ndarray | None = None) -> Wanted:
    """`points` is a mask over the wanted layout's points, if not all are wanted."""
    *places, replicas = positions(layout, wanted)
    padded = _padded_mask(layout, wanted, points)

    def within(region: Region) -> np.ndarray:
        some = padded[np.ix_(*(at[cut] for at, cut in zip(places, region, strict=False)))]
        return np.logical_and.outer(some, replicas[region[-1]] >= 0)

    return within


def _padded_mask(layout: Layout, wanted: Layout, points: np.ndarray | None) -> np.ndarray:
    """The mask with the layout's dimensions, and False at index -1 of each."""
    mask = np.ones(wanted.shape[:-1], bool) if points is None else points
    held = [dim for dim in layout.dims if dim not in wanted.dims]  # axes given one fixed value
    order = [[*wanted.dims[:-1], *held].index(dim) for dim in layout.dims[:-1]]
    mask = mask.reshape(mask.shape + (1,) * len(held)).transpose(order)
    return np.pad(mask, (0, 1)) if mask.ndim else mask

"""What all searches in rounds share.

The rounds' sizes are fixed in advance, and each decision sees only the replicas that the rounds so
far have asked for. So the cube depends on nothing but the results, and a tighter target goes on
along the same path.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from episweep.sweeps.running.building import CubeBuilder
from episweep.tracking.cubes.joining import positions
from episweep.tracking.cubes.layout import Layout
from episweep.tracking.cubes.reading import open_cube


def round_sizes(first: int, most: int, growth: float = 1.25) -> Iterator[int]:
    while first < most:
        yield first
        first = math.ceil(first * growth)
    yield most


def filled(builder: CubeBuilder, wanted: Layout, points: np.ndarray) -> xr.Dataset | None:
    """One round: the layout's part of the cube, whole at these points. None if a replica failed."""
    if builder.prepare(wanted, points):
        builder.fill()
    return None if builder.failures.count else open_part(builder.path, builder.layout, wanted)


def open_part(path: str, stored: Layout, wanted: Layout) -> xr.Dataset:
    """The part of a cube that a layout asks for, with its dimensions."""
    selection: dict[str, Any] = {}
    for dim, at in zip(stored.dims, positions(stored, wanted), strict=True):
        places = np.flatnonzero(at >= 0)[np.argsort(at[at >= 0])]
        selection[dim] = _compact(places) if dim in wanted.dims else places[0]
    part = open_cube(path).isel(selection)
    return part if part["status"].dims == wanted.dims else part.transpose(*wanted.dims, ...)


def _compact(places: np.ndarray) -> slice | np.ndarray:
    """zarr reads a slice much faster than a list."""
    return slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places

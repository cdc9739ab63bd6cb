"""Points that differ only in a change that their scenario leaves out, and so are run only once."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.indexing.chunks import Index, axes_of
from episweep.analysis.indexing.selection import parameters_of, schedule_in
from episweep.analysis.indexing.status import Status
from episweep.kernels.changes.schedule import SCENARIO


def fullest_copies(cube: xr.Dataset, replicas: Any = 0, apart: Collection[str] = ()) -> np.ndarray:
    """For each point's place, that of the first of its equals to have the most `replicas`.

    Points that differ in a parameter in `apart` are never equal.
    """
    sizes = {axis: cube.sizes[axis] for axis in axes_of(cube)}
    found = np.arange(math.prod(sizes.values()))
    if not (idle := _idle_in(cube, apart)):
        return found
    names = list(dict.fromkeys([SCENARIO, *parameters_of(cube)]))
    columns = (cube[name].variable.set_dims(sizes).values.ravel().tolist() for name in names)
    rows, firsts = list(zip(*columns, strict=True)), dict[tuple[Any, ...], int]()
    for place in np.argsort(-np.broadcast_to(replicas, found.shape), kind="stable").tolist():
        unused = idle.get(rows[place][0], ())
        decisive = tuple(v for n, v in zip(names, rows[place], strict=True) if n not in unused)
        found[place] = firsts.setdefault(decisive, place)
    return found


def status_without_copies(cube: xr.Dataset) -> np.ndarray:
    """By point and replica. Of equal points, that of the one that is furthest on."""
    if not _idle_in(cube):
        return cube["status"].values
    status = _by_point(cube)
    kept, kinds = np.unique(fullest_copies(cube), return_inverse=True)
    found = np.full((len(kept), status.shape[1]), Status.SKIPPED, status.dtype)
    for each in (Status.PENDING, Status.FAILED, Status.DONE):
        points, replicas = np.nonzero(status == each)
        found[kinds[points], replicas] = each
    return found


def awaited_copies(cube: xr.Dataset) -> dict[Index, Index]:
    """The points that an unfinished sweep has yet to copy, each with the point that it will get."""
    if "status" not in cube or not _idle_in(cube):
        return {}
    status = _by_point(cube)
    done = (status == Status.DONE).sum(axis=1)
    if not (is_waiting := (status == Status.PENDING).any(axis=1)).any():
        return {}
    sources = fullest_copies(cube, done)
    indices = list(np.ndindex(*(cube.sizes[axis] for axis in axes_of(cube))))
    places = np.flatnonzero(is_waiting & (done[sources] > done))
    return {indices[place]: indices[sources[place]] for place in places}


def _by_point(cube: xr.Dataset) -> np.ndarray:
    sizes = {axis: cube.sizes[axis] for axis in axes_of(cube)}
    replicas = cube.sizes.get("replica", 1)
    return (
        cube["status"].variable.set_dims(sizes | {"replica": replicas}).values.reshape(-1, replicas)
    )


def _idle_in(cube: xr.Dataset, apart: Collection[str] = ()) -> dict[str, set[str]]:
    """By scenario, the cube's parameters that make no difference to it."""
    if SCENARIO not in cube.coords or not (schedule := schedule_in(cube.attrs)):
        return {}
    swept = {*parameters_of(cube)} - {*apart}
    return {name: idle for name, unused in schedule.unused.items() if (idle := unused & swept)}

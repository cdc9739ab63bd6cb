"""Reads a cube that may be far larger than memory, a few chunks at a time."""

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import xarray as xr

from episweep.analysis.indexing.jobs import results_of
from episweep.analysis.indexing.status import Status
from episweep.kernels.interface.model import BY_GROUP

READ_BYTES = 2**26
_HELD = 4  # a point of up to this many times READ_BYTES is kept in memory between passes over it

T = TypeVar("T")

Index = tuple[int, ...]
Block = dict[str, slice]
Arrays = dict[str, np.ndarray]


def axes_of(cube: xr.Dataset) -> list[str]:
    """The dimensions that tell points apart, in the order of the cube's largest array."""
    arrays, inner = cube.data_vars.values(), {"replica", "time"}
    inner |= {"group"} if grouped_in(cube) else set()
    dims = max((array.dims for array in arrays), key=len, default=())
    return [str(dim) for dim in dims if dim not in inner]


def grouped_in(cube: xr.Dataset) -> list[str]:
    """The curves that have a value for each group. A parameter may be called `group` too."""
    names = [str(name) for name, array in cube.data_vars.items() if "group" in array.dims]
    return names if all(name.endswith(BY_GROUP) for name in names) else []


def chunk_selections(cube: xr.Dataset, budget: int = READ_BYTES) -> Iterator[Block]:
    """Selections for `cube.isel` that together hold every point once.

    Each is a block of whole chunks within `budget` bytes. A chunk beyond the budget is split, but
    a point never is.
    """
    axes = axes_of(cube)
    sizes = [cube.sizes[axis] for axis in axes]
    if 0 in sizes:
        return
    room = max(1, budget * math.prod(sizes) // max(1, cube.nbytes))  # in points
    shape = [min(size, _chunk(cube, axis)) for axis, size in zip(axes, sizes, strict=True)]
    for k in range(len(axes)):
        shape[k] = max(1, min(shape[k], room * shape[k] // math.prod(shape)))
    for k in reversed(range(len(axes))):
        shape[k] = min(sizes[k], shape[k] * (room // math.prod(shape)))
    cuts = [
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(sizes, shape, strict=True)
    ]
    for block in itertools.product(*cuts):
        yield dict(zip(axes, block, strict=True))


def finished_replicas(
    cube: xr.Dataset, names: Sequence[str], budget: int = READ_BYTES
) -> Iterator[tuple[Index, Arrays]]:
    """Each point's position along `axes_of(cube)`, and the named arrays of its finished replicas.

    The arrays are (replica, time) or (replica,). Without a `status`, a replica that is NaN
    throughout counts as unfinished.
    """
    axes = axes_of(cube)
    order = [*axes, "replica", "time"]
    wanted = _with_status(cube, names)
    for selection in chunk_selections(wanted, budget):
        block = wanted.isel(selection)
        # Transposing a lazy array would turn slices into slow pointwise reads.
        arrays = {
            str(name): array.variable.compute().transpose(*order, missing_dims="ignore").values
            for name, array in block.items()
        }
        for within in np.ndindex(*(block.sizes[axis] for axis in axes)):
            point = {name: values[within] for name, values in arrays.items()}
            done = _done(point)
            index = tuple(selection[axis].start + k for axis, k in zip(axes, within, strict=True))
            rows = slice(None) if done.ndim and done.all() else done  # spares a copy
            yield index, {name: point[name][rows] for name in names}


def finished_batches(
    cube: xr.Dataset, names: Sequence[str], budget: int = READ_BYTES
) -> Iterator[tuple[Index, Iterable[Arrays]]]:
    """Like `finished_replicas`, but bounded even where a single point exceeds the budget.

    A point's replicas come in batches, which can be walked more than once.
    """
    wanted = _with_status(cube, names)
    axes = axes_of(cube)
    size = max(1, budget // (8 * len(names) * max(1, wanted.sizes.get("time", 1))))
    if wanted.sizes["replica"] <= size:
        for index, replicas in finished_replicas(cube, names, budget):
            yield index, [replicas]
    else:
        for index in np.ndindex(*(cube.sizes[axis] for axis in axes)):
            point = wanted.isel(dict(zip(axes, index, strict=True)))
            batches = _Batches(point, names, size)
            yield index, list(batches) if point.nbytes <= _HELD * budget else batches


def in_blocks(
    function: Callable[[Block, xr.Dataset], T], cube: xr.Dataset, names: Sequence[str]
) -> Iterator[T]:
    """What a function makes of each of the `chunk_selections` and its arrays. Each is a job."""
    wanted = _with_status(cube, names)
    return results_of(
        partial(function, each, wanted.isel(each)) for each in chunk_selections(wanted)
    )


def each_point(
    function: Callable[[Index, Iterable[Arrays]], T], cube: xr.Dataset, names: Sequence[str]
) -> Iterator[tuple[Index, T]]:
    """What a function makes of each point's `finished_batches`, for an analysis across points."""
    return itertools.chain.from_iterable(
        in_blocks(partial(_in_block, function, names), cube, names)
    )


def held(cube: xr.Dataset) -> xr.Dataset:
    """In memory if it is small, so that it is read once."""
    return cube.compute() if cube.nbytes <= _HELD * READ_BYTES else cube


def _in_block(
    function: Callable[[Index, Iterable[Arrays]], T],
    names: Sequence[str],
    block: Block,
    arrays: xr.Dataset,
) -> list[tuple[Index, T]]:
    corner = [cut.start for cut in block.values()]
    return [
        (index := tuple(map(operator.add, corner, within)), function(index, batches))
        for within, batches in finished_batches(arrays, names)
    ]


@dataclass
class _Batches:
    point: xr.Dataset
    names: Sequence[str]
    size: int

    def __iter__(self) -> Iterator[Arrays]:
        for start in range(0, self.point.sizes["replica"], self.size):
            batch = self.point.isel(replica=slice(start, start + self.size))
            yield from (arrays for _, arrays in finished_replicas(batch, self.names))


def _with_status(cube: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    return cube[[*names, "status"] if "status" in cube and "status" not in names else list(names)]


def _done(point: Arrays) -> np.ndarray:
    if "status" in point:
        return point["status"] == Status.DONE
    blank = [np.isnan(values).all(axis=tuple(range(1, values.ndim))) for values in point.values()]
    return ~np.all(blank, axis=0)


def _chunk(cube: xr.Dataset, axis: str) -> int:
    """How many points along an axis are stored together."""
    # Unlike "chunks", "preferred_chunks" goes by name, so it survives selection and transposition.
    stored = (array.encoding.get("preferred_chunks", {}) for array in cube.data_vars.values())
    return min((chunks[axis] for chunks in stored if axis in chunks), default=1)

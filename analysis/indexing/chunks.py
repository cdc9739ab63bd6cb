"""Reads a cube that may be far larger than memory, a few chunks at a time."""

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from episweep.analysis.indexing.batches import Arrays, Batches
from episweep.analysis.indexing.jobs import results_of
from episweep.analysis.indexing.status import Status
from episweep.kernels.interface.model import BY_GROUP

READ_BYTES = 2**26
_HELD = 4  # a point of up to this many times READ_BYTES is kept in memory between passes over it
_PASSES = 4  # over a point's replicas, roughly. Actors that share the point read them in each
# Of a curve in one stack, and of points. More gain nothing, since they outgrow the cache.
STACK_VALUES, _STACK_POINTS = 2**20, 512

T = TypeVar("T")

Index = tuple[int, ...]
Block = dict[str, slice]


def arrays_in(cube: xr.Dataset) -> dict[str, xr.Variable]:
    """Many times quicker than the values of `data_vars`, which each get their coordinates."""
    variables = cube.variables
    return {str(name): variables[name] for name in cube.data_vars}


def axes_of(cube: xr.Dataset) -> list[str]:
    """The dimensions that tell points apart, in the order of the cube's largest array."""
    dims = max((array.dims for array in arrays_in(cube).values()), key=len, default=())
    inner = {"replica", "time"} | ({"group"} if "group" in dims and grouped_in(cube) else set())
    return [str(dim) for dim in dims if dim not in inner]


def grouped_in(cube: xr.Dataset) -> list[str]:
    """The curves that have a value for each group. A parameter may be called `group` too."""
    names = [name for name, array in arrays_in(cube).items() if "group" in array.dims]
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
    for selection, arrays in _blocks(cube, names, budget):
        corner, done = [cut.start for cut in selection.values()], _done(arrays, len(selection))
        for within in np.ndindex(done.shape[: len(selection)]):
            index = tuple(start + k for start, k in zip(corner, within, strict=True))
            own = done[within]
            rows = slice(None) if own.ndim and own.all() else own  # spares a copy
            yield index, {name: arrays[name][within][rows] for name in names}


def finished_batches(
    cube: xr.Dataset, names: Sequence[str], budget: int = READ_BYTES
) -> Iterator[tuple[Index, Iterable[Arrays]]]:
    """Like `finished_replicas`, but bounded even where a single point exceeds the budget.

    A point's replicas come in batches, which can be walked more than once.
    """
    if len(cuts := _batch_cuts(cube, names, budget)) > 1:
        yield from _large_points(cube, names, cuts, budget, is_stacked=False)
    else:
        yield from ((index, [each]) for index, each in finished_replicas(cube, names, budget))


def finished_stacks(
    cube: xr.Dataset, names: Sequence[str], budget: int = READ_BYTES, values: int = STACK_VALUES
) -> Iterator[tuple[np.ndarray, Batches]]:
    """Like `finished_batches`, for stacks of points that have equally many finished replicas.

    Each comes with its points' places among all the cube's, counted along the last axis first.
    Its arrays are (point, replica, time) or (point, replica), and always laid out in that order,
    so that a point's sums round alike in any stack.
    """
    if len(cuts := _batch_cuts(cube, names, budget)) > 1:
        large = _large_points(cube, names, cuts, budget, is_stacked=True)
        yield from ((np.array([place]), batches) for place, (_, batches) in enumerate(large))
        return
    shape = [cube.sizes[axis] for axis in axes_of(cube)]
    numbered = np.arange(math.prod(shape)).reshape(shape)
    values_a_point = max(1, cube.sizes["replica"] * cube.sizes.get("time", 1))
    most = min(_STACK_POINTS, max(1, values // values_a_point))
    for selection, arrays in _blocks(cube, names, budget):
        places = numbered[tuple(selection.values())].ravel()
        arrays = {n: a.reshape(len(places), *a.shape[len(shape) :]) for n, a in arrays.items()}
        done = _done(arrays, 1)
        counts = done.sum(axis=1)
        for count in set(counts.tolist()):
            alike = np.flatnonzero(counts == count)
            for points in np.array_split(alike, math.ceil(len(alike) / most)):
                stack = {name: _stacked(arrays[name], points, done[points]) for name in names}
                yield places[points], Batches.of(stack)


def in_blocks(
    function: Callable[[Block, xr.Dataset], T],
    cube: xr.Dataset,
    names: Sequence[str],
    shares_points: bool = False,
) -> Iterator[T]:
    """What a function makes of each of the `chunk_selections` and its arrays. Each is a job.

    A function that reads only through `over_batches` may say that it `shares_points`. For a few
    large points it then runs here, and their batches are the jobs.
    """
    wanted = _with_status(cube, names)
    jobs = (partial(function, each, wanted.isel(each)) for each in chunk_selections(wanted))
    points = math.prod(wanted.sizes[axis] for axis in axes_of(wanted))
    if shares_points and _PASSES * points <= len(_batch_cuts(wanted, names, READ_BYTES)):
        return (job() for job in jobs)
    return results_of(jobs)


def each_point(
    function: Callable[[Index, Iterable[Arrays]], T], cube: xr.Dataset, names: Sequence[str]
) -> Iterator[tuple[Index, T]]:
    """What a function makes of each point's `finished_batches`, for an analysis across points."""
    return itertools.chain.from_iterable(
        in_blocks(partial(_point_by_point, function, names), cube, names)
    )


def each_point_in_stacks(
    function: Callable[[list[Index], Batches], Iterable[T]], cube: xr.Dataset, names: Sequence[str]
) -> Iterator[tuple[Index, T]]:
    """The same, from a function that gives a result for each point of the `finished_stacks`."""
    return itertools.chain.from_iterable(
        in_blocks(partial(_stack_by_stack, function, names), cube, names, shares_points=True)
    )


def held(cube: xr.Dataset) -> xr.Dataset:
    """In memory if it is small, so that it is read once."""
    return cube.compute() if cube.nbytes <= _HELD * READ_BYTES else cube


def _point_by_point(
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


def _stack_by_stack(
    function: Callable[[list[Index], Batches], Iterable[T]],
    names: Sequence[str],
    block: Block,
    arrays: xr.Dataset,
) -> list[tuple[Index, T]]:
    indices = list(itertools.product(*(range(cut.start, cut.stop) for cut in block.values())))
    found: dict[Index, T] = {}
    for places, batches in finished_stacks(arrays, names):
        own = [indices[place] for place in places]
        found.update(zip(own, function(own, batches), strict=True))
    return [(index, found[index]) for index in indices]


def _blocks(cube: xr.Dataset, names: Sequence[str], budget: int) -> Iterator[tuple[Block, Arrays]]:
    """Each of the `chunk_selections`, with its named arrays and its status in memory."""
    order = [*axes_of(cube), "replica", "time"]
    wanted = _with_status(cube, names)
    for selection in chunk_selections(wanted, budget):
        # Transposing a lazy array would turn slices into slow pointwise reads.
        arrays = {
            name: array.isel(selection, missing_dims="ignore")
            .compute()
            .transpose(*order, missing_dims="ignore")
            .values
            for name, array in arrays_in(wanted).items()
        }
        yield selection, arrays


def _stacked(values: np.ndarray, points: np.ndarray, done: np.ndarray) -> np.ndarray:
    """The finished replicas of these points, with no copy where all lie side by side."""
    are_neighbours = points[-1] - points[0] < len(points)
    values = values[points[0] : points[-1] + 1] if are_neighbours else values[points]
    if not done.all():
        values = values[done].reshape(len(points), done[0].sum(), *values.shape[2:])
    return np.ascontiguousarray(values)


def _batch_cuts(cube: xr.Dataset, names: Sequence[str], budget: int) -> list[slice]:
    """Of a point's replicas. They follow from the cube alone, and so do the sums' roundings."""
    has_curves = any("time" in cube.variables[name].dims for name in names)
    size = max(1, budget // (8 * len(names) * max(1, cube.sizes["time"] if has_curves else 1)))
    return [slice(start, start + size) for start in range(0, cube.sizes["replica"], size)]


def _large_points(
    cube: xr.Dataset, names: Sequence[str], cuts: list[slice], budget: int, is_stacked: bool
) -> Iterator[tuple[Index, Batches]]:
    wanted, axes = _with_status(cube, names), axes_of(cube)
    for index in np.ndindex(*(cube.sizes[axis] for axis in axes)):
        point = wanted.isel(dict(zip(axes, index, strict=True)))
        keeps = point.nbytes <= _HELD * budget
        parts = (point.isel(replica=cut) for cut in cuts)
        yield index, Batches([_Reader(part, names, is_stacked, keeps) for part in parts])


class _Reader:
    """Of one batch of a large point. If it `keeps` that, it does so only in its own process."""

    def __init__(
        self, part: xr.Dataset, names: Sequence[str], is_stacked: bool, keeps: bool = False
    ) -> None:
        self._part, self._names, self._is_stacked, self._keeps = part, names, is_stacked, keeps
        self._kept: Arrays = {}

    def __call__(self) -> Arrays:
        if self._kept:
            return self._kept
        [(_, arrays)] = finished_replicas(self._part, self._names)
        if self._is_stacked:
            arrays = {name: np.ascontiguousarray(values[None]) for name, values in arrays.items()}
        self._kept = arrays if self._keeps else {}
        return arrays

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reader, (self._part, self._names, self._is_stacked)


def _with_status(cube: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    return cube[[*names, "status"] if "status" in cube and "status" not in names else list(names)]


def _done(arrays: Arrays, axes: int) -> np.ndarray:
    """By point and replica. The points lie along so many axes."""
    if "status" in arrays:
        return arrays["status"] == Status.DONE
    blank = [np.isnan(each).all(axis=tuple(range(axes + 1, each.ndim))) for each in arrays.values()]
    return ~np.all(blank, axis=0)


def _chunk(cube: xr.Dataset, axis: str) -> int:
    """How many points along an axis are stored together."""
    # Unlike "chunks", "preferred_chunks" goes by name, so it survives selection and transposition.
    stored = (array.encoding.get("preferred_chunks", {}) for array in arrays_in(cube).values())
    return min((chunks[axis] for chunks in stored if axis in chunks), default=1)

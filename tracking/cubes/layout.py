"""The shape of a cube: its axes, outputs and chunks, and what makes it this cube and no other."""

import hashlib
import itertools
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from episweep.kernels.interface.model import BY_GROUP

Region = tuple[slice, ...]
"""One chunk's points and replicas, as slices over (*axes, replica). All arrays share them."""
Form = tuple[tuple[int, ...], str]
"""An output's shape within one replica, and its type."""

VALUES_PER_CHUNK = 2**18  # a write costs a millisecond however small, so chunks are about 1 MB
_MOST_REPLICAS_PER_CHUNK = 2**13


@dataclass(frozen=True)
class Axis:
    """A dimension of the cube. `point` and `draw` vary several parameters; any other, one."""

    dim: str
    names: tuple[str, ...]
    rows: tuple[tuple[Any, ...], ...]

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """Arrays of Python objects, so that no value changes its type."""
        return dict(zip(self.names, np.array(self.rows, object).T, strict=True))

    def column(self, name: str) -> np.ndarray:
        position = self.names.index(name)
        values = [row[position] for row in self.rows]
        return np.array(values, dtype=object if isinstance(values[0], str) else None)

    def rows_as(self, names: tuple[str, ...]) -> tuple[tuple[Any, ...], ...]:
        """The rows, with their values in the order of `names`."""
        if names == self.names:
            return self.rows
        order = [self.names.index(name) for name in names]
        return tuple(tuple(row[position] for position in order) for row in self.rows)

    def positions_in(self, other: "Axis") -> np.ndarray:
        """Where each row lies in the other axis, or -1."""
        if other is self:
            return np.arange(len(self))
        places = {row: place for place, row in enumerate(other.rows_as(self.names))}
        return np.array([places.get(row, -1) for row in self.rows])


@dataclass(frozen=True)
class Identity:
    """What all the replicas of a cube share. Results that differ in any of it are never mixed."""

    model: str
    kernel_version: str
    seed: int
    paired: bool
    t_max: float
    record_every: float
    """0 if the times were given by `record_at`."""
    parameters: dict[str, Any]
    """The fixed parameters, defaults included."""
    changes: dict[str, Any] = field(default_factory=dict)
    """The record of a schedule, if there is one."""
    posterior: dict[str, Any] = field(default_factory=dict)
    """The record of the fit that the draws are from, if there are any."""

    def as_dict(self) -> dict[str, Any]:
        """Leaves out the records that are empty, as format 1 does."""
        return {k: v for k, v in asdict(self).items() if v or k not in ("changes", "posterior")}


@dataclass(frozen=True)
class Layout:
    identity: Identity
    axes: tuple[Axis, ...]
    replicas: int
    times: tuple[float, ...]
    curves: tuple[str, ...]
    summaries: tuple[str, ...]
    dtype: str
    labels: Mapping[str, dict[str, str]] = field(compare=False)
    """The meaning and unit of each array."""
    stored_chunks: tuple[int, ...] | None = field(default=None, compare=False)
    real_curves: tuple[str, ...] = ()
    """The curves that are float64, whatever `dtype` says of the others."""
    code_hash: str = ""
    """A hash of the user's code that covers more than the kernel version. Old cubes lack it."""
    groups: tuple[str, ...] = ()
    """Empty unless some curve is by group."""

    @property
    def arrays(self) -> list[str]:
        """The names of all its arrays."""
        times = ["time", "group"] if self.groups else ["time"]
        names = [*self.swept, *self.dims, *times, *self.curves, *self.summaries, "status"]
        return list(dict.fromkeys(names))

    @property
    def swept(self) -> list[str]:
        """The names of the parameters that vary."""
        return [name for axis in self.axes for name in axis.names]

    @property
    def outputs(self) -> dict[str, Form]:
        """The form of each curve and summary. Every chunk holds that shape whole."""
        forms: dict[str, Form] = {}
        for name in self.curves:
            groups = (len(self.groups),) if self.groups and name.endswith(BY_GROUP) else ()
            dtype = "float64" if name in self.real_curves else self.dtype
            forms[name] = (len(self.times), *groups), dtype
        return forms | dict.fromkeys(self.summaries, ((), "float64"))

    @property
    def dims(self) -> tuple[str, ...]:
        return (*(axis.dim for axis in self.axes), "replica")

    @property
    def shape(self) -> tuple[int, ...]:
        return (*map(len, self.axes), self.replicas)

    @property
    def points(self) -> int:
        return math.prod(self.shape[:-1])

    @property
    def nbytes(self) -> int:
        """The size before compression."""
        forms = self.outputs.values()
        values = sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in forms)
        return math.prod(self.shape) * (values + 1)  # the status takes one byte

    @cached_property
    def chunks(self) -> tuple[int, ...]:
        """As many replicas as fit in a chunk, and then as many points."""
        if self.stored_chunks:
            return self.stored_chunks
        values = len(self.times) * (len(self.groups) or 1) if self.curves else 1
        room = min(VALUES_PER_CHUNK // values, _MOST_REPLICAS_PER_CHUNK)
        sizes = []
        for length in reversed(self.shape):
            count = math.ceil(length / max(room, 1))
            sizes.append(math.ceil(length / count))
            room //= sizes[-1]
        return tuple(reversed(sizes))

    @cached_property
    def checksum(self) -> str:
        """A hash of the shape and coordinates, so that damage to them cannot relabel results."""
        axes = [(axis.dim, axis.names, axis.rows) for axis in self.axes]
        return digest(axes, self.replicas, self.times, *self.groups)

    def coordinates(self) -> dict[str, tuple[str, np.ndarray]]:
        """Each coordinate's dimension and values."""
        found = {name: (axis.dim, axis.column(name)) for axis in self.axes for name in axis.names}
        for dim, length in zip(self.dims, self.shape, strict=True):
            found.setdefault(dim, (dim, np.arange(length)))
        found["time"] = ("time", np.array(self.times))
        return found | ({"group": ("group", np.array(self.groups, object))} if self.groups else {})

    def values_at(self, index: tuple[int, ...]) -> dict[str, Any]:
        """The swept parameters at one point."""
        rows = (axis.rows[position] for axis, position in zip(self.axes, index, strict=True))
        return dict(zip(self.swept, sum(rows, ()), strict=True))

    def swept_in(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: values[name] for name in self.swept}

    def every_point(self) -> Iterator[dict[str, Any]]:
        names, points = self.swept, itertools.product(*(axis.rows for axis in self.axes))
        return (dict(zip(names, sum(rows, ()), strict=True)) for rows in points)

    def columns_at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The swept parameters at many points, given their flat indices."""
        places = np.unravel_index(points, self.shape[:-1]) if self.axes else ()
        return {
            name: column[at]
            for axis, at in zip(self.axes, places, strict=True)
            for name, column in axis.columns.items()
        }

    def regions(self) -> Iterator[Region]:
        return self.regions_in(tuple(slice(0, length) for length in self.shape))

    def regions_in(self, box: Region) -> Iterator[Region]:
        """The regions that hold any part of the box."""
        each = zip(box, self.chunks, strict=True)
        return self.regions_touching([np.arange(c.start // n * n, c.stop, n) for c, n in each])

    def regions_touching(self, positions: list[np.ndarray]) -> Iterator[Region]:
        """The regions that hold any combination of these positions along each dimension."""
        cuts = []
        for at, length, size in zip(positions, self.shape, self.chunks, strict=True):
            starts = map(int, np.unique(at // size) * size)
            cuts.append([slice(start, min(start + size, length)) for start in starts])
        return itertools.product(*cuts)


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(cut.stop - cut.start for cut in region)


def digest(*content: Any) -> str:
    return hashlib.blake2b(json.dumps(content, sort_keys=True).encode(), digest_size=12).hexdigest()

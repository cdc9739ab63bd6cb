"""Many points at once: the values that they share, and a column for each parameter that varies."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np

from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import Model

REPEAT, DRAW = "repeat", "draw"
COUNTERS = {REPEAT: "earlier points that would have its streams", DRAW: "draw from the posterior"}
"""Coordinates that tell points with equal values apart, unless a model has such parameters."""


@dataclass(frozen=True)
class Points:
    shared: Mapping[str, Any]
    columns: Mapping[str, np.ndarray]
    """Arrays of Python objects, so that no value changes its type."""
    count: int

    @classmethod
    def of(cls, points: Sequence[Mapping[str, Any]]) -> Self:
        """All points must have the same parameters."""
        shared = dict(points[0]) if points else {}
        columns = {
            name: np.fromiter((each[name] for each in points), object, len(points))
            for name, value in shared.items()
            if any(each[name] is not value for each in points)
        }
        return cls(shared, columns, len(points))

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, place: int) -> dict[str, Any]:
        return {**self.shared, **{name: column[place] for name, column in self.columns.items()}}

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return map(self.__getitem__, range(self.count))

    def take(self, places: np.ndarray) -> Self:
        columns = {name: column[places] for name, column in self.columns.items()}
        return type(self)(self.shared, columns, len(places))

    def stretches(self, places: np.ndarray, arrayed: Sequence[str] = ()) -> Iterator[slice]:
        """Cuts `places` into slices whose points differ at most in the `arrayed` parameters."""
        differs = places[1:] != places[:-1]
        if arrayed and differs.any():
            others = (each[places] for name, each in self.columns.items() if name not in arrayed)
            differs &= np.any([each[1:] != each[:-1] for each in others], axis=0)
        ends = [0, *(np.flatnonzero(differs) + 1).tolist(), len(places)]
        return (slice(start, end) for start, end in pairwise(ends) if end)

    def bound(self, model: Model, graphs: Mapping[str, Graph], places: np.ndarray) -> Any:
        """The model's `p` for one stretch, with an array for each number that varies in it."""
        p = model.bind(self[places[0]], graphs)
        if len(places) == 1 or not model.arrayed or (places == places[0]).all():
            return p
        varying = self.columns.keys() & model.arrayed
        return p._replace(
            **{n: self.columns[n][places].astype(model.parameters[n].type) for n in varying}
        )


def rows_of(p: Any, rows: slice) -> Any:
    """`p` for some of its replicas: each of its arrays is cut to these rows."""
    if np.ndarray not in map(type, p) or not hasattr(p, "_make"):
        return p
    return p._make(value[rows] if type(value) is np.ndarray else value for value in p)

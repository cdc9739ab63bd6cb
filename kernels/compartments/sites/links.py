"""Who is whose neighbour in a replica, in the form that the engines read."""

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from episweep.kernels.interface.graph import Graph
from episweep.kernels.spaces.lattices import Geometry, geometry_of

_NO_NUMBERS, _NO_SHAPE = np.zeros(0), (1, 1, 0, 0)


class Links:
    """The first fields of a `World`."""

    weights = sums = strengths = _NO_NUMBERS
    shape = _NO_SHAPE
    graph: Graph | None = None
    geometry: Geometry | None = None
    can_be_tabled = True

    def __init__(self, size: int, offsets: Any, neighbours: Any, places: Any = ()) -> None:
        self.size, self.places = size, _fixed(places, np.uint8)
        self.offsets, self.neighbours = _fixed(offsets, np.uint32), _fixed(neighbours, np.uint32)
        if not len(self.neighbours):  # a loop without branches reads one even so
            self.neighbours = _fixed([0], np.uint32)

    @cached_property
    def degrees(self) -> np.ndarray:
        """By node, or on a lattice by place."""
        return np.diff(self.offsets)

    @cached_property
    def most(self) -> int:
        return int(self.degrees.max())

    @cached_property
    def common_degree(self) -> float | None:
        """The degree of every site, if they have the same and no weights."""
        is_regular = self.shape[3] if self.geometry else self.degrees.min() == self.most
        return float(self.most) if is_regular and self.can_be_tabled else None

    @property
    def mean_degree(self) -> float:
        return self.most if self.geometry else len(self.neighbours) / self.size


def _fixed(array: Any, dtype: type) -> np.ndarray:
    view: np.ndarray = np.ascontiguousarray(array, dtype).view()
    view.setflags(write=False)
    return view


def of_lattice(p: Any) -> Links:
    diagonals = p.kind == "square" and p.neighbours == 8
    return _of_geometry(geometry_of(p.kind, p.L, p.edges == "periodic", diagonals))


@lru_cache(maxsize=4)
def _of_geometry(geometry: Geometry) -> Links:
    links = Links(len(geometry.places), geometry.offsets, geometry.steps, geometry.places)
    links.geometry, links.shape = geometry, geometry.shape
    return links


def of_plane(p: Any) -> Links:
    """No links are fixed. Each step counts the agents' neighbours into `strengths`."""
    links = Links(p.N, [0, 0], [], np.zeros(p.N))
    links.strengths, links.can_be_tabled = np.zeros(p.N), False
    return links


def of_graph(graph: Graph) -> Links:
    links = Links(graph.nodes, graph.offsets, graph.neighbours)
    links.graph = graph
    if (weights := getattr(graph, "weights", None)) is not None and len(weights):
        # Rounded to multiples of a unit, by 10⁻¹⁵ of the greatest sum, they add and subtract
        # without error. So a counter is exactly 0 again when the last neighbour has left.
        owners = np.repeat(np.arange(links.size), links.degrees)
        unit = math.ldexp(1, math.frexp(np.bincount(owners, weights).max())[1] - 52)
        units = np.maximum(np.round(weights / unit), 1).astype(np.uint64)
        running = np.concatenate([np.zeros(1, np.uint64), units.cumsum()])  # it may wrap round
        links.weights, links.can_be_tabled = units * unit, False
        links.sums = (running[1:] - running[links.offsets[owners]]) * unit
        links.strengths = np.diff(running[links.offsets]) * unit
    return links


of_fixed_graph = lru_cache(maxsize=1)(of_graph)

"""A contact graph in the one form that kernels read and cubes identify."""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

MOST_EDGES = 2**30  # and nodes, so that every index fits 32 bits


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """An undirected graph without loops or repeated edges, on the nodes 0, 1, 2, and so on.

    `barabasi_albert` returns one, and a parameter of type `Graph` receives one.

    Attributes
    ----------
    nodes : int
        The number of nodes.
    edges : numpy.ndarray
        One row of two nodes for each edge, the lower first.
    degrees : numpy.ndarray
        Each node's number of neighbours.
    labels : sequence
        What each node was called. Labels fix the order of the nodes, and nothing else.

    Examples
    --------
    >>> triangle = episweep.barabasi_albert(3, 2)
    >>> triangle.nodes, triangle.edges.tolist(), triangle.degrees.tolist()
    (3, [[0, 1], [0, 2], [1, 2]], [2, 2, 2])
    """

    # The neighbours of node i are neighbours[offsets[i]:offsets[i + 1]]. They rise, except in
    # a graph that is drawn for one replica, which no cube identifies.
    offsets: np.ndarray
    neighbours: np.ndarray
    labels: Sequence[Hashable]

    def __post_init__(self) -> None:
        self.offsets.setflags(write=False)
        self.neighbours.setflags(write=False)

    @property
    def nodes(self) -> int:
        return len(self.offsets) - 1

    @property
    def degrees(self) -> np.ndarray:
        return np.diff(self.offsets).astype(np.int64)

    @property
    def edges(self) -> np.ndarray:
        owners = np.repeat(np.arange(self.nodes), self.degrees)
        once = owners < self.neighbours
        return np.column_stack([owners[once], self.neighbours[once]])

    @cached_property
    def digest(self) -> str:
        """A hash of all that a simulation depends on."""
        content = hashlib.sha256(self.nodes.to_bytes(8, "little"))
        for array in (self.offsets, self.neighbours):
            content.update(np.ascontiguousarray(array, "<u4").data)
        return content.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        size = f"{self.nodes:,} nodes, {len(self.neighbours) // 2:,} edges"
        return f"Graph({size}, {self.digest[:12]})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Graph, (self.offsets, self.neighbours, self.labels)  # so that a copy is frozen too


def from_edges(edges: np.ndarray, labels: Sequence[Hashable]) -> Graph:
    """Each row of `edges` has two indices into `labels`. Loops and repeats are dropped."""
    nodes = len(labels)
    a, b = edges[edges[:, 0] != edges[:, 1]].astype(np.int64).T
    links = np.concatenate([a << 32 | b, b << 32 | a])
    links.sort()
    first = np.ones(len(links), bool)
    first[1:] = links[1:] != links[:-1]
    links = links[first]
    offsets = np.searchsorted(links, np.arange(nodes + 1, dtype=np.int64) << 32)
    return Graph(offsets.astype(np.uint32), links.astype(np.uint32), labels)


@dataclass(frozen=True, eq=False, repr=False)
class WeightedGraph(Graph):
    """A graph with a positive weight for each entry of `neighbours`, alike both ways."""

    weights: np.ndarray

    def __post_init__(self) -> None:
        super().__post_init__()
        self.weights.setflags(write=False)

    @cached_property
    def digest(self) -> str:
        content = hashlib.sha256(self.unweighted().digest.encode())
        content.update(np.ascontiguousarray(self.weights, "<f8").data)
        return content.hexdigest()

    def unweighted(self) -> Graph:
        return Graph(self.offsets, self.neighbours, self.labels)

    def __repr__(self) -> str:
        return f"Weighted{super().__repr__()}"

    def __reduce__(self) -> tuple[Any, ...]:
        return WeightedGraph, (self.offsets, self.neighbours, self.labels, self.weights)


def from_weighted_edges(
    edges: np.ndarray, weights: np.ndarray, labels: Sequence[Hashable]
) -> Graph:
    """`edges` has no loops or repeats. If every weight is 1, the graph is a plain one."""
    graph = from_edges(edges, labels)
    if (weights == 1).all():
        return graph
    a, b = edges.astype(np.int64).T
    order = np.argsort(np.concatenate([a << 32 | b, b << 32 | a]))
    both_ways = np.concatenate([weights, weights], dtype=np.float64)
    return WeightedGraph(graph.offsets, graph.neighbours, labels, both_ways[order])

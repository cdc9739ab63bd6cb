"""The families of random graphs: their parameters, their checks, and a replica's graph.

numba is imported only when a graph is wired.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from episweep.errors import size_text
from episweep.kernels.interface.graph import MOST_EDGES, Graph, from_edges
from episweep.kernels.interface.parameters import Parameter

OWN_KEYS: dict[str, tuple[str, ...]] = {
    "erdos-renyi": (),
    "regular": (),
    "small-world": ("rewiring",),
    "barabasi-albert": (),
    "power-law": ("exponent", "max_degree"),
}
"""Each family, with the parameters that no other uses."""

PARAMETERS = {
    "kind": Parameter(str, "erdos-renyi", "the family of graphs", choices=tuple(OWN_KEYS)),
    "N": Parameter(int, 10_000, "size of the graph", unit="nodes", low=2),
    "degree": Parameter(float, 6.0, "mean number of neighbours", low=0),
    "rewiring": Parameter(float, 0.1, "chance that an edge of the ring is moved", low=0, high=1),
    "exponent": Parameter(float, 2.5, "degree k has a share of k^−exponent", above=1, high=20),
    "max_degree": Parameter(int, 0, "highest degree, or 0 for √N", low=0, high=1_000_000),
    "graph": Parameter(
        str, "fresh", "a new graph for each replica, or one for all", choices=("fresh", "shared")
    ),
    "graph_seed": Parameter(int, 0, "which graph is the shared one", low=0),
}

# Upper bounds. A shared graph is sorted too, and the one before it is held until then.
_BYTES_A_NODE = {"fresh": 20, "shared": 40}
_BYTES_AN_EDGE = {"fresh": 20, "shared": 100}
_DEVIATIONS = 6  # by which the number of edges may lie above its mean, in an estimate


class _Family(NamedTuple):
    """All that decides the law of a graph."""

    kind: str
    nodes: int
    degree: float
    rewiring: float
    exponent: float
    max_degree: int


def graph_for(p: Any, stream: np.ndarray) -> Graph:
    """A fresh graph advances the replica's stream, and its neighbours are in no order."""
    if p.graph == "shared":
        return _shared(_family(p), p.graph_seed)
    return _wired(_family(p), stream)


def mean_degree(p: Any) -> float:
    """An upper estimate, for memory. It is not a bound where the number of edges is random."""
    return _high_mean_degree(_family(p))


def bytes_to_wire(p: Any) -> int:
    """The most memory that making the graph takes, with the graph itself."""
    edges = math.ceil(p.N * mean_degree(p) / 2)
    return _BYTES_A_NODE[p.graph] * p.N + _BYTES_AN_EDGE[p.graph] * edges


def check(p: Any) -> None:
    """Raises ValueError unless there is such a graph."""
    refuse_idle_seed(p)
    family = _family(p)
    if family.kind == "barabasi-albert":
        _check_growth(family)
    elif family.degree > family.nodes - 1:
        raise ValueError(
            f"degree = {p.degree:g} is too high: among N = {p.N:,} nodes, each has at most "
            f"{p.N - 1:,} neighbours. Lower degree, or raise N."
        )
    if max(p.N, p.N * mean_degree(p) / 2) > MOST_EDGES:
        raise ValueError(
            f"N = {p.N:,} and degree = {p.degree:g} would need about "
            f"{size_text(bytes_to_wire(p))} of memory; the limit is {MOST_EDGES:,} nodes or edges. "
            "Lower N or degree."
        )
    if family.kind == "regular":
        _check_regular(family)
    elif family.kind == "small-world" and family.degree % 2:
        raise ValueError(
            f"degree = {p.degree:g} does not suit a small-world graph, whose ring links each node "
            "to equally many on either side. Give an even number."
        )
    elif family.kind == "power-law":
        _check_power_law(family)


def refuse_idle_seed(p: Any) -> None:
    if p.graph_seed and p.graph != "shared":
        raise ValueError(
            f'graph_seed = {p.graph_seed} has no effect unless graph = "shared". '
            "Set that, or omit graph_seed."
        )


def _family(p: Any) -> _Family:
    """Without the parameters of other families, so that they cannot change a shared graph."""
    rewiring = p.rewiring if p.kind == "small-world" else 0.0
    if p.kind == "power-law":
        tail = float(p.exponent), p.max_degree or math.isqrt(p.N)
    else:
        tail = 0.0, 0
    return _Family(p.kind, p.N, float(p.degree), float(rewiring), *tail)


def _high_mean_degree(family: _Family) -> float:
    # Over the mean degree, this bounds the variance that each node adds to the sum of degrees.
    dispersion = {"erdos-renyi": 2, "power-law": family.max_degree}.get(family.kind, 0)
    high = family.degree + _DEVIATIONS * math.sqrt(dispersion * family.degree / family.nodes)
    return min(high, family.max_degree or family.nodes - 1)


def _check_growth(family: _Family) -> None:
    if family.degree % 2 or not family.degree:
        raise ValueError(
            f"degree = {family.degree:g} does not suit a Barabási–Albert graph, where each node "
            "joins with degree / 2 links. Give an even number, at least 2."
        )
    if family.degree / 2 >= family.nodes:
        raise ValueError(
            f"degree = {family.degree:g} is too high: each node joins with degree / 2 links, which "
            f"must be fewer than N = {family.nodes:,}. Lower degree, or raise N."
        )


def _check_regular(family: _Family) -> None:
    if family.degree % 1:
        raise ValueError(
            f"degree = {family.degree:g} does not suit a regular graph, where every node has that "
            "many neighbours. Give a whole number."
        )
    if family.nodes * family.degree % 2:
        raise ValueError(
            f"No regular graph has N = {family.nodes:,} and degree = {family.degree:g}, since "
            "each edge has two ends. Make one of them even."
        )


def _check_power_law(family: _Family) -> None:
    most = family.max_degree
    if most >= family.nodes:
        raise ValueError(
            f"max_degree = {most:,} must be below N = {family.nodes:,}. Lower it, or omit it."
        )
    if family.degree >= most:
        raise ValueError(
            f"degree = {family.degree:g} is the mean, so it must be below the highest degree, "
            f"{most:,}. Lower degree, or raise max_degree, which is √N unless it is given."
        )
    if family.degree < (least := _least_mean(family.exponent, most)):
        raise ValueError(
            f"degree = {family.degree:g} is too low: with exponent = {family.exponent:g}, degrees "
            f"from 1 to {most:,} have a mean of {math.ceil(least * 1000) / 1000:g}. "
            "Raise degree or exponent, or lower max_degree."
        )


@lru_cache(maxsize=256)
def _least_mean(exponent: float, most: int) -> float:
    degrees = np.arange(1.0, most + 1)
    return float(np.average(degrees, weights=degrees**-exponent))


@lru_cache(maxsize=1)
def _shared(family: _Family, seed: int) -> Graph:
    from episweep.kernels.spaces import wiring

    if family.kind == "barabasi-albert":
        return wiring.seeded_graph(family.nodes, int(family.degree) // 2, seed)
    edges = _wired(family, wiring.stream_of(*family, seed)).edges
    return from_edges(edges, range(family.nodes))


def _wired(family: _Family, stream: np.ndarray) -> Graph:
    from episweep.kernels.spaces import matching, wiring

    kind, nodes, degree, rewiring, exponent, max_degree = family
    if kind == "regular":
        return Graph(*matching.regular(stream, nodes, int(degree)), range(nodes))
    if kind == "power-law":
        return Graph(*matching.power_law(stream, nodes, degree, exponent, max_degree), range(nodes))
    if kind == "erdos-renyi":
        room = math.ceil(nodes * _high_mean_degree(family) / 2)
        ends = wiring.erdos_renyi(stream, nodes, degree, room)
    elif kind == "small-world":
        ends = wiring.small_world(stream, nodes, int(degree), rewiring)
    else:
        ends = wiring.barabasi_albert(stream, nodes, int(degree) // 2)
    return Graph(*wiring.linked(ends, nodes), range(nodes))

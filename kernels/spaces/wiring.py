"""Wires the random graphs whose edges are drawn one after another.

`ends` lists edges as consecutive pairs of nodes. A kernel that draws takes the replica's
`stream` of four words and leaves it advanced, so that the next kernel carries on from there.
"""

from typing import Any

import numpy as np
from numba import int64, uint32, uint64

from episweep.kernels.interface.graph import Graph, from_edges
from episweep.kernels.random.streams import key_of, replica_streams
from episweep.kernels.random.xoshiro import below, fill_exponential, save_state, seeded, uniform
from episweep.kernels.toolkit.compiling import helper, kernel
from episweep.kernels.toolkit.exp_log import hazard
from episweep.kernels.toolkit.intrinsics import prefetch

Links = tuple[np.ndarray, np.ndarray]  # offsets and neighbours, as in a Graph

LINKS = "Array(uint32, 1, 'C', readonly=True), " * 2  # a graph's offsets and neighbours
_AHEAD = 32  # a copy of the stream runs this many draws ahead, to prefetch what `grow` will pick
_CACHED = 2**20  # with fewer ends, prefetching costs more than it saves
_FEW = 8  # up to this m, comparing a node's links is quicker than marking them in memory
_POOL = 128  # exponentials drawn at once; another size gives other graphs


def edge_count(nodes: int, m: int) -> int:
    return nodes * m - m * (m + 1) // 2


def stream_of(*identity: Any) -> np.ndarray:
    """The stream of a graph that no replica draws."""
    return replica_streams(key_of(*identity), np.arange(1))[0].copy()


def seeded_graph(nodes: int, m: int, seed: int) -> Graph:
    ends = barabasi_albert(stream_of("barabasi-albert", nodes, m, seed), nodes, m)
    return from_edges(ends.reshape(-1, 2), range(nodes))


def linked(ends: np.ndarray, nodes: int) -> Links:
    links = np.empty(nodes + 1, np.uint32), np.empty(len(ends), np.uint32)
    link(ends, *links)
    return links


def barabasi_albert(stream: np.ndarray, nodes: int, m: int) -> np.ndarray:
    ends = np.empty(2 * edge_count(nodes, m), np.uint32)
    grow(stream, m, ends, np.empty(nodes, np.uint32))
    return ends


def erdos_renyi(stream: np.ndarray, nodes: int, degree: float, room: int) -> np.ndarray:
    """`room` is for that many edges. More take a second pass, which gives the same graph."""
    while True:
        ends = np.empty(2 * room, np.uint32)
        filled = _pick_pairs(stream, nodes, degree / (nodes - 1), ends, np.empty(_POOL))
        if filled >= 0:
            return ends[:filled]
        room = 2 * room + 1


def small_world(stream: np.ndarray, nodes: int, degree: int, rewiring: float) -> np.ndarray:
    ends = np.empty(nodes * degree, np.uint32)
    _rewire_ring(stream, rewiring, ends, np.full(nodes, degree, np.uint32))
    return ends


@kernel("void(uint64[::1], int64, uint32[::1], uint32[::1])")
def grow(stream: np.ndarray, m: int, ends: np.ndarray, chosen_by: np.ndarray) -> None:
    """From m + 1 nodes that are all linked, each further node links to m different ones."""
    rng = scout = seeded(stream)
    for _ in range(_AHEAD):
        scout = uniform(scout)[0]
    filled = 0
    for node in range(m + 1):
        chosen_by[node] = 0
        for other in range(node):
            ends[filled], ends[filled + 1] = node, other
            filled += 2
    for node in range(m + 1, chosen_by.size):
        chosen_by[node] = 0
        earlier = filled
        while filled < earlier + 2 * m:
            if ends.size > _CACHED:
                scout, share = uniform(scout)
                prefetch(ends, int(share * (earlier + 2 * _AHEAD)))
            rng, end = below(rng, earlier)  # a node holds as many ends as its degree
            other = ends[end]
            if m <= _FEW:
                repeated = False
                for chosen in range(earlier + 1, filled, 2):
                    repeated |= ends[uint64(chosen)] == other
            else:
                repeated, chosen_by[other] = chosen_by[other] == node, node
            if not repeated:
                ends[uint64(filled)], ends[uint64(filled + 1)] = node, other
                filled += 2
    save_state(rng, stream)


@kernel("void(uint32[::1], uint32[::1], uint32[::1])")
def link(ends: np.ndarray, offsets: np.ndarray, neighbours: np.ndarray) -> None:
    """Sort edges into each node's neighbours, by counting."""
    for node in range(offsets.size):
        offsets[node] = 0
    for end in range(ends.size):
        offsets[ends[end]] += 1
    for node in range(offsets.size - 1):
        offsets[node + 1] += offsets[node]
    for end in range(0, ends.size, 2):
        # An edge's first node mostly comes in order, so only the second is prefetched.
        if end + 65 < ends.size:
            prefetch(offsets, ends[uint64(end + 65)])
            prefetch(neighbours, offsets[ends[uint64(end + 33)]])
        one, other = ends[uint64(end)], ends[uint64(end + 1)]
        offsets[one] = slot = uint32(offsets[one] - 1)
        neighbours[slot] = other
        offsets[other] = slot = uint32(offsets[other] - 1)
        neighbours[slot] = one


@kernel("int64(uint64[::1], int64, float64, uint32[::1], float64[::1])")
def _pick_pairs(
    stream: np.ndarray, nodes: int, chance: float, ends: np.ndarray, pool: np.ndarray
) -> int:
    """Links each pair with this chance, by geometric leaps over those that stay apart.

    It counts the ends. If they do not fit, it gives −1 and leaves the stream as it was.
    """
    rng = seeded(stream)
    mean_leap, beyond = 1.0 / hazard(chance), float(nodes) * nodes
    node, other, filled = 1, -1, 0
    while True:
        rng = fill_exponential(rng, pool)
        for i in range(pool.size):
            other += 1 + int(min(pool[i] * mean_leap, beyond))
            while other >= node and node < nodes:
                other -= node
                node += 1
            if node == nodes:
                save_state(rng, stream)
                return filled
            if filled == ends.size:
                return -1
            ends[uint64(filled)], ends[uint64(filled + 1)] = node, other
            filled += 2


@kernel("void(uint64[::1], float64, uint32[::1], uint32[::1])")
def _rewire_ring(stream: np.ndarray, chance: float, ends: np.ndarray, degrees: np.ndarray) -> None:
    """Watts and Strogatz's laps round a ring, the shortest edges first.

    A node keeps the first end of each of its edges, so they stay side by side in `ends`.
    """
    rng, nodes = seeded(stream), degrees.size
    width = ends.size // nodes
    for node in range(nodes):
        for lap in range(width // 2):
            end, ahead = uint64(node * width + 2 * lap), node + lap + 1
            ends[end], ends[end + uint64(1)] = node, ahead - nodes if ahead >= nodes else ahead
    for lap in range(width // 2):
        for node in range(nodes):
            rng, u = uniform(rng)
            if u >= chance or degrees[node] == nodes - 1:
                continue
            other = node
            while (
                other == node
                or _leads_to(ends, width, node, other)
                or _leads_to(ends, width, other, node)
            ):
                rng, drawn = below(rng, nodes)
                other = int64(drawn)
            far_end = node * width + 2 * lap + 1
            degrees[ends[far_end]] -= 1
            degrees[other] += 1
            ends[far_end] = other
    save_state(rng, stream)


@helper
def _leads_to(ends: np.ndarray, width: int, node: int, other: int) -> bool:
    found = False
    for end in range(node * width + 1, (node + 1) * width, 2):
        found |= ends[uint64(end)] == other
    return found

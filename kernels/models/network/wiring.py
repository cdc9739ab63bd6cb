"""Grows Barabási–Albert graphs, and mixes the information network.

`ends` lists edges as consecutive pairs of nodes. A kernel that draws takes the replica's
`stream` of four words and leaves it advanced, so that the next kernel carries on from there.
"""

import numpy as np
from numba import uint32, uint64

from episweep.kernels.interface.graph import Graph, from_edges
from episweep.kernels.random.streams import key_of, replica_streams
from episweep.kernels.random.xoshiro import below, save_state, seeded, uniform
from episweep.kernels.toolkit.compiling import kernel
from episweep.kernels.toolkit.intrinsics import prefetch

LINKS = "Array(uint32, 1, 'C', readonly=True), " * 2  # a graph's offsets and neighbours
_AHEAD = 32  # a copy of the stream runs this many draws ahead, to prefetch what `grow` will pick
_CACHED = 2**20  # with fewer ends, prefetching costs more than it saves
_FEW = 8  # up to this m, comparing a node's links is quicker than marking them in memory


def edge_count(nodes: int, m: int) -> int:
    return nodes * m - m * (m + 1) // 2


def seeded_graph(nodes: int, m: int, seed: int) -> Graph:
    stream = replica_streams(key_of("barabasi-albert", nodes, m, seed), np.arange(1))[0].copy()
    ends = np.empty(2 * edge_count(nodes, m), np.uint32)
    grow(stream, m, ends, np.empty(nodes, np.uint32))
    return from_edges(ends.reshape(-1, 2), range(nodes))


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


@kernel("void(uint64[::1], uint32[::1], uint32[::1])")
def rename_at_random(stream: np.ndarray, ends: np.ndarray, names: np.ndarray) -> None:
    rng = seeded(stream)
    for node in range(names.size):
        rng, other = below(rng, node + 1)
        names[node] = names[other]
        names[other] = node
    for end in range(ends.size):
        ends[end] = names[ends[end]]
    save_state(rng, stream)


@kernel(f"int64(uint64[::1], float64, {LINKS} uint32[::1], uint32[::1])")
def mix(
    stream: np.ndarray,
    q: float,
    offsets: np.ndarray,
    neighbours: np.ndarray,
    virtual: np.ndarray,
    ends: np.ndarray,
) -> int:
    """List physical edges with chance 1 − q and virtual ones with chance q. Counts the ends."""
    rng = seeded(stream)
    filled = 0
    for node in range(offsets.size - 1):
        for slot in range(offsets[node], offsets[node + 1]):
            if neighbours[slot] < node:
                rng, u = uniform(rng)
                ends[filled], ends[filled + 1] = node, neighbours[slot]
                filled += 2 * (u >= q)
    for end in range(0, virtual.size, 2):
        rng, u = uniform(rng)
        ends[filled], ends[filled + 1] = virtual[end], virtual[end + 1]
        filled += 2 * (u < q)
    save_state(rng, stream)
    return filled


@kernel("void(uint32[::1], uint32[::1], uint32[::1])")
def drop_repeats(offsets: np.ndarray, neighbours: np.ndarray, seen_by: np.ndarray) -> None:
    for node in range(seen_by.size):
        seen_by[node] = seen_by.size
    kept = 0
    for node in range(seen_by.size):
        start, offsets[node] = offsets[node], kept
        for slot in range(start, offsets[node + 1]):
            other = neighbours[slot]
            if seen_by[other] != node:
                seen_by[other] = node
                neighbours[kept] = other
                kept += 1
    offsets[seen_by.size] = kept

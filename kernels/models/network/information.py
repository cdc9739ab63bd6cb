"""Mixes the information network from a physical and a virtual graph."""

import numpy as np

from episweep.kernels.random.xoshiro import below, save_state, seeded, uniform
from episweep.kernels.spaces.wiring import LINKS
from episweep.kernels.toolkit.compiling import kernel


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

"""Wires the random graphs whose degrees are drawn first: the configuration model.

The ends of all edges are paired at random. Each loop or repeat is then switched with a random
edge: a–b and c–d become a–c and b–d, which keeps every degree.
"""

from functools import lru_cache

import numpy as np
from numba import int64, uint64

from episweep.errors import EpisweepError
from episweep.kernels.random.xoshiro import State, below, save_state, seeded, uniform
from episweep.kernels.spaces.wiring import Links, linked
from episweep.kernels.toolkit.compiling import helper, helper_not_inlined, kernel
from episweep.kernels.toolkit.exp_log import decay, log
from episweep.kernels.toolkit.intrinsics import prefetch

_PATIENCE = 1000  # switches that are tried for one loop or repeat
# Repairs favour some graphs, most among small ones. Further switches at random even that out.
_SWITCHES_AN_EDGE, _MOST_SWITCHES = 20, 500
# Degrees that cannot be wired are drawn again, for as long as that is quick.
_FEWEST_DRAWS, _NODES_DRAWN = 5, 100_000
_AHEAD = 16  # a copy of the stream runs this many draws ahead, to prefetch what a shuffle will pick
_CACHED = 2**18  # with fewer ends, prefetching costs more than it saves


def regular(stream: np.ndarray, nodes: int, degree: int) -> Links:
    if 2 * degree >= nodes:  # few switches would be possible
        return _complement(*regular(stream, nodes, nodes - 1 - degree))
    degrees = np.full(nodes, degree, np.uint32)
    while not (links := _with_degrees(stream, degrees)):
        pass
    return links


def power_law(stream: np.ndarray, nodes: int, degree: float, exponent: float, most: int) -> Links:
    degrees = np.empty(nodes, np.uint32)
    for _ in range(max(_FEWEST_DRAWS, _NODES_DRAWN // nodes)):
        _draw_degrees(stream, shares_at_least(degree, exponent, most), degrees)
        if links := _with_degrees(stream, degrees):
            return links
    raise EpisweepError(
        f"With max_degree = {most:,} and exponent = {exponent:g}, the hubs do not find enough "
        f"different neighbours among N = {nodes:,} nodes. Lower max_degree, or raise N."
    )


@lru_cache(maxsize=1)
def shares_at_least(degree: float, exponent: float, most: int) -> np.ndarray:
    """For k from 0 to `most` + 1, the chance of a degree of k or more."""
    shares = np.zeros(most + 2)
    _sum_power_law(degree, exponent, shares)
    return shares


def _with_degrees(stream: np.ndarray, degrees: np.ndarray) -> Links | None:
    """None if a loop or repeat cannot be switched away."""
    ends = np.empty(degrees.sum(dtype=np.int64), np.uint32)
    _shuffle_ends(stream, degrees, ends)
    links = linked(ends, len(degrees))
    switches = min(_SWITCHES_AN_EDGE * len(ends) // 2, _MOST_SWITCHES)
    return links if _repair(stream, *links, np.empty_like(degrees), switches) else None


def _complement(offsets: np.ndarray, neighbours: np.ndarray) -> Links:
    """Of a regular graph."""
    nodes = np.arange(len(offsets) - 1, dtype=np.uint32)
    apart = ~np.eye(len(nodes), dtype=bool)
    np.put_along_axis(apart, neighbours.reshape(len(nodes), offsets[1]), False, axis=1)
    degree = len(nodes) - 1 - int(offsets[1])
    return np.arange(len(offsets), dtype=np.uint32) * degree, np.broadcast_to(nodes, apart.shape)[
        apart
    ]


@kernel("void(float64, float64, float64[::1])")
def _sum_power_law(mean: float, exponent: float, shares: np.ndarray) -> None:
    """From the top down, until the mean is reached. The lowest degree gets just what that takes."""
    total = excess = 0.0
    for k in range(shares.size - 2, 0, -1):
        weight = decay(exponent * log(float(k)))
        if k < mean and (mean - k) * weight >= excess:
            weight, excess = excess / (mean - k), 0.0
        else:
            excess += (k - mean) * weight
        total += weight
        shares[k] = total
    shares[0] = total
    for k in range(shares.size):
        shares[k] /= total


@kernel("void(uint64[::1], float64[::1], uint32[::1])")
def _draw_degrees(stream: np.ndarray, at_least: np.ndarray, degrees: np.ndarray) -> None:
    rng, lowest, total = seeded(stream), 0, 0
    while at_least[lowest + 1] == 1.0:
        lowest += 1
    for node in range(degrees.size):
        rng, u = uniform(rng)
        k = lowest
        while u < at_least[uint64(k + 1)]:
            k += 1
        degrees[node] = k
        total += k
    if total % 2:  # an end would be left over
        rng, odd = below(rng, degrees.size)
        degrees[odd] += 1 if degrees[odd] < at_least.size - 2 else -1
    save_state(rng, stream)


@kernel("void(uint64[::1], uint32[::1], uint32[::1])")
def _shuffle_ends(stream: np.ndarray, degrees: np.ndarray, ends: np.ndarray) -> None:
    rng = scout = seeded(stream)
    for _ in range(_AHEAD):
        scout = uniform(scout)[0]
    filled = 0
    for node in range(degrees.size):
        for _ in range(degrees[node]):
            if ends.size > _CACHED:
                scout, share = uniform(scout)
                prefetch(ends, int(share * (filled + _AHEAD)))
            rng, place = below(rng, filled + 1)
            ends[uint64(filled)] = ends[place]
            ends[place] = node
            filled += 1
    save_state(rng, stream)


@kernel("boolean(uint64[::1], uint32[::1], uint32[::1], uint32[::1], int64)")
def _repair(
    stream: np.ndarray, offsets: np.ndarray, neighbours: np.ndarray, seen_by: np.ndarray, more: int
) -> bool:
    """Switches every loop and repeat away, and then tries `more` switches. None makes a new one."""
    rng, nodes = seeded(stream), seen_by.size
    for node in range(nodes):
        seen_by[node] = nodes
    for node in range(nodes):
        seen_by[node] = node
        for slot in range(offsets[node], offsets[node + 1]):
            other = neighbours[uint64(slot)]
            is_sound, seen_by[other] = seen_by[other] != node, node
            tries = 0
            while not is_sound:
                if tries == _PATIENCE:
                    save_state(rng, stream)
                    return False
                rng, is_sound = _switch(rng, offsets, neighbours, node, int64(other))
                tries += 1
    for _ in range(more):
        rng, a, b = _any_edge(rng, offsets, neighbours)
        rng = _switch(rng, offsets, neighbours, a, b)[0]
    save_state(rng, stream)
    return True


@helper_not_inlined
def _switch(
    rng: State, offsets: np.ndarray, neighbours: np.ndarray, a: int, b: int
) -> tuple[State, bool]:
    """Switches a–b with a random edge, unless that would make a loop or a repeat."""
    rng, c, d = _any_edge(rng, offsets, neighbours)
    if a == c or b == d or (a == b and c == d):
        return rng, False
    if _are_linked(offsets, neighbours, a, c) or _are_linked(offsets, neighbours, b, d):
        return rng, False
    for node, old, new in ((a, b, c), (b, a, d), (c, d, a), (d, c, b)):
        slot = uint64(offsets[node])
        while neighbours[slot] != old:
            slot += uint64(1)
        neighbours[slot] = new
    return rng, True


@helper_not_inlined
def _any_edge(rng: State, offsets: np.ndarray, neighbours: np.ndarray) -> tuple[State, int, int]:
    rng, slot = below(rng, neighbours.size)
    node = neighbours[slot]  # in proportion to its degree
    rng, place = below(rng, offsets[node + 1] - offsets[node])
    return rng, int64(node), int64(neighbours[offsets[node] + place])


@helper
def _are_linked(offsets: np.ndarray, neighbours: np.ndarray, a: int, b: int) -> bool:
    if offsets[a + 1] - offsets[a] > offsets[b + 1] - offsets[b]:
        a, b = b, a
    found = False
    for slot in range(offsets[a], offsets[a + 1]):
        found |= neighbours[uint64(slot)] == b
    return found

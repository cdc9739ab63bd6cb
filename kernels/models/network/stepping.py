"""The general rule, a step at a time: risk perception, SIS, or both.

One geometric draw skips all the edges of the infectious that fail at the chance beta. An edge
that succeeds is then kept with the chance exp(−J·f): when an exponential exceeds J·f.
"""

import numpy as np
from numba import uint64

from episweep.kernels.random.xoshiro import State, fill_exponential, save_state, seeded, uniform
from episweep.kernels.spaces.wiring import LINKS
from episweep.kernels.toolkit.compiling import helper, kernel
from episweep.kernels.toolkit.exp_log import hazard
from episweep.kernels.toolkit.intrinsics import prefetch
from episweep.kernels.toolkit.spatial import LEG, Leg, is_at_a_limit

# A node's state is two bits. CLOSED means that it cannot be infected now.
CLOSED, EVER_ILL = 1, 2
ILL, EVER, IMMUNE, TOLD, LEFT = range(5)  # indices in the tally


@helper
def _exponential(rng: State, pool: np.ndarray, left: int) -> tuple[State, int, float]:
    if left == 0:
        rng, left = fill_exponential(rng, pool), pool.size
    return rng, left - 1, pool[uint64(left - 1)]


@helper
def _look_ahead(nodes: np.ndarray, i: int, offsets: np.ndarray, neighbours: np.ndarray) -> None:
    if i + 16 < nodes.size:
        prefetch(offsets, nodes[i + 16])
        prefetch(neighbours, offsets[nodes[i + 8]])


@helper
def _tell(
    nodes: np.ndarray, change: int, offsets: np.ndarray, neighbours: np.ndarray, known: np.ndarray
) -> None:
    """Adds `change` to the known cases of these nodes' neighbours in the information network."""
    for i in range(nodes.size):
        _look_ahead(nodes, i, offsets, neighbours)
        for slot in range(offsets[nodes[i]], offsets[nodes[i] + 1]):
            known[neighbours[uint64(slot)]] += change


@kernel(
    f"i8(u8[::1], f8, f8, f8, b1, {LINKS * 2} u4[::1], i8[::1], u1[::1], i4[::1], u4[::1], f8[::1],"
    f" {LEG})"
)
def spread(
    stream: np.ndarray,
    beta: float,
    gamma: float,
    J: float,
    immunity: bool,
    offsets: np.ndarray,
    neighbours: np.ndarray,
    info_offsets: np.ndarray,
    info_neighbours: np.ndarray,
    cases: np.ndarray,
    tally: np.ndarray,
    state: np.ndarray,
    known: np.ndarray,
    healed: np.ndarray,
    pool: np.ndarray,
    leg: Leg,
) -> int:
    """Fill `counts` from the step `start` on. The infectious are the first of `cases`.

    `known` counts each node's infectious neighbours in the information network, among the cases
    that it has been told of. The counts at `start` are kept, unless that is negative.
    """
    counts, replica, start, stop, limits = leg
    rng, edge_wait, now = seeded(stream), 1 / hazard(beta), start
    ill, ever, immune, told, left = tally[ILL], tally[EVER], tally[IMMUNE], tally[TOLD], tally[LEFT]
    for now in range(max(start, 0), stop + 1):
        if now > start:
            counts[0, replica, now], counts[1, replica, now] = state.size - ill - immune, ill
            counts[2, replica, now], counts[3, replica, now] = immune, ever
            if is_at_a_limit(limits, counts, replica, now):
                break
        if ill == 0 or now == stop:
            continue
        if J > 0:
            _tell(cases[told:ill], 1, info_offsets, info_neighbours, known)

        senders = ill
        rng, left, draw = _exponential(rng, pool, left)
        skip = int(min(draw * edge_wait, 2.0**62))
        for i in range(senders):
            _look_ahead(cases[:senders], i, offsets, neighbours)
            first = np.int64(offsets[cases[i]])
            degree = offsets[cases[i] + 1] - first
            while skip < degree:
                node = neighbours[uint64(first + skip)]
                caught = not state[node] & CLOSED
                if J > 0 and caught and known[node] > 0:
                    rng, left, draw = _exponential(rng, pool, left)
                    sources = info_offsets[node + 1] - info_offsets[node]
                    caught = draw > J * (known[node] / sources)
                cases[uint64(ill)] = node
                ill += caught
                ever += caught & (state[node] == 0)
                state[node] |= caught * (CLOSED | EVER_ILL)
                rng, left, draw = _exponential(rng, pool, left)
                skip += 1 + int(min(draw * edge_wait, 2.0**62))
            skip -= degree

        told = recovered = 0
        for i in range(senders):
            rng, u = uniform(rng)
            cases[uint64(told)] = healed[uint64(recovered)] = cases[i]
            told += u >= gamma
            recovered += u < gamma
        for i in range(senders, ill):
            cases[i - recovered] = cases[i]
        ill -= recovered
        if J > 0:
            _tell(healed[:recovered], -1, info_offsets, info_neighbours, known)
        if immunity:
            immune += recovered
        else:
            for i in range(recovered):
                state[healed[i]] = EVER_ILL
    tally[ILL], tally[EVER], tally[IMMUNE], tally[TOLD], tally[LEFT] = ill, ever, immune, told, left
    save_state(rng, stream)
    return now

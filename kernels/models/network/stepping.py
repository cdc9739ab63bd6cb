"""The general rule, a step at a time: risk perception, SIS, or both.

One geometric draw skips all the edges of the infectious that fail at the chance beta. An edge
that succeeds is then kept with the chance exp(−J·f): when an exponential exceeds J·f.
"""

import numpy as np
from numba import uint64

from episweep.kernels.models.network.wiring import LINKS
from episweep.kernels.random.xoshiro import State, fill_exponential, seeded, uniform
from episweep.kernels.toolkit.compiling import helper, kernel
from episweep.kernels.toolkit.intrinsics import prefetch
from episweep.kernels.toolkit.logarithm import hazard

# A node's state is two bits.
_CLOSED, _EVER_ILL = 1, 2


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
    for i in range(nodes.size):
        _look_ahead(nodes, i, offsets, neighbours)
        for slot in range(offsets[nodes[i]], offsets[nodes[i] + 1]):
            known[neighbours[uint64(slot)]] += change


@kernel(
    f"void(uint64[::1], float64, float64, float64, boolean, {LINKS * 2} uint32[::1], int64,"
    " uint8[::1], int32[::1], uint32[::1], float64[::1], int32[:, :], uint8[:, ::1])"
)
def spread(
    stream: np.ndarray,
    beta: float,
    gamma: float,
    J: float,
    immunity: bool,
    offsets: np.ndarray,
    neighbours: np.ndarray,
    news_offsets: np.ndarray,
    news_neighbours: np.ndarray,
    cases: np.ndarray,
    ill: int,
    state: np.ndarray,
    known: np.ndarray,
    healed: np.ndarray,
    pool: np.ndarray,
    counts: np.ndarray,
    frames: np.ndarray,
) -> None:
    """Fill `counts`, and as many zeroed `frames` as there are, from the cases `cases[:ill]`.

    `known` counts each node's infectious neighbours in the information network.
    """
    rng, left = seeded(stream), 0
    edge_wait = 1 / hazard(beta)
    for node in range(state.size):
        state[node] = known[node] = 0
    for i in range(ill):
        state[cases[i]] = _CLOSED | _EVER_ILL
    ever, immune, told = ill, 0, 0

    for now in range(counts.shape[1]):
        counts[0, now], counts[1, now] = state.size - ill - immune, ill
        counts[2, now], counts[3, now] = immune, ever
        if now < len(frames):
            for node in range(state.size):
                frames[now, node] = 2 * (state[node] & _CLOSED)
            for i in range(ill):
                frames[now, cases[i]] = 1
        if ill == 0:
            continue
        if J > 0:
            _tell(cases[told:ill], 1, news_offsets, news_neighbours, known)

        senders = ill
        rng, left, draw = _exponential(rng, pool, left)
        skip = int(min(draw * edge_wait, 2.0**62))
        for i in range(senders):
            _look_ahead(cases[:senders], i, offsets, neighbours)
            start = np.int64(offsets[cases[i]])
            degree = offsets[cases[i] + 1] - start
            while skip < degree:
                node = neighbours[uint64(start + skip)]
                caught = not state[node] & _CLOSED
                if J > 0 and caught and known[node] > 0:
                    rng, left, draw = _exponential(rng, pool, left)
                    sources = news_offsets[node + 1] - news_offsets[node]
                    caught = draw > J * (known[node] / sources)
                cases[uint64(ill)] = node
                ill += caught
                ever += caught & (state[node] == 0)
                state[node] |= caught * (_CLOSED | _EVER_ILL)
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
            _tell(healed[:recovered], -1, news_offsets, news_neighbours, known)
        if immunity:
            immune += recovered
        else:
            for i in range(recovered):
                state[healed[i]] = _EVER_ILL

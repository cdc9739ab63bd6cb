"""SIR without risk perception, as first passage: each edge is drawn at most once.

A case's infectious period and the wait until each of its edges transmits are independent and
geometric, so they can be drawn when it falls ill. A node falls ill at the earliest transmission
that comes within its sender's period. The loops avoid branches, which would be unpredictable.
"""

import numpy as np
from numba import int32, uint64

from episweep.kernels.compiling import helper, kernel
from episweep.kernels.logarithm import hazard
from episweep.kernels.network.wiring import LINKS
from episweep.kernels.xoshiro import fill_exponential, seeded

NEVER = 2**31 - 1


@helper
def _first_success(now: int, exponential: float, mean_wait: float) -> int:
    return int32(min(now + 1 + np.floor(exponential * mean_wait), NEVER))


@kernel(
    f"void(uint64[::1], float64, float64, {LINKS} uint32[::1], int64, int32[::1], int32[::1],"
    " uint32[::1], uint32[::1], int32[::1], float64[::1], int32[:, :])"
)
def spread(
    stream: np.ndarray,
    beta: float,
    gamma: float,
    offsets: np.ndarray,
    neighbours: np.ndarray,
    due: np.ndarray,
    waiting: int,
    onset: np.ndarray,
    recovery: np.ndarray,
    cases: np.ndarray,
    targets: np.ndarray,
    deadlines: np.ndarray,
    draws: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Fill the zeroed `counts`, and each case's `onset` and `recovery`.

    `due[:waiting]` are the nodes with an onset still to come: at first, the initial cases.
    """
    rng = seeded(stream)
    S, I, R, C = counts[0], counts[1], counts[2], counts[3]
    edge_wait, recovery_wait = 1 / hazard(beta), 1 / hazard(gamma)
    for node in range(onset.size):
        onset[node] = NEVER
    for i in range(waiting):
        onset[due[i]] = 0

    for now in range(C.size):
        if waiting == 0:
            break
        ill = later = 0
        for i in range(waiting):
            node = due[i]
            cases[uint64(ill)] = due[uint64(later)] = node
            ill += onset[node] == now
            later += onset[node] != now
        waiting, C[now] = later, ill

        rng = fill_exponential(rng, draws[:ill])
        exposed = 0
        for i in range(ill):
            node = cases[i]
            end = recovery[node] = _first_success(now, draws[i], recovery_wait)
            if end < R.size:
                R[end] += 1
            for slot in range(offsets[node], offsets[node + 1]):
                other = neighbours[uint64(slot)]
                targets[uint64(exposed)], deadlines[uint64(exposed)] = other, end
                exposed += onset[other] > now + 1

        rng = fill_exponential(rng, draws[:exposed])
        for i in range(exposed):
            arrival = _first_success(now, draws[i], edge_wait)
            deadlines[i] = arrival if arrival <= deadlines[i] else NEVER
        for i in range(exposed):
            node, arrival = targets[i], deadlines[i]
            due[uint64(waiting)] = node
            waiting += (onset[node] == NEVER) & (arrival != NEVER)
            onset[node] = min(onset[node], arrival)

    ever = recovered = 0
    for now in range(C.size):
        ever += C[now]
        recovered += R[now]
        S[now], I[now], R[now], C[now] = onset.size - ever, ever - recovered, recovered, ever

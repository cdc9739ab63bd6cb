"""SIR without risk perception, as first passage: each edge is drawn at most once.

A case's infectious period and the wait until each of its edges transmits are independent and
geometric, so they can be drawn when it falls ill. A node falls ill at the earliest transmission
that comes within its sender's period.

Nodes are tested 64 at a time into a mask of bits, with no branch and no store in between, so
that the processor can fetch many of them at once.
"""

import numpy as np
from numba import int64, uint64

from episweep.kernels.random.xoshiro import fill_exponential, save_state, seeded
from episweep.kernels.spaces.wiring import LINKS
from episweep.kernels.toolkit.compiling import helper, kernel
from episweep.kernels.toolkit.exp_log import hazard
from episweep.kernels.toolkit.intrinsics import prefetch, take_highest
from episweep.kernels.toolkit.spatial import LEG, Leg, is_at_a_limit

NEVER = 2**31 - 1
WAITING, EVER, IMMUNE, RECOVERED = range(4)  # indices in the tally; two are as in `stepping`
_AHEAD = 16  # how many cases ahead the neighbours are prefetched
RUN = 8  # neighbours copied at once, even past a node's last: most nodes then need one pass


@helper
def _first_success(now: int, exponential: float, mean_wait: float) -> np.int32:
    return np.int32(min(now + 1 + np.floor(exponential * mean_wait), NEVER))


@helper
def _take_due(
    now: int, due: np.ndarray, onset: np.ndarray, offsets: np.ndarray, cases: np.ndarray
) -> int:
    """Move the nodes that fall ill now to `cases`, and close the gaps. Returns how many."""
    ill = 0
    for base in range((due.size - 1) & -64, -1, -64):
        block, mask = due[base : base + 64], uint64(0)
        for i in range(block.size):
            mask |= uint64(onset[block[i]] == now) << uint64(i)
        while mask:
            mask, i = take_highest(mask)
            cases[uint64(ill)] = block[uint64(i)]
            prefetch(offsets, block[uint64(i)])
            ill += 1
            block[uint64(i)] = due[uint64(due.size - ill)]
    return ill


@helper
def _keep_open(now: int, targets: np.ndarray, deadlines: np.ndarray, onset: np.ndarray) -> int:
    """Keep the targets whose onset could still be brought forward. Returns how many."""
    kept = 0
    for base in range(0, targets.size, 64):
        block, mask = targets[base : base + 64], uint64(0)
        for i in range(block.size):
            mask |= uint64(onset[block[i]] > now + 1) << uint64(63 - i)
        while mask:
            mask, i = take_highest(mask)
            source = uint64(base + 63 - i)
            targets[uint64(kept)], deadlines[uint64(kept)] = targets[source], deadlines[source]
            kept += 1
    return kept


@kernel(
    f"i8(u8[::1], f8, f8, {LINKS} u4[::1], i8[::1], i4[::1], i4[::1], u4[::1],"
    f" Tuple((u4[:, ::1], u4[::1], i4[::1], f8[::1])), {LEG})"
)
def spread(
    stream: np.ndarray,
    beta: float,
    gamma: float,
    offsets: np.ndarray,
    neighbours: np.ndarray,
    due: np.ndarray,
    tally: np.ndarray,
    onset: np.ndarray,
    recovery: np.ndarray,
    cases: np.ndarray,
    exposures: tuple[np.ndarray, ...],
    leg: Leg,
) -> int:
    """Fill `counts` after the step `start`, each case's `onset`, and its `recovery` if it has room.

    `due` begins with the nodes whose onset is still to come. The curve R begins zeroed, and holds
    each future step's recoveries until that step replaces them with their sum.
    """
    spans, targets, deadlines, draws = exposures
    counts, replica, start, stop, limits = leg
    rng, R, now = seeded(stream), counts[2, replica], start
    edge_wait, recovery_wait = 1 / hazard(beta), 1 / hazard(gamma)
    waiting, ever, recovered, immune = tally[WAITING], tally[EVER], tally[RECOVERED], tally[IMMUNE]
    for now in range(start + 1, stop + 1):
        ill = _take_due(now, due[:waiting], onset, offsets, cases)
        waiting, ever, recovered = waiting - ill, ever + ill, recovered + R[now]

        rng = fill_exponential(rng, draws[:ill])
        for i in range(ill):
            draws[i] = _first_success(now, draws[i], recovery_wait)
        for i in range(ill):
            spans[i, 0], spans[i, 1] = offsets[cases[i]], offsets[cases[i] + uint64(1)]
        exposed = 0
        for i in range(ill):
            prefetch(neighbours, spans[min(i + _AHEAD, ill - 1), 0])
            end = np.int32(draws[i])
            if recovery.size:
                recovery[cases[i]] = end
            if end < R.size:
                R[uint64(end)] += 1
            first, degree = int64(spans[i, 0]), int64(spans[i, 1]) - int64(spans[i, 0])
            if first + degree + RUN <= neighbours.size:
                for run in range(0, degree, RUN):
                    for j in range(RUN):
                        targets[uint64(exposed + run + j)] = neighbours[uint64(first + run + j)]
                    for j in range(RUN):
                        deadlines[uint64(exposed + run + j)] = end
            else:  # the graph's last nodes, past which there is nothing to read
                for j in range(degree):
                    targets[exposed + j], deadlines[exposed + j] = neighbours[first + j], end
            exposed += degree
        exposed = _keep_open(now, targets[:exposed], deadlines, onset)

        rng = fill_exponential(rng, draws[:exposed])
        for i in range(exposed):
            arrival = _first_success(now, draws[i], edge_wait)
            deadlines[i] = arrival if arrival <= deadlines[i] else NEVER
        for base in range(0, exposed, 64):
            nodes, arrivals = targets[base : min(base + 64, exposed)], deadlines[base:]
            mask = uint64(0)
            for i in range(nodes.size):
                mask |= uint64(arrivals[i] < onset[nodes[i]]) << uint64(i)
            while mask:
                mask, i = take_highest(mask)
                node = due[uint64(waiting)] = nodes[uint64(i)]
                before = onset[node]
                onset[node] = min(before, arrivals[uint64(i)])
                waiting += before == NEVER

        counts[0, replica, now] = onset.size - ever - immune
        counts[1, replica, now], R[now] = ever - recovered, recovered + immune
        counts[3, replica, now] = ever
        if is_at_a_limit(limits, counts, replica, now):
            break
    tally[WAITING], tally[EVER], tally[RECOVERED] = waiting, ever, recovered
    save_state(rng, stream)
    return now

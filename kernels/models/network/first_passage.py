"""SIR without risk perception, as first passage: each edge is drawn at most once.

A case's infectious period and the wait until each of its edges transmits are independent and
geometric, so they can be drawn when it falls ill. A node falls ill at the earliest transmission
that comes within its sender's period.

Most of the work is to look up onsets. So `soon` has each in one byte, counted from a recent step
and cut off at both ends, which keeps four times as many in the cache. Nodes are tested 64 at a time
into a mask of bits, with no branch and no store in between, so that many are fetched at once.
"""

import numpy as np
from numba import int64, uint64

from episweep.kernels.random.xoshiro import fill_exponential, save_state, seeded
from episweep.kernels.spaces.wiring import LINKS, Links
from episweep.kernels.toolkit.compiling import helper, helper_used_once, kernel
from episweep.kernels.toolkit.exp_log import hazard
from episweep.kernels.toolkit.intrinsics import either, prefetch, rarely, take_lowest
from episweep.kernels.toolkit.spatial import LEG, Leg, is_at_a_limit
from episweep.kernels.toolkit.vectors import WIDTH, load, repeat, store

NEVER = 2**31 - 1
WAITING, EVER, IMMUNE, RECOVERED, HORIZON = range(5)  # indices in the tally; two as in `stepping`
AT_ONCE = 512  # edges, so that they stay in cache; unless a multiple of 64, it changes the bits
_AHEAD = 16  # how many cases ahead the neighbours are prefetched
_FAR = 255  # the byte for all steps after the horizon

Exposures = tuple[np.ndarray, np.ndarray]
"""By edge: its target, and the last step at which its sender can infect."""


@helper
def _first_success(now: int, exponential: float, mean_wait: float) -> np.int32:
    step = now + 1 + np.floor(exponential * mean_wait)
    return np.int32(NEVER if step > NEVER else step)


@helper
def _as_byte(step: int, horizon: int) -> np.uint8:
    byte = step - horizon + _FAR - 1
    return np.uint8(min(either(byte < 0, 0, byte), int64(_FAR)))


@helper_used_once
def _take_due(
    today: np.uint8, due: np.ndarray, soon: np.ndarray, offsets: np.ndarray, cases: np.ndarray
) -> int:
    """Move the nodes that fall ill today to `cases`, and close the gaps. Returns how many."""
    ill = 0
    for base in range((due.size - 1) & -64, -1, -64):
        end, mask = min(base + 64, due.size), uint64(0)
        for i in range(base, end):
            mask = mask + mask + uint64(soon[due[uint64(i)]] == today)
        while mask:
            mask, back = take_lowest(mask)
            place = uint64(end - 1 - back)
            cases[uint64(ill)] = node = due[place]
            prefetch(offsets, node)
            ill += 1
            due[place] = due[uint64(due.size - ill)]
    return ill


@helper_used_once
def _expose(
    tomorrow: np.uint8,
    cases: np.ndarray,
    ends: np.ndarray,
    links: Links,
    soon: np.ndarray,
    exposures: Exposures,
) -> np.int64:
    """List the cases' edges that could bring an onset forward. Returns how many there are.

    Neighbours are copied a vector at a time, even past a node's last: most nodes then need one.
    """
    (offsets, neighbours), (targets, deadlines) = links, exposures
    kept = listed = int64(0)
    for i in range(cases.size):
        coming = int64(offsets[cases[uint64(min(i + _AHEAD, cases.size - 1))]])
        prefetch(neighbours, coming)
        prefetch(neighbours, coming + WIDTH - 1)
        first, stop = int64(offsets[cases[i]]), int64(offsets[cases[i] + uint64(1)])
        end = np.int32(ends[i])
        if rarely(stop + WIDTH > neighbours.size):  # past the last nodes, there is nothing to read
            for slot in range(first, stop):
                targets[listed], deadlines[listed] = neighbours[slot], end
                listed += 1
        else:
            while True:
                store(targets, listed, load(neighbours, first))
                store(deadlines, listed, repeat(end))
                if first + WIDTH >= stop:
                    break
                first, listed = first + WIDTH, listed + WIDTH
            listed += stop - first
        if listed - kept >= AT_ONCE or i == cases.size - 1:
            kept = listed = _keep_open(tomorrow, kept, listed, soon, exposures)
    return kept


@helper
def _keep_open(
    tomorrow: np.uint8, first: int, stop: int, soon: np.ndarray, exposures: Exposures
) -> int:
    """Of these edges, keep those whose target is not ill by tomorrow. Returns where they end."""
    (targets, deadlines), kept = exposures, first
    for base in range(first, stop, 64):
        mask = uint64(0)
        for i in range(min(base + 64, stop) - 1, base - 1, -1):
            mask = mask + mask + uint64(soon[targets[uint64(i)]] > tomorrow)
        while mask:
            mask, i = take_lowest(mask)
            source = uint64(base + i)
            targets[uint64(kept)], deadlines[uint64(kept)] = targets[source], deadlines[source]
            kept += 1
    return kept


@helper_used_once
def _transmit(
    nodes: np.ndarray,
    arrivals: np.ndarray,
    onset: np.ndarray,
    soon: np.ndarray,
    horizon: int,
    due: np.ndarray,
    waiting: int,
) -> int:
    """Bring each node's onset forward to its arrival. Returns how many nodes are then `due`."""
    for base in range(0, nodes.size, 64):
        mask = uint64(0)
        for i in range(min(base + 64, nodes.size) - base):
            mask |= uint64(arrivals[uint64(base + i)] != NEVER) << uint64(63 - i)
        while mask:
            mask, back = take_lowest(mask)
            place = uint64(base + 63 - back)
            node = due[uint64(waiting)] = nodes[place]
            before = onset[node]
            onset[node] = earliest = min(int64(before), int64(arrivals[place]))
            soon[node] = _as_byte(earliest, horizon)
            waiting += before == NEVER
    return waiting


@kernel(
    f"i8(u8[::1], f8, f8, {LINKS} u4[::1], i8[::1], i4[::1], i4[::1], u4[::1],"
    f" Tuple((u1[::1], u4[::1], i4[::1], f8[::1])), {LEG})"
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
    work: tuple[np.ndarray, ...],
    leg: Leg,
) -> int:
    """Fill `counts` after the step `start`, each case's `onset`, and its `recovery` if it has room.

    `due` begins with the nodes whose onset is still to come. The curve R begins zeroed, and holds
    each future step's recoveries until that step replaces them with their sum. `soon` is made anew
    at the tally's horizon, so whoever changes `onset` sets that to 0.
    """
    soon, targets, deadlines, draws = work
    counts, replica, start, stop, limits = leg
    rng, R, now = seeded(stream), counts[2, replica], start
    edge_wait, recovery_wait = 1 / hazard(beta), 1 / hazard(gamma)
    waiting, ever, recovered, immune = tally[WAITING], tally[EVER], tally[RECOVERED], tally[IMMUNE]
    horizon = tally[HORIZON]
    for now in range(start + 1, stop + 1):
        if waiting and now >= horizon:
            horizon = now + _FAR - 2
            for node in range(onset.size):
                soon[node] = _as_byte(int64(onset[node]), horizon)
        today, tomorrow = _as_byte(now, horizon), _as_byte(now + 1, horizon)
        ill = _take_due(today, due[:waiting], soon, offsets, cases)
        waiting, ever, recovered = waiting - ill, ever + ill, recovered + R[now]

        rng = fill_exponential(rng, draws[:ill])
        for i in range(ill):
            draws[i] = _first_success(now, draws[i], recovery_wait)
        for i in range(ill):
            end = np.int32(draws[i])
            if recovery.size:
                recovery[cases[i]] = end
            R[uint64(min(int64(end), R.size - 1))] += end < R.size  # with no branch to mispredict
        links, exposures = (offsets, neighbours), (targets, deadlines)
        exposed = _expose(tomorrow, cases[:ill], draws, links, soon, exposures)

        for base in range(0, exposed, AT_ONCE):
            nodes, arrivals = targets[base : min(base + AT_ONCE, exposed)], deadlines[base:]
            rng = fill_exponential(rng, draws[: nodes.size])
            for i in range(nodes.size):
                arrival = _first_success(now, draws[i], edge_wait)
                arrivals[i] = arrival if arrival <= arrivals[i] else NEVER
            waiting = _transmit(nodes, arrivals, onset, soon, horizon, due, waiting)

        counts[0, replica, now] = onset.size - ever - immune
        counts[1, replica, now], R[now] = ever - recovered, recovered + immune
        counts[3, replica, now] = ever
        if is_at_a_limit(limits, counts, replica, now):
            break
    tally[WAITING], tally[EVER], tally[RECOVERED] = waiting, ever, recovered
    tally[HORIZON] = horizon
    save_state(rng, stream)
    return now

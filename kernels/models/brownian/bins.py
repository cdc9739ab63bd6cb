"""The search in a large crowd: sorts the agents into square bins, row after row.

Agents that are close in the arena are then close in memory, which keeps a step cheap when they
outgrow the caches.
"""

import numpy as np
from numba import int64, uint64

from episweep.kernels.models.brownian.crowd import LANES, Crowd, bounds, expose, meet
from episweep.kernels.models.brownian.motion import touches
from episweep.kernels.toolkit.agents import SUSCEPTIBLE
from episweep.kernels.toolkit.cell_list import band
from episweep.kernels.toolkit.compiling import helper
from episweep.kernels.toolkit.intrinsics import prefetch, take_lowest

Bins = tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""The bins along a side; each bin's first slot; by slot, the agents and their positions; a bit
for each agent that touches one with a higher number; and room for what a search finds."""
BINS = "Tuple((i8, u4[::1], u4[::1], f8[:, ::1], u8[::1], u4[::1]))"


def empty_bins(agents: int, side: int) -> Bins:
    """A bin must be wider than a disc, unless there is only one."""
    starts = np.empty(side * (side + 1) + 2, np.uint32)  # with an empty row above the last
    order, found = np.empty((2, agents), np.uint32)
    return side, starts, order, np.empty((2, agents)), np.zeros(-(-agents // LANES), "u8"), found


@helper
def meet_by_bins(crowd: Crowd, L: float, diameter: float, bins: Bins) -> None:
    position, suspects, found = crowd.position, bins[4], bins[5]
    _sort(position, L, bins)
    _mark_suspects(L, diameter, bins)
    for block in range(suspects.size):
        while suspects[block]:
            suspects[block], lane = take_lowest(suspects[block])
            i = block * LANES + lane
            x, y = position[0, i], position[1, i]
            count = _around(x, x, y, y, L, diameter, bins)
            for k in range(count):  # selection sort: a disc is near few
                for other in range(k + 1, count):
                    a, b = found[k], found[other]
                    found[k], found[other] = min(a, b), max(a, b)
                j = int64(found[k])
                if j > i and touches(position, j, x, y, diameter):
                    meet(crowd, i, j)


@helper
def trail_by_bins(crowd: Crowd, L: float, diameter: float, bins: Bins, tail: np.ndarray) -> None:
    """After `meet_by_bins` in the same step."""
    left, right, bottom, top = bounds(tail)
    found = bins[5]
    for k in range(_around(left, right, bottom, top, L, diameter, bins)):
        if crowd.health[found[k]] == SUSCEPTIBLE:
            expose(crowd, int64(found[k]), tail, diameter)


@helper
def _sort(position: np.ndarray, L: float, bins: Bins) -> None:
    side, starts, order, places, _, homes = bins
    for home in range(starts.size):
        starts[home] = 0
    for i in range(order.size):
        homes[i] = _home(position, i, side, L)
    for i in range(order.size):
        starts[homes[i]] += 1
    total = 0
    for home in range(starts.size):
        total += starts[home]
        starts[home] = total
    for i in range(order.size):
        if i + 32 < order.size:
            prefetch(starts, homes[i + 32])
            prefetch(order, starts[homes[i + 16]])
        slot = uint64(starts[homes[i]] - 1)
        starts[homes[i]], order[slot] = slot, i
    for slot in range(order.size):
        places[0, slot], places[1, slot] = position[0, order[slot]], position[1, order[slot]]


@helper
def _mark_suspects(L: float, diameter: float, bins: Bins) -> None:
    """Looks from each agent to the right and above. Running past a row's end does no harm."""
    side, starts, order, places, suspects, _ = bins
    for slot in range(order.size):
        home, x, y = _home(places, slot, side, L), places[0, slot], places[1, slot]
        beside = int64(starts[uint64(home + 2)]) - (slot + 1)
        above = int64(starts[uint64(home + max(side - 1, 2))])
        for k in range(beside + int64(starts[uint64(home + side + 2)]) - above):  # as one loop
            other = slot + 1 + k if k < beside else above + (k - beside)
            if touches(places, other, x, y, diameter):
                first = int64(min(order[slot], order[uint64(other)]))
                suspects[first // LANES] |= uint64(1) << uint64(first % LANES)


@helper
def _around(
    left: float, right: float, bottom: float, top: float, L: float, diameter: float, bins: Bins
) -> int:
    """Find all agents within a diameter of a box, and few others. Returns how many."""
    side, starts, order, places, _, found = bins
    reach = diameter + 1e-12 * L  # by more than rounding
    left, right, bottom, top = left - reach, right + reach, bottom - reach, top + reach
    first, last, count = band(left, side, L), band(right, side, L), 0
    for row in range(band(bottom, side, L), band(top, side, L) + 1):
        for slot in range(starts[uint64(row * side + first)], starts[row * side + last + 1]):
            x, y = places[0, uint64(slot)], places[1, uint64(slot)]
            found[uint64(count)] = order[uint64(slot)]
            count += (left <= x) & (x <= right) & (bottom <= y) & (y <= top)
    return count


@helper
def _home(position: np.ndarray, i: int, side: int, L: float) -> int:
    return band(position[1, i], side, L) * side + band(position[0, i], side, L)

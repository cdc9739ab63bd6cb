"""Two searches for the discs that touch each other or a tail.

The *sieve* is for few discs. It rules out 64 at a time from coordinates that are rounded to one
byte (levels), with little to set up and no branch to mispredict. Exact distances decide the rest.

*Bins* are for many. The discs are sorted into squares, row after row, so that those that are close
in the arena are close in memory. That keeps a step cheap when they outgrow the caches.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import int64, types, uint64

from episweep.kernels.models.brownian.discs import LANES, Crowd, bounds, expose, meet, touches
from episweep.kernels.toolkit.cell_list import band
from episweep.kernels.toolkit.compiling import Unsigned, helper, intrinsic
from episweep.kernels.toolkit.intrinsics import prefetch, take_lowest
from episweep.kernels.toolkit.spatial import SUSCEPTIBLE

_LEVELS = 255
SIEVE = "u1[:, ::1]"
Bins = tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""The bins along a side; each bin's first slot; by slot, the agents and their positions; a bit
for each agent that touches one with a higher number; and room for what a search finds."""
BINS = "Tuple((i8, u4[::1], u4[::1], f8[:, ::1], u8[::1], u4[::1]))"


def empty_sieve(agents: int) -> np.ndarray:
    """Two rows for each agent's levels, and two for the lowest levels that it can reach."""
    return np.zeros((4, -(-agents // LANES) * LANES), np.uint8)


@helper
def meet_by_sieve(crowd: Crowd, L: float, diameter: float, levels: np.ndarray) -> None:
    position, spread = crowd.position, _levels_in(diameter, L)
    agents, blocks = position.shape[1], levels.shape[1] // LANES
    for axis in range(2):
        for i in range(agents):
            level = _level(position[axis, i], L)
            levels[axis, i], levels[2 + axis, i] = level, level - spread
    for own in range(blocks):
        suspects = earlier = uint64(0)
        for other in range(own * LANES, agents):
            suspects |= _nearby(levels, own, other, spread) & earlier
            earlier = earlier << uint64(1) | uint64(1)
        while suspects:
            suspects, lane = take_lowest(suspects)
            i, later = own * LANES + lane, ~uint64(1) << uint64(lane)
            x, y = position[0, uint64(i)], position[1, uint64(i)]
            for block in range(own, blocks):
                mask = _nearby(levels, block, i, spread) & later
                later = ~uint64(0)
                while mask:
                    mask, lane = take_lowest(mask)
                    j = block * LANES + lane
                    if j < agents and touches(position, j, x, y, diameter):
                        meet(crowd, i, j)


@helper
def expose_by_sieve(
    crowd: Crowd, L: float, diameter: float, levels: np.ndarray, tail: np.ndarray
) -> None:
    """Infects those who touch a tail. It needs `meet_by_sieve` to have run in this step."""
    (left, right, bottom, top), spread = bounds(tail), _levels_in(diameter, L)
    column, row = _level(left, L) - spread, _level(bottom, L) - spread
    width, height = _level(right, L) + spread - column, _level(top, L) + spread - row
    anyone = uint64(0)  # mostly there is none, and this loop keeps the box in registers
    for block in range(crowd.susceptible.size):
        anyone |= _inside(levels, block, column, row, width, height) & crowd.susceptible[block]
    for block in range(crowd.susceptible.size if anyone else 0):
        mask = _inside(levels, block, column, row, width, height) & crowd.susceptible[block]
        while mask:
            mask, lane = take_lowest(mask)
            expose(crowd, block * LANES + lane, tail, diameter)


@helper
def _level(coordinate: float, L: float) -> np.int32:
    return np.int32(coordinate * (_LEVELS / L))


@helper
def _levels_in(reach: float, L: float) -> int:
    """The most by which the levels of two points within reach can differ."""
    return min(int(reach * (_LEVELS / L) + 1e-6) + 1, _LEVELS)


@helper
def _nearby(levels: np.ndarray, block: int, agent: int, spread: int) -> Unsigned:
    column, row = int64(levels[2, uint64(agent)]), int64(levels[3, uint64(agent)])
    return _inside(levels, block, column, row, 2 * spread, 2 * spread)


@helper
def _inside(
    levels: np.ndarray, block: int, column: int, row: int, width: int, height: int
) -> Unsigned:
    """A bit for each agent of a block that may be in a box, given by its lowest levels."""
    xs = int64(levels.ctypes.data) + block * LANES
    across = _between(xs, column, min(width, _LEVELS))
    return across & _between(xs + levels.shape[1], row, min(height, _LEVELS))


@intrinsic
def _between(_: Any, address: Any, low: Any, extent: Any) -> Any:
    """Compares modulo 256, in LLVM's portable vectors: numba makes no bit masks by itself."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        address, low, extent = arguments
        byte, index = ir.IntType(8), ir.IntType(32)
        vector = ir.VectorType(byte, LANES)

        def everywhere(value: Any) -> Any:
            first = builder.insert_element(vector(None), builder.trunc(value, byte), index(0))
            return builder.shuffle_vector(first, first, ir.VectorType(index, LANES)(None))

        values = builder.load(builder.inttoptr(address, vector.as_pointer()), align=1)
        offsets = builder.sub(values, everywhere(low))
        inside = builder.icmp_unsigned("<=", offsets, everywhere(extent))
        return builder.bitcast(inside, ir.IntType(LANES))

    return types.uint64(*[types.int64] * 3), generate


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
def expose_by_bins(crowd: Crowd, L: float, diameter: float, bins: Bins, tail: np.ndarray) -> None:
    """Infects those who touch a tail. It needs `meet_by_bins` to have run in this step."""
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

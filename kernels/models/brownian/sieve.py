"""The search in a small crowd: rules out 64 agents at a time, from coordinates of one byte.

There is little to build and no branch to guess. It never rules out an agent within reach; the
exact distance decides among the rest.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import int64, types, uint64
from numba.extending import intrinsic

from episweep.kernels.models.brownian.crowd import LANES, Crowd, bounds, expose, meet
from episweep.kernels.models.brownian.motion import touches
from episweep.kernels.toolkit.compiling import Unsigned, helper
from episweep.kernels.toolkit.intrinsics import take_lowest

_LEVELS = 255
SIEVE = "u1[:, ::1]"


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
def trail_by_sieve(
    crowd: Crowd, L: float, diameter: float, levels: np.ndarray, tail: np.ndarray
) -> None:
    """After `meet_by_sieve` in the same step."""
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


def _compare(_: Any, address: Any, low: Any, extent: Any) -> Any:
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


_between: Any = intrinsic(_compare)

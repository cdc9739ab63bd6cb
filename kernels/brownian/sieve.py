"""Rules out distant agents 64 at a time, from coordinates rounded to one byte.

In a small crowd this beats a cell list, since there is nothing to build and no branch to guess.
It never rules out an agent within reach; the exact distance decides among the rest.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import int64, types, uint64
from numba.extending import intrinsic

from episweep.kernels.compiling import helper
from episweep.kernels.xoshiro import Unsigned

LANES = 64
_LEVELS = 255


@helper
def level(coordinate: float, L: float) -> np.int32:
    return np.int32(coordinate * (_LEVELS / L))


@helper
def levels_in(reach: float, L: float) -> int:
    """The most by which the levels of two points within reach can differ."""
    return min(int(reach * (_LEVELS / L) + 1e-6) + 1, _LEVELS)


@helper
def round_off(position: np.ndarray, L: float, levels: np.ndarray) -> None:
    for axis in range(2):
        for i in range(position.shape[1]):
            levels[axis, i] = level(position[axis, i], L)


@helper
def nearby(levels: np.ndarray, block: int, x: int, y: int, spread: int) -> Unsigned:
    """A bit for each agent of a block whose levels may be within `spread` of (x, y)."""
    columns, rows = int64(levels.ctypes.data) + block * LANES, levels.shape[1]
    width = min(2 * spread, _LEVELS)
    return _in_square(columns, rows, x - spread, y - spread, width)  # type: ignore[call-arg]


@helper
def near_a_later_agent(levels: np.ndarray, block: int, agents: int, spread: int) -> Unsigned:
    """A bit for each agent of a block that may be near one with a higher number."""
    suspects = earlier = uint64(0)
    for j in range(uint64(block * LANES), uint64(agents)):
        suspects |= nearby(levels, block, levels[0, j], levels[1, j], spread) & earlier
        earlier = earlier << uint64(1) | uint64(1)
    return suspects


@helper
def take_lowest(bits: Unsigned) -> tuple[Unsigned, int]:
    """The bits without their lowest, and its place."""
    return bits & (bits - uint64(1)), _trailing_zeros(bits)  # type: ignore[call-arg]


@intrinsic
def _in_square(_: Any, address: Any, stride: Any, left: Any, bottom: Any, width: Any) -> Any:
    """Compares modulo 256, in LLVM's portable vectors: numba makes no bit masks by itself."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        address, stride, left, bottom, width = arguments
        byte, index = ir.IntType(8), ir.IntType(32)
        vector = ir.VectorType(byte, LANES)

        def everywhere(value: Any) -> Any:
            first = builder.insert_element(vector(None), builder.trunc(value, byte), index(0))
            return builder.shuffle_vector(first, first, ir.VectorType(index, LANES)(None))

        def inside(start: Any, low: Any) -> Any:
            values = builder.load(builder.inttoptr(start, vector.as_pointer()), align=1)
            offsets = builder.sub(values, everywhere(low))
            return builder.icmp_unsigned("<=", offsets, everywhere(width))

        both = builder.and_(inside(address, left), inside(builder.add(address, stride), bottom))
        return builder.bitcast(both, ir.IntType(LANES))

    return types.uint64(*[types.int64] * 5), generate


@intrinsic
def _trailing_zeros(_: Any, bits: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.uint64), generate

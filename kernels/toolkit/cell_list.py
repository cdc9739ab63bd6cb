"""A cell list: finds the agents near a point at a cost that does not grow with their number.

It is one array. Entry 0 is the number of cells along a side, then comes each cell's first agent,
and at the end, counted backwards, each agent's successor in its cell.
"""

import math

import numpy as np
from numba import int64

from episweep.kernels.toolkit.compiling import helper

_NOBODY = -1


def cells_a_side(agents: int, L: float, reach: float) -> int:
    """Cells are wider than the reach, by more than rounding, and at most four to an agent."""
    side = min(int(L / reach * (1 - 1e-9)), math.isqrt(4 * agents), 40_000)
    return side if side >= 3 else 1  # with 2, a periodic box would visit a cell twice


def cell_list(agents: int, L: float, reach: float) -> np.ndarray:
    side = cells_a_side(agents, L, reach)
    cells = np.empty(1 + side**2 + agents, np.int32)
    cells[0] = side
    return cells


@helper
def clear(cells: np.ndarray) -> None:
    cells[1 : 1 + cells[0] ** 2] = _NOBODY


@helper
def insert(cells: np.ndarray, L: float, position: np.ndarray, agent: int) -> None:
    side = int64(cells[0])
    cell = 1 + band(position[1, agent], side, L) * side + band(position[0, agent], side, L)
    cells[-1 - agent], cells[cell] = cells[cell], agent


@helper
def within(
    cells: np.ndarray,
    L: float,
    periodic: bool,
    position: np.ndarray,
    x: float,
    y: float,
    reach: float,
    found: np.ndarray,
) -> int:
    """Put the listed agents within reach of (x, y) in `found`, and return how many they are."""
    side = int64(cells[0])
    column, row, around = band(x, side, L), band(y, side, L), int(side > 1)
    count = 0
    for r in range(row - around, row + around + 1):
        for c in range(column - around, column + around + 1):
            agent = cells[1 + _wrapped(r, side) * side + _wrapped(c, side)]
            while agent != _NOBODY:
                dx, dy = abs(position[0, agent] - x), abs(position[1, agent] - y)
                if periodic:
                    dx, dy = min(dx, L - dx), min(dy, L - dy)
                if dx * dx + dy * dy <= reach * reach:
                    found[count] = agent
                    count += 1
                agent = cells[-1 - agent]
    return count


@helper
def band(coordinate: float, side: int, L: float) -> int:
    return min(max(int(coordinate * (side / L)), 0), side - 1)


@helper
def _wrapped(index: int, side: int) -> int:
    return index + side * (int(index < 0) - int(index == side))

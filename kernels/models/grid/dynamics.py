"""The grid's steps, which visit only the front: susceptibles next to an infectious cell.

A case draws its time of recovery when it is infected, and its cell holds that time. So recovery
needs no visit: the cell is infectious as long as it holds more than the present time. A border
of walls surrounds the grid. A place is row · ROW + column, both counted from 1.
"""

import numpy as np
from numba import int64, uint64

from episweep.kernels.random.xoshiro import State, below, seeded, uniform
from episweep.kernels.toolkit.compiling import Unsigned, helper, kernel
from episweep.kernels.toolkit.logarithm import hazard, log

ROW = 2**16
_QUIET, _LISTED, _WALL = 0, -1, -2  # the first two are susceptible
_NEVER = 2**31 - 1

Rules = tuple[np.ndarray, float, bool, bool]
"""The chances by infectious neighbours, gamma, whether diagonals count, and whether edges wrap."""
Grid = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The cells, the places on the front, and the places of the new cases."""


@kernel(
    "i8(Tuple((f8[::1], f8, b1, b1)), i8, u4[::1], Tuple((i4[:, ::1], u4[::1], u4[::1])),"
    " i8, i8, u8[:, ::1], i4[:, :, ::1])"
)
def run(
    rules: Rules,
    initial: int,
    chosen: np.ndarray,
    grid: Grid,
    front_size: int,
    start: int,
    rngs: np.ndarray,
    curves: np.ndarray,
) -> int:
    """Fill the zeroed `curves` from time `start`, and return the size of the front.

    A negative `front_size` begins afresh. The generators are left ready to go on.
    """
    cells, fresh = grid[0], front_size < 0
    people = (len(cells) - 2) ** 2
    for replica in range(len(rngs)):
        rng = seeded(rngs[replica])
        recoveries = curves[2, replica]  # by step, until each is replaced with their sum
        cases, C, R = 0, 0, 0
        if fresh:
            rng, cases, front_size = _begin(rng, grid, initial, chosen), initial, 0
        else:
            C = _recount(cells, start, recoveries)
        for step in range(len(recoveries)):
            if step > 0:
                rng, front_size, cases = _expose(rng, rules, grid, front_size, start + step - 1)
            rng, front_size = _infect(rng, rules, grid, front_size, cases, start, step, recoveries)
            C, R = C + cases, R + recoveries[step]
            curves[0, replica, step] = people - C
            curves[1, replica, step] = C - R
            curves[2, replica, step] = R
            curves[3, replica, step] = C
        for i in range(4):
            rngs[replica, i] = rng[i]
    return front_size


@helper
def _begin(rng: State, grid: Grid, initial: int, chosen: np.ndarray) -> State:
    """Clear the grid and list the initial cases: those chosen, or a sample by Floyd's method."""
    cells, _, new = grid
    L = len(cells) - 2
    for row in range(L + 2):
        for column in range(L + 2):
            cells[row, column] = _QUIET
    for i in range(L + 2):
        cells[0, i] = cells[L + 1, i] = cells[i, 0] = cells[i, L + 1] = _WALL
    for i in range(initial):
        if len(chosen):
            row, column = divmod(int64(chosen[i]), ROW)
        else:
            last = L * L - initial + i
            rng, drawn = below(rng, last + 1)
            row, column = int64(drawn) // L + 1, int64(drawn) % L + 1
            if cells[row, column] != _QUIET:
                row, column = last // L + 1, last % L + 1
        cells[row, column] = _LISTED
        new[i] = row * ROW + column
    return rng


@helper
def _recount(cells: np.ndarray, start: int, recoveries: np.ndarray) -> int:
    """The cases so far. Their recoveries are entered by step, past ones at step 0."""
    cases = 0
    for cell in cells.flat:
        cases += cell > 0
        if 0 < cell < start + len(recoveries):
            recoveries[max(cell - start, 0)] += 1
    return cases


@helper
def _expose(rng: State, rules: Rules, grid: Grid, size: int, now: int) -> tuple[State, int, int]:
    """Move those infected from the front to the new cases, and drop those out of danger."""
    chances, _, diagonals, periodic = rules
    cells, front, new = grid
    kept, cases = 0, 0
    for i in range(size):
        place = front[uint64(i)]
        up, row, down, left, column, right = _around(place, len(cells) - 2, periodic)
        n = int64(cells[up, column] > now) + int64(cells[down, column] > now)
        n += int64(cells[row, left] > now) + int64(cells[row, right] > now)
        if diagonals:
            n += int64(cells[up, left] > now) + int64(cells[up, right] > now)
            n += int64(cells[down, left] > now) + int64(cells[down, right] > now)
        rng, u = uniform(rng)
        infected = int64(u < chances[uint64(n)])
        # Written to both lists and counted in one, since a branch here cannot be predicted.
        front[uint64(kept)] = new[uint64(cases)] = place
        kept, cases = kept + int64(n > 0) - infected, cases + infected
        if n == 0:
            cells[row, column] = _QUIET
    return rng, kept, cases


@helper
def _infect(
    rng: State,
    rules: Rules,
    grid: Grid,
    size: int,
    cases: int,
    start: int,
    step: int,
    recoveries: np.ndarray,
) -> tuple[State, int]:
    """Give each new case its time of recovery, and put its quiet neighbours on the front."""
    _, gamma, diagonals, periodic = rules
    cells, front, new = grid
    healing = hazard(gamma)
    for i in range(cases):
        up, row, down, left, column, right = _around(new[uint64(i)], len(cells) - 2, periodic)
        rng, u = uniform(rng)
        wait = -log(u + 2.0**-54) / healing if gamma > 0 else np.inf
        until = min(start + step + 1 + int(min(wait, _NEVER)), _NEVER)
        cells[row, column] = until
        if until - start < len(recoveries):
            recoveries[uint64(until - start)] += 1
        size = _enlist(cells, front, size, up, column)
        size = _enlist(cells, front, size, row, left)
        size = _enlist(cells, front, size, row, right)
        size = _enlist(cells, front, size, down, column)
        if diagonals:
            size = _enlist(cells, front, size, up, left)
            size = _enlist(cells, front, size, up, right)
            size = _enlist(cells, front, size, down, left)
            size = _enlist(cells, front, size, down, right)
    return rng, size


@helper
def _enlist(
    cells: np.ndarray, front: np.ndarray, size: int, row: Unsigned, column: Unsigned
) -> int:
    quiet = int64(cells[row, column] == _QUIET)
    cells[row, column] += quiet * (_LISTED - _QUIET)
    front[uint64(size)] = row * uint64(ROW) + column
    return size + quiet


@helper
def _around(place: Unsigned, L: int, periodic: bool) -> tuple[Unsigned, ...]:
    """The rows above, at and below a place, and then the columns."""
    row, column = divmod(int(place), ROW)
    up, down, left, right = row - 1, row + 1, column - 1, column + 1
    if periodic:
        up, down = up if up else L, down if row < L else 1
        left, right = left if left else L, right if column < L else 1
    return uint64(up), uint64(row), uint64(down), uint64(left), uint64(column), uint64(right)

"""The grid's steps, which visit only the front: susceptibles next to an infectious cell.

A case draws its time of recovery when it is infected, and its cell holds that time. So recovery
needs no visit: the cell is infectious as long as it holds more than the present time. A place is
row · ROW + column, both counted from 1, and walls are put round the grid where a case comes near.

A replica touches only the cells round its cases, and clears those for the next. Its grid lies in
a store twice as large, with the first case in the middle, so that replicas reuse the same memory.
"""

import math
from typing import Any

import numpy as np
from numba import int64, uint64

from episweep.kernels.interface.runs import Which
from episweep.kernels.random.xoshiro import State, below, save_state, seeded, uniform
from episweep.kernels.toolkit.compiling import Unsigned, helper, helper_not_inlined, kernel
from episweep.kernels.toolkit.exp_log import hazard, log
from episweep.kernels.toolkit.spatial import LEG, Leg, Sites, is_at_a_limit, sparse_zeros

_CELLS_FOR_A_SPARSE_CASE = 2**17
ROW = 2**16
_QUIET, _LISTED, WALL = 0, -1, -2  # susceptible off and on the front; a wall, or immunised
# An isolated case holds WALL minus the first time at which it counts as recovered.
SIZE, CASES, OFFSET, RECOVERIES, IMMUNE = range(5)  # indices in a paused replica's tally
_NEVER = 2**31 - 1
_CELLS_A_CLEARED_CASE = 20  # clearing this many in a row costs as much as clearing one case

Rules = tuple[np.ndarray, float, bool, bool]
"""The chances by infectious neighbours, gamma, whether diagonals count, and whether edges wrap."""
Start = tuple[int, int, np.ndarray]
"""L, the number of initial cases, and their places unless they are drawn."""
Grid = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The cells, the places on the front, and the places of all cases in the order of infection."""


class Outbreak(Sites):
    """Runs the replicas on one set of cells, and changes one that is paused."""

    def __init__(
        self, p: Any, streams: np.ndarray, times: np.ndarray, radius: bool = False
    ) -> None:
        super().__init__(p, streams, times, radius)
        self.counts[2] = 0  # the kernel adds up the recoveries there
        self._rules = self._first_rules = _rules(p)
        initial = p.L, p.initial, _central_places(p.L, p.initial if p.start == "centre" else 0)
        # Cases all over the grid will touch all of its memory, wherever it lies.
        is_sparse = _CELLS_FOR_A_SPARSE_CASE * p.initial < p.L**2 or p.start == "centre"
        zeros = sparse_zeros if is_sparse else np.zeros
        grids = 2 if is_sparse and p.start == "random" else 1
        self._store = zeros(grids * (p.L + 2) ** 2, np.int32)
        self._front, self._cases = (sparse_zeros(p.L**2 + 1, np.uint32) for _ in range(2))
        self._tally = np.zeros(5, np.int64)
        memory = self._store, self._front, self._cases
        self._state = initial, memory, self._tally, self.streams, self.squares

    def start(self) -> None:
        self._rules = self._first_rules
        self.advance(0)

    def spread(self, leg: Leg, replicas: int = 1) -> int:
        return _advance(self._rules, *self._state, replicas, leg)

    def change(self, p: Any, which: Which) -> None:
        gamma, self._rules = self._rules[1], _rules(p)
        if p.gamma != gamma:
            self._reschedule(redraws=True)

    def states(self) -> np.ndarray:
        cells = self._cells[1:-1, 1:-1]
        has_left = ((cells > 0) | (cells <= WALL)).view(np.uint8)
        return 2 * has_left - (cells > self.now)

    def immunise(self, chosen: np.ndarray) -> None:
        cells, front = self._cells, self._front[: self._tally[SIZE]]
        np.putmask(cells[1:-1, 1:-1], chosen, WALL)
        kept = front[cells[np.divmod(front, ROW)] != WALL]
        front[: len(kept)], self._tally[SIZE] = kept, len(kept)
        self._tally[IMMUNE] += np.count_nonzero(chosen)

    def isolate(self, chosen: np.ndarray) -> None:
        np.putmask(self._cells[1:-1, 1:-1], chosen, WALL - (self.now + 1))
        self._reschedule(redraws=False)

    @property
    def _cells(self) -> np.ndarray:
        side = self.first.L + 2
        return self._store[self._tally[OFFSET] :][: side**2].reshape(side, side)

    def _reschedule(self, redraws: bool) -> None:
        cases, gamma = self._cases[: self._tally[CASES]], self._rules[1]
        own = self.streams[self.replica], self.counts[2, self.replica]
        _reschedule(self._cells, cases, self.now, redraws, gamma, *own)


def _rules(p: Any) -> Rules:
    chances = np.minimum(1.0, p.beta * np.arange(9))
    if p.rule == "independent":
        for n in range(8):  # no power function, whose rounding differs between machines
            chances[n + 1] = chances[n] + (1 - chances[n]) * p.beta
    return chances, p.gamma, p.neighbours == 8, p.edges == "periodic"


def _central_places(L: int, count: int) -> np.ndarray:
    """The cells nearest to the centre, with ties in reading order."""
    centre, reach = L // 2 + 1, math.isqrt(count) + 1
    near = np.arange(max(1, centre - reach), min(L, centre + reach) + 1)
    squares = (near - centre) ** 2
    nearest = np.add.outer(squares, squares).argsort(axis=None, kind="stable")[:count]
    rows, columns = np.divmod(nearest, len(near))
    return (near[rows] * ROW + near[columns]).astype(np.uint32)


@kernel(
    "i8(Tuple((f8[::1], f8, b1, b1)), Tuple((i8, i8, u4[::1])), Tuple((i4[::1], u4[::1], u4[::1])),"
    f" i8[::1], u8[:, ::1], f8[:, ::1], i8, {LEG})"
)
def _advance(
    rules: Rules,
    initial: Start,
    memory: Grid,
    tally: np.ndarray,
    rngs: np.ndarray,
    squares: np.ndarray,
    count: int,
    leg: Leg,
) -> int:
    """Takes `count` replicas through the leg, whose `start` is negative at first.

    The curve R begins zeroed, and `squares` are filled at the end unless they are empty. `tally`
    and the generators let the last replica go on from the step returned.
    """
    curves, first, start, stop, limits = leg
    store, front, cases = memory
    L, step = initial[0], start
    size, C, offset = tally[SIZE], tally[CASES], tally[OFFSET]
    R, immune, side = tally[RECOVERIES], tally[IMMUNE], L + 2
    grid = store[offset : offset + side**2].reshape((side, side)), front, cases
    for replica in range(first, first + count):
        rng, new = seeded(rngs[replica]), 0
        recoveries = curves[2, replica]  # by step, until each is replaced with their sum
        if start < 0:
            _clear(grid, size, C, immune)
            rng, offset = _begin(rng, initial, store, cases)
            new, size, C, R, immune = initial[1], 0, 0, 0, 0
            grid = store[offset : offset + side**2].reshape((side, side)), front, cases
        for step in range(start + 1, stop + 1):
            if step > 0 and size > 0:
                rng, size, new = _expose(rng, rules, grid, size, C, step - 1)
            if new > 0:
                rng, size = _infect(rng, rules, grid, size, C, new, step, recoveries)
            C, R, new = C + new, R + recoveries[step], 0
            curves[0, replica, step] = L * L - C - immune
            curves[1, replica, step] = C - R
            curves[2, replica, step] = R + immune
            curves[3, replica, step] = C
            if is_at_a_limit(limits, curves, replica, step):
                break
        if squares.size and step == len(recoveries) - 1:
            _sum_squares(grid, rules[3], curves[3, replica], squares[replica])
        save_state(rng, rngs[replica])
    tally[SIZE], tally[CASES], tally[OFFSET] = size, C, offset
    tally[RECOVERIES], tally[IMMUNE] = R, immune
    return step


@kernel("void(i4[:, ::1], u4[::1], i8, b1, f8, u8[::1], i4[::1])")
def _reschedule(
    cells: np.ndarray,
    cases: np.ndarray,
    now: int,
    redraws: bool,
    gamma: float,
    stream: np.ndarray,
    recoveries: np.ndarray,
) -> None:
    """Count the recoveries to come anew, after an isolation, or with new times for a new gamma."""
    rng, healing = seeded(stream), hazard(gamma)
    for step in range(now + 1, len(recoveries)):
        recoveries[step] = 0
    for i in range(len(cases)):
        row, column = int64(cases[i]) // ROW, int64(cases[i]) % ROW
        if redraws and cells[row, column] > now:
            rng, until = _recovery(rng, now, gamma, healing)
            cells[row, column] = until
        until = _end_of(cells[row, column])
        if now < until < len(recoveries):
            recoveries[until] += 1
    save_state(rng, stream)


@helper
def _end_of(case: int) -> int:
    return case if case > 0 else WALL - case


@helper
def _recovery(rng: State, now: int, gamma: float, healing: float) -> tuple[State, int]:
    rng, u = uniform(rng)
    wait = -log(u + 2.0**-54) / healing if gamma > 0 else np.inf
    return rng, min(now + 1 + int(min(wait, _NEVER)), _NEVER)


@helper
def _clear(grid: Grid, size: int, C: int, immune: int) -> None:
    """Make all cells quiet again, walls included."""
    cells, front, cases = grid
    if immune or cells.size < _CELLS_A_CLEARED_CASE * C:
        for row in range(len(cells)):
            for column in range(len(cells)):
                cells[row, column] = _QUIET
        return
    for i in range(size):
        cells[divmod(int64(front[i]), ROW)] = _QUIET
    for i in range(C):
        row, column = divmod(int64(cases[i]), ROW)
        cells[row, column] = _QUIET
        _set_walls(cells, row, column, _QUIET)


@helper
def _begin(rng: State, first: Start, store: np.ndarray, cases: np.ndarray) -> tuple[State, int]:
    """List the initial cases: those chosen, or a sample by Floyd's method. Returns the offset."""
    L, initial, chosen = first
    offset = 0
    for i in range(initial):
        last = L * L - initial + i
        if len(chosen):
            row, column = divmod(int64(chosen[i]), ROW)
        else:
            rng, drawn = below(rng, last + 1)
            row, column = int64(drawn) // L + 1, int64(drawn) % L + 1
        if i == 0:
            offset = max(0, store.size - (L + 2) ** 2 - (row * (L + 2) + column))
        if store[offset + row * (L + 2) + column] != _QUIET:
            row, column = last // L + 1, last % L + 1
        store[offset + row * (L + 2) + column] = _LISTED
        cases[i] = row * ROW + column
    return rng, offset


@helper
def _set_walls(cells: np.ndarray, row: int, column: int, value: int) -> None:
    """Sets the wall cells next to this cell, if it lies on an edge, to `value`."""
    L = len(cells) - 2
    if row == 1 or column == 1 or row == L or column == L:
        for r in range(row - 1, row + 2):
            for c in range(column - 1, column + 2):
                if not (1 <= r <= L and 1 <= c <= L):
                    cells[r, c] = value


@helper
def _sum_squares(grid: Grid, periodic: bool, C: np.ndarray, squares: np.ndarray) -> None:
    """At each step, the sum of the infectious' squared distances from the first case."""
    cells, _, cases = grid
    L, (row, column) = len(cells) - 2, divmod(int64(cases[0]), ROW)
    changes = squares.view(np.int64)  # whole numbers, so that nothing is left when all have gone
    for step in range(len(C)):
        changes[step] = 0
    total = 0
    for step in range(len(C)):
        for i in range(C[step - 1] if step else 0, C[step]):
            r, c = divmod(int64(cases[i]), ROW)
            down, across, until = abs(r - row), abs(c - column), _end_of(cells[r, c])
            if periodic:
                down, across = min(down, L - down), min(across, L - across)
            total += down * down + across * across
            if until < len(C):
                changes[until] += down * down + across * across
        total -= changes[step]
        squares[step] = total


@helper_not_inlined
def _expose(
    rng: State, rules: Rules, grid: Grid, size: int, C: int, now: int
) -> tuple[State, int, int]:
    """Move the infected from the front to the new cases, and drop cells with no case nearby."""
    chances, _, diagonals, periodic = rules
    cells, front, new = grid[0], grid[1], grid[2][C:]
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


@helper_not_inlined
def _infect(
    rng: State,
    rules: Rules,
    grid: Grid,
    size: int,
    C: int,
    cases: int,
    step: int,
    recoveries: np.ndarray,
) -> tuple[State, int]:
    """Give each new case its time of recovery, and put its quiet neighbours on the front."""
    _, gamma, diagonals, periodic = rules
    cells, front, new = grid[0], grid[1], grid[2][C:]
    healing = hazard(gamma)
    for i in range(cases):
        up, row, down, left, column, right = _around(new[uint64(i)], len(cells) - 2, periodic)
        rng, until = _recovery(rng, step, gamma, healing)
        cells[row, column] = until
        _set_walls(cells, int64(row), int64(column), WALL)
        if until < len(recoveries):
            recoveries[uint64(until)] += 1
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

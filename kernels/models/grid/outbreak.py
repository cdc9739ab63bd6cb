"""Runs replicas of the grid on one set of cells, and changes one that is paused."""

import math
from typing import Any

import numpy as np

from episweep.kernels.interface.runs import BEFORE, NO_LIMITS, Individuals, Limits, Which
from episweep.kernels.models.grid import dynamics
from episweep.kernels.models.grid.dynamics import CASES, IMMUNE, OFFSET, ROW, SIZE, WALL
from episweep.kernels.toolkit.lattices import sparse_zeros, with_radius

_CELLS_FOR_A_SPARSE_CASE = 2**17


class Outbreak(Individuals):
    def __init__(self, p: Any, streams: np.ndarray, steps: int, radius: bool = False) -> None:
        self._p, self._rngs = p, np.array(streams, np.uint64, order="C")
        self._rules = self._first_rules = _rules(p)
        initial = p.L, p.initial, _central_places(p.L, p.initial if p.start == "centre" else 0)
        # Cases all over the grid will touch all of its memory, wherever it lies.
        is_sparse = _CELLS_FOR_A_SPARSE_CASE * p.initial < p.L**2 or p.start == "centre"
        zeros = sparse_zeros if is_sparse else np.zeros
        grids = 2 if is_sparse and p.start == "random" else 1
        self._store = zeros(grids * (p.L + 2) ** 2, np.int32)
        self._front, self._cases = (sparse_zeros(p.L**2 + 1, np.uint32) for _ in range(2))
        self._tally = np.zeros(5, np.int64)
        self.counts = np.zeros((4, len(streams), steps), np.int32)
        self._squares = np.empty((len(streams), steps) if radius else (0, 0))
        memory = self._store, self._front, self._cases
        self._state = initial, memory, self._tally, self._rngs, self.counts, self._squares

    def unchanged(self, end: float) -> tuple[np.ndarray, ...]:
        """In one call, since many replicas die at once."""
        dynamics.advance(self._rules, *self._state, 0, len(self._rngs), BEFORE, end, NO_LIMITS)
        return self.outputs()

    def start(self) -> None:
        self._rules = self._first_rules
        self.advance(0)

    def advance(self, until: int, limits: Limits = NO_LIMITS) -> int:
        span = self.replica, 1, self.now, until, limits
        self.now = dynamics.advance(self._rules, *self._state, *span)
        return self.now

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

    def outputs(self) -> tuple[np.ndarray, ...]:
        return with_radius(self.counts, self._squares)

    @property
    def _cells(self) -> np.ndarray:
        side = self._p.L + 2
        return self._store[self._tally[OFFSET] :][: side**2].reshape(side, side)

    def _reschedule(self, redraws: bool) -> None:
        cases, gamma = self._cases[: self._tally[CASES]], self._rules[1]
        own = self._rngs[self.replica], self.counts[2, self.replica]
        dynamics.reschedule(self._cells, cases, self.now, redraws, gamma, *own)


def _rules(p: Any) -> dynamics.Rules:
    return _chances(p), p.gamma, p.neighbours == 8, p.edges == "periodic"


def _chances(p: Any) -> np.ndarray:
    """The chance of infection by the number of infectious neighbours."""
    if p.rule == "linear":
        return np.minimum(1.0, p.beta * np.arange(9))
    chances = np.zeros(9)
    for n in range(8):  # no power function, whose rounding differs between machines
        chances[n + 1] = chances[n] + (1 - chances[n]) * p.beta
    return chances


def _central_places(L: int, count: int) -> np.ndarray:
    """The cells nearest to the centre, with ties in reading order."""
    centre, reach = L // 2 + 1, math.isqrt(count) + 1
    near = np.arange(max(1, centre - reach), min(L, centre + reach) + 1)
    squares = (near - centre) ** 2
    nearest = np.add.outer(squares, squares).argsort(axis=None, kind="stable")[:count]
    rows, columns = np.divmod(nearest, len(near))
    return (near[rows] * ROW + near[columns]).astype(np.uint32)

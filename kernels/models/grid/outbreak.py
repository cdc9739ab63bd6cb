"""Runs the grid: many replicas to the end, or one a few steps at a time."""

import math
from typing import Any

import numpy as np

from episweep.kernels.models.grid.dynamics import ROW, run
from episweep.kernels.toolkit.lattices import sparse_zeros

SUSCEPTIBLE, INFECTIOUS, RECOVERED = 0, 1, 2
_CELLS_FOR_A_SPARSE_CASE = 2**17


def simulate(p: Any, streams: np.ndarray, steps: int) -> np.ndarray:
    """S, I, R and C by replica and time."""
    return Outbreak(p, streams).advance(steps)


class Outbreak:
    """Replicas of the grid. They share one set of cells, so only a single one can be continued.

    Its course does not depend on how the steps are divided among calls of `advance`.
    """

    def __init__(self, p: Any, streams: np.ndarray) -> None:
        self.time = 0
        self._rngs = np.array(streams, np.uint64, order="C", ndmin=2)
        self._rules = _chances(p), p.gamma, p.neighbours == 8, p.edges == "periodic"
        self._start = p.L, p.initial, _central_places(p.L, p.initial if p.start == "centre" else 0)
        # Cases all over the grid will touch all of its memory, wherever it lies.
        is_sparse = _CELLS_FOR_A_SPARSE_CASE * p.initial < p.L**2 or p.start == "centre"
        zeros = sparse_zeros if is_sparse else np.zeros
        grids = 2 if is_sparse and p.start == "random" else 1
        lists = sparse_zeros(p.L**2 + 1, np.uint32), sparse_zeros(p.L**2 + 1, np.uint32)
        self._memory = zeros(grids * (p.L + 2) ** 2, np.int32), *lists
        self._paused = np.array([-1, 0, 0], np.int64)

    def advance(self, steps: int, squares: np.ndarray | None = None) -> np.ndarray:
        """S, I, R and C by replica, from the present time to `steps` later, both included.

        From time 0, `squares` gets the sum of the infectious' squared distances from the first.
        """
        if steps < 0 or (self._paused[0] >= 0 and len(self._rngs) > 1):
            raise ValueError("only a single replica can be continued, and only forwards")
        curves = np.zeros((4, len(self._rngs), steps + 1), np.int32)
        squares = np.empty((0, 0)) if squares is None else squares
        state = self._memory, self._paused, self.time, self._rngs
        run(self._rules, self._start, *state, curves, squares)
        self.time += steps
        return curves

    def states(self) -> np.ndarray:
        """SUSCEPTIBLE, INFECTIOUS or RECOVERED for each cell, at the present time."""
        if self._paused[0] < 0:
            self.advance(0)
        side = self._start[0] + 2
        cells = self._memory[0][self._paused[2] :][: side**2].reshape(side, side)[1:-1, 1:-1]
        states = np.select([cells <= 0, cells > self.time], [SUSCEPTIBLE, INFECTIOUS], RECOVERED)
        return states.astype(np.uint8)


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

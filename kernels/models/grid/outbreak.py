"""Runs the grid: many replicas to the end, or one a few steps at a time."""

import math
from typing import Any

import numpy as np

from episweep.kernels.models.grid.dynamics import ROW, run

SUSCEPTIBLE, INFECTIOUS, RECOVERED = 0, 1, 2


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
        self._start = p.initial, _central_places(p.L, p.initial if p.start == "centre" else 0)
        self._cells = np.empty((p.L + 2, p.L + 2), np.int32)
        self._lists = np.empty(p.L**2 + 1, np.uint32), np.empty(p.L**2 + 1, np.uint32)
        self._front_size = -1  # not started

    def advance(self, steps: int) -> np.ndarray:
        """S, I, R and C by replica, from the present time to `steps` later, both included."""
        if steps < 0 or (self._front_size >= 0 and len(self._rngs) > 1):
            raise ValueError("only a single replica can be continued, and only forwards")
        curves = np.zeros((4, len(self._rngs), steps + 1), np.int32)
        grid = self._cells, *self._lists
        self._front_size = run(
            self._rules, *self._start, grid, self._front_size, self.time, self._rngs, curves
        )
        self.time += steps
        return curves

    def states(self) -> np.ndarray:
        """SUSCEPTIBLE, INFECTIOUS or RECOVERED for each cell, at the present time."""
        if self._front_size < 0:
            self.advance(0)
        cells = self._cells[1:-1, 1:-1]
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

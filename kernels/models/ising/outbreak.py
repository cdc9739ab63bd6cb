"""Runs replicas of the Ising models on one lattice, and changes one that is paused."""

from functools import lru_cache
from typing import Any

import numpy as np

from episweep.kernels.interface.runs import BEFORE, NO_LIMITS, Individuals, Limits, Which
from episweep.kernels.models.ising import dynamics
from episweep.kernels.models.ising.dynamics import DENSE, FLIPS, IMMUNE, MOMENT, RECOVERIES, Odds
from episweep.kernels.models.ising.lattice import CELL_VALUES, INFECTIOUS, RECOVERED, chance_table
from episweep.kernels.random.xoshiro import COIN_SIDES
from episweep.kernels.toolkit.lattices import sparse_zeros, with_radius


class Outbreak(Individuals):
    def __init__(
        self,
        p: Any,
        streams: np.ndarray,
        steps: int,
        airborne: bool,
        radius: bool = False,
        floors: np.ndarray | None = None,
    ) -> None:
        """`floors` to choose from default to all useful ones."""
        zeros, sites = np.zeros if airborne else sparse_zeros, p.L**2
        self._p, self._airborne, self._floors = p, airborne, floors
        self._cells = zeros(sites, np.uint8)
        self._lattice = self._cells, zeros(sites + 1, np.uint32), np.empty(CELL_VALUES, np.uint8)
        self._clock = np.empty(dynamics.WAITS), zeros(sites // 2 + 1, float)
        self._tally, self._choice = np.zeros(6, np.int64), np.empty(2)
        self.counts = np.empty((4, len(streams), steps), np.int32)
        self._squares = np.empty((len(streams), steps) if radius else (0, 0))
        self._state = (
            *(np.empty(dynamics.SAMPLE), (self._tally, self._choice)),
            *(np.array(streams, np.uint64, order="C"), self.counts, self._squares),
        )
        self.change(p)

    def unchanged(self, end: float) -> tuple[np.ndarray, ...]:
        """In one call, since many replicas die at once."""
        count = self.counts.shape[1]
        dynamics.advance(*self._rules, *self._state, 0, count, BEFORE, end, NO_LIMITS)
        return self.outputs()

    def start(self) -> None:
        self.change(self._p)
        self.advance(0)

    def advance(self, until: int, limits: Limits = NO_LIMITS) -> int:
        span = self.replica, 1, self.now, until, limits
        self.now = dynamics.advance(*self._rules, *self._state, *span)
        return self.now

    def change(self, p: Any, which: Which | None = None) -> None:
        """The stock of exponentials stays, since it is scaled as it is used."""
        odds, floors = _odds(p.T, p.D, self._airborne)
        floors = floors if self._floors is None else self._floors
        self._rules = p.L, self._airborne, odds, self._lattice, self._clock, floors
        self._list_anew()

    def states(self) -> np.ndarray:
        return (self._cells // INFECTIOUS & 3).reshape(self._p.L, -1)

    def immunise(self, chosen: np.ndarray) -> None:
        self._cells += chosen.ravel() * np.uint8(RECOVERED)
        self._tally[IMMUNE] += np.count_nonzero(chosen)
        self._list_anew()

    def isolate(self, chosen: np.ndarray) -> None:
        L, (rows, columns) = self._p.L, chosen.nonzero()
        cells = self._cells.reshape(L, L)
        cells[rows, columns] += RECOVERED - INFECTIOUS
        for down, across in ((0, 1), (0, -1), (1, 0), (-1, 0)):
            cells[(rows + down) % L, (columns + across) % L] -= 1
        self._tally[[FLIPS, RECOVERIES]] += len(rows)
        self._tally[MOMENT] -= ((rows - L // 2) ** 2 + (columns - L // 2) ** 2).sum()
        self._list_anew()

    def outputs(self) -> tuple[np.ndarray, ...]:
        return with_radius(self.counts, self._squares)

    def _list_anew(self) -> None:
        """As at the start: the dense form needs no list, and endless regret forces a choice."""
        self._choice[0], self._choice[1] = DENSE, np.inf


@lru_cache(maxsize=64)
def _odds(T: float, D: float, airborne: bool) -> tuple[Odds, np.ndarray]:
    """With the floors that are worth choosing from."""
    chances = chance_table(T, D, airborne)
    return (chances, (chances * COIN_SIDES).astype(np.int64)), np.unique(chances)

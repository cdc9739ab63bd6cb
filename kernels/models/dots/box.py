"""Runs replicas of `dots` in one box, and changes one that is paused."""

from typing import Any

import numpy as np

from episweep.kernels.interface.frames import Frame
from episweep.kernels.interface.runs import NO_LIMITS, Individuals, Limits, Which
from episweep.kernels.models.dots import dots, dynamics
from episweep.kernels.models.dots.dynamics import CASES, ENDED, IMMUNE
from episweep.kernels.toolkit.agents import RECOVERED, pace_of, put_first, speed_to_aim_at
from episweep.kernels.toolkit.cell_list import cell_list


class Box(Individuals):
    def __init__(self, p: Any, streams: np.ndarray, steps: int) -> None:
        self._first, self._streams = p, streams
        self.position, self.velocity = np.empty((2, 2, p.N))
        self.health = np.empty(p.N, np.int8)
        self.counts = np.empty((len(dots.curves), len(streams), steps), np.int32)
        self._words, self._tally = np.empty(4, np.uint64), np.empty(4, np.int64)
        self._cases, self._infected_at, self._found = np.empty((3, p.N), np.int64)
        self._state = (
            *(self._words, self.position, self.velocity, self.health),
            *(self._cases, self._infected_at, self._tally),
        )

    def start(self) -> None:
        p, self.now = self._first, 0
        self.change(p)
        self._words[:] = self._streams[self.replica]
        setting = p.L, speed_to_aim_at(p.v), p.quarantined, p.initial
        dynamics.start(self._state, *setting, self.counts, self.replica)

    def advance(self, until: int, limits: Limits = NO_LIMITS) -> int:
        p, search = self._p, (self._cells, self._found)
        rules = p.L, p.radius, pace_of(p.v, self._first.v), p.duration, p.mortality, self.is_watched
        span = self.replica, self.now, until, limits
        self.now = dynamics.advance(self._state, *search, *rules, self.counts, *span)
        return self.now

    def change(self, p: Any, which: Which | None = None) -> None:
        self._p, self._cells = p, cell_list(p.N, p.L, p.radius)

    def states(self) -> np.ndarray:
        return self.health

    def immunise(self, chosen: np.ndarray) -> None:
        self.health[chosen] = RECOVERED
        self._tally[IMMUNE] += np.count_nonzero(chosen)

    def isolate(self, chosen: np.ndarray) -> None:
        self.health[chosen] = RECOVERED
        ill = slice(self._tally[ENDED], self._tally[CASES])
        cases = self._cases[ill]
        self._tally[ENDED] += put_first(chosen[cases], cases, self._infected_at[ill])

    def frame(self) -> Frame:
        seen = super().frame()
        seen.update({"position": self.position.T, "side": self._p.L, "reach": self._p.radius})
        return seen

"""Runs replicas of `brownian` in one arena, and changes one that is paused."""

from typing import Any

import numpy as np

from episweep.errors import EpisweepError
from episweep.kernels.interface.frames import Frame
from episweep.kernels.interface.runs import NO_LIMITS, Individuals, Limits, Which
from episweep.kernels.models.brownian import brownian, dynamics, steps_in, tail_length
from episweep.kernels.models.brownian.bins import Bins, empty_bins
from episweep.kernels.models.brownian.crowd import CASES, ENDED, IMMUNE, LANES, empty_crowd
from episweep.kernels.models.brownian.sieve import empty_sieve
from episweep.kernels.toolkit.agents import RECOVERED, pace_of, put_first, speed_to_aim_at
from episweep.kernels.toolkit.cell_list import cell_list, cells_a_side

_MOST_SIEVED = 1024
_PLACINGS = 20


class Arena(Individuals):
    def __init__(
        self, p: Any, streams: np.ndarray, steps: int, most_sieved: int = _MOST_SIEVED
    ) -> None:
        self._p, self._streams, self._crowd = p, streams, empty_crowd(p.N)
        self.position, self.velocity, self.health = self._crowd[1:4]
        self.counts = np.empty((len(brownian.curves), len(streams), steps), np.int32)
        self._arrays = tuple(self._crowd)
        self._cells = cell_list(p.N, p.L, p.diameter), np.empty(p.N, np.int64)
        # A ring of positions for each case, which begins where it was infected.
        self._tails = self._first_tails = np.empty((p.N, tail_length(p), 2))
        self._first_rules = self._rules_for(p)
        self._search: tuple[np.ndarray | None, Bins | None]
        if most_sieved >= p.N:
            self._advance, self._search = dynamics.advance_by_sieve, (empty_sieve(p.N), None)
        else:
            bins = empty_bins(p.N, cells_a_side(p.N, p.L, p.diameter))
            self._advance, self._search = dynamics.advance_by_bins, (None, bins)

    def start(self) -> None:
        p, self.now = self._p, 0
        self._tails, self._rules = self._first_tails, self._first_rules
        self._crowd.words[:] = self._streams[self.replica]
        setting = p.L, p.diameter, speed_to_aim_at(p.v), p.initial
        for _ in range(_PLACINGS):
            if dynamics.start(self._arrays, *self._cells, *setting, self.counts, self.replica):
                return
        raise EpisweepError(f"N = {p.N:,} discs found no room in L = {p.L:g}. Lower N.")

    def advance(self, until: int, limits: Limits = NO_LIMITS) -> int:
        state = self._arrays, self._tails, (*self._rules, self.is_watched), self.counts
        self.now = self._advance(*state, self.replica, self.now, until, limits, *self._search)
        return self.now

    def change(self, p: Any, which: Which) -> None:
        self._rules = self._rules_for(p)
        if (length := tail_length(p)) != self._tails.shape[1]:
            tails, ill = np.empty((p.N, length, 2)), self._ill
            if length:
                rows = np.arange(ill.start, ill.stop)[:, None]
                tails[rows, (self._ages - 1 - np.arange(length)) % length] = self._past(length)
            self._tails = tails

    def states(self) -> np.ndarray:
        return self.health

    def immunise(self, chosen: np.ndarray) -> None:
        crowd, agents = self._crowd, np.flatnonzero(chosen)
        crowd.health[agents] = RECOVERED
        bits = np.uint64(1) << (agents % LANES).astype(np.uint64)
        np.bitwise_xor.at(crowd.susceptible, agents // LANES, bits)
        crowd.tally[IMMUNE] += len(agents)

    def isolate(self, chosen: np.ndarray) -> None:
        crowd, ill = self._crowd, self._ill
        crowd.health[chosen] = RECOVERED
        rows = crowd.cases[ill], crowd.infected_at[ill], self._tails[ill]
        crowd.tally[ENDED] += put_first(chosen[rows[0]], *rows)

    def frame(self) -> Frame:
        p, length = self._p, self._tails.shape[1]
        tail = np.full((p.N, length, 2), np.nan)
        has_grown = np.arange(length) < self._ages
        tail[self._crowd.cases[self._ill]] = np.where(
            has_grown[..., None], self._past(length), np.nan
        )
        seen = super().frame()
        seen.update({"position": self.position.T, "tail": tail})
        seen.update({"side": p.L, "diameter": p.diameter})
        return seen

    @property
    def _ill(self) -> slice:
        return slice(self._crowd.tally[ENDED], self._crowd.tally[CASES])

    @property
    def _ages(self) -> np.ndarray:
        return self.now - self._crowd.infected_at[self._ill, None]

    def _past(self, length: int) -> np.ndarray:
        """Each case's last positions, newest first. The oldest stands in for those that faded."""
        held, tails = self._tails.shape[1], self._tails[self._ill]
        if not held:
            return self.position.T[self._crowd.cases[self._ill], None].repeat(length, axis=1)
        slots = (self._ages - 1 - np.arange(length).clip(max=held - 1)) % held
        return np.take_along_axis(tails, slots[..., None], axis=1)

    def _rules_for(self, p: Any) -> tuple[Any, ...]:
        durations = steps_in(p.tau, p), steps_in(p.reorientation, p)
        return p.L, p.diameter, p.dt * pace_of(p.v, self._p.v), *durations

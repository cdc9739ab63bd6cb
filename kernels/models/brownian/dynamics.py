"""The `brownian` epidemic, step by step.

Small crowds are searched by the sieve and large ones by bins. Both meet pairs in the order of the
all-pairs loop, so the choice does not change a bit.
"""

from typing import Any

import numpy as np

from episweep.errors import EpisweepError
from episweep.kernels.models.brownian import steps_in, tail_length
from episweep.kernels.models.brownian.bins import (
    BINS,
    Bins,
    empty_bins,
    meet_by_bins,
    trail_by_bins,
)
from episweep.kernels.models.brownian.crowd import (
    CASES,
    CROWD,
    DIRECT,
    ENDED,
    INDIRECT,
    STEP,
    Crowd,
    empty_crowd,
    toggle,
)
from episweep.kernels.models.brownian.motion import move, place, reorient
from episweep.kernels.models.brownian.sieve import SIEVE, empty_sieve, meet_by_sieve, trail_by_sieve
from episweep.kernels.random.distributions import aim, choose
from episweep.kernels.random.xoshiro import keep, seeded
from episweep.kernels.toolkit.agents import INFECTIOUS, RECOVERED, SUSCEPTIBLE, repeat_column
from episweep.kernels.toolkit.cell_list import cell_list, cells_a_side
from episweep.kernels.toolkit.compiling import helper, kernel

_MOST_SIEVED = 1024
_STRETCH = 32  # positions of a tail that are searched as one box
_PLACINGS = 20

Rules = tuple[float, float, float, int, int, bool]
"""L, diameter and dt; the steps that a case lasts, and between turns; and `watched`."""
_RULES = "Tuple((f8, f8, f8, i8, i8, b1))"


class Arena:
    """One replica's state. Unless `watched`, discs stop once they can infect nobody."""

    def __init__(self, p: Any, *, watched: bool = False, most_sieved: int = _MOST_SIEVED) -> None:
        self._p, self._crowd = p, empty_crowd(p.N)
        self.position, self.velocity, self.health = self._crowd[1:4]
        self._cells = cell_list(p.N, p.L, p.diameter), np.empty(p.N, np.int64)
        self._tails = np.empty((p.N, tail_length(p), 2))  # a ring of positions for each case
        durations = steps_in(p.tau, p), steps_in(p.reorientation, p)
        self._rules = p.L, p.diameter, p.dt, *durations, watched
        self._search: tuple[np.ndarray | None, Bins | None]
        if most_sieved >= p.N:
            self._advance, self._search = _advance_by_sieve, (empty_sieve(p.N), None)
        else:
            bins = empty_bins(p.N, cells_a_side(p.N, p.L, p.diameter))
            self._advance, self._search = _advance_by_bins, (None, bins)

    def start(self, stream: np.ndarray) -> None:
        p = self._p
        self._crowd.words[:] = stream
        for _ in range(_PLACINGS):
            if _start(tuple(self._crowd), *self._cells, p.L, p.diameter, p.v, p.initial):
                return
        raise EpisweepError(f"N = {p.N:,} discs found no room in L = {p.L:g}. Lower N.")

    def advance(self, counts: np.ndarray) -> None:
        self._advance(tuple(self._crowd), self._tails, self._rules, counts, *self._search)

    def tails(self) -> dict[int, np.ndarray]:
        """For each infectious agent, the (x, y) that the last step searched, newest first."""
        crowd, length = self._crowd, self._tails.shape[1]
        tails = {}
        for case in range(crowd.tally[ENDED], crowd.tally[CASES]):
            ages = np.arange(crowd.tally[STEP] - crowd.infected_at[case])[::-1][:length]
            tails[int(crowd.cases[case])] = self._tails[case, ages % max(length, 1)]
        return tails


@kernel(f"b1({CROWD}, i4[::1], i8[::1], f8, f8, f8, i8)")
def _start(
    arrays: tuple[np.ndarray, ...],
    cells: np.ndarray,
    found: np.ndarray,
    L: float,
    diameter: float,
    speed: float,
    initial: int,
) -> bool:
    words, position, velocity, health, susceptible, cases, infected_at, tally = arrays
    rng, placed = place(seeded(words), L, diameter, position, cells, found)
    susceptible[:], tally[:], health[:] = 0, 0, SUSCEPTIBLE
    for agent in range(health.size):
        rng = aim(rng, velocity, agent, speed)
        toggle(susceptible, agent)
    keep(choose(rng, cases, initial), words)
    for case in range(initial):
        health[cases[case]], infected_at[case] = INFECTIOUS, 0
        toggle(susceptible, cases[case])
    tally[CASES] = initial
    return placed


def _advance(
    arrays: tuple[np.ndarray, ...],
    tails: np.ndarray,
    rules: Rules,
    counts: np.ndarray,
    sieve: np.ndarray | None,
    bins: Bins | None,
) -> None:
    """One of `sieve` and `bins` is None, and numba compiles only the other's search."""
    crowd = Crowd(*arrays)
    words, position, velocity, health, _, cases, infected_at, tally = crowd
    L, diameter, dt, duration, turn_every, watched = rules
    length = tails.shape[1]
    _record(counts, 0, health.size, tally)
    for column in range(1, counts.shape[1]):
        step, first, last = tally[STEP] + 1, tally[ENDED], tally[CASES]
        if first == last and not watched:
            repeat_column(counts, column - 1)
            return
        if last < health.size or watched:
            for case in range(first, last if length else first):
                slot = (step - 1 - infected_at[case]) % length
                for axis in range(2):
                    tails[case, slot, axis] = position[axis, cases[case]]
            move(position, velocity, dt, diameter / 2, L - diameter / 2)
            if sieve is not None:
                meet_by_sieve(crowd, L, diameter, sieve)
            if bins is not None:
                meet_by_bins(crowd, L, diameter, bins)
            touched = tally[CASES]
            for case in range(first, last if length else first):
                grown = min(length, step - infected_at[case])
                for start in range(0, grown, _STRETCH):
                    stretch = tails[case, start : min(start + _STRETCH, grown)]
                    if sieve is not None:
                        trail_by_sieve(crowd, L, diameter, sieve, stretch)
                    if bins is not None:
                        trail_by_bins(crowd, L, diameter, bins, stretch)
            tally[DIRECT] += touched - last
            tally[INDIRECT] += tally[CASES] - touched
            if turn_every and step % turn_every == 0:
                keep(reorient(seeded(words), velocity), words)
        for case in range(last, tally[CASES]):
            health[cases[case]], infected_at[case] = INFECTIOUS, step
        while first < last and step - infected_at[first] == duration:
            health[cases[first]] = RECOVERED
            first += 1
        tally[STEP], tally[ENDED] = step, first
        _record(counts, column, health.size, tally)


_SHARED = f"{CROWD}, f8[:, :, ::1], {_RULES}, i4[:, ::1]"
_advance_by_sieve = kernel(f"void({_SHARED}, {SIEVE}, none)")(_advance)
_advance_by_bins = kernel(f"void({_SHARED}, none, {BINS})")(_advance)


@helper
def _record(counts: np.ndarray, column: int, agents: int, tally: np.ndarray) -> None:
    cases, recovered = tally[CASES], tally[ENDED]
    values = agents - cases, cases - recovered, recovered, cases, tally[DIRECT], tally[INDIRECT]
    for curve, value in enumerate(values):
        counts[curve, column] = value

"""The `brownian` epidemic, step by step.

Few discs are searched by the sieve and many by bins. Both visit pairs in the order of the all-pairs
loop, so the choice does not change the result.
"""

from typing import Any

import numpy as np
from numba import uint64

from episweep.errors import EpisweepError
from episweep.kernels.interface.runs import Frame, Which
from episweep.kernels.models.brownian import brownian, discs, neighbours, steps_in, tail_length
from episweep.kernels.models.brownian.discs import CROWD, LANES, Crowd
from episweep.kernels.models.brownian.neighbours import BINS, SIEVE, Bins
from episweep.kernels.random.distributions import choose, draw_direction
from episweep.kernels.random.xoshiro import save_state, seeded
from episweep.kernels.toolkit import spatial
from episweep.kernels.toolkit.cell_list import cell_list, cells_a_side
from episweep.kernels.toolkit.compiling import helper, kernel
from episweep.kernels.toolkit.spatial import CASES, ENDED, IMMUNE, INFECTIOUS, LEG, Agents, Leg

DIRECT, INDIRECT = 3, 4  # further indices in the tally
_MOST_SIEVED = 1024
_PLACINGS = 20
_STRETCH = 32  # positions of a tail that are searched as one box

Rules = tuple[float, float, float, int, int, bool]
"""L, the diameter, dt times the speed factor, the steps that a case lasts, the steps between turns,
and whether discs keep moving once they can infect nobody."""
_SHARED = f"{CROWD}, f8[:, :, ::1], Tuple((f8, f8, f8, i8, i8, b1)), {LEG}"


class Arena(Agents):
    """Runs the replicas, and changes one that is paused."""

    def __init__(
        self, p: Any, streams: np.ndarray, times: np.ndarray, most_sieved: int = _MOST_SIEVED
    ) -> None:
        super().__init__(p, streams, times, len(brownian.curves))
        self._susceptible = np.empty(-(-p.N // LANES), np.uint64)
        self._crowd = *self.arrays, self._susceptible
        self._cells = cell_list(p.N, p.L, p.diameter), np.empty(p.N, np.int64)
        # A ring of positions for each case, which begins where it was infected.
        self._tails = self._first_tails = np.empty((p.N, tail_length(p), 2))
        self._first_rules = self._rules_for(p)
        self._search: tuple[np.ndarray | None, Bins | None]
        if most_sieved >= p.N:
            self._advance, self._search = _advance_by_sieve, (neighbours.empty_sieve(p.N), None)
        else:
            bins = neighbours.empty_bins(p.N, cells_a_side(p.N, p.L, p.diameter))
            self._advance, self._search = _advance_by_bins, (None, bins)

    def start(self) -> None:
        p, self.now = self.first, 0
        self._tails, self._rules = self._first_tails, self._first_rules
        self.words[:] = self.streams[self.replica]
        setting = p.L, p.diameter, self.base_speed, p.initial
        for _ in range(_PLACINGS):
            if _start(self._crowd, *self._cells, *setting, self.counts, self.replica):
                return
        raise EpisweepError(f"N = {p.N:,} discs found no room in L = {p.L:g}. Lower N.")

    def spread(self, leg: Leg) -> int:
        rules = *self._rules, self.is_watched
        return self._advance(self._crowd, self._tails, rules, leg, *self._search)

    def change(self, p: Any, which: Which) -> None:
        self._rules = self._rules_for(p)
        if (length := tail_length(p)) != self._tails.shape[1]:
            tails = np.empty((p.N, length, 2))
            if length:
                rows = np.arange(self.ill.start, self.ill.stop)[:, None]
                tails[rows, (self._ages - 1 - np.arange(length)) % length] = self._past(length)
            self._tails = tails

    def immunise(self, chosen: np.ndarray) -> None:
        super().immunise(chosen)
        words, lanes = np.divmod(np.flatnonzero(chosen), LANES)
        np.bitwise_xor.at(self._susceptible, words, np.uint64(1) << lanes.astype(np.uint64))

    def by_case(self) -> tuple[np.ndarray, ...]:
        return *super().by_case(), self._tails

    def frame(self) -> Frame:
        p, length = self.first, self._tails.shape[1]
        tail = np.full((p.N, length, 2), np.nan)
        has_grown = np.arange(length) < self._ages
        tail[self.cases[self.ill]] = np.where(has_grown[..., None], self._past(length), np.nan)
        return super().frame() | {"tail": tail, "diameter": p.diameter}

    @property
    def _ages(self) -> np.ndarray:
        return self.now - self.infected_at[self.ill, None]

    def _past(self, length: int) -> np.ndarray:
        """Each case's last positions, newest first. The oldest stands in for those that faded."""
        held, tails = self._tails.shape[1], self._tails[self.ill]
        if not held:
            return self.position.T[self.cases[self.ill], None].repeat(length, axis=1)
        slots = (self._ages - 1 - np.arange(length).clip(max=held - 1)) % held
        return np.take_along_axis(tails, slots[..., None], axis=1)

    def _rules_for(self, p: Any) -> tuple[Any, ...]:
        durations = steps_in(p.tau, p), steps_in(p.reorientation, p)
        return p.L, p.diameter, p.dt * (p.v / self.base_speed), *durations


@kernel(f"b1({CROWD}, i4[::1], i8[::1], f8, f8, f8, i8, i4[:, :, ::1], i8)")
def _start(
    arrays: tuple[np.ndarray, ...],
    cells: np.ndarray,
    found: np.ndarray,
    L: float,
    diameter: float,
    speed: float,
    initial: int,
    counts: np.ndarray,
    replica: int,
) -> bool:
    words, position, velocity, health, cases, infected_at, tally, susceptible = arrays
    rng, placed = discs.place(seeded(words), L, diameter, position, cells, found)
    susceptible[:], tally[:], health[:] = 0, 0, spatial.SUSCEPTIBLE
    for agent in range(health.size):
        rng = draw_direction(rng, velocity, agent, speed)
        discs.toggle(susceptible, agent)
    save_state(choose(rng, cases, initial), words)
    for case in range(initial):
        health[cases[case]], infected_at[case] = INFECTIOUS, 0
        discs.toggle(susceptible, cases[case])
    tally[CASES] = initial
    _record(counts, replica, 0, health.size, tally)
    return placed


def _advance(
    arrays: tuple[np.ndarray, ...],
    tails: np.ndarray,
    rules: Rules,
    leg: Leg,
    sieve: np.ndarray | None,
    bins: Bins | None,
) -> int:
    """One of `sieve` and `bins` is None, and numba compiles only the other's search."""
    crowd = Crowd(*arrays)
    words, position, velocity, health, cases, infected_at, tally, _ = crowd
    counts, replica, now, stop, limits = leg
    L, diameter, dt, duration, turn_every, watched = rules
    length = tails.shape[1]
    _end_cases(crowd, now, duration)  # in case a change has shortened tau
    for step in range(now + 1, stop + 1):
        first, last = tally[ENDED], tally[CASES]
        if (first < last and last + tally[IMMUNE] < health.size) or watched:
            for case in range(first, last if length else first):
                slot = uint64(step - 1 - infected_at[uint64(case)]) % uint64(length)
                for axis in range(2):
                    tails[uint64(case), slot, axis] = position[axis, uint64(cases[uint64(case)])]
            discs.move(position, velocity, dt, diameter / 2, L - diameter / 2)
            if sieve is not None:
                neighbours.meet_by_sieve(crowd, L, diameter, sieve)
            if bins is not None:
                neighbours.meet_by_bins(crowd, L, diameter, bins)
            touched = tally[CASES]
            for case in range(first, last if length else first):
                grown = min(length, step - infected_at[case])
                for slot in range(0, grown, _STRETCH):
                    stretch = tails[case, slot : min(slot + _STRETCH, grown)]
                    if sieve is not None:
                        neighbours.expose_by_sieve(crowd, L, diameter, sieve, stretch)
                    if bins is not None:
                        neighbours.expose_by_bins(crowd, L, diameter, bins, stretch)
            tally[DIRECT] += touched - last
            tally[INDIRECT] += tally[CASES] - touched
            if turn_every and step % turn_every == 0:
                save_state(discs.reorient(seeded(words), velocity), words)
        for case in range(last, tally[CASES]):
            health[cases[case]], infected_at[case] = INFECTIOUS, step
        _end_cases(crowd, step, duration)
        _record(counts, replica, step, health.size, tally)
        if spatial.is_at_a_limit(limits, counts, replica, step):
            return step
        if tally[ENDED] == tally[CASES] and not watched:
            spatial.repeat_step(counts, replica, step, stop)
            break
    return stop


_advance_by_sieve = kernel(f"i8({_SHARED}, {SIEVE}, none)")(_advance)
_advance_by_bins = kernel(f"i8({_SHARED}, none, {BINS})")(_advance)


@helper
def _end_cases(crowd: Crowd, step: int, duration: int) -> None:
    first, last = crowd.tally[ENDED], crowd.tally[CASES]
    while first < last and step - crowd.infected_at[first] >= duration:
        crowd.health[crowd.cases[first]] = spatial.RECOVERED
        first += 1
    crowd.tally[ENDED] = first


@helper
def _record(counts: np.ndarray, replica: int, step: int, agents: int, tally: np.ndarray) -> None:
    cases, ended, immune = tally[CASES], tally[ENDED], tally[IMMUNE]
    S, I, R = agents - cases - immune, cases - ended, ended + immune
    for curve, value in enumerate((S, I, R, cases, tally[DIRECT], tally[INDIRECT])):
        counts[curve, replica, step] = value

"""The `brownian` epidemic, step by step.

Few discs are searched by the sieve and many by bins. Both visit pairs in the order of the all-pairs
loop, so the choice does not change the result.
"""

from typing import Any

import numpy as np
from numba import uint64

from episweep.errors import EpisweepError
from episweep.kernels.interface.runs import NO_LIMITS, Frame, Individuals, Limits, Which
from episweep.kernels.models.brownian import brownian, steps_in, tail_length
from episweep.kernels.models.brownian.discs import (
    CASES,
    CROWD,
    DIRECT,
    ENDED,
    IMMUNE,
    INDIRECT,
    LANES,
    Crowd,
    empty_crowd,
    move,
    place,
    reorient,
    toggle,
)
from episweep.kernels.models.brownian.neighbours import (
    BINS,
    SIEVE,
    Bins,
    empty_bins,
    empty_sieve,
    expose_by_bins,
    expose_by_sieve,
    meet_by_bins,
    meet_by_sieve,
)
from episweep.kernels.random.distributions import choose, draw_direction
from episweep.kernels.random.xoshiro import save_state, seeded
from episweep.kernels.toolkit.cell_list import cell_list, cells_a_side
from episweep.kernels.toolkit.compiling import helper, kernel
from episweep.kernels.toolkit.spatial import (
    INFECTIOUS,
    LIMITS,
    RECOVERED,
    SUSCEPTIBLE,
    base_speed,
    is_at_a_limit,
    put_first,
    repeat_step,
    speed_factor,
)

_MOST_SIEVED = 1024
_PLACINGS = 20
_STRETCH = 32  # positions of a tail that are searched as one box

Rules = tuple[float, float, float, int, int, bool]
"""L, the diameter, dt times the speed factor, the steps that a case lasts, the steps between turns,
and whether discs keep moving once they can infect nobody."""
_RULES = "Tuple((f8, f8, f8, i8, i8, b1))"

_SHARED = f"{CROWD}, f8[:, :, ::1], {_RULES}, i4[:, :, ::1], i8, i8, i8, {LIMITS}"


class Arena(Individuals):
    """Runs the replicas, and changes one that is paused."""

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
            self._advance, self._search = _advance_by_sieve, (empty_sieve(p.N), None)
        else:
            bins = empty_bins(p.N, cells_a_side(p.N, p.L, p.diameter))
            self._advance, self._search = _advance_by_bins, (None, bins)

    def start(self) -> None:
        p, self.now = self._p, 0
        self._tails, self._rules = self._first_tails, self._first_rules
        self._crowd.words[:] = self._streams[self.replica]
        setting = p.L, p.diameter, base_speed(p.v), p.initial
        for _ in range(_PLACINGS):
            if _start(self._arrays, *self._cells, *setting, self.counts, self.replica):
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
        return p.L, p.diameter, p.dt * speed_factor(p.v, self._p.v), *durations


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
    words, position, velocity, health, susceptible, cases, infected_at, tally = arrays
    rng, placed = place(seeded(words), L, diameter, position, cells, found)
    susceptible[:], tally[:], health[:] = 0, 0, SUSCEPTIBLE
    for agent in range(health.size):
        rng = draw_direction(rng, velocity, agent, speed)
        toggle(susceptible, agent)
    save_state(choose(rng, cases, initial), words)
    for case in range(initial):
        health[cases[case]], infected_at[case] = INFECTIOUS, 0
        toggle(susceptible, cases[case])
    tally[CASES] = initial
    _record(counts, replica, 0, health.size, tally)
    return placed


def _advance(
    arrays: tuple[np.ndarray, ...],
    tails: np.ndarray,
    rules: Rules,
    counts: np.ndarray,
    replica: int,
    now: int,
    stop: int,
    limits: np.ndarray,
    sieve: np.ndarray | None,
    bins: Bins | None,
) -> int:
    """One of `sieve` and `bins` is None, and numba compiles only the other's search."""
    crowd = Crowd(*arrays)
    words, position, velocity, health, _, cases, infected_at, tally = crowd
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
            move(position, velocity, dt, diameter / 2, L - diameter / 2)
            if sieve is not None:
                meet_by_sieve(crowd, L, diameter, sieve)
            if bins is not None:
                meet_by_bins(crowd, L, diameter, bins)
            touched = tally[CASES]
            for case in range(first, last if length else first):
                grown = min(length, step - infected_at[case])
                for slot in range(0, grown, _STRETCH):
                    stretch = tails[case, slot : min(slot + _STRETCH, grown)]
                    if sieve is not None:
                        expose_by_sieve(crowd, L, diameter, sieve, stretch)
                    if bins is not None:
                        expose_by_bins(crowd, L, diameter, bins, stretch)
            tally[DIRECT] += touched - last
            tally[INDIRECT] += tally[CASES] - touched
            if turn_every and step % turn_every == 0:
                save_state(reorient(seeded(words), velocity), words)
        for case in range(last, tally[CASES]):
            health[cases[case]], infected_at[case] = INFECTIOUS, step
        _end_cases(crowd, step, duration)
        _record(counts, replica, step, health.size, tally)
        if is_at_a_limit(limits, counts, replica, step):
            return step
        if tally[ENDED] == tally[CASES] and not watched:
            repeat_step(counts, replica, step, stop)
            break
    return stop


_advance_by_sieve = kernel(f"i8({_SHARED}, {SIEVE}, none)")(_advance)
_advance_by_bins = kernel(f"i8({_SHARED}, none, {BINS})")(_advance)


@helper
def _end_cases(crowd: Crowd, step: int, duration: int) -> None:
    first, last = crowd.tally[ENDED], crowd.tally[CASES]
    while first < last and step - crowd.infected_at[first] >= duration:
        crowd.health[crowd.cases[first]] = RECOVERED
        first += 1
    crowd.tally[ENDED] = first


@helper
def _record(counts: np.ndarray, replica: int, step: int, agents: int, tally: np.ndarray) -> None:
    cases, ended, immune = tally[CASES], tally[ENDED], tally[IMMUNE]
    S, I, R = agents - cases - immune, cases - ended, ended + immune
    for curve, value in enumerate((S, I, R, cases, tally[DIRECT], tally[INDIRECT])):
        counts[curve, replica, step] = value

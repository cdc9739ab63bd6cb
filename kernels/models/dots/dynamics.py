"""The `dots` epidemic. Cases end in the order of `cases`, so the infectious are a stretch of it."""

from typing import Any

import numpy as np

from episweep.kernels.interface.runs import NO_LIMITS, Frame, Individuals, Limits, Which
from episweep.kernels.models.dots import dots
from episweep.kernels.random.distributions import choose, draw_direction
from episweep.kernels.random.xoshiro import State, save_state, seeded, uniform
from episweep.kernels.toolkit.cell_list import cell_list, clear, insert, within
from episweep.kernels.toolkit.compiling import helper, kernel
from episweep.kernels.toolkit.spatial import (
    DEAD,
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

ENDED, CASES, _DEAD, IMMUNE = range(4)  # indices in the tally
_STATE = "Tuple((u8[::1], f8[:, ::1], f8[:, ::1], i1[::1], i8[::1], i8[::1], i8[::1]))"


class Box(Individuals):
    """Runs the replicas, and changes one that is paused."""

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
        setting = p.L, base_speed(p.v), p.quarantined, p.initial
        _start(self._state, *setting, self.counts, self.replica)

    def advance(self, until: int, limits: Limits = NO_LIMITS) -> int:
        p, search = self._p, (self._cells, self._found)
        rules = (
            p.L,
            p.radius,
            speed_factor(p.v, self._first.v),
            p.duration,
            p.mortality,
            self.is_watched,
        )
        span = self.replica, self.now, until, limits
        self.now = _advance(self._state, *search, *rules, self.counts, *span)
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


@kernel(f"void({_STATE}, f8, f8, i8, i8, i4[:, :, ::1], i8)")
def _start(
    state: tuple[np.ndarray, ...],
    L: float,
    speed: float,
    quarantined: int,
    initial: int,
    counts: np.ndarray,
    replica: int,
) -> None:
    words, position, velocity, health, cases, infected_at, tally = state
    rng = seeded(words)
    for dot in range(health.size):
        rng, x = uniform(rng)
        rng, y = uniform(rng)
        position[0, dot], position[1, dot] = x * L, y * L
        rng = draw_direction(rng, velocity, dot, 0.0 if dot < quarantined else speed)
    save_state(choose(rng, cases, initial), words)
    health[:], tally[:] = SUSCEPTIBLE, 0
    for case in range(initial):
        health[cases[case]], infected_at[case] = INFECTIOUS, 0
    tally[CASES] = initial
    _record(counts, replica, 0, health.size, tally)


@kernel(
    f"i8({_STATE}, i4[::1], i8[::1], f8, f8, f8, i8, f8, b1, i4[:, :, ::1], i8, i8, i8, {LIMITS})"
)
def _advance(
    state: tuple[np.ndarray, ...],
    cells: np.ndarray,
    found: np.ndarray,
    L: float,
    radius: float,
    pace: float,
    duration: int,
    mortality: float,
    watched: bool,
    counts: np.ndarray,
    replica: int,
    now: int,
    stop: int,
    limits: np.ndarray,
) -> int:
    """Unless `watched`, the dots stop moving once they can infect nobody."""
    words, position, velocity, health, cases, infected_at, tally = state
    rng = _end_cases(seeded(words), state, now, duration, mortality)  # if a change cut them short
    for step in range(now + 1, stop + 1):
        ended, before = tally[ENDED], tally[CASES]
        if before + tally[IMMUNE] < health.size or watched:
            _move(position, velocity, pace, L)
            tally[CASES] = _spread(position, health, cases, ended, before, cells, found, L, radius)
            infected_at[before : tally[CASES]] = step
        rng = _end_cases(rng, state, step, duration, mortality)
        _record(counts, replica, step, health.size, tally)
        if is_at_a_limit(limits, counts, replica, step):
            stop = step
            break
        if tally[ENDED] == tally[CASES] and not watched:
            repeat_step(counts, replica, step, stop)
            break
    save_state(rng, words)
    return stop


@helper
def _end_cases(
    rng: State, state: tuple[np.ndarray, ...], step: int, duration: int, mortality: float
) -> State:
    _, _, velocity, health, cases, infected_at, tally = state
    while tally[ENDED] < tally[CASES] and step - infected_at[tally[ENDED]] >= duration:
        rng, fate = uniform(rng)
        dot = cases[tally[ENDED]]
        health[dot] = RECOVERED
        tally[ENDED] += 1
        if fate < mortality:
            health[dot], velocity[0, dot], velocity[1, dot] = DEAD, 0.0, 0.0
            tally[_DEAD] += 1
    return rng


@helper
def _record(counts: np.ndarray, replica: int, step: int, dots: int, tally: np.ndarray) -> None:
    ended, total, dead, immune = tally[ENDED], tally[CASES], tally[_DEAD], tally[IMMUNE]
    values = dots - total - immune, total - ended, ended - dead + immune, total, dead
    for curve, value in enumerate(values):
        counts[curve, replica, step] = value


@helper
def _move(position: np.ndarray, velocity: np.ndarray, pace: float, L: float) -> None:
    for axis in range(2):
        for dot in range(position.shape[1]):
            x = position[axis, dot] + velocity[axis, dot] * pace
            position[axis, dot] = min(max(x - L * np.floor(x / L), 0.0), L)


@helper
def _spread(
    position: np.ndarray,
    health: np.ndarray,
    cases: np.ndarray,
    first: int,
    total: int,
    cells: np.ndarray,
    found: np.ndarray,
    L: float,
    radius: float,
) -> int:
    """Add to `cases` the susceptibles near those from `first` on, and return the new total."""
    clear(cells)
    for dot in range(health.size):
        if health[dot] == SUSCEPTIBLE:
            insert(cells, L, position, dot)
    for source in cases[first:total]:
        x, y = position[0, source], position[1, source]
        for dot in found[: within(cells, L, True, position, x, y, radius, found)]:
            if health[dot] == SUSCEPTIBLE:
                health[dot], cases[total] = INFECTIOUS, dot
                total += 1
        if total == health.size:
            break
    return total

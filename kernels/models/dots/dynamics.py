"""The `dots` epidemic, step by step."""

from typing import Any

import numpy as np

from episweep.kernels.interface.runs import Frame, Which
from episweep.kernels.models.dots import dots
from episweep.kernels.random.distributions import choose
from episweep.kernels.random.xoshiro import State, save_state, seeded, uniform
from episweep.kernels.spaces.plane import move, place
from episweep.kernels.toolkit import spatial
from episweep.kernels.toolkit.cell_list import cell_list, clear, insert, within
from episweep.kernels.toolkit.compiling import helper, kernel
from episweep.kernels.toolkit.spatial import CASES, ENDED, IMMUNE, INFECTIOUS, SUSCEPTIBLE

_DEAD = 3  # a further index in the tally
_STATE = "Tuple((u8[::1], f8[:, ::1], f8[:, ::1], i1[::1], i8[::1], i8[::1], i8[::1]))"
Search = tuple[np.ndarray, np.ndarray]
"""A cell list, and room for what it finds."""
Rules = tuple[float, float, float, int, float, bool]
"""L, the radius, the factor on the velocities, the duration, the mortality, and whether dots keep
moving once they can infect nobody."""


class Box(spatial.Agents):
    """Runs the replicas, and changes one that is paused."""

    def __init__(self, p: Any, streams: np.ndarray, times: np.ndarray) -> None:
        super().__init__(p, streams, times, len(dots.curves))
        self._found = np.empty(p.N, np.int64)

    def start(self) -> None:
        p, self.now = self.first, 0
        self.change(p)
        self.words[:] = self.streams[self.replica]
        setting = p.L, self.base_speed, p.quarantined, p.initial
        _start(self.arrays, *setting, self.counts, self.replica)

    def spread(self, leg: spatial.Leg) -> int:
        p = self._p
        rules = p.L, p.radius, p.v / self.base_speed, p.duration, p.mortality, self.is_watched
        return _advance(self.arrays, self._search, rules, leg)

    def change(self, p: Any, which: Which | None = None) -> None:
        self._p, self._search = p, (cell_list(p.N, p.L, p.radius), self._found)

    def frame(self) -> Frame:
        return super().frame() | {"reach": self._p.radius}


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
        rng = place(rng, position, velocity, dot, L, 0.0 if dot < quarantined else speed)
    save_state(choose(rng, cases, initial), words)
    health[:], tally[:] = SUSCEPTIBLE, 0
    for case in range(initial):
        health[cases[case]], infected_at[case] = INFECTIOUS, 0
    tally[CASES] = initial
    _record(counts, replica, 0, health.size, tally)


@kernel(f"i8({_STATE}, Tuple((i4[::1], i8[::1])), Tuple((f8, f8, f8, i8, f8, b1)), {spatial.LEG})")
def _advance(state: tuple[np.ndarray, ...], search: Search, rules: Rules, leg: spatial.Leg) -> int:
    words, position, velocity, health, _, infected_at, tally = state
    L, radius, pace, duration, mortality, watched = rules
    counts, replica, now, stop, limits = leg
    rng = _end_cases(seeded(words), state, now, duration, mortality)  # if a change cut them short
    for step in range(now + 1, stop + 1):
        before = tally[CASES]
        if before + tally[IMMUNE] < health.size or watched:
            move(position, velocity, pace, L)
            tally[CASES] = _infect(state, search, L, radius)
            infected_at[before : tally[CASES]] = step
        rng = _end_cases(rng, state, step, duration, mortality)
        _record(counts, replica, step, health.size, tally)
        if spatial.is_at_a_limit(limits, counts, replica, step):
            stop = step
            break
        if tally[ENDED] == tally[CASES] and not watched:
            spatial.repeat_step(counts, replica, step, stop)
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
        health[dot] = spatial.RECOVERED
        tally[ENDED] += 1
        if fate < mortality:
            health[dot], velocity[0, dot], velocity[1, dot] = spatial.DEAD, 0.0, 0.0
            tally[_DEAD] += 1
    return rng


@helper
def _record(counts: np.ndarray, replica: int, step: int, dots: int, tally: np.ndarray) -> None:
    ended, total, dead, immune = tally[ENDED], tally[CASES], tally[_DEAD], tally[IMMUNE]
    values = dots - total - immune, total - ended, ended - dead + immune, total, dead
    for curve, value in enumerate(values):
        counts[curve, replica, step] = value


@helper
def _infect(state: tuple[np.ndarray, ...], search: Search, L: float, radius: float) -> int:
    """Add to `cases` the susceptibles near the infectious, and return the new total."""
    _, position, _, health, cases, _, tally = state
    cells, found = search
    first, total = tally[ENDED], tally[CASES]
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

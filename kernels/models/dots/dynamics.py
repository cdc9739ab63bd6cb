"""The `dots` epidemic. Cases end in the order of `cases`, so the infectious are a stretch of it."""

from typing import Any

import numpy as np

from episweep.kernels.random.distributions import aim, choose
from episweep.kernels.random.xoshiro import keep, seeded, uniform
from episweep.kernels.toolkit.agents import DEAD, INFECTIOUS, RECOVERED, SUSCEPTIBLE, repeat_column
from episweep.kernels.toolkit.cell_list import cell_list, clear, insert, within
from episweep.kernels.toolkit.compiling import helper, kernel

_STEP, _ENDED, _CASES, _DEAD = range(4)


class Box:
    """One replica's state. Unless `watched`, dots stop once they can infect nobody."""

    def __init__(self, p: Any, *, watched: bool = False) -> None:
        self._p, self._watched = p, watched
        self.position, self.velocity = np.empty((2, 2, p.N))
        self.health = np.empty(p.N, np.int8)
        self._words = np.empty(4, np.uint64)
        self._state = (
            *(self._words, self.position, self.velocity, self.health),
            *(*np.empty((2, p.N), np.int64), np.empty(4, np.int64)),
        )
        self._search = cell_list(p.N, p.L, p.radius), np.empty(p.N, np.int64)

    def start(self, stream: np.ndarray) -> None:
        p = self._p
        self._words[:] = stream
        _start(self._state, p.L, p.v, p.quarantined, p.initial)

    def advance(self, counts: np.ndarray) -> None:
        p = self._p
        rules = p.L, p.radius, p.duration, p.mortality, self._watched
        _advance(self._state, *self._search, *rules, counts)


_STATE = "Tuple((u8[::1], f8[:, ::1], f8[:, ::1], i1[::1], i8[::1], i8[::1], i8[::1]))"


@kernel(f"void({_STATE}, f8, f8, i8, i8)")
def _start(
    state: tuple[np.ndarray, ...], L: float, speed: float, quarantined: int, initial: int
) -> None:
    words, position, velocity, health, cases, infected_at, tally = state
    rng = seeded(words)
    for dot in range(health.size):
        rng, x = uniform(rng)
        rng, y = uniform(rng)
        position[0, dot], position[1, dot] = x * L, y * L
        rng = aim(rng, velocity, dot, 0.0 if dot < quarantined else speed)
    keep(choose(rng, cases, initial), words)
    health[:], tally[:] = SUSCEPTIBLE, 0
    for case in range(initial):
        health[cases[case]], infected_at[case] = INFECTIOUS, 0
    tally[_CASES] = initial


@kernel(f"void({_STATE}, i4[::1], i8[::1], f8, f8, i8, f8, b1, i4[:, ::1])")
def _advance(
    state: tuple[np.ndarray, ...],
    cells: np.ndarray,
    found: np.ndarray,
    L: float,
    radius: float,
    duration: int,
    mortality: float,
    watched: bool,
    counts: np.ndarray,
) -> None:
    words, position, velocity, health, cases, infected_at, tally = state
    rng = seeded(words)
    step, ended, total, dead = tally[_STEP], tally[_ENDED], tally[_CASES], tally[_DEAD]
    for column in range(counts.shape[1]):
        if column:
            step += 1
            if total < health.size or watched:
                _move(position, velocity, L)
                before = total
                total = _spread(position, health, cases, ended, total, cells, found, L, radius)
                infected_at[before:total] = step
            while ended < total and step - infected_at[ended] == duration:
                rng, fate = uniform(rng)
                dot = cases[ended]
                health[dot], ended = RECOVERED, ended + 1
                if fate < mortality:
                    health[dot], dead = DEAD, dead + 1
                    velocity[0, dot] = velocity[1, dot] = 0.0
        values = health.size - total, total - ended, ended - dead, total, dead
        for curve, value in enumerate(values):
            counts[curve, column] = value
        if ended == total and not watched:
            repeat_column(counts, column)
            break
    tally[_STEP], tally[_ENDED], tally[_CASES], tally[_DEAD] = step, ended, total, dead
    keep(rng, words)


@helper
def _move(position: np.ndarray, velocity: np.ndarray, L: float) -> None:
    for axis in range(2):
        for dot in range(position.shape[1]):
            x = position[axis, dot] + velocity[axis, dot]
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

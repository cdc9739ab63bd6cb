"""The `brownian` epidemic, step by step.

Every case lasts equally long, so cases recover in the order of `cases`, and the infectious are
one stretch of it. Small crowds are searched by the sieve and large ones by a cell list. Both
meet pairs in the order of the all-pairs loop, so the choice does not change a bit.
"""

from typing import Any

import numpy as np
from numba import uint64

from episweep.errors import EpisweepError
from episweep.kernels.agents import (
    INFECTIOUS,
    RECOVERED,
    SUSCEPTIBLE,
    aim,
    choose,
    keep,
    repeat_column,
)
from episweep.kernels.brownian import steps_in, tail_length
from episweep.kernels.brownian.motion import collide, move, place, reorient, touches
from episweep.kernels.brownian.sieve import (
    LANES,
    level,
    levels_in,
    near_a_later_agent,
    nearby,
    round_off,
    take_lowest,
)
from episweep.kernels.cells import cell_list, clear, insert, within
from episweep.kernels.compiling import helper, kernel
from episweep.kernels.xoshiro import seeded

_MOST_SIEVED = 1024
_PLACINGS = 20
_STEP, _RECOVERED, _CASES, _DIRECT, _INDIRECT = range(5)
_CAUGHT = 4  # the health of a new case until the step ends: it can neither catch nor transmit

Crowd = tuple[np.ndarray, ...]  # position, velocity, health, susceptible, cases, tally


class Arena:
    """One replica's state. Unless `watched`, discs stop once they can infect nobody."""

    def __init__(self, p: Any, *, watched: bool = False, most_sieved: int = _MOST_SIEVED) -> None:
        self._p = p
        self.position, self.velocity = np.empty((2, 2, p.N))
        self.health = np.empty(p.N, np.int8)
        self._words, self._tally = np.empty(4, np.uint64), np.empty(5, np.int64)
        self._cases, self._infected_at = np.empty((2, p.N), np.int64)
        self._tails = np.empty((p.N, tail_length(p), 2))  # a ring of positions for each case
        blocks = -(-p.N // LANES)
        sieved = blocks if most_sieved >= p.N else 0
        self._state = (
            *(self._words, self.position, self.velocity, self.health),
            *(np.empty(blocks, np.uint64), self._cases, self._infected_at, self._tally),
            *(cell_list(p.N, p.L, p.diameter), np.empty(p.N, np.int64)),
        )
        self._rules = (
            *(
                self._tails,
                np.empty_like(self._tails, np.uint8),
                np.zeros((2, sieved * LANES), np.uint8),
            ),
            *(p.L, p.diameter, p.dt),
            *(steps_in(p.tau, p), steps_in(p.reorientation, p), watched),
        )

    def start(self, stream: np.ndarray) -> None:
        p = self._p
        self._words[:] = stream
        if not any(_start(*self._state, p.L, p.diameter, p.v, p.initial) for _ in range(_PLACINGS)):
            raise EpisweepError(f"N = {p.N:,} discs found no room in L = {p.L:g}. Lower N.")

    def advance(self, counts: np.ndarray) -> None:
        _advance(*self._state, *self._rules, counts)

    def tails(self) -> dict[int, np.ndarray]:
        """For each infectious agent, the (x, y) that the last step searched, newest first."""
        step, length = self._tally[_STEP], self._tails.shape[1]
        tails = {}
        for case in range(self._tally[_RECOVERED], self._tally[_CASES]):
            ages = np.arange(step - self._infected_at[case])[::-1][:length]
            tails[int(self._cases[case])] = self._tails[case, ages % max(length, 1)]
        return tails


_STATE = (
    "u8[::1], f8[:, ::1], f8[:, ::1], i1[::1], u8[::1], i8[::1], i8[::1], i8[::1], i4[::1], i8[::1]"
)
_RULES = "f8[:, :, ::1], u1[:, :, ::1], u1[:, ::1], f8, f8, f8, i8, i8, b1"


@kernel(f"b1({_STATE}, f8, f8, f8, i8)")
def _start(
    words: np.ndarray,
    position: np.ndarray,
    velocity: np.ndarray,
    health: np.ndarray,
    susceptible: np.ndarray,
    cases: np.ndarray,
    infected_at: np.ndarray,
    tally: np.ndarray,
    cells: np.ndarray,
    found: np.ndarray,
    L: float,
    diameter: float,
    speed: float,
    initial: int,
) -> bool:
    rng, placed = place(seeded(words), L, diameter, position, cells, found)
    susceptible[:], tally[:], health[:] = 0, 0, SUSCEPTIBLE
    for agent in range(health.size):
        rng = aim(rng, velocity, agent, speed)
        _toggle(susceptible, agent)
    keep(choose(rng, cases, initial), words)
    for case in range(initial):
        health[cases[case]], infected_at[case] = INFECTIOUS, 0
        _toggle(susceptible, cases[case])
    tally[_CASES] = initial
    return placed


@kernel(f"void({_STATE}, {_RULES}, i4[:, ::1])")
def _advance(
    words: np.ndarray,
    position: np.ndarray,
    velocity: np.ndarray,
    health: np.ndarray,
    susceptible: np.ndarray,
    cases: np.ndarray,
    infected_at: np.ndarray,
    tally: np.ndarray,
    cells: np.ndarray,
    found: np.ndarray,
    tails: np.ndarray,
    tail_levels: np.ndarray,
    levels: np.ndarray,
    L: float,
    diameter: float,
    dt: float,
    duration: int,
    turn_every: int,
    watched: bool,
    counts: np.ndarray,
) -> None:
    crowd = position, velocity, health, susceptible, cases, tally
    length = tails.shape[1]
    _record(counts, 0, health.size, tally)
    for column in range(1, counts.shape[1]):
        step, first, last = tally[_STEP] + 1, tally[_RECOVERED], tally[_CASES]
        if first == last and not watched:
            repeat_column(counts, column - 1)
            return
        if last < health.size or watched:
            for case in range(first, last if length else first):
                slot = (step - 1 - infected_at[case]) % length
                for axis in range(2):
                    tails[case, slot, axis] = coordinate = position[axis, cases[case]]
                    tail_levels[case, slot, axis] = level(coordinate, L)
            move(position, velocity, dt, diameter / 2, L - diameter / 2)
            if levels.size:
                _meet_by_sieve(crowd, L, diameter, levels)
            else:
                _meet_by_cells(crowd, L, diameter, cells, found)
            touched = tally[_CASES]
            for case in range(first, last if length else first):
                tail = tails[case, : min(length, step - infected_at[case])]
                if levels.size:
                    _trail_by_sieve(crowd, L, diameter, levels, tail, tail_levels[case])
                else:
                    _trail_by_cells(crowd, L, diameter, cells, found, tail)
            tally[_DIRECT] += touched - last
            tally[_INDIRECT] += tally[_CASES] - touched
            if turn_every and step % turn_every == 0:
                keep(reorient(seeded(words), velocity), words)
        for case in range(last, tally[_CASES]):
            health[cases[case]], infected_at[case] = INFECTIOUS, step
        while first < last and step - infected_at[first] == duration:
            health[cases[first]] = RECOVERED
            first += 1
        tally[_STEP], tally[_RECOVERED] = step, first
        _record(counts, column, health.size, tally)


@helper
def _meet_by_sieve(crowd: Crowd, L: float, diameter: float, levels: np.ndarray) -> None:
    position = crowd[0]
    agents, blocks, spread = position.shape[1], levels.shape[1] // LANES, levels_in(diameter, L)
    round_off(position, L, levels)
    for own in range(blocks):
        suspects = near_a_later_agent(levels, own, agents, spread)
        while suspects:
            suspects, lane = take_lowest(suspects)
            i, later = own * LANES + lane, ~uint64(1) << uint64(lane)
            x, y = position[0, i], position[1, i]
            for block in range(own, blocks):
                mask = nearby(levels, block, levels[0, i], levels[1, i], spread) & later
                later = ~uint64(0)
                while mask:
                    mask, lane = take_lowest(mask)
                    j = block * LANES + lane
                    if j < agents and touches(position, j, x, y, diameter):
                        _meet(crowd, i, j)


@helper
def _meet_by_cells(
    crowd: Crowd, L: float, diameter: float, cells: np.ndarray, found: np.ndarray
) -> None:
    position = crowd[0]
    clear(cells)
    for i in range(position.shape[1]):
        insert(cells, L, position, i)
    for i in range(position.shape[1]):
        count = within(cells, L, False, position, position[0, i], position[1, i], diameter, found)
        for k in range(count):  # selection sort: a disc touches few
            for other in range(k + 1, count):
                found[k], found[other] = min(found[k], found[other]), max(found[k], found[other])
            if found[k] > i:
                _meet(crowd, i, found[k])


@helper
def _trail_by_sieve(
    crowd: Crowd,
    L: float,
    diameter: float,
    levels: np.ndarray,
    tail: np.ndarray,
    tail_levels: np.ndarray,
) -> None:
    position, susceptible, spread = crowd[0], crowd[3], levels_in(diameter, L)
    for block in range(susceptible.size):
        if not susceptible[block]:
            continue
        mask = uint64(0)
        for k in range(len(tail)):
            mask |= nearby(levels, block, tail_levels[k, 0], tail_levels[k, 1], spread)
        mask &= susceptible[block]
        while mask:
            mask, lane = take_lowest(mask)
            agent, hit = block * LANES + lane, False
            for k in range(len(tail)):
                hit |= touches(position, agent, tail[k, 0], tail[k, 1], diameter)
            if hit:
                _infect(crowd, agent)


@helper
def _trail_by_cells(
    crowd: Crowd, L: float, diameter: float, cells: np.ndarray, found: np.ndarray, tail: np.ndarray
) -> None:
    position, health = crowd[0], crowd[2]
    for k in range(len(tail)):
        for i in range(within(cells, L, False, position, tail[k, 0], tail[k, 1], diameter, found)):
            if health[found[i]] == SUSCEPTIBLE:
                _infect(crowd, found[i])


@helper
def _meet(crowd: Crowd, i: int, j: int) -> None:
    position, velocity, health = crowd[:3]
    collide(position, velocity, i, j)
    if health[i] + health[j] == SUSCEPTIBLE + INFECTIOUS:  # no other two states have this sum
        _infect(crowd, i if health[i] == SUSCEPTIBLE else j)


@helper
def _infect(crowd: Crowd, agent: int) -> None:
    health, susceptible, cases, tally = crowd[2:]
    health[agent], cases[tally[_CASES]] = _CAUGHT, agent
    tally[_CASES] += 1
    _toggle(susceptible, agent)


@helper
def _toggle(bits: np.ndarray, agent: int) -> None:
    bits[agent // LANES] ^= uint64(1) << uint64(agent % LANES)


@helper
def _record(counts: np.ndarray, column: int, agents: int, tally: np.ndarray) -> None:
    cases, recovered = tally[_CASES], tally[_RECOVERED]
    values = agents - cases, cases - recovered, recovered, cases, tally[_DIRECT], tally[_INDIRECT]
    for curve, value in enumerate(values):
        counts[curve, column] = value

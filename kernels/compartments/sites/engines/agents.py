"""Synchronous steps on the plane, where the agents' neighbours are counted anew at every step."""

from typing import Any, NamedTuple

import numpy as np
from numba import f8, i4, i8, int64, types

from episweep.kernels.compartments.sites.engines import (
    EVALUATED,
    lists,
    recording,
    synchronous,
    world,
)
from episweep.kernels.compartments.sites.engines.world import LEG, WORLD, Leg, World
from episweep.kernels.compartments.sites.rule import CLOCK, Rule
from episweep.kernels.interface.runs import Frame
from episweep.kernels.random.xoshiro import save_state, seeded
from episweep.kernels.spaces import plane
from episweep.kernels.toolkit import cell_list
from episweep.kernels.toolkit.compiling import helper, kernel
from episweep.kernels.toolkit.references import reference_to

# An agent's history: its state as last seen, the step since which it has had that, and the last
# agent that has counted as its neighbour in this step. Failing one, whether it had any before.
_STATE, _SINCE, _MET = range(3)
_NOBODY, _NOBODY_YET = -1, -2
_MOVES, _IS_COUNTED = range(2)


class _Agents(NamedTuple):
    L: float
    speed: float
    reach: float
    position: np.ndarray
    heading: np.ndarray
    velocity: np.ndarray
    """The heading, or 0 while an agent is still."""
    trail: np.ndarray
    """The positions at the last steps, each at its step's remainder."""
    history: np.ndarray
    roles: np.ndarray
    """By state, whether it moves and whether any counter holds it."""
    cells: np.ndarray
    found: np.ndarray


_ARRAYS = *[f8[:, ::1]] * 3, f8[:, :, ::1], i8[:, ::1], f8[:, ::1], i4[::1], i8[::1]
_AGENTS = types.NamedTuple((f8, f8, f8, *_ARRAYS), _Agents)


class Crowd:
    """The agents of one replica after another."""

    def __init__(self, rule: Rule, p: Any) -> None:
        counted = {state for each in rule.counters for state in each.states}
        roles = [
            (name not in rule.declaration.space.still, rule.uses_degree or code in counted)
            for code, name in enumerate(rule.states)
        ]
        motion = *np.empty((3, 2, p.N)), np.empty((p.delta, 2, p.N))
        self._memory = *motion, np.empty((3, p.N), np.int64), np.array(roles, float)
        self._found = np.empty(p.N, np.int64)

    def change(self, p: Any) -> None:
        search = cell_list.cell_list(p.N, p.L, p.reach), self._found
        self._agents = _Agents(p.L, p.speed, p.reach, *self._memory, *search)  # type: ignore[call-arg]

    def place(self, stream: np.ndarray, central: int, strengths: np.ndarray) -> None:
        """The first agents, so many of them, are put at the centre."""
        strengths[:] = 0
        _place(self._agents, stream, central)

    def advance(self, w: World, leg: Leg) -> int:
        return _advance(w, leg, self._agents)

    def frame(self, states: np.ndarray, now: int) -> Frame:
        a, delta = self._agents, len(self._agents.trail)
        seen: Any = {"position": a.position.T, "side": a.L, "reach": a.reach}
        if delta:
            steps = now - np.arange(1, delta + 1)
            since = np.where(states == a.history[_STATE], a.history[_SINCE], now)
            counts = (steps >= since[:, None]) & (a.roles[states, _IS_COUNTED, None] > 0)
            tails = a.trail[steps % delta].transpose(2, 0, 1)
            seen["tail"] = np.where(counts[..., None], tails, np.nan)
        return seen


@kernel(types.void(_AGENTS, types.u8[::1], i8))
def _place(a: _Agents, stream: np.ndarray, central: int) -> None:
    rng = seeded(stream)
    for agent in range(len(a.found)):
        rng = plane.place(rng, a.position, a.heading, agent, a.L, 1.0)
        a.history[_STATE, agent], a.history[_MET, agent] = -1, _NOBODY
        if agent < central:
            a.position[0, agent] = a.position[1, agent] = a.L / 2
    save_state(rng, stream)


@kernel(i8(WORLD, LEG, _AGENTS))
def _advance(whole: World, leg: Leg, agents: _Agents) -> int:
    w, a = reference_to(whole), reference_to(agents)
    times, kept, curves, replica, stop = leg
    status = recording.review(EVALUATED, w, w.values[CLOCK])
    while not status:
        now = w.values[CLOCK]
        if now < stop:
            _move(w, a, int64(now))
            _count_neighbours(w, a, int64(now) + 1)
        status = synchronous.run(EVALUATED, w, (times, kept, curves, replica, min(now + 1, stop)))
        if now + 1 >= stop:
            break
    return status


@helper
def _move(w: World, a: _Agents, now: int) -> None:
    for agent in range(len(a.found)):
        state = world.state_at(w, agent)
        if state != a.history[_STATE, agent]:
            a.history[_STATE, agent], a.history[_SINCE, agent] = state, now
            for axis in range(2):
                a.velocity[axis, agent] = a.heading[axis, agent] * a.roles[state, _MOVES]
    if len(a.trail):
        before = a.trail[now % len(a.trail)]
        for axis in range(2):
            for agent in range(len(a.found)):
                before[axis, agent] = a.position[axis, agent]
    plane.move(a.position, a.velocity, a.speed, a.L)


@helper
def _count_neighbours(w: World, a: _Agents, step: int) -> None:
    met, agents = a.history[_MET], len(a.found)
    w.tally[world.FUEL] -= agents
    w.tally[world.JOURNALLED] = len(w.journal)  # any agent may have counters to clear
    cell_list.clear(a.cells)
    for agent in range(agents):
        if w.listens[a.history[_STATE, agent]]:
            cell_list.insert(a.cells, a.L, a.position, agent)
        if met[agent] != _NOBODY:
            met[agent], w.strengths[agent] = _NOBODY_YET, 0.0
            for counter in range(w.counters.shape[1]):
                w.counters[agent, counter] = 0.0
    for source in range(agents):
        if a.roles[a.history[_STATE, source], _IS_COUNTED]:
            for age in range(min(len(a.trail), step - a.history[_SINCE, source]) + 1):
                then = a.trail[(step - age) % len(a.trail)] if age else a.position
                _reach_from(w, a, source, then[0, source], then[1, source])
    for agent in range(agents):
        if met[agent] != _NOBODY:
            lists.relist(EVALUATED, w, agent, int64(w.cells[agent]))
            met[agent] = max(met[agent], _NOBODY)


@helper
def _reach_from(w: World, a: _Agents, source: int, x: float, y: float) -> None:
    met, counted = a.history[_MET], w.counted[a.history[_STATE, source]]
    count = cell_list.within(a.cells, a.L, True, a.position, x, y, a.reach, a.found)
    for agent in a.found[:count]:
        if agent != source and met[agent] != source:
            met[agent] = source
            w.strengths[agent] += 1
            for counter in range(len(counted)):
                w.counters[agent, counter] += counted[counter]

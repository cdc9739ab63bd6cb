"""Runs replicas: wires each one's graphs, picks its first cases, and lets the disease spread."""

from functools import cached_property
from typing import Any

import numpy as np

from episweep.kernels.interface.graph import Graph, from_edges
from episweep.kernels.interface.runs import NO_LIMITS, Frame, Which
from episweep.kernels.models.network import first_passage, fixed_graph, information, stepping
from episweep.kernels.models.network.first_passage import (
    AT_ONCE,
    HORIZON,
    NEVER,
    RECOVERED,
    WAITING,
)
from episweep.kernels.models.network.stepping import CLOSED, EVER, EVER_ILL, ILL, IMMUNE
from episweep.kernels.random.xoshiro import below, save_state, seeded
from episweep.kernels.spaces import wiring
from episweep.kernels.spaces.wiring import Links
from episweep.kernels.toolkit.compiling import kernel
from episweep.kernels.toolkit.spatial import Individuals, Leg
from episweep.kernels.toolkit.vectors import WIDTH

_POOL = 128  # exponentials drawn at once; another size gives other numbers
_IMMUNISED = -1  # the onset of an immunised node


class Outbreak(Individuals):
    """Without a graph, each replica grows its own. Pages that stay untouched take no memory.

    After a change it restarts from the nodes' states, by first passage if it can, or by stepping.
    """

    def __init__(self, p: Any, streams: np.ndarray, times: np.ndarray) -> None:
        super().__init__(p, streams, times)
        self.counts[2] = 0  # first passage adds up the recoveries there
        self._graph = graph = fixed_graph(p)
        self._nodes = nodes = graph.nodes if graph else p.N
        if graph:
            self._contacts = graph.offsets, graph.neighbours
        else:
            self._ends = _indices(2 * wiring.edge_count(nodes, p.m))
            self._contacts = _indices(nodes + 1), _indices(len(self._ends))
        # Loops without branches write one place past what they keep.
        self._cases, self._spare = _indices(nodes + 1), _indices(nodes + 1)
        self._scratch, self._tally = self._spare[:nodes], np.zeros(5, np.int64)
        self._state = np.empty(nodes, np.uint8)
        self._onset, self._recovery, self._known = np.empty((3, nodes), np.int32)
        self._pool = np.empty(_POOL)
        self._info: Links | None = None

    def unchanged(self, end: float) -> tuple[np.ndarray, ...]:
        self._recovery = self._recovery[:0]  # only a pause needs the times of recovery
        return super().unchanged(end)

    def start(self) -> None:
        self._p = p = self.first
        self._stream, self._info, self._drawn = self.streams[self.replica], None, self._graph
        if not self._graph:
            wiring.grow(self._stream, p.m, self._ends, self._scratch)
            wiring.link(self._ends, *self._contacts)
        cases = self._cases[: p.initial]
        _choose(self._stream, cases, self._state)
        self._state[cases] = CLOSED | EVER_ILL
        self._is_first_passage = p.immunity and not p.J
        if self._is_first_passage:
            self._onset.fill(NEVER)
            self._onset[cases], self._tally[:] = 0, (p.initial, 0, 0, 0, 0)
        else:
            self._step_on_from(p.initial, p.initial, 0)
        self._is_stale = False
        self.advance(0)

    def spread(self, leg: Leg) -> int:
        if self._is_stale:
            self._start_afresh()
        p = self._p
        if self._is_first_passage:
            state = self._cases, self._tally, self._onset, self._recovery, self._spare
            work = *self._contacts, *state, self._passage_arrays
            return first_passage.spread(self._stream, p.beta, p.gamma, *work, leg)
        graphs = *self._contacts, *(self._info or self._contacts)
        arrays = self._cases, self._tally, self._state, self._known, self._spare, self._pool
        rule = p.beta, p.gamma, p.J, p.immunity
        return stepping.spread(self._stream, *rule, *graphs, *arrays, leg)

    def change(self, p: Any, which: Which) -> None:
        self._p, self._is_stale = p, True

    def states(self) -> np.ndarray:
        if self._is_first_passage:
            has_left = (self._onset <= self.now).view(np.uint8)
            return has_left + (has_left & (self._recovery <= self.now))
        states = 2 * (self._state & CLOSED)
        states[self._cases[: self._tally[ILL]]] = 1
        return states

    def immunise(self, chosen: np.ndarray) -> None:
        if self._is_first_passage:
            np.putmask(self._onset, chosen, _IMMUNISED)
            np.putmask(self._recovery, chosen, _IMMUNISED)
        self._state |= chosen * np.uint8(CLOSED)
        self._tally[IMMUNE] += chosen.sum()
        self._is_stale = True

    def isolate(self, chosen: np.ndarray) -> None:
        if self._is_first_passage:
            np.putmask(self._recovery, chosen, self.now)
            self._tally[RECOVERED] += chosen.sum()
        else:
            cases = self._cases[: self._tally[ILL]]
            kept = cases[~chosen[cases]]
            cases[: len(kept)], self._tally[ILL] = kept, len(kept)
            self._tally[IMMUNE] += chosen.sum()
        self._is_stale = True

    def frame(self) -> Frame:
        seen = super().frame()
        self._drawn = self._drawn or from_edges(self._ends.reshape(-1, 2), range(self._nodes))
        seen["graph"] = self._drawn
        if not isinstance(self._p.graph, Graph):
            seen["m"] = self._p.m
        return seen

    def _start_afresh(self) -> None:
        self._is_stale, tally, now = False, self._tally, self.now
        if not self._is_first_passage:
            self._step_on_from(*tally[:3])
            return
        has_left = self._onset <= now
        ill = np.flatnonzero(has_left & (self._recovery > now))
        due = self._cases[: tally[WAITING]]
        spared = due[self._onset[due] > now]  # without those who have just been immunised
        self._cases[: len(ill)] = ill
        ever, removed = tally[EVER], tally[RECOVERED] + tally[IMMUNE]
        if self._p.J:
            self._is_first_passage, self._state[:] = False, has_left * np.uint8(CLOSED | EVER_ILL)
            self._step_on_from(len(ill), ever, removed)
            return
        # The infectious fall ill again now, and so draw all their waits anew.
        self._onset[spared], self._onset[ill] = NEVER, now
        tally[WAITING], tally[EVER], tally[HORIZON] = len(ill), ever - len(ill), 0
        counts = self.counts[:, self.replica]
        recorded, counts[2, now:] = counts[:, now].copy(), 0
        self.spread((self.counts, self.replica, now - 1, now, NO_LIMITS))
        counts[:, now] = recorded

    def _step_on_from(self, ill: int, ever: int, immune: int) -> None:
        p, self._tally[:] = self._p, (ill, ever, immune, 0, 0)
        self._known.fill(0)
        if p.J and p.q and not self._info:
            self._info = self._information_network()

    def _information_network(self) -> Links:
        p, stream, (virtual, mixed, info) = self._p, self._stream, self._info_arrays
        wiring.grow(stream, p.m, virtual, self._scratch)
        if isinstance(p.graph, Graph):  # or the names of the nodes would decide who is a hub
            information.rename_at_random(stream, virtual, self._scratch)
        filled = information.mix(stream, p.q, *self._contacts, virtual, mixed)
        wiring.link(mixed[:filled], *info)
        information.drop_repeats(*info, self._scratch)
        return info

    @cached_property
    def _info_arrays(self) -> tuple[np.ndarray, np.ndarray, Links]:
        virtual = _indices(2 * wiring.edge_count(self._nodes, self._p.m))
        mixed = _indices(len(self._contacts[1]) + len(virtual))
        return virtual, mixed, (_indices(self._nodes + 1), _indices(len(mixed)))

    @cached_property
    def _passage_arrays(self) -> tuple[np.ndarray, ...]:
        nodes, ends = self._nodes, len(self._contacts[1])
        soon, draws = np.empty(nodes, np.uint8), np.empty(max(nodes, AT_ONCE))
        return soon, _indices(ends + WIDTH), np.empty(ends + WIDTH, np.int32), draws


def _indices(size: int) -> np.ndarray:
    return np.empty(size, np.uint32)


@kernel("void(uint64[::1], uint32[::1], uint8[::1])")
def _choose(stream: np.ndarray, chosen: np.ndarray, taken: np.ndarray) -> None:
    """A uniform set of different nodes, by Floyd's method."""
    rng = seeded(stream)
    for node in range(taken.size):
        taken[node] = False
    for i in range(chosen.size):
        last = taken.size - chosen.size + i
        rng, pick = below(rng, last + 1)
        chosen[i] = last if taken[pick] else np.int64(pick)
        taken[chosen[i]] = True
    save_state(rng, stream)

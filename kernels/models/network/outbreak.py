"""Runs replicas: wires each one's graphs, picks its first cases, and lets the disease spread."""

from typing import Any

import numpy as np

from episweep.kernels.interface.graph import Graph, from_edges
from episweep.kernels.models.network import passage, stepping, wiring
from episweep.kernels.random.xoshiro import below, keep, seeded
from episweep.kernels.toolkit.compiling import kernel

Links = tuple[np.ndarray, np.ndarray]  # offsets and neighbours, as in a Graph

_POOL = 128  # exponentials drawn at once; another size gives other numbers
_NO_FRAMES = np.empty((0, 0), np.uint8)


def simulate(p: Any, graph: Graph | None, streams: np.ndarray, steps: int) -> np.ndarray:
    """S, I, R and C by replica and step. Without a graph, each replica grows its own."""
    counts = np.zeros((4, len(streams), steps + 1), np.int32)
    outbreak = _Outbreak(p, graph)
    for replica, stream in enumerate(streams):
        outbreak.run(stream, counts[:, replica])
    return counts


def replay(p: Any, graph: Graph | None, stream: np.ndarray, steps: int) -> tuple[Graph, np.ndarray]:
    """A replica of `simulate`: its graph, and by step and node 0 for S, 1 for I and 2 for R."""
    outbreak = _Outbreak(p, graph)
    frames = np.zeros((steps + 1, outbreak.nodes), np.uint8)
    outbreak.run(stream, np.zeros((4, steps + 1), np.int32), frames)
    return graph or from_edges(outbreak.ends.reshape(-1, 2), range(p.N)), frames


class _Outbreak:
    """The arrays that replicas use in turn. Pages that stay untouched take no memory."""

    def __init__(self, p: Any, graph: Graph | None) -> None:
        self.p, self.fresh = p, graph is None
        self.nodes = nodes = graph.nodes if graph else p.N
        if graph:
            self.contacts = graph.offsets, graph.neighbours
        else:
            self.ends = _indices(2 * wiring.edge_count(nodes, p.m))
            self.contacts = _indices(nodes + 1), _indices(len(self.ends))
        ends = len(self.contacts[1])
        # Loops without branches write one place past what they keep.
        self.cases, self.spare = _indices(nodes + 1), _indices(nodes + 1)
        self.scratch = self.spare[:nodes]
        self.state = np.empty(nodes, np.uint8)
        self.first_passage = p.immunity and not p.J
        if self.first_passage:
            self.onset = np.empty(nodes, np.int32)
            spans, draws = np.empty((nodes, 2), np.uint32), np.empty(max(ends // 2, nodes))
            room = ends + passage.RUN
            self.exposures = spans, _indices(room), np.empty(room, np.int32), draws
        else:
            self.known, self.pool = np.empty(nodes, np.int32), np.empty(_POOL)
        if p.J and p.q:
            self.virtual = _indices(2 * wiring.edge_count(nodes, p.m))
            self.mixed = _indices(ends + len(self.virtual))
            self.news = _indices(nodes + 1), _indices(len(self.mixed))

    def run(self, stream: np.ndarray, counts: np.ndarray, frames: np.ndarray = _NO_FRAMES) -> None:
        p, stream = self.p, stream.copy()
        if self.fresh:
            wiring.grow(stream, p.m, self.ends, self.scratch)
            wiring.link(self.ends, *self.contacts)
        _choose(stream, self.cases[: p.initial], self.state)
        start = self.cases, p.initial
        if self.first_passage:
            recovery = np.empty(frames.shape[1], np.int32)
            arrays = self.onset, recovery, self.spare, *self.exposures
            passage.spread(stream, p.beta, p.gamma, *self.contacts, *start, *arrays, counts)
            for now, frame in enumerate(frames):
                frame[:] = (self.onset <= now) * (1 + (recovery <= now))
        else:
            rule = p.beta, p.gamma, p.J, p.immunity
            graphs = *self.contacts, *self._information_network(stream)
            work = self.state, self.known, self.spare, self.pool
            stepping.spread(stream, *rule, *graphs, *start, *work, counts, frames)

    def _information_network(self, stream: np.ndarray) -> Links:
        p = self.p
        if not (p.J and p.q):
            return self.contacts
        wiring.grow(stream, p.m, self.virtual, self.scratch)
        if isinstance(p.graph, Graph):  # or the names of the nodes would decide who is a hub
            wiring.rename_at_random(stream, self.virtual, self.scratch)
        filled = wiring.mix(stream, p.q, *self.contacts, self.virtual, self.mixed)
        wiring.link(self.mixed[:filled], *self.news)
        wiring.drop_repeats(*self.news, self.scratch)
        return self.news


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
    keep(rng, stream)

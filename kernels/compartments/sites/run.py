"""Replicas of a declared model in space as they run. They can be paused, changed and shown."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from episweep.kernels.compartments.bias import Biases
from episweep.kernels.compartments.sites import links, rule as rows
from episweep.kernels.compartments.sites.engines import (
    world,
)
from episweep.kernels.compartments.sites.engines.agents import Crowd
from episweep.kernels.compartments.sites.layout import NOWHERE, Layout, Occupants
from episweep.kernels.compartments.sites.memory import Memory, occupants_of
from episweep.kernels.compartments.sites.model import SpatialModel
from episweep.kernels.compartments.sites.rule import CLOCK, Rule, rule_of
from episweep.kernels.compartments.sites.steering import Steering
from episweep.kernels.compartments.sites.tables import Setting
from episweep.kernels.interface.calling import ApplyChanges, Outputs
from episweep.kernels.interface.runs import NO_LIMITS, Frame, Limits, Removal, Run, Which
from episweep.kernels.random.streams import side_streams
from episweep.kernels.spaces import graphs
from episweep.kernels.spaces.kinds import Lattice, OwnGraph, Plane

Destination = tuple[np.ndarray, np.ndarray, np.ndarray, int]
"""The times to record, the rows to keep, their array, and the index there of the first replica."""

_SITES_FOR_A_SPARSE_CASE = 2**12
_LAYOUT = 1  # the purpose of the side streams


class Recorder:
    """The recorder of a model in space, into whose arrays the engines write directly."""

    biases: Biases = {}

    def __init__(
        self, model: SpatialModel, times: np.ndarray, replicas: int, curves: Sequence[str]
    ) -> None:
        self._model, self._rule = model, rule_of(model.declaration)
        kept = [self._rule.row[n] if n in model.curves else rows.RADIUS for n in curves]
        values = np.empty((len(curves), replicas, len(times)))
        self._record = times.astype(float), np.array(kept, np.int64), values
        self._outputs = dict(zip(curves, values, strict=True))
        self._outputs |= {name: np.empty(replicas) for name in model.all_summaries}

    def start(self, p: Any, streams: np.ndarray, row: int = 0) -> "Outbreaks":
        return Outbreaks(self._rule, p, streams, (*self._record, row))

    def run(
        self, p: Any, streams: np.ndarray, row: int, apply_changes: ApplyChanges | None = None
    ) -> None:
        run, d = self.start(p, streams, row), self._model.declaration
        if apply_changes:
            apply_changes(run, streams)
        else:
            run.unchanged(self._record[0][-1])
        last, place = run.outputs().T, self._rule.row
        for name in self._model.all_summaries:
            if name == "ended":
                value = sum(last[place[each]] for each in d.active) <= 0
            elif name == "peak_time":
                value = last[rows.PEAK_TIME].round(12)
            else:
                value = last[place["C"] if name == "final_size" else rows.PEAK] / d.people(p)
            self._outputs[name][row : row + len(streams)] = value

    def outputs(self) -> Outputs:
        return self._outputs


class Outbreaks(Run):
    """Replicas take turns in the same memory."""

    def __init__(self, rule: Rule, p: Any, streams: np.ndarray, destination: Destination) -> None:
        self._rule, self._streams, self._destination = rule, streams, destination
        self._layout_streams = side_streams(streams, _LAYOUT)
        self._finals = np.empty((len(streams), rule.rows.end))
        space = rule.declaration.space
        self._crowd = Crowd(rule, p) if isinstance(space, Plane) else None
        self._fixed_links = _fixed_links(rule, p)
        geometry = self._fixed_links.geometry if self._fixed_links else None
        self._layout = layout = Layout(rule, p, geometry)
        self._setting_at = lru_cache(maxsize=512)(partial(Setting, rule, counts=layout.counts))
        self._first, size = self._setting_at(p), space.sites(p)
        is_sparse = layout.central or _SITES_FOR_A_SPARSE_CASE * layout.counts[1:].sum() < size
        self._memory = Memory(rule, size, bool(is_sparse))
        self._values, self._tally = self._memory.values, self._memory.tally
        self._steering = Steering(rule, self._memory, self._crowd, destination[0][-1])
        self._measures = rows.RADIUS in destination[1]
        self._initial = self._initial_values()

    def _initial_values(self) -> np.ndarray:
        rule, layout = self._rule, self._layout
        v = np.zeros(rule.rows.end)
        v[self._first.rows] = list(self._first.numbers.values())
        v[rule.rows.counts : rule.rows.flows] = layout.counts
        v[rule.rows.spans : rule.rows.rates : 3] = [rule.row[name] for name in rule.totals]
        v[rows.INFECTIOUS] = v[rows.PEAK] = layout.counts[rule.infectious].sum()
        return v

    def cohorts(self) -> Iterator[slice]:
        for replica in range(len(self._streams)):
            self._start(replica)
            self.advance(0)
            yield slice(replica, replica + 1)

    def unchanged(self, end: float) -> np.ndarray:
        self._steering.is_left_alone = True
        for replica in range(len(self._streams)):
            self._start(replica)
            self.advance(end)
        return self.outputs()

    def outputs(self) -> np.ndarray:
        """Each replica's last values. Its curves have been written to the destination."""
        return self._finals

    def _start(self, replica: int) -> None:
        self._replica, p, stream = replica, self._first.p, self._layout_streams[replica]
        self._memory.reset(self._initial, self._streams[replica])
        self._links = self._fixed_links or links.of_graph(graphs.graph_for(p, stream))
        if self._crowd:
            self._crowd.change(p)
            self._crowd.place(stream, self._layout.central, self._links.strengths)
        occupants = self._layout.begin(stream, self._links)
        self._steering.begin(self._links, self._first, occupants)
        self._measure(occupants)
        self._note_frontier()

    def _measure(self, occupants: Occupants) -> None:
        if self._measures and self._links.geometry:
            sites, states = occupants
            if rows.BACKGROUND in self._rule.infectious:
                sites, states = np.arange(self._links.size, dtype=np.uint32), self._memory.states()
            ill = sites[self._memory.world.infectious[states] > 0]
            self._values[rows.SQUARED] = math.fsum(self._links.geometry.measure(ill)[0])

    def _note_frontier(self) -> None:
        self._tally[world.FRONTIER] = frontier = self._layout.frontier
        self._tally[world.IS_AT_FRONTIER] = 0
        self._tally[world.IS_TRACKED] = self._measures or frontier != NOWHERE

    def _widen(self, to_the_end: bool) -> None:
        if self._layout.frontier != NOWHERE:
            self._memory.add(self._layout.widen(to_the_end))
            self._note_frontier()

    def advance(self, until: float, limits: Limits = NO_LIMITS) -> float:
        times, kept, curves, first = self._destination
        leg = times, kept, curves, first + self._replica, float(until)
        while not self._steering.advance(leg):
            self._widen(to_the_end=False)
        self._finals[self._replica] = self._values
        return until

    def level(self, curve: int) -> np.ndarray:
        return self._values[[self._rule.row[self._rule.declaration.curves[curve]]]]

    def change(self, p: Any, which: Which) -> None:
        setting = self._setting_at(p)
        self._values[setting.rows] = list(setting.numbers.values())
        if self._layout.frontier != NOWHERE and not self._layout.stays_quiet(setting.numbers):
            self._widen(to_the_end=True)
        if self._crowd:
            self._crowd.change(p)
        self._steering.use(setting)

    def remove(self, removal: Removal) -> None:
        rule, states = self._rule, self._all_states()
        chosen = removal.pick(np.isin(states, [rule.code[name] for name in removal.sources]))
        if chosen.any():
            self._widen(to_the_end=True)
            states[chosen] = rule.code[removal.target]
            counts = np.bincount(states, minlength=len(rule.states))
            self._values[rule.rows.counts : rule.rows.flows] = counts
            self._values[rows.INFECTIOUS] = counts[rule.infectious].sum()
            self._steering.load(occupants := occupants_of(states))
            self._measure(occupants)

    def _all_states(self) -> np.ndarray:
        states = self._memory.states()
        if self._layout.frontier != NOWHERE:
            sites, foreseen = self._layout.foresee()
            states[sites] = foreseen
        return states

    def frame(self) -> Frame:
        rule, states = self._rule, self._all_states()
        counts = self._values[[rule.row[name] for name in rule.declaration.curves]]
        seen = Frame(counts=counts, state=states)
        if geometry := self._links.geometry:
            return seen | {"state": states.reshape(geometry.axes), "lattice": geometry.kind}
        if self._crowd:
            return seen | self._crowd.frame(states, int(self._values[CLOCK]))
        assert self._links.graph
        return seen | {"graph": self._links.graph}


def _fixed_links(rule: Rule, p: Any) -> links.Links | None:
    """None if each replica has a graph of its own."""
    space = rule.declaration.space
    if isinstance(space, Lattice):
        return links.of_lattice(p)
    if isinstance(space, Plane):
        return links.of_plane(p)
    if isinstance(space, OwnGraph):
        return links.of_fixed_graph(p.graph)
    if p.graph == "shared":
        return links.of_fixed_graph(graphs.graph_for(p, np.zeros(4, np.uint64)))
    return None

"""Replicas of a declared model in space as they run. They can be paused, changed and shown."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from episweep.errors import EpisweepError
from episweep.kernels.compartments.bias import Biases
from episweep.kernels.compartments.program import FROM, UNTIL
from episweep.kernels.compartments.sites import engines, links, rule as rows
from episweep.kernels.compartments.sites.engines import (
    EVALUATED,
    PROPOSED,
    TABLED,
    exact,
    synchronous,
    world,
)
from episweep.kernels.compartments.sites.engines.agents import Crowd
from episweep.kernels.compartments.sites.layout import NOWHERE, Layout, Occupants
from episweep.kernels.compartments.sites.memory import WAITS, Memory, occupants_of
from episweep.kernels.compartments.sites.model import SpatialModel
from episweep.kernels.compartments.sites.rule import CLOCK, Rule, rule_of
from episweep.kernels.compartments.sites.tables import HIGHEST_RATE, Setting
from episweep.kernels.interface.calling import ApplyChanges, Outputs
from episweep.kernels.interface.runs import NO_LIMITS, Frame, Limits, Removal, Run, Which
from episweep.kernels.random.streams import side_streams
from episweep.kernels.spaces import graphs
from episweep.kernels.spaces.kinds import Lattice, OwnGraph, Plane

Destination = tuple[np.ndarray, np.ndarray, np.ndarray, int]
"""The times to record, the rows to keep, their array, and the index there of the first replica."""

# These tune the speed. They change the random numbers but not the law.
_SHORTEST_LAP, _LONGEST_LAP = 2**13, 2**24  # picks, after which a run looks at how it is doing
_HEADROOM = 16.0  # of the highest bin of evaluated rates, over the highest rate so far
_WIDEST_SPAN, _SPAN_SLACK = 0.5, 16  # a total may move by this share of itself plus so many

_SHORTEST_WINDOW, _LONGEST_WINDOW = 1e-13, 1e9  # the shortest is relative to the present time
_HOPELESS = 1e13  # events in one replica, which would take days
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
    """Replicas take turns in the same memory.

    All that a replica must remember is each site's state, since the chain has no other memory. So
    whenever its parameters, its bounds or its engine change, the states are simply loaded again.
    """

    def __init__(self, rule: Rule, p: Any, streams: np.ndarray, destination: Destination) -> None:
        self._rule, self._streams, self._destination = rule, streams, destination
        self._layout_streams = side_streams(streams, _LAYOUT)
        self._finals = np.empty((len(streams), rule.rows.end))
        self._is_exact, self._is_left_alone = rule.method == "exact", False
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
        self._flows = self._values[rule.rows.flows : rule.rows.spans]
        self._measures = rows.RADIUS in destination[1]
        self._initial = self._initial_values()
        self._chosen: dict[tuple[Setting, int], Any] = {}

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
        self._is_left_alone = True
        for replica in range(len(self._streams)):
            self._start(replica)
            self.advance(end)
        return self.outputs()

    def outputs(self) -> np.ndarray:
        """Each replica's last values. Its curves have been written to the destination."""
        return self._finals

    def _start(self, replica: int) -> None:
        self._replica, self._setting, stream = replica, self._first, self._layout_streams[replica]
        self._values[:], self._memory.stream[:] = self._initial, self._streams[replica]
        self._tally[world.USED :] = WAITS, _SHORTEST_LAP, 0, 0, 0, 0, 0
        self._lap = _SHORTEST_LAP, 0.0, 0.0
        self._engine, self._highest = PROPOSED, _HEADROOM
        self._stride, self._span = 1.0, _WIDEST_SPAN
        self._links = self._fixed_links or links.of_graph(graphs.graph_for(self._first.p, stream))
        if not self._fixed_links:
            self._chosen.clear()
        if self._crowd:
            self._crowd.change(self._first.p)
            self._crowd.place(stream, self._layout.central)
        occupants = self._layout.begin(stream, self._links)
        self._load(occupants)
        self._measure(occupants)
        self._note_frontier()

    def _load(self, occupants: Occupants | None = None) -> None:
        """Goes on from these states, or the present ones, with the best engine still allowed."""
        occupants, setting = occupants or self._memory.occupants(), self._setting
        if (key := (setting, self._engine)) not in self._chosen:
            found = setting.proposed(self._links) if self._engine == PROPOSED else None
            self._chosen[key] = found or (self._engine <= TABLED and setting.tabled(self._links))
        tables, blank = self._chosen[key] or (setting.evaluated(self._highest), None)
        self._memory.use(self._links, tables, blank)
        method = exact if self._is_exact else synchronous
        self._advance = self._crowd.advance if self._crowd else method.ADVANCE[tables.engine]
        self._open_window()
        self._memory.load(occupants)

    def _open_window(self) -> None:
        """Rates that vary are bounded over a window of time, and a span of each total."""
        v, self._window_end = self._values, math.inf
        if self._rule.is_timed:
            now = v[CLOCK]
            self._stride = max(self._stride, _SHORTEST_WINDOW * now if self._is_exact else 1)
            self._window_end = now + self._stride
            v[FROM], v[UNTIL] = now, self._window_end - (0 if self._is_exact else 1)
        for name in self._rule.totals:
            total, (low, high) = v[self._rule.row[name]], self._rule.spans[name]
            room = math.floor(self._span * (total + _SPAN_SLACK))
            v[low], v[high] = max(total - room, 0), total + room

    def _scale_window(self, factor: float) -> None:
        self._stride = min(self._stride * factor, _LONGEST_WINDOW)
        self._span = min(self._span * factor, _WIDEST_SPAN)
        if not self._is_exact:
            self._stride = math.ceil(self._stride)

    def _measure(self, occupants: Occupants) -> None:
        if self._measures and self._links.geometry:
            sites, states = occupants
            if rows.BACKGROUND in self._rule.infectious:
                sites, states = np.arange(self._links.size, dtype=np.uint32), self._memory.states()
            ill = sites[self._memory.world.infectious[states] > 0]
            self._values[rows.SQUARED] = math.fsum(self._links.geometry.measure(ill)[0])

    def _note_frontier(self) -> None:
        self._tally[world.FRONTIER] = frontier = self._layout.frontier
        self._tally[world.IS_TRACKED] = self._measures or frontier != NOWHERE

    def _widen(self, to_the_end: bool) -> None:
        if self._layout.frontier != NOWHERE:
            self._memory.add(self._layout.widen(to_the_end))
            self._note_frontier()

    def advance(self, until: float, limits: Limits = NO_LIMITS) -> float:
        times, kept, curves, first = self._destination
        while True:
            stop = float(min(until, self._window_end))
            leg = times, kept, curves, first + self._replica, stop
            if status := self._advance(self._memory.world, leg):
                self._attend(status)
            elif stop < until:
                self._scale_window(2)
                self._load()
            else:
                self._finals[self._replica] = self._values
                return until

    def _attend(self, status: int) -> None:
        if status & engines.BAD_RATE:
            raise EpisweepError(self._explained_rate())
        if status & engines.AT_FRONTIER:
            self._widen(to_the_end=False)
        if status & engines.UNBOUNDED:
            self._bound_anew()
        if status & engines.SPAN_LEFT:
            self._span = min(2 * self._span, _WIDEST_SPAN)
            self._load()
        if status & engines.LAP:
            self._end_lap()

    def _bound_anew(self) -> None:
        """A site's bound is above all bins, or not finite within this window."""
        if (bound := self._values[rows.HIGHEST]) < HIGHEST_RATE:
            self._highest = _HEADROOM * float(bound)
        elif self._stride > _SHORTEST_WINDOW * max(self._values[CLOCK], 1):
            self._scale_window(0.5)
        else:
            raise EpisweepError(self._explained_rate())
        self._load()

    def _end_lap(self) -> None:
        """Changes the engine or its bounds, if too few picks have led to an event."""
        (fuel, earlier, began), now = self._lap, self._values[CLOCK]
        picks, events = fuel - int(self._tally[world.FUEL]), float(self._flows.sum())
        engine, size = self._memory.tables.engine, self._links.size
        if picks > self._patience(engine) * (events - earlier):
            self._waste_less(engine)
        elif self._is_exact and events > size * len(self._flows) + _LONGEST_LAP:
            self._refuse_if_endless(events - earlier, now - began)
        if self._crowd and self._is_left_alone and self._is_at_rest():
            self._load()
            self._advance = synchronous.ADVANCE[EVALUATED]  # nobody needs to move any more
        fuel = max(_SHORTEST_LAP, 2 * self._memory.touched, min(int(events) // 2, _LONGEST_LAP))
        self._lap, self._tally[world.FUEL] = (fuel, events, now), fuel

    def _refuse_if_endless(self, events: float, duration: float) -> None:
        now, t_max = self._values[CLOCK], self._destination[0][-1]
        if events * (t_max - now) > _HOPELESS * duration:
            raise EpisweepError(
                f"At its pace at t = {now:.6g}, a replica would have over 10^13 events. Lower the "
                "rates, the size of the space, or t_max."
            )

    def _patience(self, engine: int) -> float:
        """The picks for each event beyond which the next engine is quicker."""
        if engine != PROPOSED:
            return 64 if engine == TABLED or not self._is_exact else 12
        is_next_tabled = self._setting.tabled(self._links) is not None
        return 2 + self._links.mean_degree * (0.5 if is_next_tabled else 3)

    def _waste_less(self, engine: int) -> None:
        if engine != EVALUATED:
            self._engine = engine + 1
        elif self._is_exact and self._is_mostly_in_last_bin():
            self._highest = max(float(self._memory.world.bounds[-1]), 1e-250)
        elif self._rule.varies and not self._crowd:
            self._scale_window(0.5)
        else:
            return
        self._load()

    def _is_mostly_in_last_bin(self) -> bool:
        before, total = self._memory.world.thresholds[-2:]
        return total > 2 * before

    def _is_at_rest(self) -> bool:
        rule = self._rule
        present = np.flatnonzero(self._values[rule.rows.counts : rule.rows.flows])
        return rule.is_quiet(self._setting.numbers, present.tolist())

    def level(self, curve: int) -> np.ndarray:
        return self._values[[self._rule.row[self._rule.declaration.curves[curve]]]]

    def change(self, p: Any, which: Which) -> None:
        self._setting = setting = self._setting_at(p)
        self._values[setting.rows] = list(setting.numbers.values())
        if self._layout.frontier != NOWHERE and not self._layout.stays_quiet(setting.numbers):
            self._widen(to_the_end=True)
        if self._crowd:
            self._crowd.change(p)
        self._engine = PROPOSED
        self._load()

    def remove(self, removal: Removal) -> None:
        rule, states = self._rule, self._all_states()
        chosen = removal.pick(np.isin(states, [rule.code[name] for name in removal.sources]))
        if chosen.any():
            self._widen(to_the_end=True)
            states[chosen] = rule.code[removal.target]
            counts = np.bincount(states, minlength=len(rule.states))
            self._values[rule.rows.counts : rule.rows.flows] = counts
            self._values[rows.INFECTIOUS] = counts[rule.infectious].sum()
            self._load(occupants := occupants_of(states))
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

    def _explained_rate(self) -> str:
        rule, memory, site = self._rule, self._memory, int(self._tally[world.FAULTY])
        state, when = int(memory.states(site)), f"at t = {self._values[CLOCK]:.6g}"
        is_tabled = memory.tables.engine == TABLED
        own = (
            memory.tables.rates[memory.classes(site)]
            if is_tabled
            else self._values[rule.rows.rates :]
        )
        rates = dict(zip(rule.flows_from[state], own.tolist(), strict=False))
        for name, rate in rates.items():
            if not 0 <= rate < HIGHEST_RATE / len(rates):
                cure = "Use max(0, ...)" if rate < 0 else "Guard any division, as in 1 / max(x, 1)"
                return (
                    f"The rate of the flow {name} is negative or not a finite number at a site "
                    f"{when}: {rule.declaration.flows[name].text}. {cure}."
                )
        parts = ", ".join(f"{name} {rate:.6g}" for name, rate in rates.items())
        return (
            f"The chances of a site in {rule.states[state]} add up to {sum(rates.values()):.6g} "
            f"{when} ({parts}), but they exclude each other, so at most 1 is allowed. For "
            "neighbours that each infect with the chance p, write 1 - (1 - p)^mix(I)."
        )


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

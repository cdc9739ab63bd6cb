"""Keeps a replica in space on the engine that suits it, and within the bounds of its rates.

All that a replica must remember is each site's state, since the chain has no other memory. So
whenever its parameters, its bounds or its engine change, the states are simply loaded again. Every
decision follows from counts, so a replica takes the same course on any machine, paused or not.
"""

import math
from typing import Any

import numpy as np

from episweep.errors import EpisweepError
from episweep.kernels.compartments.program import FROM, UNTIL
from episweep.kernels.compartments.sites import engines
from episweep.kernels.compartments.sites.engines import (
    EVALUATED,
    PROPOSED,
    TABLED,
    exact,
    synchronous,
    world,
)
from episweep.kernels.compartments.sites.engines.agents import Crowd
from episweep.kernels.compartments.sites.layout import Occupants
from episweep.kernels.compartments.sites.links import Links
from episweep.kernels.compartments.sites.memory import Memory
from episweep.kernels.compartments.sites.rule import CLOCK, HIGHEST, Rule
from episweep.kernels.compartments.sites.tables import HIGHEST_RATE, Setting

# These tune the speed. They change the random numbers but not the law.
_SHORTEST_LAP, _LONGEST_LAP = 2**13, 2**24  # picks, after which a run looks at how it is doing
_HEADROOM = 16.0  # of the highest bin of evaluated rates, over the highest rate so far
_WIDEST_SPAN, _SPAN_SLACK = 0.5, 16  # a total may move by this share of itself plus so many
_MOST_PICKS = {TABLED: 64, EVALUATED: 12}  # for each event

_SHORTEST_WINDOW, _LONGEST_WINDOW = 1e-13, 1e9  # the shortest is relative to the present time
_HOPELESS = 1e13  # events in one replica, which would take days


class Steering:
    def __init__(self, rule: Rule, memory: Memory, crowd: Crowd | None, t_max: float) -> None:
        self._rule, self._memory, self._crowd, self._t_max = rule, memory, crowd, t_max
        self._values, self._tally = memory.values, memory.tally
        self._is_exact = rule.method == "exact"
        self._links: Links
        self._chosen: dict[tuple[Setting, int, bool], Any] = {}
        self.is_left_alone = False
        """Whether it is certain that no change will come, and that nobody watches."""

    def begin(self, links: Links, setting: Setting, occupants: Occupants) -> None:
        """Starts a replica."""
        if self._chosen and links is not self._links:
            self._chosen.clear()
        self._links, self._is_dense, self._highest = links, False, _HEADROOM
        self._stride, self._span = 1.0, _WIDEST_SPAN
        self._begin_lap(_SHORTEST_LAP, 0)
        self.use(setting, occupants)

    def use(self, setting: Setting, occupants: Occupants | None = None) -> None:
        self._setting, self._best_allowed = setting, PROPOSED
        self.load(occupants)

    def load(self, occupants: Occupants | None = None) -> None:
        """Goes on from these states, or from the present ones."""
        occupants, setting = occupants or self._memory.occupants(), self._setting
        if (key := (setting, self._best_allowed, self._is_dense)) not in self._chosen:
            found = setting.proposed(self._links) if self._best_allowed == PROPOSED else None
            if not found and self._best_allowed <= TABLED:
                found = setting.tabled(self._links, self._is_dense)
            self._chosen[key] = found
        tables, blank = self._chosen[key] or (setting.evaluated(self._highest), None)
        self._memory.use(self._links, tables, blank)
        method = exact if self._is_exact else synchronous
        self._advance = self._crowd.advance if self._crowd else method.ADVANCE[tables.engine]
        self._open_window()
        self._memory.load(occupants)

    def advance(self, leg: world.Leg) -> bool:
        """False if it has stopped short, because the outbreak has come to the frontier."""
        times, kept, curves, replica, until = leg
        while not self._tally[world.IS_AT_FRONTIER]:
            stop = min(until, self._window_end)
            if status := self._advance(self._memory.world, (times, kept, curves, replica, stop)):
                self._attend(status)
            elif stop == until:
                return True
            else:
                self._scale_window(2)
                self.load()
        return False

    def _attend(self, status: int) -> None:
        if status & engines.BAD_RATE:
            raise self._bad_rate()
        if status & engines.UNBOUNDED:
            self._bound_anew()
        if status & engines.SPAN_LEFT:
            self._span = min(2 * self._span, _WIDEST_SPAN)
            self.load()
        if status & engines.LAP:
            self._end_lap()

    def _open_window(self) -> None:
        """Rates that vary are bounded over a window of time, and a span of each total."""
        v, self._window_end = self._values, math.inf
        if self._rule.is_timed:
            now = float(v[CLOCK])
            self._stride = max(self._stride, _SHORTEST_WINDOW * now)
            self._window_end = now + self._stride
            v[FROM], v[UNTIL] = now, self._window_end - (0 if self._is_exact else 1)
        for name in self._rule.totals:
            total, (low, high) = v[self._rule.row[name]], self._rule.spans[name]
            room = math.floor(self._span * (total + _SPAN_SLACK))
            v[low], v[high] = max(total - room, 0), total + room

    def _scale_window(self, factor: float) -> None:
        stride = min(self._stride * factor, _LONGEST_WINDOW)
        self._stride = stride if self._is_exact else math.ceil(stride)
        self._span = min(self._span * factor, _WIDEST_SPAN)

    def _bound_anew(self) -> None:
        """A site's bound is above all bins, or not finite within this window."""
        if (bound := float(self._values[HIGHEST])) < HIGHEST_RATE:
            self._highest = _HEADROOM * bound
        elif self._rule.varies and self._stride > _SHORTEST_WINDOW * max(self._values[CLOCK], 1):
            self._scale_window(0.5)
        else:
            raise self._bad_rate()
        self.load()

    def _begin_lap(self, picks: int, events: float) -> None:
        self._lap, self._tally[world.FUEL] = (picks, events, self._values[CLOCK]), picks

    def _end_lap(self) -> None:
        rows, engine = self._rule.rows, self._memory.tables.engine
        (fuel, earlier, began), so_far = self._lap, self._values[rows.flows : rows.spans].sum()
        picks, events = fuel - int(self._tally[world.FUEL]), so_far - earlier
        duration = self._values[CLOCK] - began
        if self._crowd:
            self._rest_if_over()
        elif engine == TABLED and not self._is_exact:
            self._choose_form(picks, events, duration)
        elif picks > self._most_picks(engine) * events:
            self._waste_less(engine)
        elif so_far > self._links.size * (rows.spans - rows.flows) + _LONGEST_LAP:
            self._refuse_if_endless(events, duration)
        # Loading costs about as much as the touched sites do, so it must not come more often.
        least = max(_SHORTEST_LAP, 2 * self._memory.touched)
        self._begin_lap(max(least, min(int(so_far) // 2, _LONGEST_LAP)), so_far)

    def _most_picks(self, engine: int) -> float:
        """For each event. With more, the next engine or tighter bounds are quicker."""
        if engine != PROPOSED:
            return _MOST_PICKS[engine]
        return 2 + self._links.mean_degree * (0.5 if self._setting.digits(self._links) else 3)

    def _waste_less(self, engine: int) -> None:
        w = self._memory.world
        if engine != EVALUATED:
            self._best_allowed = engine + 1
        elif self._is_exact and w.thresholds[-1] > 2 * w.thresholds[-2]:  # mostly in the last bin
            self._highest = max(float(w.bounds[-1]), 1e-250)
        elif self._rule.varies:
            self._scale_window(0.5)
        else:
            return
        self.load()

    def _choose_form(self, picks: int, events: float, steps: float) -> None:
        """Whether steps are to visit every site. The costs are in such visits."""
        listing, everyone = 2 * self._links.mean_degree * events, self._links.size * steps
        if self._is_dense:
            is_other_better = 6 * events + listing < 0.4 * everyone
        else:
            is_other_better = 3 * picks + listing > everyone
        if is_other_better:
            self._is_dense = not self._is_dense
            self.load()

    def _rest_if_over(self) -> None:
        """Agents to whom nothing can ever happen need not move."""
        rule = self._rule
        present = np.flatnonzero(self._values[rule.rows.counts : rule.rows.flows]).tolist()
        if self.is_left_alone and rule.is_quiet(self._setting.numbers, present):
            self.load()
            self._advance = synchronous.ADVANCE[EVALUATED]

    def _refuse_if_endless(self, events: float, duration: float) -> None:
        now = self._values[CLOCK]
        if events * (self._t_max - now) > _HOPELESS * duration:
            raise EpisweepError(
                f"At its pace at t = {now:.6g}, a replica would have over 10^13 events. Lower the "
                "rates, the size of the space, or t_max."
            )

    def _bad_rate(self) -> EpisweepError:
        rule, memory, site = self._rule, self._memory, int(self._tally[world.FAULTY])
        state, when = int(memory.states(site)), f"at t = {round(self._values[CLOCK], 90):.6g}"
        own = self._values[rule.rows.rates :]
        if memory.tables.engine == TABLED:
            own = memory.tables.rates[memory.classes(site)]
        rates = dict(zip(rule.flows_from[state], own.tolist(), strict=False))
        for name, rate in rates.items():
            if not 0 <= rate < HIGHEST_RATE / len(rates):
                cure = "Lower it" if rate > 0 else "Use max(0, ...)"
                if not math.isfinite(rate):
                    cure = "Guard any division by 0, as in 1 / max(x, 1)"
                return EpisweepError(
                    f"The rate of the flow {name} is {rate:.6g} at a site {when}, but must lie "
                    f"between 0 and 10^100: {rule.declaration.flows[name].text}. {cure}."
                )
        parts = ", ".join(f"{name} {rate:.6g}" for name, rate in rates.items())
        return EpisweepError(
            f"The chances of a site in {rule.states[state]} add up to {sum(rates.values()):.6g} "
            f"{when} ({parts}), but they exclude each other, so at most 1 is allowed. For "
            "neighbours that each infect with the chance p, write 1 - (1 - p)^mix(I)."
        )

"""A declaration's rates as one site sees them, and what their form says about the rule.

Whatever the argument of mix, it has one value for each compartment. So a rate depends on the
neighbours only through a few counters, each of the neighbours in some set of compartments.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from episweep.kernels.compartments.expressions import TIME, Tree, mixed_in, parts, substituted
from episweep.kernels.compartments.program import FROM, NOW, UNTIL, Assignment, Formulas
from episweep.kernels.compartments.rates import names_in
from episweep.kernels.compartments.sites.declaration import TOTAL, SpatialDeclaration
from episweep.kernels.spaces.kinds import OwnGraph

BACKGROUND = 0
"""The state of most sites. No counter holds it, so an untouched site is all zeros."""
# The rows after those of time. HIGHEST is a bound that has proved too high for the bins.
CLOCK, HIGHEST, INFECTIOUS, PEAK, PEAK_TIME, SQUARED, RADIUS = range(3, 10)
DEGREE, LINKS, COUNTERS = range(10, 13)  # of the site whose rates are computed
OUTPUTS, RATES = 0, 1  # stages: after the outputs, the rates of each state, and then their bounds
_DEGREE, _LINKS = "all neighbours", "all links"  # with and without their weights


class Counter(NamedTuple):
    states: frozenset[int]
    is_weighted: bool


class Rows(NamedTuple):
    """Where each further kind of row begins."""

    counts: int
    flows: int
    spans: int
    """For each total that a rate uses: its row, and the least and greatest value of its span."""
    rates: int
    end: int


Linear = dict[int | None, float]
"""A rate's part for each neighbour in a state, and under None the part that needs no neighbour."""


class Rule(Formulas):
    def __init__(self, d: SpatialDeclaration) -> None:
        self.declaration, self.method = d, d.settings["method"]
        background = _background(d)
        self.states = [background, *(name for name in d.initial if name != background)]
        self.code = {name: code for code, name in enumerate(self.states)}
        self.counters: dict[Counter, str] = {}
        self.own_rates = {name: self._at_site(f.rate, f.before[0]) for name, f in d.flows.items()}
        """For a site in the flow's source. In a pair flow, for one of its pairs."""
        self.rates = {name: self._with_partners(name) for name in d.flows}
        self.flows_from = [[n for n, f in d.flows.items() if f.before[0] == s] for s in self.states]
        used = {part for tree in self.rates.values() for part in parts(tree)}
        self.totals = [name for name in (*self.states, *d.flows) if name in used]
        """Those that a rate uses."""
        self.is_timed = TIME in used
        self.varies = self.is_timed or bool(self.totals)
        self.uses_degree = bool(used & {_DEGREE, _LINKS})
        self._lay_out_rows()

    def _lay_out_rows(self) -> None:
        d = self.declaration
        named = [*self.counters.values(), *d.parameters, *d.space.numbers, *d.outputs]
        counts = COUNTERS + len(named)
        named += [*self.states, *d.flows]
        self.row = {TIME: NOW, _DEGREE: DEGREE, _LINKS: LINKS}
        self.row |= {name: COUNTERS + k for k, name in enumerate(named)}
        spans = COUNTERS + len(named)
        rates = spans + 3 * len(self.totals)
        end = rates + max(map(len, self.flows_from))
        self.rows = Rows(counts, counts + len(self.states), spans, rates, end)
        self.spans = {TIME: (FROM, UNTIL)} | {
            name: (spans + 3 * k + 1, spans + 3 * k + 2) for k, name in enumerate(self.totals)
        }
        self.bounding = range(RATES + len(self.states), RATES + 2 * len(self.states))

    def _at_site(self, tree: Tree, state: str) -> Tree:
        """After this, a compartment's name stands for its total."""
        values: dict[Tree, Tree] = {name: float(name == state) for name in self.states}
        values |= {TOTAL + name: name for name in self.states}
        values |= {("mix", each): self._mixed(each) for each in mixed_in(tree)}
        return substituted(tree, values)

    def _mixed(self, tree: Tree) -> Tree:
        alike = defaultdict(set)
        for code, state in enumerate(self.states):
            alike[self._at_site(tree, state)].add(code)
        total: Tree = 0.0
        for value, codes in alike.items():
            if value != 0:
                total = "add", total, ("multiply", value, self._count(codes, True))
        return substituted(total, {})

    def _with_partners(self, name: str) -> Tree:
        """A pair flow's rate for all pairs of a site together, which is 0 if there are none."""
        flow = self.declaration.flows[name]
        if not flow.is_pair:
            return self.own_rates[name]
        partners = self._count({self.code[flow.before[1]]}, False)
        return "choose", partners, ("multiply", self.own_rates[name], partners), 0.0

    def _count(self, states: set[int], by_weight: bool) -> Tree:
        is_weighted = by_weight and isinstance(self.declaration.space, OwnGraph)
        if BACKGROUND in states:
            everyone, others = _DEGREE if by_weight else _LINKS, {*range(len(self.states))} - states
            return ("subtract", everyone, self._count(others, by_weight)) if others else everyone
        counter = Counter(frozenset(states), is_weighted)
        return self.counters.setdefault(counter, f"counter {len(self.counters)}")

    @cached_property
    def assignments(self) -> dict[int, list[Assignment]]:
        outputs = self.declaration.outputs.items()
        stages: dict[int, list[Assignment]] = {
            OUTPUTS: [(self.row[name], tree, {}) for name, tree in outputs]
        }
        for state, flows in enumerate(self.flows_from):
            rates = [self._guarded(self.rates[name]) for name in flows]
            stages[RATES + state] = [(self.rows.rates + k, x, {}) for k, x in enumerate(rates)]
            if self.varies:
                stages[RATES + len(self.states) + state] = stages[RATES + state]
        return stages

    def _guarded(self, tree: Tree) -> Tree:
        """A share of no neighbours, such as mix(I) / mix(1) at a lone node, is 0 and not 0 / 0."""
        if not isinstance(tree, tuple):
            return tree
        guarded = tree[0], *map(self._guarded, tree[1:])
        if tree[0] == "divide" and self.counts_neighbours(tree[2]):
            return "choose", guarded[1], guarded, 0.0
        return guarded

    def counts_neighbours(self, tree: Tree) -> bool:
        return bool(names_in(tree, {_DEGREE, _LINKS, *self.counters.values()}))

    @cached_property
    def infectious(self) -> list[int]:
        """The states that make up I."""
        names = names_in(self.declaration.outputs.get("I", "I"), self.states)
        return sorted(self.code[name] for name in names)

    @cached_property
    def effects(self) -> np.ndarray:
        """What an event of each flow adds to each total. The last row is for no event."""
        flows = self.declaration.flows
        each = [flow.changes | {name: 1} for name, flow in flows.items()]
        return np.array([[e.get(n, 0) for n in (*self.states, *flows)] for e in (*each, {})], float)

    def is_quiet(self, numbers: Mapping[Tree, Tree], states: Collection[int]) -> bool:
        """Whether nothing can ever happen where all sites are in these states."""
        absent: dict[Tree, Tree] = {
            n: 0.0 for each, n in self.counters.items() if each.states.isdisjoint(states)
        }
        flows = [name for state in states for name in self.flows_from[state]]
        return all(substituted(self.rates[name], {**numbers, **absent}) == 0 for name in flows)

    def linear_rates(
        self, numbers: Mapping[Tree, Tree], degree: float | None
    ) -> dict[str, Linear] | None:
        """Each flow's rate, if all are sums of parts that are not negative.

        `degree` is that of every site, if they have the same.
        """
        regular: dict[Tree, Tree] = {} if degree is None else {_DEGREE: degree, _LINKS: degree}
        found: dict[str, Linear] = {}
        terms: Linear | None
        for name, flow in self.declaration.flows.items():
            tree = substituted(self.own_rates[name], numbers)
            if flow.is_pair:
                rate = substituted(tree, regular)
                terms = {self.code[flow.before[1]]: rate} if isinstance(rate, float) else None
            else:
                terms = self._linear(tree, regular)
            if terms is None or not all(0 <= each < math.inf for each in terms.values()):
                return None
            found[name] = {key: each for key, each in terms.items() if each}
        return found

    def _linear(self, tree: Tree, regular: Mapping[Tree, Tree]) -> Linear | None:
        if tree == _DEGREE:
            return dict.fromkeys(range(len(self.states)), 1.0)
        for counter, name in self.counters.items():
            if tree == name:
                return dict.fromkeys(sorted(counter.states), 1.0)
        if isinstance(value := substituted(tree, regular), float):
            return {None: value}
        match tree:
            case ("add" | "subtract" as operation, a, b):
                one, other = self._linear(a, regular), self._linear(b, regular)
                if one is not None and other is not None:
                    sign = 1 if operation == "add" else -1
                    return {k: one.get(k, 0) + sign * other.get(k, 0) for k in [*one, *other]}
            case ("multiply", a, b) if isinstance(factor := substituted(a, regular), float):
                return _scaled(self._linear(b, regular), factor)
            case ("multiply", a, b) if isinstance(factor := substituted(b, regular), float):
                return _scaled(self._linear(a, regular), factor)
            case ("divide", a, b) if isinstance(by := substituted(b, regular), float) and by:
                return _scaled(self._linear(a, regular), 1 / by)
        return None


rule_of = lru_cache(maxsize=64)(Rule)


def _scaled(terms: Linear | None, factor: float) -> Linear | None:
    return None if terms is None else {key: factor * each for key, each in terms.items()}


def _background(d: SpatialDeclaration) -> str:
    """Any would do, but an outbreak is cheapest among the compartment that fills the space."""
    others = [name for name in d.initial if name not in d.first_cases] or [*d.initial]
    growing = [name for name in others if names_in(d.initial[name][0], d.space.numbers)]
    return d.rest if d.rest in others else [*growing, *others][0]

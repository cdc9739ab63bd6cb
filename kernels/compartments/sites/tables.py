"""A rule at one point's parameters, as the tables of each engine that can run it."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from itertools import accumulate
from typing import Any

import numpy as np
from numba import f8, i8, types

from episweep.kernels.compartments.arithmetic import (
    ARITHMETIC,
    Arithmetic,
    compiled,
    interpreted,
    run_stage,
)
from episweep.kernels.compartments.sites.engines import EVALUATED, PROPOSED, TABLED
from episweep.kernels.compartments.sites.engines.exact import AT_ONCE
from episweep.kernels.compartments.sites.engines.synchronous import MOST_CHANCE
from episweep.kernels.compartments.sites.engines.world import ALONE, BAD, CLASSES, MISSED, MOST_BINS
from episweep.kernels.compartments.sites.links import Links
from episweep.kernels.compartments.sites.rule import BACKGROUND, DEGREE, RATES, Linear, Rule
from episweep.kernels.toolkit.compiling import kernel

# These tune the speed. They change the random numbers but not the law.
_RATIOS = {PROPOSED: 1.25, TABLED: 2.0, EVALUATED: 3.0}  # between a bin's bound and the next
_STEPPED_RATIO = 3.0
_ALL_VISITED = 0.2  # a chance above which drawing for every site is quicker than jumping
_GRADES = 128  # of a node's strength, with four to a doubling
HIGHEST_RATE = 1e100

Channel = tuple[int, int, int, int]
_NOTHING = [(-1 - each, 0, ALONE, ALONE) for each in (MISSED, BAD)]
_interpreted, _compiled = lru_cache(maxsize=64)(interpreted), lru_cache(maxsize=64)(compiled)


@dataclass
class Tables:
    engine: int
    fields: dict[str, Any]
    """Those of a `World`."""
    lists_background: bool
    """Whether sites in the background can change without a neighbour that has left it."""
    rates: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """TABLED: by class and flow."""


class Setting:
    """A rule with its numbers. Each method gives tables, and the `blank` cells that they need."""

    def __init__(self, rule: Rule, p: Any, counts: np.ndarray) -> None:
        """`counts` are the initial ones, by state."""
        self.rule, self.p, self._counts = rule, p, counts
        self.numbers: dict[Any, Any] = rule.declaration.numbers(p)
        self.rows = [rule.row[name] for name in self.numbers]
        self._is_exact, self._states = rule.method == "exact", len(rule.states)
        # Fresh graphs mostly need the same tables as those before them.
        self._linear_rates = cache(lambda degree: rule.linear_rates(self.numbers, degree))
        self._proposed, self._tabled = cache(self._propose), cache(self._tabulate)
        self.evaluated = lru_cache(maxsize=4)(self._evaluate)

    def proposed(self, links: Links) -> tuple[Tables, np.ndarray | None] | None:
        """None unless the rates are linear."""
        has_pairs = any(flow.is_pair for flow in self.rule.declaration.flows.values())
        if not self._is_exact or self.rule.varies or (has_pairs and len(links.weights)):
            return None
        if self._linear_rates(degree := links.common_degree) is None:
            return None
        grades = None
        strengths: tuple[float, ...] = (float(links.most),)
        if degree is None and not links.geometry:
            grades, strengths = _graded(links)
        if (tables := self._proposed(degree, strengths)) is None:
            return None
        return tables, None if grades is None else grades * self._states

    def tabled(self, links: Links) -> tuple[Tables, np.ndarray | None] | None:
        """None unless each site is in one of few classes."""
        rule, is_regular = self.rule, links.common_degree is not None
        most = links.most if is_regular or links.geometry else 2 ** links.most.bit_length() - 1
        by_degree = rule.uses_degree and not is_regular
        classes = self._states * (most + 1) ** (len(rule.counters) + by_degree)
        if rule.varies or not links.can_be_tabled or classes > CLASSES:
            return None
        blank = (most - links.degrees) * (classes // (most + 1)) if by_degree else None
        return self._tabled(most, by_degree), blank

    def _propose(self, degree: float | None, strengths: tuple[float, ...]) -> Tables | None:
        """A class is a state and a grade, which is an index into these bounds on its strength."""
        states, by_key = self._states, self._linear_channels(self._linear_rates(degree) or {})
        sums = np.zeros((states, states + 2))
        for key, channels in by_key.items():
            sums[key] = list(accumulate(rate for rate, _ in channels))[-1]
        alone, per_link = sums[:, states].copy(), sums[:, :states].max(axis=1)
        rates = (alone + np.multiply.outer(strengths, per_link)).ravel()
        if rates.max() > HIGHEST_RATE:
            return None
        first, upto, rows = np.full(sums.shape, MISSED), [np.inf] * len(_NOTHING), [*_NOTHING]
        for (state, partner), channels in by_key.items():
            first[state, partner], unit = len(rows), per_link[state] if partner < states else 1
            upto += [*(each / unit for each in accumulate(rate for rate, _ in channels)), np.inf]
            rows += [*(channel for _, channel in channels), _NOTHING[MISSED]]
        fields = self._fields(PROPOSED, *_binned(rates, _RATIOS[PROPOSED]), first, upto, rows)
        fields |= {"leaving": alone, "link_time": 1 / np.maximum(per_link, 1e-300)}
        return Tables(PROPOSED, fields, bool(alone[BACKGROUND] or per_link[BACKGROUND]))

    def _linear_channels(
        self, rates: dict[str, Linear]
    ) -> dict[tuple[int, int], list[tuple[float, Channel]]]:
        """By the states of the site that is picked and of its partner, each with its rate.

        Either end of a link could propose what happens along it. That is left to the rarer.
        """
        rule, found = self.rule, defaultdict(list)
        is_case = [name in rule.declaration.first_cases for name in rule.states]
        for number, (name, flow) in enumerate(rule.declaration.flows.items()):
            own = rule.code[flow.before[0]], rule.code[flow.after[0]]
            for state, rate in rates[name].items():
                if state is None:
                    found[own[0], self._states].append((rate, (number, own[1], ALONE, ALONE)))
                    continue
                other = state, rule.code[flow.after[1]] if flow.is_pair else state
                actor, partner = sorted(
                    [other, own],
                    key=lambda end: (
                        not is_case[end[0]],
                        end[0] == BACKGROUND,
                        self._counts[end[0]],
                    ),
                )
                found[actor[0], partner[0]].append((rate, (number, actor[1], *partner)))
        return found

    def _tabulate(self, most: int, by_degree: bool) -> Tables:
        """A class has digits: its state, each counter, and perhaps how far its degree is below
        the `most`."""
        rule, states, counters = self.rule, self._states, len(self.rule.counters)
        digits = np.indices((*[most + 1] * (counters + by_degree), states))
        state, *counts = digits.reshape(len(digits), -1)[::-1]
        degree = most - counts.pop() if by_degree else np.full(len(state), most)
        values, width = np.zeros(rule.rows.end), rule.rows.end - rule.rows.rates
        values[self.rows] = list(self.numbers.values())
        inputs = np.column_stack([degree, degree, *counts]).astype(float)
        rates = np.empty((len(state), width))
        _fill_rates(_interpreted(rule).private(), values, state.copy(), inputs, rates)
        rates[inputs.max(axis=1) > degree] = 0  # no site has more neighbours than its degree

        with np.errstate(all="ignore"):
            upto = np.column_stack([rates.cumsum(axis=1), np.full(len(state), np.inf)])
        is_allowed = (rates >= 0).all(axis=1)
        is_allowed &= upto[:, -2] <= (HIGHEST_RATE if self._is_exact else MOST_CHANCE)
        leaving = np.where(is_allowed, upto[:, -2], np.inf)
        own = [self._channels_of(each) for each in range(states)]
        padded = np.array([each + [_NOTHING[MISSED]] * (width + 1 - len(each)) for each in own])
        first = np.where(is_allowed, len(_NOTHING) + np.arange(len(state)) * (width + 1), BAD)
        channels = np.vstack([_NOTHING, padded[state].reshape(-1, 4)])
        upto = np.concatenate([[np.inf] * len(_NOTHING), upto.ravel()])
        if self._is_exact:
            bins = _binned(np.minimum(leaving, AT_ONCE), _RATIOS[TABLED])
        else:
            bins = _binned(np.where(leaving > _ALL_VISITED, 1, leaving), _STEPPED_RATIO)
        places = states * (most + 1) ** np.arange(counters)
        fields = self._fields(TABLED, *bins, first, upto, channels)
        fields |= {"leaving": leaving, "increments": self._counted[:-1].astype(np.int64) @ places}
        return Tables(TABLED, fields, not self._is_background_quiet, rates)

    def _evaluate(self, highest: float) -> Tables:
        """A class is a state and a bin. The first bin is for all rates above `highest`."""
        rule, states = self.rule, self._states
        own = [[*self._channels_of(state), _NOTHING[MISSED]] for state in range(states)]
        first = list(accumulate(map(len, own), initial=len(_NOTHING)))
        channels = [*_NOTHING, *(channel for each in own for channel in each)]
        top = (AT_ONCE, highest) if self._is_exact else (1.0, _ALL_VISITED)
        lower = accumulate([_RATIOS[EVALUATED]] * (MOST_BINS - 2), np.divide, initial=top[1])
        bin_of = np.repeat(np.arange(MOST_BINS + 1), states)
        fields = self._fields(EVALUATED, np.array([0, top[0], *lower]), bin_of, first, [], channels)
        listens = [any(rule.counts_neighbours(rule.rates[n]) for n in f) for f in rule.flows_from]
        fields |= {"counted": self._counted, "listens": np.array(listens, np.uint8)}
        return Tables(EVALUATED, fields, not self._is_background_quiet)

    def _channels_of(self, state: int) -> list[Channel]:
        rule, flows = self.rule, self.rule.declaration.flows
        found = []
        for name in rule.flows_from[state]:
            flow = flows[name]
            was, becomes = (
                rule.code[side[1]] if flow.is_pair else ALONE for side in (flow.before, flow.after)
            )
            found.append((list(flows).index(name), rule.code[flow.after[0]], was, becomes))
        return found

    @cached_property
    def _counted(self) -> np.ndarray:
        counters = self.rule.counters
        rows = [[state in each.states for each in counters] for state in range(self._states)]
        return np.array([*rows, [each.is_weighted for each in counters]], float)

    @cached_property
    def _is_background_quiet(self) -> bool:
        return self.rule.is_quiet(self.numbers, [BACKGROUND])

    def _fields(
        self, engine: int, bounds: np.ndarray, bin_of: Any, first: Any, upto: Any, channels: Any
    ) -> dict[str, Any]:
        """What all engines need, and empty arrays for the rest."""
        rule = self.rule
        return {
            "arithmetic": _compiled(rule) if engine == EVALUATED else _interpreted(rule),
            "rows": rule.rows,
            "bounding": RATES + self._states * rule.varies,
            "infectious": np.isin(np.arange(self._states), rule.infectious).astype(float),
            "state_of": (np.arange(len(bin_of)) % self._states).astype(np.uint8),
            "bin_of": bin_of.astype(np.uint8),
            "bounds": bounds,
            "inverses": 1 / np.maximum(bounds, 1e-300),
            "first": np.array(first, np.uint32).ravel(),
            "upto": np.array(upto, float),
            "channels": np.array(channels, np.int32),
            **dict.fromkeys(("leaving", "link_time"), np.zeros(0)),
            "increments": np.zeros(0, np.int64),
            "counted": np.zeros((0, 0)),
            "listens": np.zeros(0, np.uint8),
        }


def _binned(rates: np.ndarray, ratio: float) -> tuple[np.ndarray, np.ndarray]:
    """The bins' bounds, which are 0 and then fall, and the bin of each rate."""
    rates = np.where(rates > 0, np.maximum(rates, 1e-280), 0)  # their inverses must be finite
    distinct = np.unique(rates[rates > 0])
    while len(bounds := list(_bounds(distinct, ratio))) > MOST_BINS:
        ratio *= np.sqrt(ratio)
    bins = len(bounds) - np.searchsorted(bounds[::-1], rates)
    return np.array([0, *(bounds or [1.0])]), np.where(rates > 0, bins, 0)


def _bounds(distinct: np.ndarray, ratio: float) -> Iterable[float]:
    left = len(distinct)
    while left:
        yield (bound := distinct[left - 1])
        left = int(distinct.searchsorted(bound / ratio))


@lru_cache(maxsize=1)
def _graded(links: Links) -> tuple[np.ndarray, tuple[float, ...]]:
    """Each node's grade, and the grades' bounds on the sum of a node's weights."""
    strengths = links.strengths if len(links.weights) else links.degrees
    least = strengths.min(where=strengths > 0, initial=strengths.max())
    fraction, exponent = np.frexp(np.maximum(strengths, least).astype(float))
    quarters = 4 * exponent + np.ceil(8 * fraction).astype(np.int32) - 4
    top = int(quarters.max())
    grades = np.minimum(top - quarters, _GRADES - 1)
    doublings, rest = np.divmod(top - np.arange(grades.max() + 1), 4)
    return grades, tuple(np.ldexp((4 + rest) / 8, doublings).tolist())


@kernel(types.void(ARITHMETIC, f8[::1], i8[::1], f8[:, ::1], f8[:, ::1]))
def _fill_rates(
    arithmetic: Arithmetic, v: np.ndarray, states: np.ndarray, inputs: np.ndarray, out: np.ndarray
) -> None:
    """The rates are the last rows of the values `v`, and the inputs those from DEGREE on."""
    width = out.shape[1]
    for kind in range(len(states)):
        for k in range(inputs.shape[1]):
            v[DEGREE + k] = inputs[kind, k]
        for k in range(width):
            v[len(v) - width + k] = 0.0
        run_stage(arithmetic, v, 1, RATES + states[kind])
        for k in range(width):
            out[kind, k] = v[len(v) - width + k]

"""A rule at one point's parameters, as the tables of each engine that can run it."""

import math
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
from episweep.kernels.compartments.sites.engines.proposed import NO_PARTNER, PARTNER
from episweep.kernels.compartments.sites.engines.synchronous import MOST_CHANCE
from episweep.kernels.compartments.sites.engines.world import (
    ALONE,
    BAD,
    CLASSES,
    FLOW,
    MISSED,
    MOST_BINS,
    PARTNER_BECOMES,
)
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
_NOTHING = [(-1, 0, 0, 0)] * 2  # MISSED and BAD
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
        if (tables := self._proposed(degree, strengths, bool(len(links.weights)))) is None:
            return None
        return tables, None if grades is None else grades << 8

    def tabled(self, links: Links, is_dense: bool) -> tuple[Tables, np.ndarray | None] | None:
        if not (digits := self.digits(links)):
            return None
        most, by_degree = digits
        place = self._states * (most + 1) ** len(self.rule.counters)
        blank = (most - links.degrees) * place if by_degree else None
        return self._tabled(most, by_degree, is_dense), blank

    def digits(self, links: Links) -> tuple[int, bool] | None:
        """The most that a counter can hold, and whether a class must hold the degree too. None
        unless each site is in one of few classes."""
        rule, is_regular = self.rule, links.common_degree is not None
        most = links.most if is_regular or links.geometry else 2 ** links.most.bit_length() - 1
        by_degree = rule.uses_degree and not is_regular
        classes = self._states * (most + 1) ** (len(rule.counters) + by_degree)
        fits = links.can_be_tabled and classes <= CLASSES and not rule.varies
        return (most, by_degree) if fits else None

    def _propose(
        self, degree: float | None, strengths: tuple[float, ...], is_weighted: bool
    ) -> Tables | None:
        """A class is a state and, above its 8 bits, a grade: an index into these bounds on a
        node's weights. A bin has sites of one state."""
        by_key = self._linear_channels(self._linear_rates(degree) or {})
        alone, per_link = np.zeros((2, self._states))
        for (state, partner), channels in by_key.items():
            most = alone if partner == ALONE else per_link
            most[state] = max(most[state], *accumulate(rate for rate, _ in channels))
        rates = alone[:, None] + np.multiply.outer(per_link, strengths)
        if rates.max() > HIGHEST_RATE or np.count_nonzero(rates.any(axis=1)) > MOST_BINS:
            return None
        bounds, owners, bins = _binned(rates, _RATIOS[PROPOSED])
        units = np.where(per_link > 1e-200, per_link, 1e-200)  # the rate for one link
        first, upto, rows = np.full((len(bounds), 256), MISSED), [np.inf] * 2, [*_NOTHING]
        for (state, partner), channels in by_key.items():
            key = NO_PARTNER if partner == ALONE else PARTNER + partner
            first[owners == state, key] = len(rows)
            start = -alone[state] if partner == ALONE else 0
            sums = accumulate(rate for rate, _ in channels)
            upto += [*((start + each) / units[state] for each in sums), np.inf]
            rows += [*(channel for _, channel in channels), _NOTHING[MISSED]]
        bin_of = np.pad(bins.T, [(0, 0), (0, 256 - self._states)]).ravel()
        fields = self._fields(PROPOSED, bounds, bin_of, first, upto, rows)
        fields["state_of"] = np.arange(len(bin_of)).astype(np.uint8)
        fields["scales"][:, 1:] = np.column_stack([bounds, alone[owners]]) / units[owners, None]
        fields |= {name: fields[name][fields["channels"][:, FLOW]] for name in ("effects", "gains")}
        fields["steps"] = fields["channels"][fields["first"], PARTNER_BECOMES].astype(np.uint8)
        fields["is_plain"] = not is_weighted and all(
            len(channels) == 1 and rate == per_link[state] and not own and not rates[partner].any()
            for (state, partner), channels in by_key.items()
            for rate, (_, own, _, _) in channels
            if partner != ALONE
        )
        return Tables(PROPOSED, fields, bool(rates[BACKGROUND].any()))

    def _linear_channels(
        self, rates: dict[str, Linear]
    ) -> dict[tuple[int, int], list[tuple[float, Channel]]]:
        """By the states of the site that is picked and of its partner, each with its rate.

        Either end of a link could propose what happens along it. That is left to the rarer.
        """
        rule, found = self.rule, defaultdict(list)
        commonness = [
            (name not in rule.declaration.first_cases, state == BACKGROUND, self._counts[state])
            for state, name in enumerate(rule.states)
        ]
        for number, (name, flow) in enumerate(rule.declaration.flows.items()):
            own = rule.code[flow.before[0]], rule.code[flow.after[0]]
            for state, rate in rates[name].items():
                if state is None:
                    found[own[0], ALONE].append((rate, (number, own[1] - own[0], 0, 0)))
                    continue
                other = state, rule.code[flow.after[1]] if flow.is_pair else state
                actor, partner = sorted([other, own], key=lambda end: commonness[end[0]])
                channel = number, actor[1] - actor[0], partner[0], partner[1] - partner[0]
                found[actor[0], partner[0]].append((rate, channel))
        return found

    def _tabulate(self, most: int, by_degree: bool, is_dense: bool) -> Tables:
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
            bounded, ratio = np.minimum(leaving, AT_ONCE), _RATIOS[TABLED]
        else:
            bounded, ratio = np.where(leaving > _ALL_VISITED, 1, leaving), _STEPPED_RATIO
        bounds, _, [bin_of] = _binned(
            np.zeros((1, len(state))) if is_dense else bounded[None], ratio
        )
        counted, places = self._counted[:-1].astype(np.int64), (most + 1) ** np.arange(counters)
        fields = self._fields(TABLED, bounds, bin_of, first, upto, channels)
        fields |= {
            "leaving": leaving,
            "increments": states * counted @ places,
            "is_dense": is_dense,
        }
        fields["can_list"] = _can_list(bin_of.reshape(digits.shape[1:]), counted)
        return Tables(TABLED, fields, not (is_dense or self._is_background_quiet), rates)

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
            **dict.fromkeys(("is_plain", "is_dense"), False),
            "bounding": RATES + self._states * rule.varies,
            "infectious": np.isin(np.arange(self._states), rule.infectious).astype(float),
            "state_of": (np.arange(len(bin_of)) % self._states).astype(np.uint8),
            "bin_of": bin_of.astype(np.uint8),
            "bounds": bounds,
            "scales": np.column_stack([1 / np.maximum(bounds, 1e-300), bounds, 0 * bounds]),
            "first": np.array(first, np.uint32).ravel(),
            "upto": np.array(upto, float),
            "channels": np.array(channels, np.int32),
            "effects": rule.effects,
            "gains": rule.effects[:, rule.infectious].sum(axis=1),
            "leaving": np.zeros(0),
            "increments": np.zeros(0, np.int64),
            "counted": np.zeros((0, 0)),
            **dict.fromkeys(("listens", "can_list", "steps"), np.zeros(0, np.uint8)),
        }


def _binned(rates: np.ndarray, ratio: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bins' bounds, the row of rates that each bin serves, and the bin of each rate."""
    rates = np.where(rates > 0, np.maximum(rates, 1e-280), 0)  # their inverses must be finite
    distinct = [np.unique(row[row > 0]) for row in rates]
    while sum(map(len, by_row := [list(_bounds(each, ratio)) for each in distinct])) > MOST_BINS:
        ratio *= math.sqrt(ratio)
    bounds, owners, bins = [0.0], [0], np.zeros(rates.shape, np.uint8)
    for row, own in enumerate(by_row):
        bounds, owners = bounds + own, owners + [row] * len(own)
        bins[row] = (len(bounds) - 1 - np.searchsorted(own[::-1], rates[row])) * (rates[row] > 0)
    if len(bounds) == 1:  # the methods need one bin
        bounds, owners = [0.0, 1.0], [0, 0]
    return np.array(bounds), np.array(owners), bins


def _bounds(distinct: np.ndarray, ratio: float) -> Iterable[float]:
    left = len(distinct)
    while left:
        yield (bound := distinct[left - 1])
        left = int(distinct.searchsorted(bound / ratio))


def _can_list(bins: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """`bins` has an axis for each digit of a class, the lowest last."""

    @cache
    def after(gains: tuple[int, ...]) -> bool:
        parts = {0: slice(None), 1: slice(1, None), -1: slice(-1)}
        where: Any = [(..., *(parts[sign * g] for g in gains[::-1]), parts[0]) for sign in (-1, 1)]
        old, new = bins[where[0]], bins[where[1]]
        return bool(((new != old) & (new > 0)).any())

    changes = (counted[None] - counted[:, None]).reshape(len(counted) ** 2, -1)
    return np.array([after(tuple(each)) for each in changes.tolist()], np.uint8)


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

"""What a result comes to in plain words, and the phrases that all analyses build those from."""

import json
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from episweep.analysis.indexing.copies import fullest_copies
from episweep.analysis.indexing.groups import GROUP, is_apart
from episweep.analysis.indexing.selection import definition_of, parameters_of, unused_at
from episweep.analysis.indexing.settings import SKIPPED
from episweep.analysis.interface.estimates import BOUNDS, Estimate
from episweep.analysis.interface.tables import Row, columns_of, has_intervals
from episweep.common.numbers import value_and_interval
from episweep.kernels.interface.model import SHARE
from episweep.kernels.interface.parameters import value_text
from episweep.kernels.interface.points import REPEAT

PERCENT = "%"
"""As a unit, it turns a share into a percentage."""
MOST_LISTED = 3
"""Points that an answer names one by one. Of more, it gives the range."""
_MOST_REMARKS = 3
_NO_SCOPE = ("point", "replica", "time", REPEAT)
_COUNTED = ("cases", "days", "weeks", "generations", "steps")  # units that have a singular
_ROUNDING = 1e-9  # of a value. Bounds that are closer than this are no interval


@dataclass(frozen=True)
class Answer:
    text: str
    """One or two sentences: the finding, with its 95% interval and its units."""
    trust: Sequence[str] = ()
    """Short sentences on how far to trust it, the most important first."""


def listing(items: Iterable[str]) -> str:
    """Such as "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def number(value: float) -> str:
    """One that has no interval."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:z.4g}"


class Intervals:
    """Writes the estimates of one answer. The first to have an interval says what kind that is."""

    def __init__(self, kind: str = "95% interval") -> None:
        """Without a `kind`, bounds only bracket a value."""
        self._kind, self._is_named, self._has_whole = kind, False, False

    def __call__(self, found: Estimate, unit: str = "", apart_from: Sequence[float] = ()) -> str:
        """Such as "59.0% of the population (95% interval 57.8% to 59.1%)"."""
        is_percent = unit.startswith(PERCENT)
        found = found.scaled(100) if is_percent else found
        if is_percent and unit != PERCENT:  # what it is a share of needs saying only once
            unit, self._has_whole = PERCENT if self._has_whole else unit, True
        after = unit if is_percent or not unit else f" {unit}"
        if not found.high - found.low > _ROUNDING * abs(found.value):
            value = number(found.value)
            return value + (after[:-1] if value == "1" and unit in _COUNTED else after)
        value, ends = map(
            _grouped, value_and_interval(found.value, found.low, found.high, apart_from)
        )
        if is_percent:
            ends = f"{ends.replace(' to', '% to')}%"
        if not self._kind:
            return f"{value}{after} (between {ends.replace(' to ', ' and ')})"
        kind, self._is_named = "" if self._is_named else f"{self._kind} ", True
        return f"{value}{after} ({kind}{ends})"


def _grouped(text: str) -> str:
    return re.sub(r"(?<![.\de])\d{4,}", lambda whole: f"{int(whole[0]):,}", text)


def surely_differ(a: Estimate, b: Estimate, comparisons: int, replicas: int) -> bool:
    """Whether a lies above b by more than chance would give in the best of so many comparisons.

    The fewer the `replicas`, the likelier it is that an interval is far too narrow. 0 if unknown.
    """
    freedom = max(replicas - 1, 1) if replicas else math.inf
    stretch = stdtrit(freedom, 1 - 0.025 / comparisons) / stdtrit(freedom, 0.975)
    return bool(a.value - b.value > stretch * math.hypot(a.value - a.low, b.high - b.value))


class Wording:
    """Phrases about the points of a result, each of which is given by its place among them.

    It gathers in `trust` what a reader should know about those phrases.
    """

    def __init__(
        self, result: xr.Dataset, noun: str = "points", apart: Collection[str] = ()
    ) -> None:
        """`noun` is what the result has a row for, in the plural.

        The parameters in `apart` make a difference even where a scenario does not use them.
        """
        self.result, self.columns, self._noun = result, columns_of(result), noun
        self._at, self._apart = "at" if noun == "points" else "in", set(apart)
        self.trust: list[str] = []
        kind = "95% interval" if has_intervals(result) else ""
        self.written = Intervals("95% of the draws:" if "pooled" in result.attrs else kind)
        self._is_original = np.ones(len(next(iter(self.columns.values()))), bool)
        if noun == "points":
            fullest = fullest_copies(result, self.columns.get("replicas", 0), apart)
            self._is_original = fullest == np.arange(len(fullest))
            if is_apart(result) and result.sizes.get(GROUP, 1) > 1:
                self._noun = "combinations of point and group"
        is_skipped = self.columns["reason"] == SKIPPED if "reason" in self.columns else np.False_
        self.asked = np.flatnonzero(self._is_original & ~is_skipped)
        """The places of all points but copies of another, and those that a search skipped."""
        names = [name for name in parameters_of(result) if name != REPEAT]
        self._distinct = {name: set(self.columns[name].tolist()) for name in names}
        self.varied = [name for name in names if len(self._distinct[name]) > 1]
        self._shared = [name for name in names if name not in self.varied]

    def known(self, name: str) -> np.ndarray:
        """The places of the points that have a value, without copies."""
        if name not in self.columns:
            return np.zeros(0, int)
        return np.flatnonzero(np.isfinite(self.columns[name]) & self._is_original)

    def row(self, place: int) -> Row:
        return {name: column.item(place) for name, column in self.columns.items()}

    def estimate(self, name: str, place: int) -> Estimate:
        return Estimate(*(self.columns[name + end].item(place) for end in BOUNDS))

    def unit(self, name: str) -> str:
        unit = self.result[name].attrs.get("unit", "")
        if unit == SHARE:
            return f"{PERCENT} of the {'group' if is_apart(self.result) else 'population'}"
        return unit

    def value(self, name: str, place: int, unit: str | None = None) -> str:
        """With its interval, and by default in the unit that the result gives."""
        return self.written(self.estimate(name, place), self.unit(name) if unit is None else unit)

    def equations(self, symbols: dict[str, str], place: int) -> str:
        """Such as "μ = 1.0 (0.9 to 1.1) and ν = …", for those quantities that have a value."""
        known = [name for name in symbols if place in self.known(name)]
        said = [f"{symbols[name]} = {self.value(name, place)}" for name in known]
        return listing(said) if said else ""

    def point(self, place: int, names: Iterable[str] | None = None) -> str:
        """Such as "T = 0.3, L = 100": by default, what tells it from the others."""
        row = self.row(place)
        unused = unused_at(self.result.attrs, row) - self._apart
        names = [name for name in (self.varied if names is None else names) if name not in unused]
        return ", ".join(f"{name} = {self._label(name, row[name])}" for name in names)

    def at(self, place: int) -> str:
        """To follow a value. Empty if there is no other point."""
        return f" at {point}" if (point := self.point(place)) else ""

    def _label(self, name: str, value: object) -> str:
        """With the digits that tell it from every other value."""
        short, others = value_text(value), self._distinct[name] - {value}
        return value_text(value, 15) if short in map(value_text, others) else short

    def across(self, subject: str, name: str, unit: str | None = None) -> str:
        """A clause on a quantity: its value at each of a few points, or its range over many."""
        places = self.known(name)
        values = self.columns[name][places]
        lowest, highest = places[values.argmin()], places[values.argmax()]
        if len(places) > 1 and len(places) == len(self.asked) and values.min() == values.max():
            widths = (self.columns[f"{name}_high"] - self.columns[f"{name}_low"])[places]
            widest = self.value(name, places[widths.argmax()], unit)
            return f"{subject} is {widest} {self._at} all {len(places):,} {self._noun}"
        is_sure = self._differ(subject, name, lowest, highest)
        if len(places) <= MOST_LISTED:
            *others, last = (self.value(name, k, unit) + self.at(k) for k in places)
            between = "; " if self.varied[1:] else ", "  # a point may have commas of its own
            return f"{subject} is {between.join([*others, f'and {last}']) if others else last}"
        verb, ends = "ranges", [lowest, highest]
        if is_sure and (order := self._in_order(places)) is not None:
            if [order[0], order[-1]] == ends:
                verb = "rises"
            elif [order[-1], order[0]] == ends:
                verb, ends = "falls", ends[::-1]
        if is_sure:
            self._warn_of_rivals(subject, name, lowest, highest)
        first, last = (self.value(name, k, unit) + self.at(k) for k in ends)
        return f"{subject} {verb} from {first} to {last}"

    def _in_order(self, places: np.ndarray) -> np.ndarray | None:
        """Along the one parameter that varies, if that is a number."""
        if len(self.varied) != 1 or (values := self.columns[self.varied[0]]).dtype.kind not in "if":
            return None
        return places[values[places].argsort()] if len(set(values[places])) == len(places) else None

    def _differ(self, subject: str, name: str, lowest: int, highest: int) -> bool:
        """Whether the extremes surely do. If not, that goes into `trust`."""
        ends, count = (
            (self.estimate(name, highest), self.estimate(name, lowest)),
            len(self.known(name)),
        )
        if count < 2 or all(each.low == each.high for each in ends):
            return "single" not in self.result.attrs and ends[0].value > ends[1].value
        replicas = (
            self.columns["replicas"][[lowest, highest]].min() if "replicas" in self.columns else 0
        )
        if not (is_sure := surely_differ(*ends, math.comb(count, 2), replicas)):
            on = f"depends on {listing(self.varied)}" if self.varied else "differs between them"
            self.trust.append(f"These intervals are too wide to show that {subject} {on}.")
        return is_sure

    def _warn_of_rivals(self, subject: str, name: str, lowest: int, highest: int) -> None:
        low, high = (self.columns[name + end] for end in BOUNDS[1:])
        is_shared = {
            "lowest": high[lowest] > low[lowest] and (low <= high[lowest]).sum() > 1,
            "highest": high[highest] > low[highest] and (high >= low[highest]).sum() > 1,
        }
        if ends := [end for end in is_shared if is_shared[end]]:
            self.trust.append(
                f"It is uncertain where {subject} is {' and '.join(ends)}: other intervals overlap "
                "there, and chance makes the extremes of many estimates look too extreme."
            )

    def remarks(self, *facts: str, places: Iterable[int] | None = None) -> list[str]:
        """The commonest reasons and notes at these points, each with how many it holds for."""
        chosen = self.asked if places is None else np.fromiter(places, int)
        columns = [self.columns[fact][chosen].tolist() for fact in facts if fact in self.columns]
        counts: Counter[str] = Counter()
        for texts, count in Counter(zip(*columns, strict=True)).items():
            parts = (part for text in texts for part in text.split("; ") if part)
            counts.update(dict.fromkeys(parts, count))
        return [
            self.sentence(part if count == len(self.asked) else f"{self.at_some(count)}, {part}")
            for part, count in counts.most_common(_MOST_REMARKS)
        ]

    def at_some(self, count: int) -> str:
        return f"{self._at} {count:,} of the {len(self.asked):,} {self._noun}"

    def sentence(self, clause: str) -> str:
        attrs, given = self.result.attrs, definition_of(self.result).get("parameters") or ()
        fixed = json.loads(attrs.get("parameters", "{}"))
        return sentence(clause, {*self.columns, *fixed, *given, attrs.get("parameter", "")})

    def lacking(self, name: str) -> list[str]:
        """A sentence, if only some of the points have a value."""
        missing = len(self.asked) - len(self.known(name))
        return (
            [self.sentence(f"{self.at_some(missing)}, {name} has no value")] if missing > 0 else []
        )

    def _scope(self) -> str:
        """The values that a selection has left to all points."""
        values = {name: self.columns[name].item(0) for name in self._shared}
        coords = self.result.coords.items()
        values |= {str(n): c.item() for n, c in coords if not c.ndim and n not in _NO_SCOPE}
        unused = unused_at(self.result.attrs, values)
        return ", ".join(f"{n} = {value_text(v, 12)}" for n, v in values.items() if n not in unused)

    def answer(self, first: str, *more: str, trust: Iterable[str] = ()) -> Answer:
        """From a clause for each sentence. The first is told which part of a cube it is about."""
        if where := self._scope():
            first = f"with {where}, {first}"
        text = " ".join(self.sentence(clause) for clause in (first, *more) if clause)
        return Answer(text, list(dict.fromkeys([*trust, *self.trust])))


def sentence(clause: str, names: Collection[str] = ()) -> str:
    """It gets a capital, unless it begins with a symbol or with one of these names."""
    clause, word = clause.replace("`", ""), re.match(r"[a-z]+(?=[ :,])", clause)
    if word and word[0] not in names:
        clause = clause[0].upper() + clause[1:]
    return clause if clause.endswith(".") else f"{clause}."

"""Changes and scenarios: what each changes, and at one point, when it acts and how strongly.

A `Change` holds no numbers, since those are parameters like any other. A `Timing` adds them.
"""

import json
import math
import re
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from episweep.errors import EpisweepError
from episweep.kernels.compartments.declaration import suffix_of
from episweep.kernels.compartments.expressions import Tree, evaluate, parse, parts
from episweep.kernels.interface.model import ACTIONS
from episweep.kernels.interface.parameters import value_text

SCENARIO = "scenario"
KINDS = ("factor", "value", *ACTIONS)
CONDITIONS = ("when", "until")
_EXAMPLE = 'a condition compares one curve with a count, as in "I > 500" or "I > 0.01 * N"'

MOST_REPEATS = 100_000


@dataclass(frozen=True)
class Change:
    """Cubes store these fields by name."""

    name: str
    kind: str
    keys: tuple[str, ...]
    """The keys of its table that become parameters: its numbers and its conditions."""
    parameter: str = ""
    groups: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()
    target: str = ""
    times: tuple[float, ...] = ()
    series: tuple[float, ...] = ()
    """Factors or values that vary. Each holds from its entry of `times`, counted from `origin`."""

    @cached_property
    def parameters(self) -> dict[str, str]:
        """The parameter for each key, such as lockdown_start."""
        return {key: parameter_for(self.name, key) for key in self.keys}

    @property
    def is_removal(self) -> bool:
        return self.kind in ACTIONS

    @property
    def is_triggered(self) -> bool:
        return any(key in self.keys for key in CONDITIONS)


def parameter_for(change: str, key: str) -> str:
    return f"{suffix_of(change)}_{key}"


@dataclass(frozen=True)
class Schedule:
    changes: Mapping[str, Change]
    scenarios: Mapping[str, tuple[str, ...]]
    """The names of each scenario's changes. Without scenarios, all changes apply."""
    shares_streams: bool = True
    """False for Sobol indices, which need independent noise at every point."""

    def used_at(self, values: Mapping[str, Any]) -> list[Change]:
        """The changes of a point's scenario, sorted so that their order in the file is ignored."""
        names = self.scenarios[values[SCENARIO]] if self.scenarios else self.changes
        return [self.changes[name] for name in sorted(names)]

    @cached_property
    def parameters(self) -> list[str]:
        numbers = [name for change in self.changes.values() for name in change.parameters.values()]
        return [SCENARIO, *numbers] if self.scenarios else numbers

    @cached_property
    def unused(self) -> dict[str, set[str]]:
        """For each scenario, the parameters that make no difference to it."""
        return {
            scenario: {
                parameter
                for change in self.changes.values()
                if change.name not in used and self.shares_streams
                for parameter in change.parameters.values()
            }
            for scenario, used in self.scenarios.items()
        }

    def as_record(self) -> dict[str, Any]:
        """The plain values that a cube stores as JSON."""
        changes = {
            name: {f.name: getattr(each, f.name) for f in fields(each)[1:] if getattr(each, f.name)}
            for name, each in self.changes.items()
        }
        record = {"changes": changes, "scenarios": self.scenarios}
        return json.loads(json.dumps(record | {"shares_streams": self.shares_streams}))

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> Self:
        def frozen(table: Mapping[str, Any]) -> dict[str, Any]:
            return {key: tuple(v) if isinstance(v, list) else v for key, v in table.items()}

        changes = {name: Change(name, **frozen(each)) for name, each in record["changes"].items()}
        return cls(changes, frozen(record["scenarios"]), record["shares_streams"])


def in_words(change: Change, values: Mapping[str, Any]) -> str:
    """Such as "lockdown: beta × 0.4, from 20 for 30". A missing number is shown by its name."""
    said = {key: value_text(values.get(name, name)) for key, name in change.parameters.items()}
    level = said.pop(change.kind, "a series")
    what = {
        "factor": f"{change.parameter} × {level}",
        "value": f"{change.parameter} = {level}",
    }.get(change.kind, f"{change.kind} {level} of {' and '.join(change.sources)}")
    who = f" in {' and '.join(change.groups)}" if change.groups else ""
    words = {"start": "from", "when": "when", "until": "until", "duration": "for", "every": "every"}
    when = " ".join(f"{word} {said.pop(key)}" for key, word in words.items() if key in said)
    return ", ".join([f"{change.name}: {what}{who}", when, *map(" = ".join, said.items())])


class Condition(NamedTuple):
    """Such as I > 500: the curve is at most `low`, or at least `high`. One of those is infinite."""

    curve: str
    low: float
    high: float

    @classmethod
    def of(cls, text: str, curves: Sequence[str], numbers: Mapping[str, Any]) -> Self:
        """Parses a comparison of one curve with a formula of `numbers`, or raises ValueError."""
        known = tuple(name for name, value in numbers.items() if type(value) in (int, float))
        curve, is_above, is_strict, bound = _parsed(text, tuple(curves), known)
        with np.errstate(all="ignore"):
            level = float(evaluate(bound, numbers))
        if not math.isfinite(level):
            raise ValueError(f"it compares {curve} with {level}")
        level = math.nextafter(level, math.inf if is_above else -math.inf) if is_strict else level
        return cls(curve, -math.inf, level) if is_above else cls(curve, level, math.inf)

    @property
    def level(self) -> float:
        return self.high if self.low == -math.inf else self.low

    def holds(self, counts: np.ndarray) -> np.ndarray:
        return counts >= self.high if self.low == -math.inf else counts <= self.low

    def opposite(self) -> "Condition":
        if self.low == -math.inf:
            return Condition(self.curve, math.nextafter(self.high, -math.inf), math.inf)
        return Condition(self.curve, -math.inf, math.nextafter(self.low, math.inf))


def words_in(text: Any) -> set[str]:
    return set(re.findall(r"[^\W\d]\w*", str(text)))


@lru_cache(maxsize=256)
def _parsed(
    text: str, curves: tuple[str, ...], numbers: tuple[str, ...]
) -> tuple[str, bool, bool, Tree]:
    try:
        tree = parse(text, {name: name for name in (*numbers, *curves)})
    except EpisweepError as error:
        raise ValueError(str(error).rstrip(".")) from None
    except ValueError:
        raise ValueError(_EXAMPLE) from None
    if isinstance(tree, tuple) and tree[0] in ("less", "at_most"):
        for curve, bound, is_above in ((tree[1], tree[2], False), (tree[2], tree[1], True)):
            names = {part[0] if isinstance(part, tuple) else part for part in parts(bound)}
            if curve in curves and not names & {*curves, "mix"}:
                return curve, is_above, tree[0] == "less", bound
    raise ValueError(_EXAMPLE)


class Span(NamedTuple):
    """When a change is in force. For an immunisation or an isolation, `end` equals `start`."""

    name: str
    start: float
    end: float


class Timing:
    """One change with its numbers at one point: when it acts, and how strongly."""

    def __init__(self, change: Change, values: Mapping[str, Any]) -> None:
        """`values` are all the parameters of the point."""
        self.change, self._values = change, values
        self.numbers = numbers = {key: values[name] for key, name in change.parameters.items()}
        self.start: float = numbers["start"]
        self.duration: float = numbers.get("duration", math.inf)
        self.every: float = numbers.get("every", math.inf)

    def condition(self, key: str, curves: Sequence[str], **totals: float) -> Condition | None:
        if key not in self.numbers:
            return None
        try:
            return Condition.of(
                self.numbers[key], curves, {**self._values, **totals, **self.numbers}
            )
        except ValueError as error:
            raise ValueError(
                f"{self.change.parameters[key]} = {self.numbers[key]!r} is not allowed: {error}."
            ) from None

    def spans(self, t_max: float) -> list[Span]:
        """The spans that begin before t_max and are known in advance. They never overlap."""
        change, start, every = self.change, self.start, self.every
        if (t_max - start) / every > MOST_REPEATS:
            raise ValueError(
                f"{change.parameters['every']} = {every:g} repeats the change more often than the "
                f"limit, {MOST_REPEATS:,} times."
            )
        if change.is_triggered:
            return []
        length, last = self.duration, t_max
        if change.is_removal:
            length, last = 0, min(t_max, round_time(start + self.duration))
        elif length >= every:
            length, every = math.inf, math.inf
        spans: list[Span] = []
        while (begin := round_time(start + len(spans) * every) if spans else start) < last:
            spans.append(Span(change.name, begin, round_time(begin + length)))
        return spans

    def levels(self, t_max: float) -> list[tuple[float, float | None]]:
        """Pairs of a time and the factor or value from then on, which is None between spans.

        For a change that waits for a condition, they apply only while it is in force.
        """
        change, numbers = self.change, self.numbers
        times, levels = [-math.inf], [numbers.get(change.kind)]
        if change.series:
            scale, offset = numbers.get("scale", 1), numbers.get("offset", 0)
            times += [round_time(numbers["origin"] + time) for time in change.times]
            levels += [offset + scale * each for each in change.series]
        spans = self.spans(t_max)
        if change.is_triggered:
            spans = [Span("", self.start, math.inf)]
        found: list[tuple[float, float | None]] = []
        for _, start, end in spans:
            row = bisect_right(times, start)
            found.append((start, levels[row - 1]))
            while row < len(times) and times[row] < min(end, t_max):
                found.append((times[row], levels[row]))
                row += 1
            found.append((end, None))
        return found


def round_time(time: float) -> float:
    """Rounds so that 0.1 + 0.2 equals 0.3."""
    return round(time, 12)

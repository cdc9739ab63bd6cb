"""One change with its numbers at one point: when it acts, and how strongly."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from episweep.kernels.changes.conditions import Condition
from episweep.kernels.changes.schedule import Change

MOST_REPEATS = 100_000


class Span(NamedTuple):
    """An immunisation or an isolation ends as it begins."""

    name: str
    start: float
    end: float


class Timing:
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
        """Those before t_max that are known in advance. They never overlap."""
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
            length, last = 0, min(t_max, exactly(start + self.duration))
        elif length >= every:
            length, every = math.inf, math.inf
        spans: list[Span] = []
        while (begin := exactly(start + len(spans) * every) if spans else start) < last:
            spans.append(Span(change.name, begin, exactly(begin + length)))
        return spans

    def levels(self, t_max: float) -> list[tuple[float, float | None]]:
        """Of a change of a parameter: from each time on, its factor or value, or else None.

        For a change that waits for a condition, they hold whenever it is in force.
        """
        change, numbers = self.change, self.numbers
        times, levels = [-math.inf], [numbers.get(change.kind)]
        if change.series:
            scale, offset = numbers.get("scale", 1), numbers.get("offset", 0)
            times += [exactly(numbers["origin"] + time) for time in change.times]
            levels += [offset + scale * each for each in change.series]
        spans = self.spans(t_max) or [Span("", self.start, math.inf)] * change.is_triggered
        found: list[tuple[float, float | None]] = []
        for _, start, end in spans:
            row = bisect_right(times, start)
            found.append((start, levels[row - 1]))
            while row < len(times) and times[row] < min(end, t_max):
                found.append((times[row], levels[row]))
                row += 1
            found.append((end, None))
        return found


def exactly(time: float) -> float:
    """So that 0.1 + 0.2 meets 0.3."""
    return round(time, 12)

"""All changes of one point on the model's clock, worked out once for all of its replicas."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from episweep.errors import EpisweepError
from episweep.kernels.changes.schedule import CONDITIONS, Change, Timing, parameter_for
from episweep.kernels.compartments.declaration import entries_of
from episweep.kernels.compartments.model import DeclaredModel
from episweep.kernels.compartments.sites.model import SpatialModel
from episweep.kernels.interface.model import Model, extra_shape
from episweep.kernels.interface.replicas import step_length, steps_at

_SLACK = 1 - 1e-12  # 0.9 / 0.3 is just above 3

Levels = tuple[float | None, ...]
"""For each change, its factor or value if it is in force, and otherwise None."""
Affected = tuple[str, tuple[bool, ...] | None]
"""A parameter that a change acts on, with a mask of groups if it acts on only some of them."""
MOST_REVIEWS = 1_000_000  # of one condition
MOST_LEVELS = 5_000_000  # the number of changes, times the moments at which any of them acts
_SUSPECT_FACTOR = 20
_SLIGHT_LAPSE = 0.01  # of the duration
_FEW_COMBINATIONS = 1024


class Moment(NamedTuple):
    """A time at which something changes: the levels from then on, and the removals to make."""

    clock: float
    levels: Levels
    removals: list[int]


class Timeline:
    """A change is known by its index in `timings`. Impossible changes raise ValueError."""

    def __init__(
        self,
        model: Model,
        p: Any,
        timings: Sequence[Timing],
        affected: Mapping[str, Sequence[Affected]],
        t_max: float,
    ) -> None:
        self.model, self.timings, self._affected = model, timings, affected
        self.step = step_length(model, p)
        self.end = int(steps_at(model, p, np.array(t_max))) if self.step else t_max
        self.triggered = [k for k, timing in enumerate(timings) if timing.change.is_triggered]
        curves = [name for name in model.curves if not extra_shape(model, name)]
        totals = _totals(model, p) if self.triggered else {}
        self.conditions = {
            k: [timings[k].condition(key, curves, **totals) for key in CONDITIONS]
            for k in self.triggered
        }
        self.settings = [p]
        """Each `p` that the changes lead to. The first is the one without any change."""
        self._places: dict[Any, int] = {p: 0}
        self._found: dict[Levels, int] = {}
        self.moments = self._moments(t_max)
        for k in self.triggered:
            self._refuse_endless_reviews(timings[k], t_max)

    def clock_at(self, time: float) -> float:
        """The first step that begins at this time or after it."""
        if not self.step or time == math.inf:
            return max(time, 0)
        return max(math.ceil(time / self.step * _SLACK), 0)

    def clocks_at(self, times: np.ndarray) -> np.ndarray:
        return np.ceil(times / self.step * _SLACK) if self.step else times.round(12)

    def time_at(self, clock: float) -> float:
        return clock * (self.step or 1)

    def review_interval(self, timing: Timing) -> float:
        usual = self.step or self.model.record_every
        return max(timing.numbers.get("review", usual), self.step or 0)

    def renews_at_once(self, timing: Timing) -> bool:
        """Whether its condition is also looked at when it ends, which may be between reviews."""
        is_chosen = "review" in timing.numbers or timing.change.is_removal
        return "when" in timing.numbers and timing.duration > 0 and not (self.step or is_chosen)

    def setting(self, levels: Levels, in_force: int = 0) -> int:
        """An index into `settings`. `in_force` has a bit for each triggered change."""
        if self.triggered:
            idle = {k for bit, k in enumerate(self.triggered) if not in_force >> bit & 1}
            levels = tuple(None if k in idle else level for k, level in enumerate(levels))
        if levels not in self._found:
            p = self._changed(levels)
            if p not in self._places:
                self._places[p] = len(self.settings)
                self.settings.append(p)
            self._found[levels] = self._places[p]
        return self._found[levels]

    def every_setting(self) -> Iterator[tuple[str, Any]]:
        """Each changed `p` that is possible, with the names of the changes behind it.

        If those are many, only the ones in which parameters are at their least or greatest.
        """
        patterns = range(1 << len(self.triggered))
        are_few = len(patterns) * len(self.moments) <= _FEW_COMBINATIONS
        for moment in self.moments:
            for in_force in patterns if are_few else self._extremes(moment.levels):
                self.setting(moment.levels, in_force)
        first = {place: levels for levels, place in reversed(self._found.items()) if place}
        for place, levels in first.items():
            yield _names(self._acting(levels)), self.settings[place]

    def _extremes(self, levels: Levels) -> set[int]:
        """All triggered factors that lower or all that raise, with and without the values."""
        lowering = raising = values = 0
        for bit, k in enumerate(self.triggered):
            if (level := levels[k]) is None:
                continue
            if self.timings[k].change.kind == "value":
                values |= 1 << bit
            elif level < 1:
                lowering |= 1 << bit
            else:
                raising |= 1 << bit
        return {lowering, raising, lowering | values, raising | values}

    def _refuse_endless_reviews(self, timing: Timing, t_max: float) -> None:
        """A kernel with steps of its own watches a condition cheaply. Any other is paused."""
        change, intervals = timing.change, {}
        if "review" in change.keys or not self.step or isinstance(self.model, DeclaredModel):
            intervals["review"] = self.review_interval(timing)
        if self.renews_at_once(timing):
            intervals["duration"] = timing.duration
        for key, interval in intervals.items():
            if t_max - max(timing.start, 0) > MOST_REVIEWS * interval / _SLACK:
                raise ValueError(
                    f"{parameter_for(change.name, key)} = {timing.numbers.get(key, interval):g} "
                    f"has the condition looked at more often by t_max = {t_max:g} than the limit, "
                    f"{MOST_REVIEWS:,} times. Give {change.name} a longer {key}."
                )

    def _moments(self, t_max: float) -> list[Moment]:
        events: dict[float, list[tuple[int, float | None]]] = defaultdict(list, {0: []})
        for k, timing in enumerate(self.timings):
            if timing.change.is_removal:
                own: Any = ((span.start, None) for span in timing.spans(t_max))
            else:
                own = timing.levels(t_max)
            for time, level in own:
                if (clock := self.clock_at(time)) < self.end:
                    events[clock].append((k, level))
            if max(len(events) * len(self.timings), sum(map(len, events.values()))) > MOST_LEVELS:
                raise ValueError(
                    f"The {len(self.timings)} changes act at too many moments: for so many, the "
                    f"limit is {MOST_LEVELS // len(self.timings):,}. Repeat them less often, or "
                    "give their series the same times."
                )
        levels: list[float | None] = [None] * len(self.timings)
        moments = []
        for clock in sorted(events):
            for k, level in events[clock]:
                levels[k] = level
            removals = [k for k, _ in events[clock] if self.timings[k].change.is_removal]
            moments.append(Moment(clock, tuple(levels), removals))
        return moments

    def _acting(self, levels: Levels) -> list[tuple[Change, float]]:
        pairs = zip(self.timings, levels, strict=True)
        return [(timing.change, level) for timing, level in pairs if level is not None]

    def _changed(self, levels: Levels) -> Any:
        """Values are set first, and factors then multiply."""
        p, acting = self.settings[0], self._acting(levels)
        values: dict[str, list[float]] = {}
        setters: dict[str, list[Change]] = defaultdict(list)
        for change, level in sorted(acting, key=lambda pair: pair[0].kind == "factor"):
            if change.kind == "factor" and level < 0:
                raise ValueError(
                    f"The series of {change.name} gives the factor {level:g}. If it is a change in "
                    "per cent, set scale = 0.01 and offset = 1."
                )
            for name, mask in self._affected[change.name]:
                each = values.setdefault(name, [getattr(p, name)])
                if mask and len(each) == 1:
                    each *= len(mask)  # from here on, a value for each group
                for k in range(len(each)):
                    if not mask or mask[k]:
                        each[k] = level if change.kind == "value" else each[k] * level
                if change.kind != "value":
                    continue
                if rivals := [other for other in setters[name] if _share_a_group(other, change)]:
                    raise ValueError(
                        f"{rivals[0].name} and {change.name} would both give {name} a value at "
                        "the same time. Keep them apart, or make one a factor."
                    )
                setters[name].append(change)
        return p._replace(**{n: self._allowed(n, each, acting) for n, each in values.items()})

    def _allowed(self, name: str, values: list[float], acting: list[tuple[Change, float]]) -> Any:
        parameter = self.model.parameters[name]
        try:
            parsed = [
                parameter.parse(name, math.floor(v + 0.5) if parameter.type is int else float(v))
                for v in values
            ]
        except (EpisweepError, OverflowError) as error:
            own = [pair for pair in acting if name in dict(self._affected[pair[0].name])]
            raise ValueError(f"With {_names(own)}, {error}") from None
        return tuple(parsed) if len(set(parsed)) > 1 else parsed[0]


def _totals(model: Model, p: Any) -> dict[str, float]:
    """A condition is on a curve's total, so its N is that of all groups together."""
    if isinstance(model, SpatialModel):
        return {"N": model.declaration.space.sites(p)}
    if isinstance(model, DeclaredModel) and model.groups and "N" in model.declaration.parameters:
        names = entries_of("N", model.groups)
        return {"N": sum(getattr(p, name, None) or getattr(p, "N", 0) for name in names)}
    return {}


def _share_a_group(one: Change, other: Change) -> bool:
    """A change that names no groups acts on all."""
    return not (one.groups and other.groups) or not set(one.groups).isdisjoint(other.groups)


def _names(acting: Sequence[tuple[Change, float]]) -> str:
    return " and ".join(change.name for change, _ in acting)


def warnings_about(timeline: Timeline, t_max: float) -> Iterator[str]:
    """Warnings for changes that are possible, but probably not what was meant."""
    for place, timing in enumerate(timeline.timings):
        name = timing.change.name
        yield from (f"{name} {warning}" for warning in _timing_warnings(timeline, timing, t_max))
        when = timeline.conditions.get(place, [None])[0]
        if not (when and when.high < math.inf and timeline.model.population):
            continue
        people = timeline.model.population(timeline.settings[0])
        if 1e-6 < when.high < 1 < people:
            yield f"{name} waits for {when.high:g} people. For a share, multiply by the population."
        elif when.high > people and when.curve in ("S", "I", "R", "C"):
            yield f"{name} waits for {when.high:,.0f} people, but there are only {people:,.0f}."


def _timing_warnings(timeline: Timeline, timing: Timing, t_max: float) -> Iterator[str]:
    change, numbers = timing.change, timing.numbers
    if (start := max(timing.start, numbers.get("origin", -math.inf))) >= t_max:
        yield f"starts at {start:g}, so it does nothing by t_max = {t_max:g}."
    elif not (change.is_removal or change.is_triggered) and timing.duration:
        if timeline.clock_at(timing.start) == timeline.clock_at(timing.start + timing.duration):
            yield "covers no step of the run, so it does nothing."
        elif timing.duration > timing.every:
            yield "lasts longer than the time between its repeats, so it never ends."
    elif (lapse := _lapse(timeline, timing, t_max)) > _SLIGHT_LAPSE * timing.duration:
        yield (
            f"ends between two reviews, and then lapses for {lapse:.3g} even if its condition "
            "still holds. To renew it at once, make duration a multiple of review."
        )
    if change.series and change.kind == "factor":
        usual = numbers.get("offset", 0) + numbers.get("scale", 1) * median(change.series)
        if usual > _SUSPECT_FACTOR:
            yield f"multiplies {change.parameter} by about {usual:g}. In per cent? Set scale."


def _lapse(timeline: Timeline, timing: Timing, t_max: float) -> float:
    """The time from the end of a triggered change to the next of the reviews that it asks for."""
    if timing.change.is_removal or not {"when", "review"} <= timing.numbers.keys():
        return 0
    if timing.start + timing.duration >= t_max:
        return 0
    interval = timeline.review_interval(timing)
    end = timeline.clock_at(timing.duration)
    review = timeline.clock_at(math.ceil(timing.duration / interval * _SLACK) * interval)
    return timeline.time_at(review - end)

"""Changes that are possible, but probably not what was meant."""

import math
from collections.abc import Iterator
from statistics import median

from episweep.kernels.changes.course import Course
from episweep.kernels.changes.timing import Timing

_SUSPECT_FACTOR = 20


def doubts_about(course: Course, t_max: float) -> Iterator[str]:
    for place, timing in enumerate(course.timings):
        name = timing.change.name
        yield from (f"{name} {doubt}" for doubt in _of_timing(course, timing, t_max))
        when = course.conditions.get(place, [None])[0]
        if not (when and when.high < math.inf and course.model.population):
            continue
        people = course.model.population(course.settings[0])
        if 1e-6 < when.high < 1 < people:
            yield f"{name} waits for {when.high:g} people. For a share, multiply by the population."
        elif when.high > people and when.curve in ("S", "I", "R", "C"):
            yield f"{name} waits for {when.high:,.0f} people, but there are only {people:,.0f}."


def _of_timing(course: Course, timing: Timing, t_max: float) -> Iterator[str]:
    change, numbers = timing.change, timing.numbers
    if (start := max(timing.start, numbers.get("origin", -math.inf))) >= t_max:
        yield f"starts at {start:g}, so it does nothing by t_max = {t_max:g}."
    elif not (change.is_removal or change.is_triggered) and timing.duration:
        if course.clock_at(timing.start) == course.clock_at(timing.start + timing.duration):
            yield "covers no step of the run, so it does nothing."
        elif timing.duration > timing.every:
            yield "lasts longer than the time between its repeats, so it never ends."
    if change.series and change.kind == "factor":
        usual = numbers.get("offset", 0) + numbers.get("scale", 1) * median(change.series)
        if usual > _SUSPECT_FACTOR:
            yield f"multiplies {change.parameter} by about {usual:g}. In per cent? Set scale."

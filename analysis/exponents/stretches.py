"""The stretches of time in which no change begins or ends. A law of growth holds only within one.

Two exponentials joined at a lockdown can be as straight on log-log axes as a power law.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from episweep.analysis.indexing.batches import Arrays, over_batches
from episweep.analysis.indexing.groups import GROUP
from episweep.analysis.indexing.selection import schedule_in
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.interface.estimates import NotEstimable
from episweep.kernels.changes.schedule import Timing

LONG_AFTER = 32
"""The factor in time that must follow a change before it counts as part of the transient."""
_MANY_PERIODS = 64
_FORGOTTEN = 8  # the factor in time between a change and a window after it


class Switch(NamedTuple):
    """When a change begins, ends or takes another level.

    One that waits for a count does so at times that differ between replicas, from `first` on.
    One that repeats to the end is a rule like any other once its first period is over.
    """

    first: float
    last: float
    name: str
    period: float = 0

    def is_routine(self, t_max: float) -> bool:
        """Whether it repeats often from the start, as isolation at every step does."""
        return 0 < self.first <= self.period <= t_max / _MANY_PERIODS

    def __str__(self) -> str:
        if self.period:
            return f"{self.name} acts at t = {self.first:g}, and repeats every {self.period:g}"
        if self.last < math.inf:
            return f"{self.name} begins or ends at t = {self.first:g}"
        return f"{self.name} may act from t = {self.first:g} on"


def has_changes(stack: Sequence[Settings]) -> bool:
    """Whether these points of one cube can have any switch."""
    return schedule_in(stack[0].attrs) is not None


def switches_at(
    settings: Settings, times: np.ndarray, batches: Iterable[Arrays] = ()
) -> list[Switch]:
    """Those within these times, in order. The batches tell when a condition first holds."""
    if not (schedule := schedule_in(settings.attrs)):
        return []
    try:
        timings = [Timing(change, settings.values) for change in schedule.used_at(settings.values)]
    except KeyError as lost:
        return [Switch(0, math.inf, f"a change (the cube has lost its coordinate {lost})")]
    if GROUP in settings.values:  # a condition counts the totals, and these are one group's curves
        batches = ()
    found = (each for timing in timings for each in _switches(timing, settings, times, batches))
    return sorted(each for each in found if each.last > 0 and each.first < times[-1])


def last_stretch(switches: list[Switch], times: np.ndarray, factor: float = LONG_AFTER) -> slice:
    """The positions after the last switch, if they span this factor in time."""
    if not switches:
        return slice(0, len(times))
    last = max(switches, key=lambda each: each.last)
    if last.last == math.inf:
        raise NotEstimable(f"{last}, in each replica at its own times: leave it out")
    if times[-1] < factor * last.last:
        cure = f"raise t_max to {factor * last.last:g}, or leave it out"
        raise NotEstimable(f"{last}, and too little time follows: {cure}")
    return slice(int(np.searchsorted(times, last.last, "right")), len(times))


def stretch_for(switches: list[Switch], times: np.ndarray, window: slice | None) -> slice:
    """The one that holds a window. Without a window: the last if it is long, or else the first."""
    if window is None:
        try:
            return last_stretch(switches, times)
        except NotEstimable:
            if (stop := int(np.searchsorted(times, switches[0].first, "right"))) < 3:
                raise
            return slice(0, stop)
    require_clear(switches, times[window.start], times[window.stop - 1])
    before = [each.last for each in switches if each.first < times[window.start]]
    after = [each.first for each in switches if each.first >= times[window.start]]
    ends = max(before, default=-math.inf), min(after, default=math.inf)
    return slice(*map(int, np.searchsorted(times, ends, "right")))


def require_clear(switches: list[Switch], start: float, end: float) -> None:
    """Refuse a window that holds a switch, or follows one so closely that its time matters."""
    for each in switches:
        if each.first < end and start < _FORGOTTEN * each.last:
            where = "within" if start < each.last else "just before"
            cures = [f"end the window by t = {each.first:g}"] if each.first else ["leave it out"]
            if each.last < math.inf:
                cures.append(f"start it at {_FORGOTTEN * each.last:g} or later")
            raise NotEstimable(f"{each}, {where} the window: {', or '.join(cures)}")


def _switches(
    timing: Timing, settings: Settings, times: np.ndarray, batches: Iterable[Arrays]
) -> Iterator[Switch]:
    change, t_max = timing.change, float(times[-1])
    idle = {"factor": 1, "value": settings.values.get(change.parameter)}.get(change.kind, 0)
    if not change.series and timing.numbers[change.kind] == idle:
        return
    if change.is_triggered:
        if "when" not in timing.numbers:  # it begins by the clock, and may end by it
            ends = timing.start, timing.start + timing.duration
            yield from (Switch(time, time, change.name) for time in ends)
        yield Switch(_until_triggered(timing, times, batches), math.inf, change.name)
    elif _repeats_to_the_end(timing, t_max):
        later = (time for span in timing.spans(t_max) for time in span[1:] if time > 0)
        first = next(later, math.inf)
        yield Switch(first, max(timing.start + timing.every, first), change.name, timing.every)
    elif change.is_removal:
        yield from (Switch(span.start, span.start, change.name) for span in timing.spans(t_max))
    else:
        before = idle
        for time, level in dict(timing.levels(t_max)).items():
            if before != (before := idle if level is None else level):
                yield Switch(time, time, change.name)


def _repeats_to_the_end(timing: Timing, t_max: float) -> bool:
    if timing.change.series or timing.every >= t_max:
        return False
    if timing.change.is_removal:
        return timing.start + timing.duration >= t_max
    return timing.duration < timing.every


def _until_triggered(timing: Timing, times: np.ndarray, batches: Iterable[Arrays]) -> float:
    """The last recorded time before the condition holds in any replica, if that can be told."""
    start = max(timing.start, 0)
    firsts = over_batches(partial(_before_it_holds, timing, times, start), batches)
    return max(min(firsts, default=start), start)


def _before_it_holds(timing: Timing, times: np.ndarray, start: float, batch: Arrays) -> float:
    curves = [name for name, values in batch.items() if values.ndim == 2]
    try:
        condition = timing.condition("when" if "when" in timing.numbers else "until", curves)
    except ValueError:  # it counts a curve that was not read
        return start
    assert condition
    holds = condition.holds(batch[condition.curve]).any(axis=0) & (times >= start)
    return times[max(int(holds.argmax()) - 1, 0)] if holds.any() else math.inf

"""Pauses a run, changes it and continues it, as a course says."""

import math
from typing import Any

import numpy as np

from episweep.kernels.changes.course import Course
from episweep.kernels.changes.lottery import Draw, Lottery
from episweep.kernels.changes.timing import Span
from episweep.kernels.changes.triggers import Trigger
from episweep.kernels.interface.runs import ALL, NO_LIMITS, Run


def steer(course: Course, run: Run, streams: np.ndarray) -> None:
    for rows in run.cohorts():
        Steering(course, run, streams[rows]).advance(course.end)


class Steering:
    """For one cohort. A replica is touched only if something differs for it."""

    def __init__(self, course: Course, run: Run, streams: np.ndarray) -> None:
        self._course, self._run, self._size = course, run, len(streams)
        self._lottery = Lottery(streams, course.model.deterministic)
        self._triggers = {k: Trigger(course, k, run, self._size) for k in course.triggered}
        self._now: float = 0
        self._next, self._limits = 0, NO_LIMITS  # the first is a place among the moments
        self._settings: Any = np.zeros(self._size, int) if self._triggers else 0
        self.spans: list[Span] = []
        """Of a replica that is watched, so far. One that goes on has no end."""

    def advance(self, until: float) -> None:
        while self._now < until:
            stop = min(self._decide(), until)
            clock = int(stop) if self._course.step else stop
            self._now = self._run.advance(clock, self._limits)

    def keep(self, parents: np.ndarray) -> None:
        """Follows a filter's resampling."""
        for trigger in self._triggers.values():
            trigger.keep(parents)
        self._settings = self._settings[parents] if self._triggers else self._settings

    def _decide(self) -> float:
        """Does what is due now, and returns the clock of the next pause."""
        moments, now = self._course.moments, self._now
        for trigger in self._triggers.values():  # they go by the counts before any removal
            trigger.update(now)
        if self._next < len(moments) and moments[self._next].clock <= now:
            for place in moments[self._next].removals:
                self._remove(place, np.ones(self._size, bool))
            self._next += 1
        due = moments[self._next].clock if self._next < len(moments) else math.inf
        if self._triggers:
            due = min(due, self._obey_triggers())
        elif (setting := self._course.setting(moments[self._next - 1].levels)) != self._settings:
            self._run.change(self._course.settings[setting], ALL)
            self._settings = setting
        if self._run.is_watched:
            self._note_spans()
        return due

    def _obey_triggers(self) -> float:
        course, in_force, due, limits = self._course, np.zeros(self._size, int), math.inf, []
        for bit, (place, trigger) in enumerate(self._triggers.items()):
            if course.timings[place].change.is_removal:
                while (replicas := trigger.take_due(self._now)).any():
                    self._remove(place, replicas)
            else:
                in_force += trigger.is_on * (1 << bit)
            pause, awaited = trigger.next_pause()
            due = min(due, pause)
            if awaited:
                limits.append((list(course.model.curves).index(awaited.curve), *awaited[1:]))
        self._limits = np.array(limits, float) if limits else NO_LIMITS
        for pattern in np.bincount(in_force).nonzero()[0].tolist():
            setting = course.setting(course.moments[self._next - 1].levels, pattern)
            if (which := (in_force == pattern) & (self._settings != setting)).any():
                self._run.change(course.settings[setting], which)
                self._settings[which] = setting
        return due

    def _remove(self, place: int, replicas: np.ndarray) -> None:
        timing, groups = self._course.timings[place], self._course.model.groups
        change = timing.change
        whom = replicas[:, None] & ([g in change.groups for g in groups] if change.groups else True)
        if share := timing.numbers[change.kind]:
            self._run.remove(
                Draw(change.kind, share, change.sources, change.target, whom, self._lottery)
            )
        if self._run.is_watched:
            self.spans.append(Span(change.name, *[self._course.time_at(self._now)] * 2))

    def _note_spans(self) -> None:
        course, time = self._course, self._course.time_at(self._now)
        for place, level in enumerate(course.moments[self._next - 1].levels):
            name, trigger = course.timings[place].change.name, self._triggers.get(place)
            is_on = level is not None and (not trigger or trigger.is_on[0])
            running = [k for k, s in enumerate(self.spans) if (s.name, s.end) == (name, math.inf)]
            if is_on and not running:
                self.spans.append(Span(name, time, math.inf))
            elif running and not is_on:
                self.spans[running[0]] = self.spans[running[0]]._replace(end=time)

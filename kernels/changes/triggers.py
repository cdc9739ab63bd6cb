"""A change that waits for a condition, as it stands in each replica of a cohort."""

import math

import numpy as np

from episweep.kernels.changes.conditions import Condition
from episweep.kernels.changes.course import Course
from episweep.kernels.changes.timing import exactly
from episweep.kernels.interface.runs import Run


class Trigger:
    def __init__(self, course: Course, place: int, run: Run, size: int) -> None:
        self._course, self._run, self._timing = course, run, course.timings[place]
        self._when, self._until = course.conditions[place]
        self._curves = list(course.model.curves)
        usual = course.step or course.model.record_every
        self._interval = max(self._timing.numbers.get("review", usual), course.step or 0)
        self._is_left_to_the_run = run.heeds_limits and self._interval == course.step
        self._review, self._has_looked = course.clock_at(self._timing.start), False
        self.is_on = np.zeros(size, bool)
        self._ends, self._repeats = np.full((2, size), np.inf)

    def update(self, now: float) -> None:
        """`until` overrules `when`, or the two could switch the change at every step."""
        course, timing = self._course, self._timing
        if timing.duration < math.inf:
            self.is_on &= now < self._ends
        if now < self._review:
            return
        begins = self._holds(self._when, not self._has_looked) & ~self.is_on
        goes_on = ~self._holds(self._until, False)
        self.is_on &= goes_on
        if (begins := begins & goes_on & (timing.duration > 0)).any():
            self.is_on |= begins
            self._repeats[begins] = time = course.time_at(now)
            self._ends[begins] = course.clock_at(exactly(time + timing.duration))
        reviews = math.floor(exactly((course.time_at(now) - timing.start) / self._interval)) + 1
        following = course.clock_at(exactly(timing.start + reviews * self._interval))
        self._review = max(following, now + 1 if course.step else math.nextafter(now, math.inf))
        self._has_looked = True

    def keep(self, parents: np.ndarray) -> None:
        self.is_on, self._ends, self._repeats = (
            each[parents] for each in (self.is_on, self._ends, self._repeats)
        )

    def take_due(self, now: float) -> np.ndarray:
        """The replicas in which its removal is due."""
        is_due = self.is_on & (self._course.clocks_at(self._repeats) <= now)
        self._repeats[is_due] += self._timing.every
        return is_due

    def next_pause(self) -> tuple[float, Condition | None]:
        """The clock at which it must be updated, and a condition that the run is to look for."""
        due, awaited = self._review, None
        if self._has_looked and self.is_on.all() and not self._until:
            due = math.inf if self._is_left_to_the_run or not self._can_end else due
        elif self._has_looked and not (self._when or self.is_on.any()):
            due = math.inf
        elif self._has_looked and self._is_left_to_the_run:
            due, awaited = math.inf, self._until if self.is_on[0] else self._when
            if self._until and not self.is_on[0] and self._holds(self._when, False)[0]:
                awaited = self._until.opposite()
        if self._can_end:
            due = self._ends.min(where=self.is_on, initial=due)
        if self._timing.every < math.inf:
            due = self._course.clocks_at(self._repeats).min(where=self.is_on, initial=due)
        return due, awaited

    @property
    def _can_end(self) -> bool:
        return self._timing.duration < math.inf

    def _holds(self, condition: Condition | None, otherwise: bool) -> np.ndarray:
        if not condition:
            return np.full(len(self.is_on), otherwise)
        return condition.holds(self._run.level(self._curves.index(condition.curve)))

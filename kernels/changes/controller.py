"""Applies a timeline to a run: pauses it, changes its parameters or removes people, and goes on."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from episweep.kernels.changes.schedule import Change, Condition, Span, round_time
from episweep.kernels.changes.timeline import Timeline
from episweep.kernels.interface.calling import Caller
from episweep.kernels.interface.model import RecordingModel
from episweep.kernels.interface.runs import ALL, NO_LIMITS, Frame, Run, Which
from episweep.kernels.random.distributions import binomial
from episweep.kernels.random.streams import side_streams
from episweep.kernels.random.xoshiro import save_state, seeded, uniform
from episweep.kernels.toolkit.compiling import kernel


def apply_changes(timeline: Timeline, run: Run, streams: np.ndarray) -> None:
    for rows in run.cohorts():
        Controller(timeline, run, streams[rows]).advance(timeline.end)


class Controller:
    """Takes one cohort through a timeline. It touches only the replicas that a change affects."""

    def __init__(self, timeline: Timeline, run: Run, streams: np.ndarray) -> None:
        self._timeline, self._run = timeline, run
        self._streams, self._size = streams, len(streams)
        self._triggers = {k: Trigger(timeline, k, run, self._size) for k in timeline.triggered}
        self._now: float = 0
        self._next, self._limits = 0, NO_LIMITS  # `_next` is the index of the next moment
        self._settings: Any = np.zeros(self._size, int) if self._triggers else 0
        self.spans: list[Span] = []
        """The changes so far, if the run is watched. One that is in force ends at infinity."""

    def advance(self, until: float) -> None:
        while self._now < until:
            stop = min(self._decide(), until)
            clock = int(stop) if self._timeline.step else stop
            self._now = self._run.advance(clock, self._limits)

    def resample(self, parents: np.ndarray) -> None:
        """Each replica takes on its parent's triggers, when the particle filter resamples."""
        for trigger in self._triggers.values():
            trigger.resample(parents)
        self._settings = self._settings[parents] if self._triggers else self._settings

    def _decide(self) -> float:
        """Does what is due now, and returns the clock of the next pause."""
        moments, now = self._timeline.moments, self._now
        for trigger in self._triggers.values():  # they see the counts before any removal
            trigger.update(now)
        if self._next < len(moments) and moments[self._next].clock <= now:
            for place in moments[self._next].removals:
                self._remove(place, np.ones(self._size, bool))
            self._next += 1
        due = moments[self._next].clock if self._next < len(moments) else math.inf
        if self._triggers:
            due = min(due, self._obey_triggers())
        elif (setting := self._timeline.setting(moments[self._next - 1].levels)) != self._settings:
            self._change(self._timeline.settings[setting], ALL)
            self._settings = setting
        if self._run.is_watched:
            self._note_spans()
        return due

    def _change(self, p: Any, which: Which) -> None:
        self._run.change(p, which)

    def _obey_triggers(self) -> float:
        timeline, in_force, due, limits = self._timeline, np.zeros(self._size, int), math.inf, []
        for bit, (place, trigger) in enumerate(self._triggers.items()):
            if timeline.timings[place].change.is_removal:
                while (replicas := trigger.take_due(self._now)).any():
                    self._remove(place, replicas)
            else:
                in_force += trigger.is_on * (1 << bit)
            pause, awaited = trigger.next_pause()
            due = min(due, pause)
            if awaited:
                limits.append((list(timeline.model.curves).index(awaited.curve), *awaited[1:]))
        self._limits = np.array(limits, float) if limits else NO_LIMITS
        for pattern in np.bincount(in_force).nonzero()[0].tolist():
            setting = timeline.setting(timeline.moments[self._next - 1].levels, pattern)
            if (which := (in_force == pattern) & (self._settings != setting)).any():
                self._change(timeline.settings[setting], which)
                self._settings[which] = setting
        return due

    def _remove(self, place: int, replicas: np.ndarray) -> None:
        timing, model = self._timeline.timings[place], self._timeline.model
        change, groups = timing.change, model.groups
        whom = replicas[:, None] & ([g in change.groups for g in groups] if change.groups else True)
        if share := timing.numbers[change.kind]:
            streams = None if model.deterministic else self._removal_streams
            self._run.remove(RandomRemoval(change, share, whom, streams))
        if self._run.is_watched:
            time = self._timeline.time_at(self._now)
            self.spans.append(Span(change.name, time, time))

    @cached_property
    def _removal_streams(self) -> np.ndarray:
        """They shift no kernel's draws, and scenarios take the same people."""
        return side_streams(self._streams)

    def _note_spans(self) -> None:
        timeline, time = self._timeline, self._timeline.time_at(self._now)
        for place, level in enumerate(timeline.moments[self._next - 1].levels):
            name, trigger = timeline.timings[place].change.name, self._triggers.get(place)
            is_on = level is not None and (not trigger or trigger.is_on[0])
            running = [k for k, s in enumerate(self.spans) if (s.name, s.end) == (name, math.inf)]
            if is_on and not running:
                self.spans.append(Span(name, time, math.inf))
            elif running and not is_on:
                self.spans[running[0]] = self.spans[running[0]]._replace(end=time)


class Trigger:
    """The state, in each replica of a cohort, of a change that waits for a condition."""

    def __init__(self, timeline: Timeline, place: int, run: Run, size: int) -> None:
        self._timeline, self._run, self._timing = timeline, run, timeline.timings[place]
        self._when, self._until = timeline.conditions[place]
        self._curves = list(timeline.model.curves)
        self._interval = timeline.review_interval(self._timing)
        self._renews_at_once = timeline.renews_at_once(self._timing)
        self._is_left_to_the_run = run.stops_at_limits and self._interval == timeline.step
        self._review, self._has_looked = timeline.clock_at(self._timing.start), False
        self._can_end, self.is_on = self._timing.duration < math.inf, np.zeros(size, bool)
        self._ends, self._repeats = np.full((2, size), np.inf)

    def update(self, now: float) -> None:
        """`until` overrules `when`, or the two could switch the change at every step."""
        timeline, timing = self._timeline, self._timing
        if self._can_end:
            has_ended = self.is_on & (now >= self._ends)
            self.is_on &= ~has_ended
            if self._renews_at_once and now < self._review and has_ended.any():
                holds = self._holds(self._when, False) & ~self._holds(self._until, False)
                self._begin(has_ended & holds, now)
        if now < self._review:
            return
        begins = self._holds(self._when, not self._has_looked) & ~self.is_on
        goes_on = ~self._holds(self._until, False)
        self.is_on &= goes_on
        if (begins := begins & goes_on & (timing.duration > 0)).any():
            self._begin(begins, now)
        elapsed = timeline.time_at(now) - timing.start
        reviews = math.floor(round_time(elapsed / self._interval)) + 1
        following = timeline.clock_at(round_time(timing.start + reviews * self._interval))
        self._review = max(following, now + 1 if timeline.step else math.nextafter(now, math.inf))
        self._has_looked = True

    def resample(self, parents: np.ndarray) -> None:
        self.is_on, self._ends, self._repeats = (
            each[parents] for each in (self.is_on, self._ends, self._repeats)
        )

    def take_due(self, now: float) -> np.ndarray:
        """The replicas in which its removal is due."""
        is_due = self.is_on & (self._timeline.clocks_at(self._repeats) <= now)
        self._repeats[is_due] += self._timing.every
        return is_due

    def next_pause(self) -> tuple[float, Condition | None]:
        """The clock at which it must be updated, and a condition at which the run is to pause."""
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
            due = self._timeline.clocks_at(self._repeats).min(where=self.is_on, initial=due)
        return due, awaited

    def _begin(self, replicas: np.ndarray, now: float) -> None:
        timeline = self._timeline
        self.is_on |= replicas
        self._repeats[replicas] = time = timeline.time_at(now)
        self._ends[replicas] = timeline.clock_at(round_time(time + self._timing.duration))

    def _holds(self, condition: Condition | None, otherwise: bool) -> np.ndarray:
        if not condition:
            return np.full(len(self.is_on), otherwise)
        return condition.holds(self._run.level(self._curves.index(condition.curve)))


class RandomRemoval:
    """A `Removal` that takes each person with the chance `share`, or without streams, that share.

    `whom` is a mask of the cohort's replicas and groups that it applies to.
    """

    def __init__(self, change: Change, share: float, whom: np.ndarray, streams: Any) -> None:
        self.action, self.sources, self.target = change.kind, change.sources, change.target
        self.share, self.whom, self.streams = share, whom, streams

    def pick(self, eligible: np.ndarray) -> np.ndarray:
        chosen = np.empty(eligible.shape, bool)
        _pick(self.streams[0], self.share, chosen.ravel())
        return chosen & eligible

    def count(self, people: np.ndarray) -> np.ndarray:
        removed = np.multiply(people.reshape(len(people), -1), self.whom, order="C")
        if self.streams is None:
            removed *= self.share
        else:
            _thin(self.streams, self.share, removed)
        return removed.reshape(people.shape)


@kernel("void(u8[::1], f8, b1[::1])")
def _pick(stream: np.ndarray, share: float, chosen: np.ndarray) -> None:
    rng = seeded(stream)
    for i in range(chosen.size):
        rng, u = uniform(rng)
        chosen[i] = u < share
    save_state(rng, stream)


@kernel("void(u8[:, ::1], f8, f8[:, ::1])")
def _thin(streams: np.ndarray, share: float, people: np.ndarray) -> None:
    for replica in range(len(people)):
        rng = seeded(streams[replica])
        for group in range(people.shape[1]):
            if people[replica, group] > 0:
                rng, people[replica, group] = binomial(rng, people[replica, group], share)
        save_state(rng, streams[replica])


class Playback:
    """The `FrameSource` of one replica. It pauses for frames just as it does for changes."""

    def __init__(self, timeline: Timeline, stream: np.ndarray) -> None:
        self._timeline = timeline
        model, p = timeline.model, timeline.settings[0]
        if isinstance(model, RecordingModel):
            self._run = model.function(model, np.zeros(1), 1, []).start(p, stream[None])
        else:
            times = np.arange(timeline.end + 1) * float(timeline.time_at(1))
            self._run = Caller(model, times).start(p, stream[None])
        self._run.is_watched = True
        next(self._run.cohorts())
        self._controller = Controller(timeline, self._run, stream[None])

    def __call__(self, step: float) -> Frame:
        self._controller.advance(step)
        frame, now = self._run.frame(), self._timeline.time_at(step)
        frame["changes"] = [
            (name, start, min(end, now)) for name, start, end in self._controller.spans
        ]
        return frame

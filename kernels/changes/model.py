"""A model under changes. Their numbers and the scenario are parameters, after the model's own.

So they can be swept, fitted and searched as any others. Making one does not import numba.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from episweep.errors import EpisweepError
from episweep.kernels.changes.aims import aims_of
from episweep.kernels.changes.course import Aim, Course
from episweep.kernels.changes.doubts import doubts_about
from episweep.kernels.changes.schedule import CONDITIONS, SCENARIO, Change, Schedule
from episweep.kernels.changes.timing import Timing
from episweep.kernels.interface.calling import Outputs, Steer
from episweep.kernels.interface.model import Model, RecordingModel, tuple_type
from episweep.kernels.interface.parameters import Parameter
from episweep.kernels.interface.replicas import recorder_for

_NEVER = 1e18  # the default of a duration, which only a listed point can leave out


@dataclass(frozen=True, kw_only=True, eq=False)
class ScheduledModel(RecordingModel):
    original: Model
    schedule: Schedule

    @property
    def plain(self) -> Model:
        return self.original

    @cached_property
    def keyed(self) -> dict[str, Any]:
        if self.schedule.shares_streams:
            return self.plain.defaults
        return {name: value for name, value in self.defaults.items() if name != SCENARIO}

    def settings(self, p: Any, t_max: float) -> Iterator[tuple[str, Any]]:
        course = self.course(p, t_max)
        yield "", course.settings[0]
        for doubt in doubts_about(course, t_max):
            warnings.warn(doubt, stacklevel=1)
        changed = list(course.every_setting())
        if not isinstance(self.plain, RecordingModel):  # whose checks are of the start alone
            yield from changed

    def course(self, p: Any, t_max: float) -> Course:
        values = p._asdict()
        timings = [Timing(change, values) for change in self.schedule.used_at(values)]
        return Course(self.plain, _own_part(self.plain, p), timings, self._aims, t_max)

    @cached_property
    def _aims(self) -> dict[str, list[Aim]]:
        return {name: aims_of(self.plain, each) for name, each in self.schedule.changes.items()}


def scheduled(model: Model, schedule: Schedule | None) -> Model:
    """The changes must have been through `aims.suited`."""
    if not schedule:
        return model
    added = {}
    if names := tuple(schedule.scenarios):
        added[SCENARIO] = Parameter(str, names[0], "scenario", choices=names)
    for change in schedule.changes.values():
        added |= {name: _declared(model, change, key) for key, name in change.parameters.items()}
    for name in added.keys() & model.parameters:
        raise EpisweepError(f"{model.name} has a parameter {name} of its own. Rename one of them.")
    same = {each.name: getattr(model, each.name) for each in fields(Model)}
    for name in (name for name in ("check", "memory", "population") if same[name]):
        same[name] = partial(_of_own_part, model, same[name])
    same |= {"function": _Recorder, "parameters": {**model.parameters, **added}}
    same |= {"changeable": (), "batched": True}
    return ScheduledModel(**same, original=model, schedule=schedule)


def schedule_of(model: Model) -> Schedule | None:
    return model.schedule if isinstance(model, ScheduledModel) else None


def course_of(model: Model, p: Any, t_max: float) -> Course:
    """That of a plain model has no change."""
    if isinstance(model, ScheduledModel):
        return model.course(p, t_max)
    return Course(model, p, [], {}, t_max)


def record_of(model: Model) -> dict[str, Any]:
    return model.schedule.as_record() if isinstance(model, ScheduledModel) else {}


def _own_part(model: Model, p: Any) -> Any:
    return tuple_type(tuple(model.parameters))._make(p[: len(model.parameters)])


def _of_own_part(model: Model, function: Any, p: Any) -> Any:
    return function(_own_part(model, p))


def _declared(model: Model, change: Change, key: str) -> Parameter:
    name, time = change.name, partial(Parameter, float, unit=model.time_unit)
    if key == "value":
        [(first, _), *_] = aims_of(model, change)
        return replace(model.parameters[first], meaning=f"{change.parameter} during {name}")
    if key in CONDITIONS:
        return Parameter(
            str, "", f"what {name} waits for to {'end' if key == 'until' else 'begin'}"
        )
    return {
        "start": time(0, f"start of {name}", low=0 if change.is_removal else None),
        "duration": time(_NEVER, f"duration of {name}", low=0),
        "every": time(_NEVER, f"interval between repeats of {name}", above=0),
        "review": time(1, f"interval between decisions on {name}", above=0),
        "origin": time(0, f"time of the first row of {name}"),
        "factor": Parameter(float, 1, f"factor on {change.parameter} during {name}", low=0),
        "immunise": Parameter(float, 0, f"chance that {name} immunises", low=0, high=1),
        "isolate": Parameter(float, 0, f"chance that {name} isolates", low=0, high=1),
        "scale": Parameter(float, 1, f"factor on the series of {name}"),
        "offset": Parameter(float, 0, f"what is added to the series of {name}"),
    }.get(key) or Parameter(float, 0, f"{key} of {name}")


class _Recorder:
    """The model's own, with each point's replicas steered through its course."""

    def __init__(
        self, model: ScheduledModel, times: np.ndarray, rows: int, curves: Sequence[str]
    ) -> None:
        self._model, self._t_max = model, float(times[-1])
        self._recorder = recorder_for(model.plain, times, rows, curves)
        self._p = None

    def run(self, p: Any, streams: np.ndarray, row: int) -> None:
        if p is not self._p:
            self._course, self._p = self._model.course(p, self._t_max), p
        self._recorder.run(self._course.settings[0], streams, row, self._steer())

    def outputs(self) -> Outputs:
        return self._recorder.outputs()

    def _steer(self) -> Steer | None:
        from episweep.kernels.changes.steering import steer

        return partial(steer, self._course) if self._course.timings else None

"""A model under changes. Their numbers and the scenario are parameters, after the model's own.

So they can be swept, fitted and searched like any others. Making one does not import numba.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from episweep.errors import EpisweepError, unknown
from episweep.kernels.changes.schedule import CONDITIONS, SCENARIO, Change, Schedule, Timing
from episweep.kernels.changes.timeline import Affected, Timeline, warnings_about
from episweep.kernels.compartments.bias import Biases
from episweep.kernels.compartments.declaration import entries_of
from episweep.kernels.compartments.expressions import evaluate, parts
from episweep.kernels.compartments.model import DeclaredModel
from episweep.kernels.interface.calling import Outputs
from episweep.kernels.interface.model import ACTIONS, Model, RecordingModel, actions_of, tuple_type
from episweep.kernels.interface.parameters import Parameter, spelled_out
from episweep.kernels.interface.replicas import recorder_for

_NEVER = 1e18  # the default of a duration, which only a listed point can leave out
_PLUG_IN = "A plug-in opts in with `changeable`, and yields its outputs step by step."


@dataclass(frozen=True, kw_only=True, eq=False)
class ScheduledModel(RecordingModel):
    original: Model
    schedule: Schedule

    @property
    def plain(self) -> Model:
        return self.original

    @property
    def states(self) -> Mapping[str, str]:
        return self.plain.states

    @cached_property
    def keyed(self) -> dict[str, Any]:
        if self.schedule.shares_streams:
            return self.plain.defaults
        return {name: value for name, value in self.defaults.items() if name != SCENARIO}

    def settings(self, p: Any, t_max: float) -> Iterator[tuple[str, Any]]:
        timeline = self.timeline(p, t_max)
        yield "", timeline.settings[0]
        for warning in warnings_about(timeline, t_max):
            warnings.warn(warning, stacklevel=1)
        changed = list(timeline.every_setting())
        if not isinstance(self.plain, RecordingModel):  # a declared model checks only its start
            yield from changed

    def timeline(self, p: Any, t_max: float) -> Timeline:
        values = p._asdict()
        timings = [Timing(change, values) for change in self.schedule.used_at(values)]
        return Timeline(self.plain, _own_part(self.plain, p), timings, self._affected, t_max)

    @cached_property
    def _affected(self) -> dict[str, list[Affected]]:
        return {name: affected_by(self.plain, each) for name, each in self.schedule.changes.items()}


def scheduled(model: Model, schedule: Schedule | None) -> Model:
    """The changes must have been through `resolve_change`."""
    if not schedule:
        return model
    added = {}
    if names := tuple(schedule.scenarios):
        added[SCENARIO] = Parameter(str, names[0], "scenario", choices=names)
    for change in schedule.changes.values():
        added |= {name: _declared(model, change, key) for key, name in change.parameters.items()}
    if clashes := added.keys() & model.parameters:
        raise EpisweepError(
            f"{model.name} has a parameter {min(clashes)} of its own. Rename one of them."
        )
    same = {each.name: getattr(model, each.name) for each in fields(Model)}
    for name in (name for name in ("check", "memory", "population") if same[name]):
        same[name] = partial(_of_own_part, model, same[name])
    same |= {"function": _Recorder, "parameters": {**model.parameters, **added}}
    same |= {"changeable": (), "batched": True}
    return ScheduledModel(**same, original=model, schedule=schedule)


def schedule_of(model: Model) -> Schedule | None:
    return model.schedule if isinstance(model, ScheduledModel) else None


def timeline_of(model: Model, p: Any, t_max: float) -> Timeline:
    """The timeline of any model. It is empty if the model has no changes."""
    if isinstance(model, ScheduledModel):
        return model.timeline(p, t_max)
    return Timeline(model, p, [], {}, t_max)


def record_of(model: Model) -> dict[str, Any]:
    return model.schedule.as_record() if isinstance(model, ScheduledModel) else {}


def _own_part(model: Model, p: Any) -> Any:
    return tuple_type(tuple(model.parameters))._make(p[: len(model.parameters)])


def _of_own_part(model: Model, function: Any, p: Any) -> Any:
    return function(_own_part(model, p))


def _declared(model: Model, change: Change, key: str) -> Parameter:
    name, time = change.name, partial(Parameter, float, unit=model.time_unit)
    if key == "value":
        [(first, _), *_] = affected_by(model, change)
        return replace(model.parameters[first], meaning=f"{change.parameter} during {name}")
    if key in CONDITIONS:
        event = "end" if key == "until" else "begin"
        return Parameter(str, "", f"what {name} waits for to {event}")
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
    """Wraps the plain model's recorder, and applies each point's timeline to its replicas."""

    def __init__(
        self, model: ScheduledModel, times: np.ndarray, rows: int, curves: Sequence[str]
    ) -> None:
        self._model, self._t_max = model, float(times[-1])
        self._recorder = recorder_for(model.plain, times, rows, curves)
        self._p = None

    def run(self, p: Any, streams: np.ndarray, row: int) -> None:
        from episweep.kernels.changes.controller import apply_changes

        if p is not self._p:
            self._timeline, self._p = self._model.timeline(p, self._t_max), p
        steer = partial(apply_changes, self._timeline) if self._timeline.timings else None
        self._recorder.run(self._timeline.settings[0], streams, row, steer)

    def outputs(self) -> Outputs:
        return self._recorder.outputs()

    @property
    def biases(self) -> Biases:
        return self._recorder.biases


def resolve_change(model: Model, change: Change) -> Change:
    """Refuses a change that the model cannot make. Fills in its parameter or its compartments."""
    if change.groups and not (isinstance(model, DeclaredModel) and model.groups):
        raise EpisweepError(
            f"groups needs a declared model with groups, which {model.name} is not."
        )
    if unknown_groups := set(change.groups) - set(model.groups):
        raise unknown("group", min(unknown_groups), model.groups)
    if change.is_removal:
        return _resolved_removal(model, change)
    shared = model.declaration.parameters if isinstance(model, DeclaredModel) else ()
    names = [name for name in (change.parameter, spelled_out(change.parameter)) if name in shared]
    parameter = names[0] if names else model.parameter_name(change.parameter)
    change = replace(change, parameter=parameter)
    if change.groups and not names:
        raise EpisweepError(f"{change.parameter} is of one group already. Leave groups out.")
    if not all(name in model.changeable for name, _ in affected_by(model, change)):
        can = ", ".join(name for name in model.changeable if name in model.parameters)
        raise EpisweepError(
            f"{change.parameter} cannot change during a run of {model.name}. "
            + (f"These can: {can}." if can else _PLUG_IN)
        )
    return change


def affected_by(model: Model, change: Change) -> list[Affected]:
    if change.is_removal:
        return []
    if change.parameter in model.parameters:
        mask = tuple(group in change.groups for group in model.groups) if change.groups else None
        return [(change.parameter, mask)]
    entries = entries_of(change.parameter, model.groups).items()
    return [(name, None) for name, group in entries if not change.groups or group in change.groups]


def _resolved_removal(model: Model, change: Change) -> Change:
    if change.kind not in actions_of(model):
        has_them = ACTIONS[change.kind] in model.curves
        why = _PLUG_IN if has_them else f"It has no {ACTIONS[change.kind]}."
        raise EpisweepError(f"{model.name} cannot {change.kind}. {why}")
    usual = (ACTIONS[change.kind],), "R"
    change = replace(change, sources=change.sources or usual[0], target=change.target or usual[1])
    if not isinstance(model, DeclaredModel):
        if (change.sources, change.target) != usual:
            raise EpisweepError(
                f"{model.name} always moves people from {usual[0][0]} to R. Leave from and to out."
            )
        return change
    compartments = list(model.declaration.initial)
    for key, name in [*(("from", name) for name in change.sources), ("to", change.target)]:
        if name not in compartments:
            raise EpisweepError(
                f"{model.name} has no compartment {name}. Set {key} to one of "
                f"{', '.join(compartments)}."
            )
    if change.target in change.sources:
        raise EpisweepError(f"from and to both name {change.target}.")
    if _alters_cases(model, change):
        raise EpisweepError(
            f"Moving people from {' and '.join(change.sources)} to {change.target} would alter the "
            "model's C, which counts the ever infected. Make it the first cases plus the flow that "
            'infects, as in C = "1 + infection".'
        )
    return change


def _alters_cases(model: DeclaredModel, change: Change) -> bool:
    """Whether the removal would change C. Tries moving one person, from arbitrary counts."""
    d = model.declaration
    if "C" not in d.outputs:
        return "C" in (*change.sources, change.target)
    values = dict.fromkeys(parts(d.outputs["C"]), np.asarray(4.0))
    values |= {name: np.asarray(p.default) for name, p in d.parameters.items()}
    moved = [{source: np.asarray(3.0), change.target: np.asarray(5.0)} for source in change.sources]
    with np.errstate(all="ignore"):
        before, *after = (evaluate(d.outputs["C"], values | each) for each in [{}, *moved])
    return not all(np.allclose(each, before, rtol=1e-14, equal_nan=True) for each in after)

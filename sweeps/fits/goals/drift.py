"""What a fit says of parameters that drift, and their courses as the result holds them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.calibration.result import R
from episweep.analysis.interface.estimates import BOUNDS
from episweep.errors import EpisweepError
from episweep.kernels.changes.model import affected_by, schedule_of
from episweep.kernels.compartments.expressions import parts
from episweep.kernels.filtering.series import DRIFT_KEYS, Drift, Series
from episweep.kernels.interface.model import Model
from episweep.kernels.interface.parameters import Parameter
from episweep.sweeps.fits.definition import FitFile
from episweep.sweeps.fits.derived import values_of, with_reproduction
from episweep.sweeps.fits.intervals import TAILS
from episweep.sweeps.fits.problem import Candidates, Problem

_NUMBERS = {
    "scale": Parameter(float, 0, "standard deviation of the logarithm's change in a day", low=0),
    "pull": Parameter(float, 0, "rate of its return to the fitted value", low=0),
}
_MOVES = 7  # at most, from one report to the next
_MOST_DAYS = 100_000


def drift_of(definition: FitFile, series: Sequence[Series], start: float) -> Drift | None:
    """`start` is the earliest day on which the model may start."""
    model, period = definition.model, min(each.period for each in series)
    if not (names := list(_drifts_in(definition))):
        return None
    if not model.plain.start_particles:
        raise EpisweepError(
            f"{names[0]} cannot drift, since {model.name} has no particle filter. Declared models "
            'without a space have one, with method = "ode" too, and so has chain-binomial.'
        )
    can = [n for n in model.plain.changeable if n in model.parameters]
    can = [n for n in can if model.parameters[n].type is float]
    if wrong := [name for name in names if name not in can]:
        raise EpisweepError(f"{wrong[0]} cannot drift. These can: {', '.join(can)}.")
    interval = min(period, max(1, period / _MOVES))
    if (max(each.days[-1] for each in series) - start) / interval > _MOST_DAYS:
        raise EpisweepError(
            f"{names[0]} would drift in more than the limit of {_MOST_DAYS:,} steps."
        )
    return Drift(tuple(names), interval, start)


def with_drift(definition: FitFile, series: Sequence[Series]) -> FitFile:
    """With each drift's scale and pull as parameters, under names such as beta_drift_scale."""
    period, span = min(s.period for s in series), max(s.days[-1] for s in series)
    usual = {"scale": (0.01 / math.sqrt(period), 1 / math.sqrt(period))}
    usual["pull"] = 0.1 / max(span, period), 1 / period
    given, added, model = dict(definition.parameters), {}, definition.model
    for name, own in _drifts_in(definition).items():
        for key, (low, high) in usual.items():
            if (full := DRIFT_KEYS[key].format(name)) in model.parameters:
                raise EpisweepError(f"{model.name} has a parameter {full} of its own. Rename it.")
            added[full] = _NUMBERS[key]
            given.setdefault(full, own.get(key, {"low": low, "high": high, "log": True}))
    for typed, spec in given.items():
        if isinstance(spec, Mapping) and "drift" in spec:
            given[typed] = {key: value for key, value in spec.items() if key != "drift"}
    model = replace(model, parameters={**model.parameters, **added})
    return definition.model_copy(update={"model": model, "parameters": given})


def _drifts_in(definition: FitFile) -> dict[str, Mapping[str, Any]]:
    """By parameter, what its key `drift` says. A scale or pull among the parameters counts too."""
    model, found = definition.model, dict[str, Mapping[str, Any]]()
    for name in model.parameters:
        own = {each.format(name) for each in DRIFT_KEYS.values()} - model.parameters.keys()
        if own & definition.parameters.keys():
            found[name] = {}
    for typed, spec in definition.parameters.items():
        drift = spec.get("drift", False) if isinstance(spec, Mapping) else False
        if drift is False:
            continue
        if not (drift is True or (isinstance(drift, Mapping) and drift.keys() <= _NUMBERS.keys())):
            raise EpisweepError(
                f"{typed}.drift = {drift!r} is not allowed: it should be true, or like "
                "{ scale = 0.05, pull = 0.02 }."
            )
        name = typed if typed.isascii() else model.parameter_name(typed)
        found[name] = {} if drift is True else drift
    return found


def followed_by(problem: Problem, drift: Drift) -> Drift:
    """With all that varies in time and that a derived quantity may need."""
    model, schedule = problem.model.plain, schedule_of(problem.model)
    changes = schedule.changes.values() if schedule else ()
    changed = [name for change in changes for name, _ in affected_by(model, change)]
    used = {part for formula in problem.derived.values() for part in parts(formula)}
    curves = [name for name in model.curves if name in used]
    return replace(drift, followed=tuple(dict.fromkeys([*drift.names, *changed, *curves])))


def courses_of(problem: Problem, drift: Drift, rows: Candidates, drawn: np.ndarray) -> xr.Dataset:
    """The median and 95% band of each course. `drawn` is by row, trajectory, name and day."""
    values = dict(problem.shared.parameters)
    values |= {name: np.array([row[name] for row in rows])[:, None, None] for name in problem.space}
    values |= dict(zip(drift.followed, np.moveaxis(drawn, 2, 0), strict=True))
    courses = {name: values[name] for name in drift.names}
    values, reason = with_reproduction(problem.model, values)
    varying = {*drift.followed, R}
    for name, formula in problem.derived.items():
        used = set(parts(formula))
        # The value in force holds a change's factor already.
        if used & varying and not used & _numbers_of_changes(problem.model):
            courses[name] = values_of(formula, values)
    if not reason:
        courses.setdefault(R, values[R])
    arrays: dict[str, Any] = {}
    for name, course in courses.items():
        whole = np.broadcast_to(course, drawn[:, :, 0].shape)
        band = np.quantile(whole, (0.5, *TAILS), axis=(0, 1))
        arrays |= {name + end: ("day", each) for end, each in zip(BOUNDS, band, strict=True)}
    return xr.Dataset(arrays)


def _numbers_of_changes(model: Model) -> set[str]:
    return model.parameters.keys() - model.plain.parameters.keys()

"""Dates among a fit's changes, as times of the model."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from episweep.errors import EpisweepError
from episweep.kernels.changes.model import schedule_of
from episweep.kernels.interface.model import Model
from episweep.sweeps.definitions.changes import DATE
from episweep.sweeps.fits.problems.goals import ExponentGoal, Goal


def without_dates(model: Model, parameters: Mapping[str, Any], goal: Goal) -> dict[str, Any]:
    found = dict(parameters)
    for change in schedule.changes.values() if (schedule := schedule_of(model)) else ():
        for key in change.parameters.keys() & {"start", "origin"}:
            if (name := change.parameters[key]) in found:
                found[name] = _as_times(name, found[name], goal, is_series=key == "origin")
                if change.is_removal and isinstance(found[name], float) and found[name] < 0:
                    raise EpisweepError(
                        f"{name} = {parameters[name]} lies before the model starts, with the first "
                        "observation of the data or of a wave. Give a later date, or start = 0."
                    )
    return found


def _as_times(name: str, given: Any, goal: Goal, is_series: bool) -> Any:
    if isinstance(given, Mapping):
        return {key: _as_times(name, each, goal, is_series) for key, each in given.items()}
    if isinstance(given, list | tuple):
        return [_as_times(name, each, goal, is_series) for each in given]
    if not DATE.match(str(given)):
        return given
    said = f"{name} is the date {str(given)[:10]}"
    if isinstance(goal, ExponentGoal) or not isinstance(goal.origin, pd.Timestamp):
        raise EpisweepError(f"{said}, but the data have no dates. Give it as a time of the model.")
    limits = goal.limits
    if free := [name for name in ("shift", "time_scale") if limits[name][0] < limits[name][1]]:
        raise EpisweepError(
            f"{said}, which has no time in the model while align.{min(free)} is fitted. Fix that, "
            "and fit the first cases instead."
        )
    if is_series and limits["time_scale"][0] != 1:
        raise EpisweepError(f"{said}, but a series with dates needs align.time_scale = 1.")
    try:
        days = (pd.Timestamp(given).tz_localize(None) - goal.origin) / pd.Timedelta(days=1)
    except ValueError:
        raise EpisweepError(f"{said}, which does not exist.") from None
    return (days - limits["shift"][0]) * limits["time_scale"][0]

"""Forecasts from a fit's posterior, also under changes that are yet to come."""

import json
import math
import os
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from episweep.analysis.calibration.result import Fit
from episweep.analysis.readers.cases.series import plain
from episweep.errors import EpisweepError, warn
from episweep.kernels.changes.model import schedule_of
from episweep.kernels.changes.schedule import SCENARIO
from episweep.kernels.interface.parameters import Parameter
from episweep.sweeps.definitions.changes import DATE
from episweep.sweeps.fits.abc import seed_of
from episweep.sweeps.fits.definition import FitFile
from episweep.sweeps.fits.execution import runner_for
from episweep.sweeps.fits.goals.observations import ObservedGoal
from episweep.sweeps.fits.prediction import SAMPLES, backtested, quantiles_of
from episweep.sweeps.fits.problem import Problem
from episweep.sweeps.fits.run import problems_of
from episweep.sweeps.running.options import ONLY_ACTORS, Options, options_as_keywords
from episweep.tracking.fits.results import open_fit


@options_as_keywords(without=ONLY_ACTORS)
def forecast(
    fit: Fit | str | os.PathLike[str],
    steps: int = 4,
    *,
    changes: Mapping[str, Any] | None = None,
    scenarios: Mapping[str, Any] | None = None,
    backtest: bool | int = False,
    model: Any = None,
    options: Options,
) -> xr.Dataset:
    """Quantiles of each observed series over `time` and `quantile`, for `steps` more intervals.

    `fit` is a result or its file. `changes` begin at the last observation unless they say
    otherwise, and `scenarios` of them give a further dimension. A plug-in must be given as `model`.

    With `backtest`, true or a number of dates, it instead refits at earlier dates, and scores the
    forecasts from there beside those of a flat baseline.
    """
    steps = Parameter(int, 1, low=1, high=1000).parse("steps", steps)
    fit = fit if isinstance(fit, Fit) else open_fit(fit)
    problem = problem_of(fit, model)
    if backtest is not False:
        if changes or scenarios:
            raise EpisweepError(
                "A backtest scores what did happen, so it takes no further changes."
            )
        with runner_for(problem, options, math.inf) as run:
            return backtested(problem, steps, backtest, run)
    if fit.samples is None:
        raise EpisweepError(
            f"This fit has no posterior to forecast from. {' '.join(fit.notes[:1])}"
        )
    particles = int(fit.diagnostics.get("particles", 1))
    future, starts = _under(fit, model, problem, changes or {}, scenarios or {})
    for name in (n for n, day in starts.items() if day >= problem.goal.ahead(steps).last_day):
        warn(f"{name} starts no earlier than the forecast ends, so it has no effect.")
    with runner_for(future, options, SAMPLES * particles * max(len(scenarios or ()), 1)) as run:
        each = [
            quantiles_of(future, fit.samples, particles, steps, run, starts, name, seed_of(problem))
            for name in scenarios or [None]
        ]
    found = xr.concat(each, pd.Index(list(scenarios), name=SCENARIO)) if scenarios else each[0]
    return found.assign_attrs(name=fit.name, observed=fit.attrs["observed"])


def problem_of(fit: Fit, model: Any, **keys: Any) -> Problem:
    """As it was fitted, from the result alone."""
    if "observed" not in fit.attrs:
        raise EpisweepError(
            "A forecast needs to know how reports are made. Fit with [observe.cases] in place of "
            '[data], and add noise = "negative-binomial" and a size.'
        )
    definition = json.loads(fit.attrs["definition"])
    for name, data in json.loads(fit.attrs["observed"]).items():
        table = {
            k: v for k, v in definition["observe"][name].items() if k not in ("path", "options")
        }
        values = pd.Series(data["values"], data["times"])
        definition["observe"][name] = table | {"values": values, "gaps": data.get("gaps")}
    if "+" in fit.attrs["kernel_version"] and model is None:
        raise EpisweepError(
            f"Give the plug-in {fit.attrs['model']} again: --model FILE.py, or model=."
        )
    definition = {key: value for key, value in definition.items() if key != "loss"}
    definition |= {"model": model or definition["model"], **keys}
    [problem] = problems_of(FitFile.load(definition))
    if problem.shared.kernel_version != fit.attrs["kernel_version"]:
        raise EpisweepError(
            f"The model {fit.attrs['model']} has changed since the fit. Fit it again."
        )
    return problem


def _under(
    fit: Fit, model: Any, problem: Problem, changes: Mapping[str, Any], scenarios: Mapping[str, Any]
) -> tuple[Problem, dict[str, float]]:
    """With these changes beside the fit's own, which every scenario keeps."""
    goal = problem.goal
    if not (changes or scenarios):
        return problem, {}
    if not all(isinstance(each, Mapping) for each in (changes, scenarios, *changes.values())):
        raise EpisweepError("changes and scenarios are tables by name, as in a sweep file.")
    schedule, own = schedule_of(problem.model), problem.definition.changes or {}
    kept = (
        [each.name for each in schedule.used_at(problem.shared.parameters | fit.best)]
        if schedule
        else []
    )
    listed = {
        name: [used] if isinstance(used, str) else list(used) for name, used in scenarios.items()
    }
    for name in own.keys() & {*changes, *(name for used in listed.values() for name in used)}:
        raise EpisweepError(
            f"{name} is a change of the fit, and holds in every forecast. Add another."
        )
    starts = {name: _day_of(goal, name, table.get("start")) for name, table in changes.items()}
    if scenarios and not changes:
        raise EpisweepError("scenarios are lists of changes, but no changes are given.")
    tables = own | {name: {**table, "start": 0} for name, table in changes.items()}
    parameters = {
        k: v for k, v in problem.definition.as_record(0)["parameters"].items() if k != SCENARIO
    }
    named = {name: kept + used for name, used in (listed or {"all": list(changes)}).items()}
    keys = {
        "changes": tables,
        "scenarios": named,
        "parameters": parameters | {SCENARIO: next(iter(named))},
    }
    future = problem_of(fit, model, **keys)
    for name in future.space.keys() - problem.space.keys():
        raise EpisweepError(f"{name} must be one number in a forecast. Give each value a scenario.")
    return future, starts


def _day_of(goal: ObservedGoal, name: str, start: Any) -> float:
    """A change's start is on the forecast's own time axis."""
    if start is None:
        return goal.last_day
    is_dated, last = goal.has_dates, plain(goal.label_of(goal.last_day))
    if is_dated != bool(DATE.match(str(start))):
        raise EpisweepError(
            f"The data have {'dates' if is_dated else 'no dates'}, so the start of {name} must be "
            f"like that of the last observation, {last}, and not {start}."
        )
    if is_dated:
        day = (pd.Timestamp(start) - goal.origin) / pd.Timedelta(days=1)
    else:
        day = Parameter(float, 0).parse(f"{name}_start", start) - goal.origin
    if day < goal.last_day - 1e-9:
        raise EpisweepError(
            f"{name} starts at {start}, before the last observation at {last}. A forecast cannot "
            "change the past."
        )
    return day

"""Forecasts from a fit's posterior, also under changes that are yet to come."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from episweep.analysis.calibration.result import Fit
from episweep.analysis.readers.cases.series import plain
from episweep.errors import EpisweepError, unknown
from episweep.kernels.changes.model import schedule_of
from episweep.kernels.changes.schedule import SCENARIO
from episweep.kernels.interface.parameters import Parameter
from episweep.sweeps import PATIENCE
from episweep.sweeps.cluster.batches import Runner
from episweep.sweeps.definitions.changes import DATE, with_series_read
from episweep.sweeps.definitions.files import read_source
from episweep.sweeps.fits.abc import seed_of
from episweep.sweeps.fits.definition import FitFile
from episweep.sweeps.fits.execution import Calculation
from episweep.sweeps.fits.goals.observations import ObservedGoal, observed_goals
from episweep.sweeps.fits.prediction import SAMPLES, backtested, origins_of, quantiles_of
from episweep.sweeps.fits.problem import Problem, define_problem
from episweep.tracking import storage
from episweep.tracking.fits.checkpoint import Checkpoint
from episweep.tracking.fits.results import open_fit

_USUAL_REFITS = 4
STEPS, REFITS = Parameter(int, 1, low=1, high=1000), Parameter(int, 1, low=1)


def forecast(
    fit: Fit | str | os.PathLike[str],
    steps: int = 4,
    *,
    changes: Mapping[str, Any] | None = None,
    scenarios: Mapping[str, Any] | None = None,
    backtest: bool | int = False,
    model: Any = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    address: str | None = None,
    tracking: bool = True,
    tracking_uri: str | None = None,
    patience: float = PATIENCE,
    experiment: str | None = None,
) -> xr.Dataset:
    """Forecast the observed series of a fit, or score such forecasts in a backtest.

    Parameters
    ----------
    fit : Fit or path
        A fit to [observe] tables, or its file.
    steps : int
        How many usual intervals ahead.
    changes, scenarios : dict, optional
        As in a sweep file. Changes begin at the last observation, unless they have a `start`.
    backtest : bool or int
        Instead refit at earlier dates, four or this many, and score the forecasts from there.
    model : Model or path, optional
        The plug-in that was fitted, if any.
    out : path, optional
        The results folder. Only with it is the result stored, reused and logged to MLflow.
    workers, address, tracking, tracking_uri, patience, experiment
        As for `run`. Little work is done in this process, unless `workers` or `address` is given.

    Returns
    -------
    xarray.Dataset
        Each series over `time`, `quantile` and any `scenario`. A backtest has the scores of the
        model and of a flat baseline, such as `wis`, over `series`, `origin` and `horizon`.

    Examples
    --------
    >>> ill = {"values": [3, 8, 26, 76, 225, 298, 258], "match": "I"}
    >>> keys = {"model": "sir-ode", "observe": {"ill": ill}, "seed": 1}
    >>> rates = {"N": 763, "initial": 3, "gamma": 0.45, "beta": {"low": 1, "high": 3}}
    >>> found = episweep.fit(keys | {"parameters": rates, "trials": 5}, tracking=False)
    >>> episweep.forecast(found, steps=2)["ill"].sel(quantile=0.5).values.round(-1)
    array([220., 160.])
    """
    return plan_forecast(fit, steps, backtest, model, changes, scenarios).result(
        out,
        workers=workers,
        address=address,
        tracking=tracking,
        tracking_uri=tracking_uri,
        patience=patience,
        experiment=experiment,
    )


def plan_forecast(
    given: Fit | str | os.PathLike[str],
    steps: int,
    backtest: bool | int,
    model: Any,
    changes: Mapping[str, Any] | None = None,
    scenarios: Mapping[str, Any] | None = None,
) -> Calculation:
    steps = STEPS.parse("steps", steps)
    fit = given if isinstance(given, Fit) else open_fit(given)
    problem, samples = _problem_of(fit, model), fit.samples
    which_fit = fit.attrs["identity"], fit.attrs["effort"]
    attrs = {"observed": fit.attrs["observed"], "fit_identity": fit.attrs["identity"]}
    attrs["fit"] = "" if isinstance(given, Fit) else storage.normalised(given)
    if backtest is not False:
        if changes or scenarios:
            raise EpisweepError(
                "A backtest scores what did happen, so it takes no further changes."
            )
        refits = _USUAL_REFITS if backtest is True else REFITS.parse("backtest", backtest)
        origins_of(problem.goal, steps, refits)  # refuses too few observations

        def scores(run: Runner, checkpoint: Checkpoint) -> xr.Dataset:
            return backtested(replace(problem, checkpoint=checkpoint), steps, refits, run)

        settings = {"steps": steps, "refits": refits}
        return Calculation("backtest", problem, scores, math.inf, settings, which_fit, attrs)
    if samples is None:
        raise EpisweepError(
            f"This fit has no posterior to forecast from. {' '.join(fit.notes[:1])}"
        )
    particles = int(fit.diagnostics.get("particles", 1))
    future, starts = _with_changes(fit, model, problem, changes or {}, scenarios or {})
    attrs["notes"] = json.dumps(
        [
            f"{name} starts no earlier than the forecast ends, so it has no effect."
            for name, day in starts.items()
            if day >= problem.goal.ahead(steps).last_day
        ]
    )
    names: list[Any] = list(scenarios or ())

    def quantiles(run: Runner, _: Checkpoint) -> xr.Dataset:
        each = [
            quantiles_of(future, samples, particles, steps, run, starts, name, seed_of(problem))
            for name in names or [None]
        ]
        return xr.concat(each, pd.Index(names, name=SCENARIO)) if names else each[0]

    shown = {"steps": steps, "changes": ", ".join(starts), "scenarios": ", ".join(names)}
    inputs = which_fit, particles, starts, samples.to_dict()
    work = SAMPLES * particles * max(len(names), 1)
    return Calculation("forecast", future, quantiles, work, shown, inputs, attrs)


def changes_in(file: Path | None) -> dict[str, Any]:
    """The `changes` and `scenarios` of a file, with any series of theirs read."""
    keys, folder = read_source(file or {})
    if strange := keys.keys() - {"name", "changes", "scenarios"}:
        raise unknown("key", min(strange), ["changes", "scenarios"])
    keys["changes"] = with_series_read(keys.get("changes"), folder)
    return {key: keys[key] for key in ("changes", "scenarios") if keys.get(key) is not None}


def _problem_of(fit: Fit, model: Any, **keys: Any) -> Problem[ObservedGoal]:
    """The problem that was fitted, rebuilt from the result alone."""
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
    loaded = FitFile.load(definition)
    [goal] = observed_goals(loaded).values()
    problem = define_problem(loaded.name, loaded, goal, definition["seed"])
    if problem.shared.kernel_version != fit.attrs["kernel_version"]:
        raise EpisweepError(
            f"The model {fit.attrs['model']} has changed since the fit. Fit it again."
        )
    return problem


def _with_changes(
    fit: Fit,
    model: Any,
    problem: Problem[ObservedGoal],
    changes: Mapping[str, Any],
    scenarios: Mapping[str, Any],
) -> tuple[Problem[ObservedGoal], dict[str, float]]:
    """The problem with these changes beside the fit's own, and the day on which each starts."""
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
    if taken := own.keys() & {*changes, *(name for used in listed.values() for name in used)}:
        raise EpisweepError(
            f"{min(taken)} is a change of the fit, and holds in every forecast. Add another."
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
    future = _problem_of(fit, model, **keys)
    if free := future.space.keys() - problem.space.keys():
        raise EpisweepError(
            f"{min(free)} must be one number in a forecast. Give each value a scenario."
        )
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

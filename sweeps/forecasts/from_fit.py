"""Forecasts from a fit's posterior, also under changes to come, and backtests that score them."""

import json
import logging
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from episweep.analysis.calibration.noise import reported
from episweep.analysis.calibration.result import Fit
from episweep.analysis.forecasts.scores import (
    LEVELS,
    backtest_of,
    defeats,
    flat_baseline,
    reports_in,
)
from episweep.analysis.readers.cases.series import plain
from episweep.common.calendar import DATE, days_between
from episweep.errors import EpisweepError, RunFailed, caught_warnings, unknown
from episweep.kernels.changes.model import schedule_of
from episweep.kernels.changes.schedule import SCENARIO, parameter_for
from episweep.kernels.filtering.series import Series
from episweep.kernels.interface.parameters import Parameter
from episweep.sweeps.definitions.files import read_source
from episweep.sweeps.definitions.series import with_series_read
from episweep.sweeps.fits.definition import FitFile
from episweep.sweeps.fits.execution import ModelCalculation
from episweep.sweeps.fits.goals.observations import ObservedGoal
from episweep.sweeps.fits.goals.observe_tables import observed_goals
from episweep.sweeps.fits.goals.series import is_running_total
from episweep.sweeps.fits.intervals import DRAWN, Intervals, evenly, rows_of
from episweep.sweeps.fits.problem import Problem, define_problem
from episweep.tracking import storage
from episweep.tracking.fits.checkpoint import Checkpoint, Part
from episweep.tracking.fits.results import open_fit

log = logging.getLogger("episweep")

Tables = Mapping[str, Any]

REFITS = Parameter(int, 1, low=1)
_USUAL_REFITS = 4
_TRAJECTORIES, _FEWEST_PARTICLES = 50, 512
_DRAWS = 20_000  # of each report
_FEWEST_KNOWN = 4  # observations of each series, for a refit


def plan_from_fit(
    given: Fit | str | os.PathLike[str],
    steps: int,
    backtest: bool | int,
    model: Any,
    changes: Tables | None = None,
    scenarios: Tables | None = None,
) -> ModelCalculation:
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
        _origins_of(problem.goal, steps, refits)  # refuses too few observations
        scores = partial(backtested, steps=steps, refits=refits)
        settings = {"steps": steps, "refits": refits}
        return ModelCalculation("backtest", problem, scores, math.inf, settings, which_fit, attrs)
    if samples is None:
        raise EpisweepError(
            f"This fit has no posterior to forecast from. {' '.join(fit.notes[:1])}"
        )
    particles = int(fit.diagnostics.get("particles", 1))
    future, starts = _with_changes(fit, model, problem, changes or {}, scenarios or {})
    late = [name for name, day in starts.items() if day >= problem.goal.ahead(steps).last_day]
    notes = [f"{k} starts no earlier than the forecast ends, so it has no effect." for k in late]
    names: list[Any] = list(scenarios or ())

    def quantiles(running: Problem[ObservedGoal]) -> xr.Dataset:
        each = [_quantiles_of(running, fit, steps, starts, name) for name in names or [None]]
        found = xr.concat(each, pd.Index(names, name=SCENARIO)) if names else each[0]
        return found.assign_attrs(notes=json.dumps(notes + _stalled_totals(running, found)))

    shown = {"steps": steps, "changes": ", ".join(starts), "scenarios": ", ".join(names)}
    inputs = which_fit, particles, starts, samples.to_dict()
    work = DRAWN * particles * max(len(names), 1)
    return ModelCalculation("forecast", future, quantiles, work, shown, inputs, attrs)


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
    stored = json.loads(fit.attrs["observed"])
    for name, data in stored.items():
        table = definition["observe"][name]
        table = {key: value for key, value in table.items() if key not in ("path", "options")}
        values = pd.Series(data["values"], data["times"])
        definition["observe"][name] = table | {"values": values, "dated_by": "last"}
    assert fit.curve is not None
    definition["align"].setdefault("time_scale", float(fit.curve.attrs["time_scale"]))
    if "+" in fit.attrs["kernel_version"] and model is None:
        raise EpisweepError(
            f"Give the plug-in {fit.attrs['model']} again: --model FILE.py, or model=."
        )
    definition.pop("loss", None)
    definition |= {"model": model or definition["model"], **keys}
    loaded = FitFile.load(definition)
    with caught_warnings():  # the fit has given them
        [goal] = observed_goals(loaded).values()
    problem = define_problem(loaded.name, loaded, goal.as_stored(stored), definition["seed"])
    if problem.shared.kernel_version != fit.attrs["kernel_version"]:
        raise EpisweepError(
            f"The model {fit.attrs['model']} has changed since the fit. Fit it again."
        )
    return problem


def _with_changes(
    fit: Fit, model: Any, problem: Problem[ObservedGoal], changes: Tables, scenarios: Tables
) -> tuple[Problem[ObservedGoal], dict[str, float]]:
    """The problem with these changes beside the fit's own, and the day on which each starts."""
    goal = problem.goal
    if not (changes or scenarios):
        return problem, {}
    if not all(isinstance(each, Mapping) for each in (changes, scenarios, *changes.values())):
        raise EpisweepError("changes and scenarios are tables by name, as in a sweep file.")
    schedule, own = schedule_of(problem.model), problem.definition.changes or {}
    values = problem.shared.parameters | fit.best
    kept = [each.name for each in schedule.used_at(values)] if schedule else []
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
    named = {name: kept + used for name, used in (listed or {"all": list(changes)}).items()}
    parameters = problem.definition.as_record(0)["parameters"] | {SCENARIO: next(iter(named))}
    future = _problem_of(fit, model, changes=tables, scenarios=named, parameters=parameters)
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
        day = days_between(goal.origin, start)
    else:
        day = Parameter(float, 0).parse(f"{name}_start", start) - goal.origin
    if day < goal.last_day - 1e-9:
        raise EpisweepError(
            f"{name} starts at {start}, before the last observation at {last}. A forecast cannot "
            "change the past."
        )
    return day


def _quantiles_of(
    problem: Problem[ObservedGoal],
    posterior: Fit | Intervals,
    steps: int,
    starts: Mapping[str, float] | None = None,
    scenario: str | None = None,
) -> xr.Dataset:
    """Over the uncertainty of the parameters, the present state, the epidemic and its reporting.

    A filter finds the present state anew. ABC continues the simulations that it accepted.
    """
    # Trajectories are too bulky for the checkpoint, and quick beside a posterior.
    problem = replace(problem, checkpoint=Checkpoint())
    goal, samples, seed = problem.goal, posterior.samples, problem.seed_for("forecast")
    assert samples is not None
    ahead, rng = goal.ahead(steps), np.random.default_rng(seed)
    rows = rows_of(problem.space, evenly(samples))
    for row in rows:
        alignment = goal.observer().alignment(problem.shared.parameters | row)
        for name, day in (starts or {}).items():  # from days of the data to times of the model
            row[parameter_for(name, "start")] = (day - alignment["shift"]) * alignment["time_scale"]
        row |= {SCENARIO: scenario} if scenario else {}
    if goal.has_likelihood:
        particles = max(posterior.diagnostics["particles"], _FEWEST_PARTICLES)
        drawn = _TRAJECTORIES if goal.is_filtered else 1
        how: dict[str, Any] = {"seed": seed, "particles": particles, "drawn": drawn}
    else:
        first = evenly(samples)["simulation"].values
        how = {"seed": problem.abc_seed, "first": first, "drawn": 1}
    found, problems = ahead.observe(problem, rows, **how)
    if any(problems):
        raise RunFailed(f"The forecast failed for some of the posterior: {max(problems)}")
    if not goal.has_likelihood:
        past = np.concatenate([np.isfinite(each.values) for each in ahead.series])
        shorter, _ = goal.observe(problem, rows, **how)
        if not np.allclose(shorter["expected"], found["expected"][..., past]):
            raise EpisweepError(
                f"{problem.model.name} takes another course if it runs longer, so its outbreaks "
                "cannot be continued. Let it yield its steps, or draw for one step at a time."
            )
    expected = found["expected"][:, 0].repeat(_DRAWS // DRAWN // how["drawn"], axis=1)
    arrays = []
    for series, means in zip(ahead.series, ahead.by_series(expected), strict=True):
        each = [series.dispersion(problem.shared.parameters | row) for row in rows]
        draws = reported(means[..., -steps:], series.noise, np.reshape(each, (-1, 1, 1)), rng)
        values = np.quantile(draws.reshape(-1, steps), LEVELS, axis=0, method="inverted_cdf")
        values = _possible(problem, series, values)
        coordinates = {"time": goal.label_of(series.days[-steps:]), "quantile": LEVELS}
        arrays.append(xr.DataArray(values.T, coordinates, ("time", "quantile"), series.name))
    return xr.merge(arrays, join="outer")


def _possible(problem: Problem[ObservedGoal], series: Series, quantiles: np.ndarray) -> np.ndarray:
    """Noise knows nothing of it, but a count is not negative, and a running total does not fall."""
    past = series.values[~np.isnan(series.values)]
    if is_running_total(problem.model, series):
        return np.maximum.accumulate(quantiles.clip(past[-1]), axis=1)
    return quantiles.clip(0) if past.min() >= 0 else quantiles


def _stalled_totals(problem: Problem[ObservedGoal], forecast: xr.Dataset) -> list[str]:
    return [
        f"The model lies below the last report of {s.name}, so its forecast stands still there. "
        "Fit the new cases instead, with new = true and rise = true."
        for s in problem.goal.series
        if is_running_total(problem.model, s)
        and s.values[-1] > s.values[-2]
        and (forecast[s.name].dropna("time").isel(time=0).sel(quantile=0.75) == s.values[-1]).all()
    ]


def backtested(problem: Problem[ObservedGoal], steps: int, refits: int) -> xr.Dataset:
    """Over `series`, `origin` and `horizon`; NaN without an observation or a converged fit."""
    goal, rng = problem.goal, np.random.default_rng(problem.seed_for("baseline"))
    origins, notes = _origins_of(goal, steps, refits), []

    def refitted(wanted: np.ndarray) -> Iterator[Part]:
        for k in wanted:
            log.info(f"Refit {k + 1} of {len(origins)}, to {plain(goal.label_of(origins[k]))}.")
            yield np.array([k]), _refit(replace(problem, goal=goal.until(origins[k])), steps)

    shape = len(goal.series), len(origins), steps
    observed, quantiles = np.full(shape, np.nan), np.full((2, *shape, len(LEVELS)), np.nan)
    for (k,), made in problem.recorded(("backtest", steps, refits), len(origins), refitted):
        if "warning" in made:
            date = plain(goal.label_of(origins[k]))
            notes.append(f"The refit to {date} is not scored. {made['warning']}")
            continue
        quantiles[0, :, k] = made["quantiles"]
        for j, ahead in enumerate(goal.until(origins[k]).ahead(steps).series):
            whole = goal.series[j]
            observed[j, k] = reports_in(whole.values, *map(_periods_of, (whole, ahead)))[-steps:]
            is_total, lengths = is_running_total(problem.model, ahead), ahead.covers
            if is_total:
                lengths = np.diff(ahead.days, prepend=ahead.days[0] - ahead.period)
            quantiles[1, j, k] = flat_baseline(ahead.values[:-steps], steps, rng, lengths, is_total)
    if np.isnan(observed).all() and not np.isnan(quantiles).all():
        notes.append("Nothing is scored: no observation lies whole intervals after a refit's date.")
    names = [each.name for each in goal.series]
    scores = backtest_of(names, goal.label_of(origins), observed, *quantiles)
    return scores.assign_attrs(notes=json.dumps(defeats(scores) + notes))


def _periods_of(series: Series) -> tuple[np.ndarray, np.ndarray]:
    return series.days, np.zeros(len(series.days)) if series.covers is None else series.covers


def _refit(problem: Problem[ObservedGoal], steps: int) -> dict[str, Any]:
    """The quantiles of each series, or why there are none."""
    _, found = problem.goal.estimate(problem, [])
    if found.samples is None:
        return {"warning": found.warnings[0]}
    made = _quantiles_of(problem, found, steps)
    return {"quantiles": np.array([each.dropna("time") for each in made.values()])}


def _origins_of(goal: ObservedGoal, steps: int, count: int) -> np.ndarray:
    """The days of the refits: evenly from a third of the way, until `steps` before the end."""
    longest = max(goal.series, key=lambda each: len(each.days)).days
    if min(len(each.days) for each in goal.series) <= _FEWEST_KNOWN:
        raise EpisweepError(
            f"A backtest needs more than {_FEWEST_KNOWN} observations of each series."
        )
    least = max(longest[len(longest) // 3], *(each.days[_FEWEST_KNOWN - 1] for each in goal.series))
    if not len(possible := longest[:-1][longest[:-1] >= least]):
        raise EpisweepError("The series hardly overlap in time, so no earlier date has them all.")
    last = max(len(possible) - steps, 0)
    return possible[np.unique(np.linspace(last, 0, count).round().astype(int))]

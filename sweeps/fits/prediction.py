"""The quantiles of future reports, over parameters, present state, process and noise."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from episweep.analysis.calibration.losses import LEVELS, flat_baseline, weighted_interval_score
from episweep.analysis.calibration.noise import reported
from episweep.analysis.readers.cases.series import plain
from episweep.errors import EpisweepError, RunFailed, warn
from episweep.kernels.changes.schedule import SCENARIO, parameter_for
from episweep.kernels.interface.parameters import Parameter
from episweep.sweeps.cluster.batches import Runner
from episweep.sweeps.fits.abc import seed_of
from episweep.sweeps.fits.goals.observations import ObservedGoal
from episweep.sweeps.fits.problem import Problem

SAMPLES, _TRAJECTORIES, _FEWEST_PARTICLES = 400, 50, 512
_DRAWS = 20_000  # of each report


def quantiles_of(
    problem: Problem,
    samples: xr.Dataset,
    particles: int,
    steps: int,
    run: Runner,
    starts: Mapping[str, float] | None = None,
    scenario: str | None = None,
    simulations_seed: int | None = None,
) -> xr.Dataset:
    """A filter finds the present state anew. ABC continues the simulations that it accepted."""
    goal = problem.goal
    ahead, rng = goal.ahead(steps), np.random.default_rng(problem.seed_for("forecast"))
    chosen = samples.isel(sample=np.linspace(0, samples.sizes["sample"] - 1, SAMPLES).astype(int))
    table = chosen[[name for name in problem.space if name in chosen]].to_dataframe()
    rows = [{str(name): value for name, value in row.items()} for row in table.to_dict("records")]
    for row in rows:
        row |= _start_times(problem, row, starts or {}) | ({SCENARIO: scenario} if scenario else {})
    if goal.has_likelihood:
        count = max(particles, _FEWEST_PARTICLES)
        how: dict[str, Any] = {"seed": problem.seed_for("forecast"), "particles": count}
        how["drawn"] = 1 if problem.model.deterministic else _TRAJECTORIES
    else:
        seed = seed_of(problem) if simulations_seed is None else simulations_seed
        how = {"seed": seed, "first": chosen["simulation"].values, "drawn": 1}
    found, problems = ahead.observe(problem, run, rows, **how)
    if any(problems):
        raise RunFailed(f"The forecast failed for some of the posterior: {max(problems)}")
    ends = np.cumsum([len(each.days) for each in ahead.series])
    if not goal.has_likelihood:
        past = np.concatenate([np.isfinite(each.values) for each in ahead.series])
        if not np.allclose(
            goal.observe(problem, run, rows, **how)[0]["expected"], found["expected"][..., past]
        ):
            raise EpisweepError(
                f"{problem.model.name} takes another course if it runs longer, so its outbreaks "
                "cannot be continued. Let it yield its steps, or draw for one step at a time."
            )
    expected = found["expected"][:, 0].repeat(_DRAWS // SAMPLES // how["drawn"], axis=1)
    arrays = {}
    for series, end in zip(ahead.series, ends, strict=True):
        spreads = np.reshape(
            [series.dispersion(problem.shared.parameters | row) for row in rows], (-1, 1, 1)
        )
        draws = reported(expected[..., end - steps : end], series.noise, spreads, rng)
        values = np.quantile(draws.reshape(-1, steps), LEVELS, axis=0, method="inverted_cdf")
        coordinates = {"time": goal.label_of(series.days[-steps:]), "quantile": LEVELS}
        arrays[series.name] = xr.DataArray(values.T, coordinates, ("time", "quantile"))
    return xr.merge([each.rename(name) for name, each in arrays.items()], join="outer")


def _start_times(
    problem: Problem, row: dict[str, Any], starts: Mapping[str, float]
) -> dict[str, float]:
    """From days of the data to times of the model."""
    alignment = problem.goal.observer().alignment(problem.shared.parameters | row)
    return {
        parameter_for(name, "start"): (day - alignment["shift"]) * alignment["time_scale"]
        for name, day in starts.items()
    }


log = logging.getLogger("episweep")

_DATES, _FEWEST_KNOWN = 4, 4
_BANDS = {"50": (0.25, 0.75), "90": (0.05, 0.95)}


def backtested(problem: Problem, steps: int, dates: bool | int, run: Runner) -> xr.Dataset:
    """Over `series`, `origin` and `horizon`; NaN without an observation or a converged fit."""
    goal = problem.goal
    count = _DATES if dates is True else Parameter(int, 1, low=1).parse("backtest", dates)
    origins, rng = _origins(goal, steps, count), np.random.default_rng(problem.seed_for("baseline"))
    shape = len(goal.series), len(origins), steps
    observed, quantiles = np.full(shape, np.nan), np.full((2, *shape, len(LEVELS)), np.nan)
    for k, day in enumerate(origins):
        log.info(f"Refit {k + 1} of {len(origins)}, to {plain(goal.label_of(day))}.")
        earlier = replace(problem, goal=(known := goal.until(day)))
        _, found = known.estimate(earlier, [], run)
        if found.samples is None:
            warn(f"The refit to {plain(goal.label_of(day))} is not scored. {found.warnings[0]}")
            continue
        particles = int(found.diagnostics.get("particles", 1))
        made = quantiles_of(earlier, found.samples, particles, steps, run)
        for j, (whole, past) in enumerate(zip(goal.series, known.series, strict=True)):
            # A count that covers a gap is not what was forecast.
            later = pd.Series(whole.values, whole.days.round(9))[goal.is_usual(whole)]
            days = known.cadence(past).after(past.days[-1], steps)
            observed[j, k] = later.reindex(days.round(9))
            quantiles[0, j, k] = made[whole.name].dropna("time")
            quantiles[1, j, k] = flat_baseline(past.values, steps, rng)
    if np.isnan(observed).all() and not np.isnan(quantiles).all():
        warn("Nothing is scored, since no observation lies whole intervals after a refit's date.")
    dims = ("series", "origin", "horizon")
    arrays: dict[str, Any] = {
        "observed": (dims, observed),
        "forecast": ((*dims, "quantile"), quantiles[0]),
    }
    for prefix, each in zip(("", "baseline_"), quantiles, strict=True):
        arrays[f"{prefix}wis"] = dims, weighted_interval_score(each, observed)
        for name, ends in _BANDS.items():
            low, high = (each[..., LEVELS.tolist().index(end)] for end in ends)
            inside = np.where(np.isnan(observed), np.nan, (low <= observed) & (observed <= high))
            arrays[f"{prefix}inside_{name}"] = dims, inside
    coordinates = {"series": [each.name for each in goal.series], "origin": goal.label_of(origins)}
    coordinates |= {"horizon": np.arange(1, steps + 1), "quantile": LEVELS}
    return xr.Dataset(arrays, coordinates, {"name": problem.name})


def _origins(goal: ObservedGoal, steps: int, count: int) -> np.ndarray:
    """Evenly from a third of the way to the last day that has all its steps after it."""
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

"""The quantiles of future reports, and backtests that score such forecasts from earlier dates."""

import json
import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from episweep.analysis.calibration.losses import LEVELS, flat_baseline, weighted_interval_score
from episweep.analysis.calibration.noise import reported
from episweep.analysis.readers.cases.series import plain
from episweep.errors import EpisweepError, RunFailed
from episweep.kernels.changes.schedule import SCENARIO, parameter_for
from episweep.sweeps.cluster.batches import Runner
from episweep.sweeps.fits.abc import seed_of
from episweep.sweeps.fits.goals.observations import ObservedGoal
from episweep.sweeps.fits.problem import Problem
from episweep.tracking.fits.checkpoint import Checkpoint, Part

log = logging.getLogger("episweep")

SAMPLES, _TRAJECTORIES, _FEWEST_PARTICLES = 400, 50, 512
_DRAWS = 20_000  # of each report
_FEWEST_KNOWN = 4  # observations of each series, for a refit
_BANDS = {"50": (0.25, 0.75), "90": (0.05, 0.95)}


def quantiles_of(
    problem: Problem[ObservedGoal],
    samples: xr.Dataset,
    particles: int,
    steps: int,
    run: Runner,
    starts: Mapping[str, float] | None = None,
    scenario: str | None = None,
    simulations_seed: int | None = None,
) -> xr.Dataset:
    """Over the uncertainty of the parameters, the present state, the epidemic and its reporting.

    A filter finds the present state anew. ABC continues the simulations that it accepted.
    """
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
        dispersions = np.reshape(
            [series.dispersion(problem.shared.parameters | row) for row in rows], (-1, 1, 1)
        )
        draws = reported(expected[..., end - steps : end], series.noise, dispersions, rng)
        values = np.quantile(draws.reshape(-1, steps), LEVELS, axis=0, method="inverted_cdf")
        coordinates = {"time": goal.label_of(series.days[-steps:]), "quantile": LEVELS}
        arrays[series.name] = xr.DataArray(values.T, coordinates, ("time", "quantile"))
    return xr.merge([each.rename(name) for name, each in arrays.items()], join="outer")


def _start_times(
    problem: Problem[ObservedGoal], row: dict[str, Any], starts: Mapping[str, float]
) -> dict[str, float]:
    """From days of the data to times of the model."""
    alignment = problem.goal.observer().alignment(problem.shared.parameters | row)
    return {
        parameter_for(name, "start"): (day - alignment["shift"]) * alignment["time_scale"]
        for name, day in starts.items()
    }


def backtested(problem: Problem[ObservedGoal], steps: int, refits: int, run: Runner) -> xr.Dataset:
    """Over `series`, `origin` and `horizon`; NaN without an observation or a converged fit."""
    goal, rng = problem.goal, np.random.default_rng(problem.seed_for("baseline"))
    origins, notes = origins_of(goal, steps, refits), []

    def refitted(wanted: np.ndarray) -> Iterator[Part]:
        for k in wanted:
            log.info(f"Refit {k + 1} of {len(origins)}, to {plain(goal.label_of(origins[k]))}.")
            yield np.array([k]), _refit(replace(problem, goal=goal.until(origins[k])), steps, run)

    shape = len(goal.series), len(origins), steps
    observed, quantiles = np.full(shape, np.nan), np.full((2, *shape, len(LEVELS)), np.nan)
    for (k,), made in problem.recorded(("backtest", steps, refits), len(origins), refitted):
        if "warning" in made:
            date = plain(goal.label_of(origins[k]))
            notes.append(f"The refit to {date} is not scored. {made['warning']}")
            continue
        quantiles[0, :, k] = made["quantiles"]
        for j, past in enumerate(goal.until(origins[k]).series):
            whole, days = goal.series[j], goal.cadence(past).after(past.days[-1], steps)
            # A count that covers a gap is not what was forecast.
            later = pd.Series(whole.values, whole.days.round(9))[goal.is_usual(whole)]
            observed[j, k] = later.reindex(days.round(9))
            quantiles[1, j, k] = flat_baseline(past.values, steps, rng)
    if np.isnan(observed).all() and not np.isnan(quantiles).all():
        notes.append("Nothing is scored: no observation lies whole intervals after a refit's date.")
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
    return xr.Dataset(arrays, coordinates, {"notes": json.dumps(notes)})


def _refit(problem: Problem[ObservedGoal], steps: int, run: Runner) -> dict[str, Any]:
    """The quantiles of each series, or why there are none."""
    _, found = problem.goal.estimate(problem, [], run)
    if found.samples is None:
        return {"warning": found.warnings[0]}
    # Trajectories are too bulky for the checkpoint, and quick beside the posterior.
    unrecorded = replace(problem, checkpoint=Checkpoint())
    particles = int(found.diagnostics.get("particles", 1))
    made = quantiles_of(unrecorded, found.samples, particles, steps, run)
    return {"quantiles": np.array([each.dropna("time") for each in made.values()])}


def origins_of(goal: ObservedGoal, steps: int, count: int) -> np.ndarray:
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

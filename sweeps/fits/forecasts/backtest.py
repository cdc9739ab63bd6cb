"""Refits at earlier dates, and scores the forecasts from there against what followed."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from episweep.analysis.calibration.scores import LEVELS, flat_baseline, weighted_interval_score
from episweep.analysis.readers.cases.series import plain
from episweep.errors import EpisweepError, warn
from episweep.kernels.interface.parameters import Parameter
from episweep.sweeps.cluster.batches import Runner
from episweep.sweeps.fits.estimates.estimate import estimate
from episweep.sweeps.fits.forecasts.prediction import quantiles_of
from episweep.sweeps.fits.problems.observed import ObservedGoal
from episweep.sweeps.fits.problems.problem import Problem

log = logging.getLogger("episweep")

_DATES, _FEWEST_KNOWN = 4, 4
_BANDS = {"50": (0.25, 0.75), "90": (0.05, 0.95)}


def backtested(problem: Problem, steps: int, dates: bool | int, run: Runner) -> xr.Dataset:
    """Over `series`, `origin` and `horizon`; NaN without an observation or a converged fit."""
    goal = problem.observed
    count = _DATES if dates is True else Parameter(int, 1, low=1).parse("backtest", dates)
    origins, rng = _origins(goal, steps, count), np.random.default_rng(problem.seed_for("baseline"))
    shape = len(goal.series), len(origins), steps
    observed, quantiles = np.full(shape, np.nan), np.full((2, *shape, len(LEVELS)), np.nan)
    for k, day in enumerate(origins):
        log.info(f"Refit {k + 1} of {len(origins)}, to {plain(goal.label_of(day))}.")
        earlier = replace(problem, goal=(known := goal.until(day)))
        _, found = estimate(earlier, [], run)
        if found.samples is None:
            warn(f"The refit to {plain(goal.label_of(day))} is not scored. {found.doubts[0]}")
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

"""Intervals of a deterministic model, from its profile likelihood."""

import math
from typing import Any

import numpy as np

from episweep.analysis.calibration.posterior import slack_for
from episweep.analysis.calibration.profile import Profile, profile
from episweep.sweeps.fits.estimates.best import descended
from episweep.sweeps.fits.estimates.intervals import Intervals, by_pair
from episweep.sweeps.fits.problems.objective import Candidate, LocalObjective
from episweep.sweeps.fits.problems.problem import Problem
from episweep.sweeps.fits.problems.space import Space, values_at


def by_profile(problem: Problem, best: Candidate) -> Intervals:
    objective = LocalObjective(problem, best)
    c, smooth = objective.comparison, objective.space
    intervals: dict[str, tuple[Any, ...]] = {}
    correlation, words, ends = {}, "Intervals by the profile likelihood.", [best]
    draws: dict[str, Any] = {}
    if smooth:
        found = profile(
            objective.predict, c.observed, c.days, c.loss, objective.start, c.match == "C"
        )
        low, high = values_at(smooth, found.low), values_at(smooth, found.high)
        intervals = {name: (low[name], high[name]) for name in smooth}
        correlation = by_pair(list(smooth), found.covariance)
        words = f"{words} {found.noise}".strip()
        ends += map(objective.at, found.extremes)
        if problem.derived and len(smooth) == len(problem.space | smooth):
            draws = _draws(smooth, objective.start, found)

    # Whole numbers and choices are profiled value by value, and widen the other intervals.
    fitted, held = objective.predict(objective.start), dict(intervals)
    residuals = c.loss.suited_residuals(c.observed, fitted)
    bound = c.loss.value(c.observed, fitted) * slack_for(residuals, 1)
    for name in [name for name in problem.space if name not in smooth]:
        plausible = _plausible(problem, best, name, bound)
        intervals[name] = tuple(each.values[name] for each in plausible)
        ends += plausible
        for other in smooth:
            moved = [(each.values | each.details)[other] for each in plausible]
            intervals[other] = min(*moved, intervals[other][0]), max(*moved, intervals[other][1])
            if problem.space[name].whole and (shift := moved[-1] - moved[0]):
                correlation[name, other] = shift / math.hypot(shift, np.ptp(held[other]))

    space = problem.space | smooth
    curves = np.array([objective.predict_for(end) for end in ends])
    band = np.array([np.nanmin(curves, axis=0), np.nanmax(curves, axis=0)])
    intervals = {name: intervals[name] for name in space}
    return Intervals(space, intervals, correlation, "profile", words, band=band, draws=draws)


def _draws(space: Space, best: np.ndarray, found: Profile) -> dict[str, list[Any]]:
    """Normal on either side of the best, with the profile's own intervals and correlations."""
    scale = np.sqrt(found.covariance.diagonal())
    correlation = found.covariance / np.outer(scale, scale)
    z = np.random.default_rng(0).multivariate_normal(
        0 * best, correlation, 4000, check_valid="ignore"
    )
    units = np.clip(best + z / 1.96 * np.where(z < 0, best - found.low, found.high - best), 0, 1)
    rows = [values_at(space, each) for each in units]
    return {name: [row[name] for row in rows] for name in space}


def _plausible(problem: Problem, best: Candidate, name: str, bound: float) -> list[Candidate]:
    """The best fits within the bound: for each choice, or for the least and greatest number."""

    def within(value: Any, near: Candidate) -> Candidate | None:
        loss, found = descended(problem, Candidate(near.values | {name: value}, near.details), name)
        return found if loss <= bound else None

    def farthest(beyond: int) -> Candidate:
        reached = best
        while abs(beyond - reached.values[name]) > 1:
            middle = (beyond + reached.values[name]) // 2
            found = within(middle, reached)
            reached, beyond = (found, beyond) if found else (reached, middle)
        return reached

    dimension = problem.space[name]
    if dimension.bounds:
        return [farthest(int(dimension.bounds.low) - 1), farthest(int(dimension.bounds.high) + 1)]
    each = (best if c == best.values[name] else within(c, best) for c in dimension.choices)
    return [found for found in each if found]

"""The best parameters and their intervals by the profile likelihood, for a deterministic curve."""

import math
from itertools import product
from operator import itemgetter
from typing import Any

import numpy as np

from episweep.analysis.calibration.abc import slack_for
from episweep.analysis.calibration.alignment import Comparison
from episweep.analysis.calibration.profile import Profile, polish, profile
from episweep.kernels.interface.replicas import run_replicas
from episweep.kernels.random.streams import replica_streams
from episweep.sweeps.fits.intervals import Intervals, by_pair
from episweep.sweeps.fits.problem import Candidate, Problem
from episweep.sweeps.fits.space import Space, values_at

_STARTS = 3


def by_profile(
    problem: Problem, c: Comparison, leaders: list[Candidate]
) -> tuple[Candidate, Intervals]:
    """The best is the lowest local optimum, from the leading trials and each choice's leader."""
    choices = [name for name, each in problem.space.items() if each.bounds is None]
    by_choice = {(name, each.values[name]): each for each in reversed(leaders) for name in choices}
    starts = {id(start): start for start in [*leaders[:_STARTS], *by_choice.values()]}
    _, best = min((_descended(problem, c, start) for start in starts.values()), key=itemgetter(0))
    return best, _intervals(problem, c, best)


class _Objective:
    """A deterministic model's predictions, over its continuous parameters and free alignment."""

    def __init__(self, problem: Problem, comparison: Comparison, around: Candidate) -> None:
        self.comparison = comparison
        self.space = {k: d for k, d in problem.space.items() if d.bounds and not d.whole}
        self.space |= problem.goal.alignment_space(around)
        self.start = np.clip([each.unit_of(around[k]) for k, each in self.space.items()], 0, 1)
        self._problem, self._around = problem, around
        self._stream = replica_streams(0, np.arange(1))

    def at(self, units: np.ndarray) -> Candidate:
        moved = values_at(self.space, units)
        values, details = (
            {name: moved.get(name, value) for name, value in part.items()}
            for part in (self._around.values, self._around.details)
        )
        return Candidate(values, details)

    def predict(self, units: np.ndarray) -> np.ndarray:
        return self.predict_for(self.at(units))

    def predict_for(self, candidate: Candidate) -> np.ndarray:
        problem = self._problem
        nowhere = np.full(len(self.comparison.days), np.nan)
        if problem.objection(candidate.values):
            return nowhere
        try:
            outputs = run_replicas(
                problem.model, problem.bind(candidate.values), self._stream, problem.times
            )
        except Exception:  # as for a trial, a model that raises rules these values out
            return nowhere
        curve = self.comparison.curves_in(outputs)[0]
        return self.comparison.predict(problem.times, curve, **candidate.details)


def _intervals(problem: Problem, c: Comparison, best: Candidate) -> Intervals:
    objective = _Objective(problem, c, best)
    smooth = objective.space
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
        plausible = _plausible(problem, c, best, name, bound)
        intervals[name] = tuple(each.values[name] for each in plausible)
        ends += plausible
        for other in smooth:
            moved = [each[other] for each in plausible]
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
        np.zeros_like(best), correlation, 4000, check_valid="ignore"
    )
    units = np.clip(best + z / 1.96 * np.where(z < 0, best - found.low, found.high - best), 0, 1)
    rows = [values_at(space, each) for each in units]
    return {name: [row[name] for row in rows] for name in space}


def _plausible(
    problem: Problem, c: Comparison, best: Candidate, name: str, bound: float
) -> list[Candidate]:
    """The best fits within the bound: for each choice, or for the least and greatest number."""

    def within(value: Any, near: Candidate) -> Candidate | None:
        loss, found = _descended(problem, c, near.with_value(name, value), name)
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
    each = (best if v == best.values[name] else within(v, best) for v in dimension.choices)
    return [found for found in each if found]


def _descended(
    problem: Problem, c: Comparison, start: Candidate, held: str = ""
) -> tuple[float, Candidate]:
    """Walk each whole number but the held one downhill, in strides that double while they help."""
    loss, best = _locally_best(problem, c, start)
    whole = [name for name, each in problem.space.items() if each.whole and name != held]
    before = math.inf
    while loss < before:
        before = loss
        for name, stride in product(whole, (1, -1)):
            while problem.space[name].holds(value := best.values[name] + stride):
                tried = _locally_best(problem, c, best.with_value(name, value))
                if not tried[0] < loss:
                    break
                (loss, best), stride = tried, 2 * stride
    return loss, best


def _locally_best(problem: Problem, c: Comparison, start: Candidate) -> tuple[float, Candidate]:
    objective = _Objective(problem, c, start)
    units = objective.start
    if not np.isfinite(objective.predict(units)).all():
        return math.inf, start
    if objective.space:
        units = polish(objective.predict, c.observed, c.loss, units)
    return c.loss.value(c.observed, objective.predict(units)), objective.at(units)

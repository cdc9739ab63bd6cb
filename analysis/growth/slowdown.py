"""When a fitted logistic's daily rise, past its peak, is down to a threshold."""

import math
from collections.abc import Callable

import numpy as np

from episweep.analysis.growth.curves import Problem


def forecast(problem: Problem, point: np.ndarray, threshold: float) -> tuple[int, float]:
    """The whole days after the last observation, and the count on that day."""
    days = max(0, math.ceil(_crossing(problem, point, threshold) - problem.t[-1]))
    return days, float(problem.curve(point, problem.t[-1] + days))


def forecast_intervals(
    problem: Problem, threshold: float
) -> tuple[tuple[float, float], tuple[float, float]]:
    def day(point: np.ndarray) -> float:
        return _crossing(problem, point, threshold)

    def count(point: np.ndarray) -> float:
        return float(problem.curve(point, np.maximum(day(point), problem.t[-1])))

    ends = [*_extremes(problem, day, "t0"), *_extremes(problem, count, "K"), problem.best]
    days, counts = zip(*(forecast(problem, end, threshold) for end in ends), strict=True)
    if np.max(ends) > 1 - 1e-6:  # only the search range held the forecast back
        return (min(days), math.inf), (min(counts), math.inf)
    return (min(days), max(days)), (min(counts), max(counts))


def _crossing(problem: Problem, point: np.ndarray, threshold: float) -> float:
    """The rise from t - 1 to t is K sinh(r/2) / (cosh(r (t - t0 - 1/2)) + cosh(r/2))."""
    size, rate, middle = problem.values(point)[:3]
    level = size * np.sinh(rate / 2) / threshold - np.cosh(rate / 2)
    return middle + 0.5 + np.arccosh(np.clip(level, 1, 1e300)) / rate


def _extremes(problem: Problem, quantity: Callable[[np.ndarray], float], name: str) -> np.ndarray:
    """The parameters at the ends of a quantity's interval. Its tangent stands in for `name`."""
    best, index = problem.best, problem.names.index(name)
    tangent = np.array([quantity(best + h) - quantity(best - h) for h in 1e-7 * np.eye(len(best))])
    shear = np.eye(len(best))
    shear[index] = -tangent / tangent[index]
    shear[index, index] = 1

    def change(point: np.ndarray) -> np.ndarray:
        return np.clip(best + (point - best) @ shear.T, 0, 1)

    return change(problem.profile(change).extremes[2 * index : 2 * index + 2])

"""The growth curves, each an amplitude times a shape, and their least-squares fit."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from episweep.analysis.calibration.losses import Loss, r_squared
from episweep.analysis.calibration.noise import RESOLUTION
from episweep.analysis.calibration.profile import Curve, Profile, polish, profile

POSITIVE = ("K", "A", "B", "r", "nu")  # searched on a log scale
_WIDEST = 4  # the factor by which an outbreak that is over may have missed its expected size
_STILL = 0.02  # of an outbreak's size


@dataclass(frozen=True)
class Law:
    formula: str
    names: tuple[str, ...]
    """The amplitude, then the shape's parameters."""
    shape: Callable[..., np.ndarray]


LAWS = {
    "logistic": Law(
        "K / (1 + exp(-r (t - t0)))", ("K", "r", "t0"), lambda t, r, t0: expit(r * (t - t0))
    ),
    "exponential": Law("A exp(r t)", ("A", "r"), lambda t, r: np.exp(np.minimum(r * t, 300))),
    "power-law": Law("B t^nu", ("B", "nu"), lambda t, nu: np.maximum(t, 0) ** nu),
}


@dataclass(frozen=True)
class Problem:
    """One law against one series, with the parameters mapped to the unit cube."""

    law: Law
    t: np.ndarray
    counts: np.ndarray
    offset: bool = False
    logarithmic: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return self.law.names + ("offset",) * self.offset

    def values(self, point: np.ndarray) -> np.ndarray:
        low, high, positive = self._box
        values = low + point * (high - low)
        return np.exp(values, out=values, where=positive)

    def curve(self, point: np.ndarray, t: np.ndarray) -> np.ndarray:
        amplitude, *rest = self.values(point)
        offset = rest.pop() if self.offset else 0
        return amplitude * self.law.shape(t, *rest) + offset

    @cached_property
    def best(self) -> np.ndarray:
        return polish(self._predict, self._unit * self.counts, self._loss, self._start())

    @property
    def r2(self) -> float:
        pair = np.array([self.counts, self.curve(self.best, self.t)])
        return r_squared(*(np.log(pair) if self.logarithmic else pair))

    def profile(self, change: Curve = np.asarray) -> Profile:
        """The intervals; or those of other coordinates, which `change` maps to the usual ones."""
        return profile(
            lambda point: self._predict(change(point)),
            self._unit * self.counts,
            self.t,
            self._loss,
            self.best,
            cumulative=True,
            bounded=self._bounds_when_over if self.is_over else None,
        )

    @cached_property
    def is_over(self) -> bool:
        """Whether both the counts and a logistic have all but stood still for a while."""
        if "t0" not in self.names:
            return False
        tail, size = max(3, len(self.t) // 10), np.ptp(self.counts)
        reached = self.law.shape(self.t[-tail], *self.values(self.best)[1:3])
        is_still = np.ptp(self.counts[-tail:]) <= max(_STILL * size, size >= 20)  # or one case
        return bool(is_still and reached > 1 - _STILL)

    @property
    def _bounds_when_over(self) -> dict[int, float]:
        """How far, in the unit cube, each parameter but r can lie from its best value."""
        low, high, _ = self._box
        widest = {"K": np.log(_WIDEST), "t0": np.ptp(self.t), "offset": np.ptp(self.counts)}
        each = enumerate(self.names)
        return {k: widest[name] / (high[k] - low[k]) for k, name in each if name in widest}

    def aic(self) -> float:
        """Of the law refitted to the increments' square roots, whose errors are near to even."""

        def roots(totals: np.ndarray) -> np.ndarray:
            rises = np.diff(totals)
            return np.sign(rises) * np.sqrt(np.abs(rises))

        def predict(point: np.ndarray) -> np.ndarray:
            return roots(plain.curve(point, self.t))

        plain, observed = Problem(self.law, self.t, self.counts), roots(self.counts)
        found = polish(predict, observed, Loss(), self._start()[: len(plain.names)])
        variance = np.mean((observed - predict(found)) ** 2) + RESOLUTION * observed.max() ** 2
        return float(len(observed) * np.log(variance) + 2 * (len(plain.names) + 1))

    @property
    def _loss(self) -> Loss:
        return Loss("log" if self.logarithmic else "squared")

    @cached_property
    def _unit(self) -> float:
        """The log loss takes log(1 + count), which for counts this large is the plain logarithm."""
        return 1e9 / self.counts.min() if self.logarithmic else 1

    def _predict(self, point: np.ndarray) -> np.ndarray:
        return self._unit * self.curve(point, self.t)

    @cached_property
    def _box(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Bounds so wide that an interval which reaches one is as good as open."""
        top, span = np.abs(self.counts).max(), np.ptp(self.t)
        ranges = {
            "K": (1e-6 * top, 300 * top),
            "A": (1e-100 * top, 1e4 * top),
            "B": (1e-100 * top, 1e4 * top),
            "r": (0.01 / span, 10 / np.diff(self.t).min()),
            "nu": (0.01, 30),
            "t0": (self.t[0] - 20 * span, self.t[-1] + 20 * span),
            "offset": (-1e3 * top, 1e3 * top),
        }
        ends = [np.log(ranges[name]) if name in POSITIVE else ranges[name] for name in self.names]
        low, high = np.transpose(ends)
        return low, high, np.isin(self.names, POSITIVE)

    def _start(self) -> np.ndarray:
        """The best of a grid of shapes, each with the amplitude and offset that suit it."""
        span = np.ptp(self.t)
        grids = {
            "r": np.geomspace(0.1 / span, 2 / np.diff(self.t).min(), 25),
            "nu": np.geomspace(0.1, 20, 25),
            "t0": self.t[0] + span * np.linspace(-0.25, 1.5, 36),
        }
        grid = np.array(list(itertools.product(*(grids[name] for name in self.law.names[1:]))))
        some = slice(None, None, 1 + len(self.t) // 500)
        shapes, counts = self.law.shape(self.t[some], *grid.T[..., np.newaxis]), self.counts[some]
        centred = shapes - self.offset * shapes.mean(axis=1, keepdims=True)
        amplitudes = centred @ counts / (np.sum(centred**2, axis=1) + 1e-30)
        amplitudes = np.maximum(amplitudes, 1e-300)
        left = counts - amplitudes[:, np.newaxis] * shapes
        offsets = self.offset * left.mean(axis=1)
        row = np.sum((left - offsets[:, np.newaxis]) ** 2, axis=1).argmin()
        values = np.array([amplitudes[row], *grid[row], offsets[row]])[: len(self.names)]
        low, high, positive = self._box
        return np.clip((np.log(values, out=values, where=positive) - low) / (high - low), 0, 1)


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

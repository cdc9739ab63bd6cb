"""The growth curves, their least-squares fit, and the day on which a logistic has slowed down."""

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
_STILL = 0.02  # the share of an outbreak's size within which counts are taken to stand still


@dataclass(frozen=True)
class Law:
    """A growth curve: an amplitude times a shape."""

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
class CurveFit:
    """One law against one series, with the parameters mapped to the unit cube."""

    law: Law
    t: np.ndarray
    counts: np.ndarray
    offset: bool = False
    logarithmic: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.law.names, "offset") if self.offset else self.law.names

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
        """The profile intervals, in the coordinates that `change` maps to the unit cube."""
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
        allowed = max(_STILL * size, 1 if size >= 20 else 0)  # one late case changes nothing
        is_still = np.ptp(self.counts[-tail:]) <= allowed
        return bool(is_still and reached > 1 - _STILL)

    @property
    def _bounds_when_over(self) -> dict[int, float]:
        """How far, in the unit cube, each parameter but r can lie from its best value."""
        low, high, _ = self._box
        widest = {"K": np.log(_WIDEST), "t0": np.ptp(self.t), "offset": np.ptp(self.counts)}
        each = enumerate(self.names)
        return {k: widest[name] / (high[k] - low[k]) for k, name in each if name in widest}

    def aic(self) -> float:
        """The AIC of a refit to the increments' square roots, whose errors have a like variance."""

        def roots(totals: np.ndarray) -> np.ndarray:
            rises = np.diff(totals)
            return np.sign(rises) * np.sqrt(np.abs(rises))

        def predict(point: np.ndarray) -> np.ndarray:
            return roots(plain.curve(point, self.t))

        plain, observed = CurveFit(self.law, self.t, self.counts), roots(self.counts)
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
        shapes, counts = (self.law.shape(self.t[some], *grid.T[..., np.newaxis]), self.counts[some])
        centred = shapes - shapes.mean(axis=1, keepdims=True) if self.offset else shapes
        amplitudes = centred @ counts / (np.sum(centred**2, axis=1) + 1e-30)
        amplitudes = np.maximum(amplitudes, 1e-300)
        left = counts - amplitudes[:, np.newaxis] * shapes
        offsets = left.mean(axis=1) if self.offset else np.zeros(len(left))
        row = np.sum((left - offsets[:, np.newaxis]) ** 2, axis=1).argmin()
        values = np.array([amplitudes[row], *grid[row], offsets[row]])[: len(self.names)]
        low, high, positive = self._box
        return np.clip((np.log(values, out=values, where=positive) - low) / (high - low), 0, 1)


def forecast(fit: CurveFit, point: np.ndarray, threshold: float) -> tuple[int, float]:
    """The whole days from the last observation to the slowdown, and the count on that day."""
    days = max(0, math.ceil(_crossing(fit, point, threshold) - fit.t[-1]))
    return days, float(fit.curve(point, fit.t[-1] + days))


def forecast_intervals(
    fit: CurveFit, threshold: float
) -> tuple[tuple[float, float], tuple[float, float]]:
    def day(point: np.ndarray) -> float:
        return _crossing(fit, point, threshold)

    def count(point: np.ndarray) -> float:
        return float(fit.curve(point, np.maximum(day(point), fit.t[-1])))

    ends = [*_extremes(fit, day, "t0"), *_extremes(fit, count, "K"), fit.best]
    days, counts = zip(*(forecast(fit, end, threshold) for end in ends), strict=True)
    if np.max(ends) > 1 - 1e-6:  # only the search range held the forecast back
        return (min(days), math.inf), (min(counts), math.inf)
    return (min(days), max(days)), (min(counts), max(counts))


def _crossing(fit: CurveFit, point: np.ndarray, threshold: float) -> float:
    """The time past the peak at which the daily rise equals the threshold.

    The rise from t - 1 to t is K sinh(r/2) / (cosh(r (t - t0 - 1/2)) + cosh(r/2)).
    """
    size, rate, middle = fit.values(point)[:3]
    level = size * np.sinh(rate / 2) / threshold - np.cosh(rate / 2)
    return middle + 0.5 + np.arccosh(np.clip(level, 1, 1e300)) / rate


def _extremes(fit: CurveFit, quantity: Callable[[np.ndarray], float], name: str) -> np.ndarray:
    """The parameters at the ends of a quantity's interval. Its tangent stands in for `name`."""
    best, index = fit.best, fit.names.index(name)
    tangent = np.array([quantity(best + h) - quantity(best - h) for h in 1e-7 * np.eye(len(best))])
    shear = np.eye(len(best))
    shear[index] = -tangent / tangent[index]
    shear[index, index] = 1

    def change(point: np.ndarray) -> np.ndarray:
        return np.clip(best + (point - best) @ shear.T, 0, 1)

    return change(fit.profile(change).extremes[2 * index : 2 * index + 2])

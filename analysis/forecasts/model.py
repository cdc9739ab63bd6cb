"""The built-in drifting model, and its filter. docs/forecasts.md explains both.

The state is the logarithm of the counts a day, and its growth rate, which drifts. Each particle has
a scale of its own for that drift and one for the reporting noise. Given those the state is nearly
Gaussian, so a particle holds its mean and covariance, as a Kalman filter does, and not one draw.
Time is in weeks.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np

VERSION = 1  # raise it whenever the same counts would give other numbers
SEED = 0
PARTICLES, PATHS = 2000, 8000


class Scale(NamedTuple):
    """A scale whose logarithm wanders around that of its median."""

    median: float
    spread: float
    pull: float
    most: float

    def wandered(self, logs: np.ndarray, weeks: float, rng: np.random.Generator) -> np.ndarray:
        kept = math.exp(-self.pull * weeks)
        return kept * logs + self.spread * math.sqrt(1 - kept**2) * rng.standard_normal(len(logs))

    def variance(self, logs: np.ndarray) -> np.ndarray:
        return np.minimum(self.median * np.exp(logs), self.most) ** 2


# These were chosen together, on the series that docs/forecasts.md names.
_DRIFT = Scale(median=0.15, spread=1.5, pull=0.06, most=0.6)
_NOISE = Scale(median=0.03, spread=1.2, pull=0.05, most=1)
_FIRST_GROWTH = 0.4  # its standard deviation before any count
_PULL_ON_RISES, _PULL_ON_FALLS, _PULL_FOR_EACH_GROWTH = 0.28, 0.08, 0.2
_PULL_AT_RECORD, _RECORD_POWER = 0.3, 1.3  # on rises, more and more towards the highest level yet
_DEPLETION, _FORGETTING = 0.04, 0.06  # growth falls while the level is above its recent mean
_OUTLIERS, _LEAST_OUTLIER, _MOST_OUTLIER = 0.05, 0.3, 5  # their share, and their scales

_LONGEST_STEP = 0.5
_HIGHEST_LOG = 40  # of a mean count, so that it can be drawn


class Period(NamedTuple):
    """What the model knows of a count."""

    middle: float
    exposure: float
    """The days that it covers, times the share of them that is reported on its weekday."""


class Step(NamedTuple):
    """The linear part of one step, for those who follow more than the present state."""

    weeks: float
    rise: np.ndarray
    """Of the mean level."""
    reach: np.ndarray
    """What a unit of growth adds to the level."""
    kept: np.ndarray
    """The share of the growth that remains."""
    shock: np.ndarray
    """The variance that the growth gains."""


@dataclass
class Particles:
    level: np.ndarray
    growth: np.ndarray
    level_variance: np.ndarray
    covariance: np.ndarray
    growth_variance: np.ndarray
    recent_level: np.ndarray
    drift: np.ndarray
    noise: np.ndarray
    """The logarithms of the two scales, over their medians."""

    def taken(self, parents: np.ndarray) -> Self:
        return type(self)(*(getattr(self, each.name).take(parents) for each in fields(self)))

    def step(self, weeks: float, age: float, record: float, rng: np.random.Generator) -> Step:
        """`age` is the time since the first count, and `record` the highest level so far."""
        self.drift = _DRIFT.wandered(self.drift, weeks, rng)
        self.noise = _NOISE.wandered(self.noise, weeks, rng)
        nearness = np.exp(np.minimum(_RECORD_POWER * (self.level - record), 5))
        on_rises = _PULL_ON_RISES + _PULL_AT_RECORD * nearness
        pull = np.where(self.growth > 0, on_rises, _PULL_ON_FALLS)
        kept = np.exp(-weeks * (pull + _PULL_FOR_EACH_GROWTH * abs(self.growth)))
        growth = kept * self.growth - weeks * _DEPLETION * (self.level - self.recent_level)
        rise, reach = weeks / 2 * (self.growth + growth), weeks / 2 * (1 + kept)
        self.level, self.growth = self.level + rise, growth
        forgotten = weeks * max(_FORGETTING, 1 / (1 + age))
        self.recent_level = self.recent_level + forgotten * (self.level - self.recent_level)
        shock = weeks * _DRIFT.variance(self.drift)
        carried = self.covariance + reach * self.growth_variance
        added = reach * (self.covariance + carried) + weeks**2 / 3 * shock
        self.level_variance = self.level_variance + added
        self.covariance = kept * carried + weeks / 2 * shock
        self.growth_variance = kept**2 * self.growth_variance + shock
        return Step(weeks, rise, reach, kept, shock)

    def noise_variance(self, rng: np.random.Generator) -> np.ndarray:
        """Of one report's logarithm. Outliers have a Pareto tail, for backlogs and holidays."""
        variance, chance = _NOISE.variance(self.noise), 1 - rng.random(len(self.noise))
        odd = np.flatnonzero(chance < _OUTLIERS)
        scales = _LEAST_OUTLIER * (_OUTLIERS / chance[odd]) ** (2 / 3)
        variance[odd] += np.minimum(scales, _MOST_OUTLIER) ** 2
        return variance

    def draw(self, rng: np.random.Generator) -> None:
        """Each particle becomes one certain state."""
        first, second = rng.standard_normal((2, len(self.level)))
        spread = np.sqrt(self.level_variance)
        shared = self.covariance / spread
        rest = np.sqrt(np.maximum(self.growth_variance - shared**2, 0))
        self.level, self.growth = self.level + spread * first, self.growth + shared * first
        self.growth += rest * second
        self.level_variance, self.covariance, self.growth_variance = np.zeros((3, len(rest)))


class Update(NamedTuple):
    """What a count did: a mean moves by `gain` times its covariance with the level, and a
    covariance falls by `precision` times those of both. Then the `parents` go on."""

    gain: np.ndarray
    precision: np.ndarray
    parents: np.ndarray


class Filter:
    """Takes counts one after another. At any time it can forecast, and is not changed by that."""

    def __init__(self, period: Period, count: float) -> None:
        """It expects about this count in the first period, but has not yet taken it."""
        self._rng = rng = np.random.default_rng(SEED)
        self._start = self._now = period.middle
        self._record = math.log((count + 1) / period.exposure)
        level = math.log((count + 0.5) / period.exposure)
        state = np.multiply.outer([level, 0, 1, 0, _FIRST_GROWTH**2, level], np.ones(PARTICLES))
        scales = (each.spread * rng.standard_normal(PARTICLES) for each in (_DRIFT, _NOISE))
        self.particles = Particles(*state, *scales)

    def steps_to(self, period: Period) -> Iterator[tuple[Particles, Step]]:
        """Moves on to a period. Gives the particles before each step, and that step."""
        for weeks in _steps_of(period.middle - self._now):
            before = replace(self.particles)
            age = self._now - self._start + weeks
            yield before, self.particles.step(weeks, age, self._record, self._rng)
            self._now += weeks

    def take(self, period: Period, count: float) -> tuple[Particles, Update]:
        """The count is Poisson, with a log-normal mean. Laplace's method makes that Gaussian."""
        p = self.particles
        expected = p.level + math.log(period.exposure)
        variance = p.level_variance + p.noise_variance(self._rng)
        mode = _mode(count, expected, variance)
        mean, gain = np.exp(mode), (mode - expected) / variance
        logs = count * mode - mean - (variance * gain**2 + np.log1p(mean * variance)) / 2
        precision, totals = mean / (1 + mean * variance), np.exp(logs - logs.max()).cumsum()
        marks = (np.arange(PARTICLES) + self._rng.random()) * (totals[-1] / PARTICLES)
        parents = totals[:-1].searchsorted(marks)
        self.particles = replace(
            p,
            level=p.level + gain * p.level_variance,
            growth=p.growth + gain * p.covariance,
            level_variance=p.level_variance * (1 - precision * p.level_variance),
            covariance=p.covariance * (1 - precision * p.level_variance),
            growth_variance=p.growth_variance - precision * p.covariance**2,
        ).taken(parents)
        self._record = max(self._record, self.particles.level.mean())
        return p, Update(gain, precision, parents)

    def forecast(self, periods: Sequence[Period]) -> Iterator[np.ndarray]:
        """Draws of the count in each of these periods."""
        rng, now = np.random.default_rng([SEED, 1]), self._now
        paths = self.particles.taken(np.arange(PATHS) % PARTICLES)
        paths.draw(rng)
        for period in periods:
            for weeks in _steps_of(period.middle - now):
                now += weeks
                paths.step(weeks, now - self._start, self._record, rng)
                paths.draw(rng)
            noise = np.sqrt(paths.noise_variance(rng)) * rng.standard_normal(PATHS)
            logs = paths.level + math.log(period.exposure) + noise
            yield rng.poisson(np.exp(np.minimum(logs, _HIGHEST_LOG)))


def _steps_of(weeks: float) -> list[float]:
    count = math.ceil(weeks / _LONGEST_STEP - 1e-9)
    return [weeks / count] * count if count > 0 else []


def _mode(count: float, expected: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The likeliest logarithm of a count's mean, which solves count − mean = its excess / variance.

    Wright's omega function solves that, so a count of 0 where thousands were due is no trouble.
    """
    from scipy.special import wrightomega

    shifted = expected + count * variance + np.log(variance)
    omega = wrightomega(shifted)
    return np.where(shifted > 0, np.log(np.maximum(omega, 0.5)), shifted - omega) - np.log(variance)

"""The built-in drifting model, and its filter. docs/methods/forecasts.md explains both.

The state is the level, which is the logarithm of the counts a day; its growth, which drifts; and a
push on that growth. Each particle has a scale of its own for the drift and one for the reporting
noise. Given those the state is nearly Gaussian, so a particle holds its mean and covariance, as a
Kalman filter does. Time is in weeks, and the last axis of every array runs over the particles.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

VERSION = 1  # raise it whenever the same counts would give other numbers
SEED = 0
PARTICLES, PATHS = 1000, 8000


class Scale(NamedTuple):
    """A scale whose logarithm wanders around that of its median."""

    median: float
    spread: float
    pull: float
    most: float

    def of(self, logs: np.ndarray) -> np.ndarray:
        return np.minimum(self.median * np.exp(logs), self.most)


# These were chosen together, on the series that docs/methods/forecasts.md names.
_DRIFT = Scale(median=0.14, spread=0.97, pull=0.11, most=0.9)
_NOISE = Scale(median=0.03, spread=1.6, pull=0.07, most=1)
_FIRST_SPREAD = (1, 0.5, 0.15)  # the state's standard deviations, before any count
_PULL_ON_RISES, _PULL_ON_FALLS, _PULL_FOR_EACH_GROWTH = 0.32, 0.055, 0.12
_PULL_AT_RECORD, _RECORD_POWER = 0.5, 1.5  # on rises, more and more towards the highest level yet
_DEPLETION = 0.042  # what the push loses as the level rises by 1, as susceptibles are used up
_FADING, _PUSH_DRIFT = 0.03, 0.041  # of the push; its drift is this share of the growth's
_FADING_AFTER_RECORD = 2  # of an upward push, once cases fall from near their highest level
_LASTING = 0.15  # the share of outliers that move the level for good
_OUTLIERS, _LEAST_OUTLIER, _MOST_OUTLIER = 0.048, 0.25, 5  # their share, and their scales

_, _SPREADS, _PULLS, _ = np.transpose([_DRIFT, _NOISE])[..., None]
_LONGEST_STEP = 0.5
_HIGHEST_LOG = 40  # of a mean count, so that it can be drawn


class Period(NamedTuple):
    """What the model knows of a count."""

    middle: float
    exposure: float
    """The days that it covers, times the share of them that is reported on its weekday."""


class Step(NamedTuple):
    """The state was multiplied by `matrix`, and gained noise that is independent of the past."""

    weeks: float
    matrix: np.ndarray
    before: "Particles"


class Update(NamedTuple):
    """What a count did: a mean moves by `gain` times its covariance with the level, and a
    covariance falls by `precision` times those of both. Then the `parents` go on."""

    gain: np.ndarray
    precision: np.ndarray
    parents: np.ndarray
    before: "Particles"


class Particles(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    scales: np.ndarray
    """The logarithms of the drift's and the noise's, over their medians."""

    def taken(self, parents: np.ndarray) -> "Particles":
        return Particles(*(each.take(parents, axis=-1) for each in self))


def applied(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each particle's matrix times its vector, or times each of its rows."""
    return np.einsum("ijn,...jn->...in", matrix, rows)


class Filter:
    """Takes counts one after another. At any time it can forecast, and is not changed by that."""

    def __init__(self, period: Period, count: float) -> None:
        """It expects about this count in the first period, but has not yet taken it."""
        self._rng, self._now = np.random.default_rng(SEED), period.middle
        self._record = math.log((count + 1) / period.exposure)
        mean, covariance = np.zeros((3, PARTICLES)), np.zeros((3, 3, PARTICLES))
        mean[0] = math.log((count + 0.5) / period.exposure)
        covariance += np.diag(_FIRST_SPREAD)[..., None] ** 2
        scales = _SPREADS * self._rng.standard_normal((2, PARTICLES))
        self.particles = Particles(mean, covariance, scales)

    def steps_to(self, period: Period) -> Iterator[Step]:
        """Moves on to a period, and yields each step once it is made."""
        for weeks in _steps_of(period.middle - self._now):
            mean, covariance, scales = before = self.particles
            scales = _wandered(scales, weeks, self._rng)
            matrix, shocks = _dynamics(mean, scales, weeks, self._record)
            covariance = applied(matrix, applied(matrix, covariance).swapaxes(0, 1))
            covariance += applied(shocks, shocks)
            self.particles = Particles(applied(matrix, mean), covariance, scales)
            yield Step(weeks, matrix, before)
        self._now = period.middle

    def take(self, period: Period, count: float) -> Update:
        """The count is Poisson, with a log-normal mean. Laplace's method makes that Gaussian."""
        mean, covariance, scales = before = self.particles
        passing, lasting, weights = _proposed_outliers(self._rng)
        covariance[0, 0] += lasting
        expected, with_level = mean[0] + math.log(period.exposure), covariance[0]
        variance = with_level[0] + _NOISE.of(scales[1]) ** 2 + passing
        mode = _mode(count, expected, variance)
        due, gain = np.exp(mode), (mode - expected) / variance
        logs = count * mode - due - (variance * gain**2 + np.log1p(due * variance)) / 2
        precision, totals = (
            due / (1 + due * variance),
            (weights * np.exp(logs - logs.max())).cumsum(),
        )
        marks = (np.arange(PARTICLES) + self._rng.random()) * (totals[-1] / PARTICLES)
        parents = totals[:-1].searchsorted(marks)
        covariance = covariance - precision * with_level * with_level[:, None]
        self.particles = Particles(mean + gain * with_level, covariance, scales).taken(parents)
        self._record = max(self._record, float(np.median(self.particles.mean[0])))
        return Update(gain, precision, parents, before)

    def forecast(self, periods: Sequence[Period]) -> Iterator[np.ndarray]:
        """Draws of the count in each of these periods."""
        rng, now, (mean, covariance, scales) = (
            np.random.default_rng([SEED, 1]),
            self._now,
            self.particles,
        )
        roots = np.linalg.cholesky(covariance.T + 1e-12 * np.eye(3)).transpose(1, 2, 0)
        state, roots, scales = (np.tile(each, PATHS // PARTICLES) for each in (mean, roots, scales))
        state += applied(roots, rng.standard_normal(state.shape))
        for period in periods:
            for weeks in _steps_of(period.middle - now):
                scales = _wandered(scales, weeks, rng)
                matrix, shocks = _dynamics(state, scales, weeks, self._record)
                state = applied(matrix, state) + applied(shocks, rng.standard_normal(state.shape))
            usual, odd = rng.standard_normal((2, PATHS))
            odd *= _outlier_size(1 - rng.random(PATHS))
            is_lasting = rng.random(PATHS) < _LASTING
            state[0] += is_lasting * odd
            noise = _NOISE.of(scales[1]) * usual + ~is_lasting * odd
            now, logs = period.middle, state[0] + math.log(period.exposure) + noise
            yield rng.poisson(np.exp(np.minimum(logs, _HIGHEST_LOG)))


def _dynamics(
    state: np.ndarray, scales: np.ndarray, weeks: float, record: float
) -> tuple[np.ndarray, np.ndarray]:
    """A step's matrix, and that for three normal draws. The pull is that of its start."""
    level, growth, push = state
    nearness = np.exp(np.minimum(_RECORD_POWER * (level - record), 5))
    pull = np.where(growth > 0, _PULL_ON_RISES + _PULL_AT_RECORD * nearness, _PULL_ON_FALLS)
    kept = np.exp(-weeks * (pull + _PULL_FOR_EACH_GROWTH * abs(growth)))
    matrix, shocks = np.zeros((2, 3, *state.shape))
    matrix[0, 0], matrix[0, 1], matrix[0, 2] = 1, weeks / 2 * (1 + kept), weeks**2 / 2
    matrix[1, 1], matrix[1, 2] = kept, weeks
    matrix[2, 1:] = -_DEPLETION * matrix[0, 1:]
    is_spent = (growth < 0) & (push > 0)
    fading = _FADING + is_spent * _FADING_AFTER_RECORD * np.minimum(nearness, 1)
    matrix[2, 2] += np.exp(-weeks * fading)
    # The level gains the integral of the growth's Brownian motion.
    shocks[1, 1] = drift = math.sqrt(weeks) * _DRIFT.of(scales[0])
    shocks[0, 0], shocks[0, 1] = weeks / math.sqrt(12) * drift, weeks / 2 * drift
    shocks[2, 2] = _PUSH_DRIFT * drift
    return matrix, shocks


def _wandered(scales: np.ndarray, weeks: float, rng: np.random.Generator) -> np.ndarray:
    kept = np.exp(-weeks * _PULLS)
    spread = _SPREADS * np.sqrt(1 - kept**2)
    return kept * scales + spread * rng.standard_normal(scales.shape)


def _outlier_size(chances: np.ndarray) -> np.ndarray:
    """For uniform draws: mostly 0, and else with a Pareto tail, for backlogs and holidays."""
    sizes = np.minimum(_LEAST_OUTLIER * np.cbrt(_OUTLIERS / chances) ** 2, _MOST_OUTLIER)
    return sizes * (chances < _OUTLIERS)


def _proposed_outliers(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The variances of passing and of lasting ones, and each particle's importance weight.

    The large and the lasting are proposed too often, so that some particles are ready for them.
    """
    roots, is_lasting = 1 - rng.random(PARTICLES), np.arange(PARTICLES) % 2 == 1
    variance = _outlier_size(roots**2) ** 2
    of_kind = np.where(variance > 0, 2 * np.where(is_lasting, _LASTING, 1 - _LASTING), 1)
    return variance * ~is_lasting, variance * is_lasting, 2 * roots * of_kind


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

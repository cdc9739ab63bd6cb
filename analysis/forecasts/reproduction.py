"""R(t) of the built-in model: its growth over the last generation, as a reproduction number."""

import math
from dataclasses import dataclass

import numpy as np

from episweep.analysis.forecasts.model import PARTICLES, SEED, Particles, Step, Update


@dataclass(frozen=True)
class Generation:
    """The time from one infection to those that it causes: a gamma distribution, in days."""

    mean: float
    sd: float

    @property
    def memory(self) -> float:
        """How long ago, on average, the growth took place that decides today's R."""
        return (self.mean**2 + self.sd**2) / (2 * self.mean)

    def reproduction_number(self, daily_growth: np.ndarray) -> np.ndarray:
        """By the Euler-Lotka equation. It is 0 for a fall that is quicker than this law allows."""
        if not self.sd:
            return np.exp(daily_growth * self.mean)
        scale = self.sd**2 / self.mean
        return np.maximum(1 + daily_growth * scale, 0) ** (self.mean / scale)


class Smoother:
    """Follows a filter, and gives R at each count as the next few counts make it look.

    It extends each particle's Gaussian by the recent growth, and by copies of that at past counts.
    """

    def __init__(self, generation: Generation, lag: int, particles: Particles) -> None:
        self._generation, self._lag = generation, lag
        first = particles.growth, particles.growth_variance
        self._moments = np.array([*first, particles.covariance, particles.growth_variance])[:, None]
        """Means, variances, and covariances with the level and the growth. The present is last."""
        self._normals = np.random.default_rng(SEED).standard_normal(PARTICLES)
        self._settled: list[np.ndarray] = []

    def step(self, before: Particles, step: Step) -> None:
        mean, variance, with_level, with_growth = self._moments
        weeks, rise, reach, kept, shock = step
        old = math.exp(-7 * weeks / self._generation.memory)
        new = (1 - old) / weeks  # of the rise
        carried = reach * before.growth_variance
        rise_variance = reach * carried + weeks**2 / 3 * shock
        mean[-1] = old * mean[-1] + new * rise
        variance[-1] *= old**2
        variance[-1] += 2 * old * new * reach * with_growth[-1] + new**2 * rise_variance
        with_level += reach * with_growth
        with_growth *= kept
        with_level[-1] = old * with_level[-1] + new * (reach * before.covariance + rise_variance)
        with_growth[-1] = old * with_growth[-1] + new * (kept * carried + weeks / 2 * shock)

    def update(self, before: Particles, update: Update) -> None:
        mean, variance, with_level, with_growth = self._moments
        weighed = update.precision * with_level
        mean += update.gain * with_level
        variance -= weighed * with_level
        with_growth -= weighed * before.covariance
        with_level -= weighed * before.level_variance
        self._moments = self._moments.take(update.parents, axis=2)
        rows = [*range(self._moments.shape[1]), -1]  # the present leaves a copy behind
        if len(rows) > self._lag + 1:
            self._settled.append(self._band(rows.pop(0)))
        self._moments = self._moments[:, rows]

    def bands(self) -> np.ndarray:
        """The median and the 95% bounds, for each count so far."""
        growth = np.array([*self._settled, *map(self._band, range(self._moments.shape[1] - 1))])
        return self._generation.reproduction_number(growth.T / 7)

    def _band(self, row: int) -> np.ndarray:
        mean, variance = self._moments[:2, row]
        draws = np.sort(mean + np.sqrt(np.maximum(variance, 0)) * self._normals)
        return draws[[int(share * PARTICLES) for share in (0.5, 0.025, 0.975)]]

"""R(t) of the built-in model: its growth over the last generation, as a reproduction number."""

import math
from dataclasses import dataclass

import numpy as np

from episweep.analysis.forecasts.model import PARTICLES, SEED, Particles, Step, Update, applied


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
        self._generation, self._lag, self._count = generation, lag, 0
        self._moments, self._spare = np.zeros((2, lag + 1, 5, PARTICLES))
        """Each row has a mean, a variance, and the covariances with the state. The copies take
        turns in the rows, and the present is in the last."""
        mean, covariance, _ = particles
        self._moments[-1] = mean[1], covariance[1, 1], *covariance[1]
        self._normals = np.random.default_rng(SEED).standard_normal(PARTICLES)
        self._settled: list[np.ndarray] = []

    def step(self, step: Step, after: Particles) -> None:
        """The recent growth keeps a share of itself, and gains one of the level's rise."""
        (mean, covariance, _), present = step.before, self._moments[-1]
        kept = math.exp(-7 * step.weeks / self._generation.memory)
        gained, with_old_level = (1 - kept) / step.weeks, present[2].copy()
        self._moments[:, 2:] = applied(step.matrix, self._moments[:, 2:])
        of_old_level = applied(step.matrix, covariance[0])
        of_rise = after.covariance[0] - of_old_level
        rise_variance = of_rise[0] - of_old_level[0] + covariance[0, 0]
        with_rise = present[2] - with_old_level
        present[0] = kept * present[0] + gained * (after.mean[0] - mean[0])
        present[1] = kept**2 * present[1] + gained * (2 * kept * with_rise + gained * rise_variance)
        present[2:] = kept * present[2:] + gained * of_rise

    def update(self, update: Update) -> None:
        moments, with_level = self._moments, self._moments[:, 2]
        weighed = update.precision * with_level
        moments[:, 0] += update.gain * with_level
        moments[:, 1] -= weighed * with_level
        moments[:, 2:] -= weighed[:, None] * update.before.covariance[0]
        moments.take(update.parents, axis=-1, out=self._spare, mode="clip")
        self._moments, self._spare, row = self._spare, moments, self._count % self._lag
        if self._count >= self._lag:
            self._settled.append(self._band(row))
        self._moments[row] = self._moments[-1]
        self._count += 1

    def bands(self) -> np.ndarray:
        """The median and the 95% bounds, for each count so far."""
        latest = (self._band(k % self._lag) for k in range(len(self._settled), self._count))
        growth = np.array([*self._settled, *latest])
        return self._generation.reproduction_number(growth.T / 7)

    def _band(self, row: int) -> np.ndarray:
        mean, variance = self._moments[row, :2]
        draws = np.sort(mean + np.sqrt(np.maximum(variance, 0)) * self._normals)
        return draws[[int(share * PARTICLES) for share in (0.5, 0.025, 0.975)]]

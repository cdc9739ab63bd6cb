"""Approximate Bayesian computation, with a uniform prior on the unit cube.

Each round draws near the closest simulations so far. All rounds are pooled, and weighted by the
mixture of all the proposals, so no simulation is wasted.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from episweep.analysis.calibration.losses import correlation_of
from episweep.analysis.calibration.noise import reported

ROUNDS = 6
_FROM_PRIOR = 0.1  # of each later round, which bounds the weights
_MOST_CENTRES = 200
_SAMPLES = 1000
_SAMPLES_A_TERM = 4  # of the regression
_BLOCKS = 8
_SIZES = (300, 100, 50, 30, 20, 14, 10, 7, 5, 3, 2, 1)  # of negative-binomial noise


@dataclass(frozen=True)
class _Proposal:
    centres: np.ndarray
    covariance: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        near = self.centres[rng.integers(len(self.centres), size=count)]
        near += rng.standard_normal(near.shape) @ np.linalg.cholesky(self.covariance).T
        return np.where(rng.random((count, 1)) < _FROM_PRIOR, rng.random(near.shape), near)

    def density(self, points: np.ndarray) -> np.ndarray:
        kernel = stats.multivariate_normal(cov=self.covariance)
        near = np.sum([kernel.pdf(points - centre) for centre in self.centres], axis=0)
        return _FROM_PRIOR + (1 - _FROM_PRIOR) * np.atleast_1d(near) / len(self.centres)


def sample_posterior(
    distances_at: Callable[[np.ndarray], np.ndarray],
    dimensions: int,
    simulations: int,
    slack: float,
    least_tolerance: float,
    rng: np.random.Generator,
) -> tuple[list[int], float] | None:
    """Equally weighted samples, as numbers of the simulations, and their effective size.

    The tolerance keeps about a fifteenth of the simulations, but is at least `least_tolerance`
    and `slack` times the least distance: what no parameters can match must not pass for precision.
    None if no simulation had a finite distance.
    """
    each, keep = max(simulations // ROUNDS, 1), int(np.clip(simulations / 15, 50, 400))
    points, distances = np.empty((0, dimensions)), np.empty(0)
    proposals: list[_Proposal | None] = []
    proposal = kept = None
    for number in range(1, ROUNDS + 1):
        drawn = proposal.draw(each, rng) if proposal else rng.random((each, dimensions))
        drawn = drawn[((drawn > 0) & (drawn < 1)).all(axis=1)]  # the prior has no weight outside
        proposals.append(proposal)
        points, distances = np.vstack([points, drawn]), np.append(distances, distances_at(drawn))
        finite = np.sort(distances[np.isfinite(distances)])
        if not len(finite):
            continue
        rank = min(keep if number == ROUNDS else max(keep // 2, 30), len(finite))
        tolerance = max(finite[rank - 1], slack * finite[0], least_tolerance)
        kept = np.flatnonzero(distances <= tolerance)
        densities = [p.density(points[kept]) if p else np.ones(len(kept)) for p in proposals]
        weights = 1 / np.sum(densities, axis=0)
        weights /= weights.sum()
        centres = points[rng.choice(kept, _MOST_CENTRES, p=weights)]
        spread = np.atleast_2d(np.cov(centres.T))
        floor = np.eye(dimensions) * (1e-6 * spread.trace() + 1e-12)
        proposal = _Proposal(centres, 0.7 * spread + floor)
    if kept is None:
        return None
    evenly = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    chosen = kept[np.searchsorted(weights.cumsum(), evenly)]
    return rng.permutation(chosen).tolist(), float(1 / np.sum(weights**2))


def adjusted(units: np.ndarray, offsets: np.ndarray, effective_size: float) -> np.ndarray:
    """Samples moved to where they would be, had their simulations matched the data exactly.

    This is the linear regression of Beaumont, Zhang and Balding (2002). The samples stay as they
    are if they are too few for it, or if the data lie outside the cloud of their simulations.
    """
    z, design = ndtri(units), np.column_stack([np.ones(len(units)), offsets])
    terms, inverse = design.shape[1], np.linalg.pinv(design.T @ design / len(design))
    if effective_size < _SAMPLES_A_TERM * terms or inverse[0, 0] > stats.chi2.ppf(0.999, terms):
        return units
    slopes = inverse @ design.T @ z / len(design)
    # The residuals are smaller than the errors, and the intercept has an error of its own.
    widening = np.sqrt((effective_size + inverse[0, 0]) / (effective_size - terms))
    return ndtr(slopes[0] + widening * (z - design @ slopes))


def slack_for(residuals: np.ndarray, dimensions: int) -> float:
    """How many times the least loss another may be before the data can tell the two apart.

    This is the likelihood-ratio bound, for as many independent observations as the residuals'
    autocorrelation leaves.
    """
    correlation = max(correlation_of(residuals), 0)
    independent = max(len(residuals) * (1 - correlation) / (1 + correlation), 4)
    return float(1 + stats.chi2.ppf(0.95, dimensions) / independent)


def likely_noise(
    observed: np.ndarray, outbreaks: np.ndarray, rng: np.random.Generator
) -> tuple[str, float]:
    """The name and size of the noise that makes simulated outbreaks as jagged as the data."""
    noises = [("", 0), ("poisson", 0), *(("negative-binomial", k) for k in _SIZES)]
    found = [np.median(_roughness(reported(outbreaks, *noise, rng))) for noise in noises]
    return noises[int(abs(np.array(found) - _roughness(observed)).argmin())]


class Blocks:
    """The distance of ABC. Means over a few stretches of time keep the shape and lose the noise."""

    def __init__(self, observed: np.ndarray) -> None:
        share = np.cumsum(np.sqrt(abs(observed)) + 0.5)
        ends = np.searchsorted(share, share[-1] * np.arange(1, _BLOCKS) / _BLOCKS, "right")
        self._starts = np.unique(np.append(0, ends.clip(max=len(observed) - 1)))
        self._lengths = np.diff(self._starts, append=len(observed))
        self._observed = self._summary(observed)

    def distance(self, simulated: np.ndarray) -> float:
        return float(self._lengths @ self.offsets(simulated) ** 2)

    def offsets(self, simulated: np.ndarray) -> np.ndarray:
        return self._summary(simulated) - self._observed

    def _summary(self, values: np.ndarray) -> np.ndarray:
        means = np.add.reduceat(values, self._starts) / self._lengths
        return np.sign(means) * np.sqrt(abs(means))


def _roughness(values: np.ndarray) -> np.ndarray:
    """The log of the mean squared second difference of the square roots, weighted by their size."""
    roots = np.sqrt(values.clip(0))
    weights = roots[..., 2:] + roots[..., 1:-1] + roots[..., :-2] + 1e-9
    return np.log(np.average(np.diff(roots, 2) ** 2, axis=-1, weights=weights) + 1e-12)

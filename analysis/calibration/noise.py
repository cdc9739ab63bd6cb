"""How noisy the observations are, judged from a fit's residuals, and what that does to estimates.

No one law is assumed. Each candidate on a grid says where the noise enters (the values, or the
increments of a running total), how its variance grows with the count, and how long it persists.
Candidates are weighed by their restricted likelihood and averaged, since a short series cannot
tell them apart.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from episweep.analysis.interface.estimates import t_margin

RESOLUTION = 1e-7  # of the largest count: what solvers and rounding leave of a perfect match
_TAIL = 0.1  # of the largest count, as the loss weighs it
_AMPLE = 25  # observations, below which even the tails are needed

# variance ∝ (count / largest count + floor) ** power, as (power, floor, prior weight)
_VARIANCES = np.array(
    [(0, 1, 8), *itertools.product((0.5, 1, 1.5, 2), (1e-4, 3e-3, 0.03, 0.3), [0.5])]
)
# the correlation of neighbouring observations, and its prior weight
_CORRELATIONS = {0: 0.5, 0.2: 0.08, 0.4: 0.11, 0.6: 0.13, 0.75: 0.11, 0.87: 0.05, 0.95: 0.02}
# The prior odds that a running total's noise is in the totals, and again that it persists there.
# A short series cannot tell, and to assume so wrongly makes the intervals far too narrow.
_IN_TOTALS = 0.12


@dataclass(frozen=True)
class Noise:
    """The errors of some linear estimates, under each candidate."""

    weights: np.ndarray
    covariances: np.ndarray
    freedom: int
    description: str

    @property
    def covariance(self) -> np.ndarray:
        return np.tensordot(self.weights, self.covariances, 1)

    def margin(self, index: int) -> float:
        """Half the width of the central 95% of an estimate's error."""
        # Geometric: candidates differ so much that even an unlikely one would set the width.
        variance = np.exp(self.weights @ np.log(self.covariances[:, index, index]))
        return float(t_margin(np.sqrt(variance), self.freedom))


def reported(
    expected: np.ndarray, noise: str, dispersion: Any, rng: np.random.Generator
) -> np.ndarray:
    """Random reports around the expected ones. `dispersion` is the noise's size, or its sd."""
    if noise == "normal":
        return rng.normal(expected, dispersion)
    means = expected.clip(0, 1e15)
    if noise == "negative-binomial":
        means = (means * rng.gamma(dispersion, 1 / dispersion, means.shape)).clip(0, 1e15)
    return rng.poisson(means).astype(float) if noise else expected


def fit_noise(
    observed: np.ndarray,
    predicted: np.ndarray,
    days: np.ndarray,
    slopes: np.ndarray,
    influence: np.ndarray,
    scaling: np.ndarray,
    ceiling: float,
    cumulative: bool,
) -> Noise:
    """The errors of the estimates `influence @ observed`.

    `slopes` holds the predictions' derivatives, a column a parameter, and `scaling` the weight
    that the loss gives to an error in each observation. No error's standard deviation, so
    weighted, is taken to exceed `ceiling`.
    """
    steps = (days - days[0]) / np.median(np.diff(days))
    kept = _informative(observed, predicted, scaling, cumulative, least=slopes.shape[1] + 6)
    freedom = int(kept.sum()) - slopes.shape[1]
    columns = np.column_stack([slopes, observed - predicted])[kept]
    least = RESOLUTION * (np.abs(observed).max() or 1)

    scores, covariances, labels = [], [], []
    for summed in (False, True) if cumulative else (False,):
        variances = _variances(predicted, steps, summed)
        if summed:
            # Noise in one increment stays in every later total.
            reach = np.cumsum(influence[:, ::-1], axis=1)[:, ::-1]
            spread = np.sqrt(np.diff(variances.cumsum(axis=1)[:, kept], axis=1, prepend=0))
            errors = np.diff(columns, axis=0, prepend=0)
        else:
            reach, spread, errors = influence, np.sqrt(variances[:, kept]), columns
        standard = errors / spread[:, :, np.newaxis]
        for correlation, prior in _CORRELATIONS.items():
            if cumulative and not summed:
                prior *= _IN_TOTALS * (_IN_TOTALS if correlation else 1)
            score, scale = _likelihood(standard, correlation ** np.diff(steps[kept]), least)
            scores.append(score - np.log(spread).sum(axis=1) + np.log(prior * _VARIANCES[:, 2]))
            deviations = np.minimum(np.sqrt(scale[:, np.newaxis] * variances), ceiling / scaling)
            loadings = deviations[:, :, np.newaxis] * reach.T
            covariances.append(_sandwich(loadings, correlation ** np.diff(steps)))
            labels += [(summed, power, correlation) for power in _VARIANCES[:, 0]]

    weights = softmax(np.concatenate(scores))
    exact = np.abs(observed - predicted).max() < 100 * least
    description = _describe(weights @ np.array(labels), cumulative, exact)
    return Noise(weights, np.concatenate(covariances), freedom, description)


def _informative(
    observed: np.ndarray, predicted: np.ndarray, scaling: np.ndarray, cumulative: bool, least: int
) -> np.ndarray:
    """Which days to judge the noise by: not the tails, which hardly move the estimates.

    There a run of zeros would pass for precision, and a slight misfit for a huge relative error.
    """
    if cumulative:
        observed, predicted = np.diff(observed, prepend=0), np.diff(predicted, prepend=0)
    sizes = np.abs(scaling * predicted)
    kept = sizes >= min(_TAIL * sizes[1:].max(), np.sort(sizes)[-_AMPLE:][0])
    if observed.any() and not observed.all():
        one_case = np.abs(observed[observed != 0]).min()
        kept &= (np.abs(predicted) >= one_case) | (np.abs(observed) > 2.5 * one_case)
    return kept if kept.sum() >= least else np.ones(len(observed), bool)


def _variances(predicted: np.ndarray, steps: np.ndarray, summed: bool) -> np.ndarray:
    """Up to a factor, the variance of each value or increment: a row for each candidate."""
    level, spans = np.abs(predicted), np.ones(len(steps))
    if summed:
        spans[1:] = np.diff(steps)
        level[1:] = np.abs(np.diff(predicted)) / spans[1:]
        # The first total may have built up over many days, of which nothing is known.
        spans[0] = max(1, level[0] / (level[1:].max() or np.inf))
        level[0] /= spans[0]
    power, floor = _VARIANCES[:, :1], _VARIANCES[:, 1:2]
    return spans * (level / (level.max() or 1) + floor) ** power


def _likelihood(
    standard: np.ndarray, links: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """The restricted log-likelihood and the variance's factor, from slopes and then residuals."""
    fresh = np.sqrt(1 - links**2)
    white = standard.copy()
    white[:, 1:] -= links[:, np.newaxis] * standard[:, :-1]
    white[:, 1:] /= fresh[:, np.newaxis]
    diagonal = np.abs(np.diagonal(np.linalg.qr(white, mode="r"), axis1=1, axis2=2))
    freedom = white.shape[1] - white.shape[2] + 1
    scale = diagonal[:, -1] ** 2 / freedom + least**2
    volume = np.log(np.maximum(diagonal[:, :-1], 1e-300)).sum(axis=1) + np.log(fresh).sum()
    return -freedom / 2 * np.log(scale) - volume, scale


def _sandwich(loadings: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Lᵀ R L for each candidate's L, where R is the correlation of a chain with these links."""
    carried = loadings.copy()
    if links.any():
        for day in reversed(range(len(links))):
            carried[:, day] += links[day] * carried[:, day + 1]
        carried[:, 1:] *= np.sqrt(1 - links**2)[:, np.newaxis]
    return carried.transpose(0, 2, 1) @ carried


def _describe(average: np.ndarray, cumulative: bool, exact: bool) -> str:
    summed, power, correlation = average
    if exact:
        return "The curve matches the data exactly, so the intervals reflect rounding alone."
    where = "the increments" if summed > 0.5 else "the totals" if cumulative else "the observations"
    size = "of constant variance" if power < 0.25 else f"with variance like count^{power:.1f}"
    if correlation > 0.15:
        size += f" and a correlation of {correlation:.1f} between neighbours"
    return f"The intervals allow for noise in {where}, {size}."

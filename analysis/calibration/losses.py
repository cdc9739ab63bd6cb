"""How far predictions are from observations: a fit's losses, and a forecast's scores."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from scipy.special import gammaln, xlogy

LossName = Literal["squared", "log", "poisson", "negative-binomial"]

LEVELS = np.array([0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99])
"""The forecast hubs' quantiles."""

_PATHS = 10_000  # of the flat baseline
_LEAST_MEAN = 1e-6  # a case where the model has none is very unlikely, but must not be impossible
_SIZES = np.geomspace(0.1, 1e6, 71)[:, np.newaxis]


@dataclass(frozen=True)
class Loss:
    """Each is 0 for a perfect match."""

    name: LossName = "squared"
    size: float = 1e6
    """The negative binomial's k, in variance = mean + mean²/k."""

    @property
    def needs_counts(self) -> bool:
        return self.name != "squared"

    def residuals(self, observed: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """Observed less predicted, on a scale where least squares minimises this loss."""
        if self.name == "squared":
            return observed - predicted
        if self.name == "log":
            return np.log1p(observed) - np.log1p(np.maximum(predicted, 0))
        mean = np.maximum(predicted, _LEAST_MEAN)
        excess = observed - mean
        if self.name == "negative-binomial":
            excess = (observed + self.size) * np.log1p(excess / (mean + self.size))
        deviance = 2 * (xlogy(observed, observed / mean) - excess)
        return np.sign(observed - mean) * np.sqrt(np.maximum(deviance, 0))

    def suited_residuals(self, observed: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        return self.suited_to(observed, predicted).residuals(observed, predicted)

    def value(self, observed: np.ndarray, predicted: np.ndarray) -> float:
        """The sum of squared residuals. The negative binomial takes the k that suits it best."""
        if self.name == "negative-binomial":
            return float(max(_by_size(observed, predicted).min(), 0))
        return float(np.sum(self.residuals(observed, predicted) ** 2))

    def suited_to(self, observed: np.ndarray, predicted: np.ndarray) -> Self:
        """The loss whose `residuals` go with `value` near these predictions."""
        if self.name != "negative-binomial":
            return self
        return replace(self, size=float(_SIZES[_by_size(observed, predicted).argmin(), 0]))


def r_squared(observed: np.ndarray, predicted: np.ndarray) -> float:
    spread = np.sum((observed - observed.mean()) ** 2)
    return float(1 - np.sum((observed - predicted) ** 2) / spread) if spread else np.nan


def correlation_of(residuals: np.ndarray) -> float:
    """Of neighbouring residuals."""
    total = np.sum(residuals**2)
    return float(np.sum(residuals[1:] * residuals[:-1]) / total) if total else 0.0


def _by_size(observed: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Twice the log-likelihood lost against a perfect Poisson fit, for each k."""
    mean, k = np.maximum(predicted, _LEAST_MEAN), _SIZES
    fitted = gammaln(observed + k) - gammaln(k) - k * np.log1p(mean / k)
    fitted += xlogy(observed, mean / (mean + k))
    return 2 * np.sum(xlogy(observed, observed) - observed - fitted, axis=1)


def weighted_interval_score(
    quantiles: np.ndarray, observed: np.ndarray, levels: np.ndarray = LEVELS
) -> np.ndarray:
    """Twice the mean pinball loss, over the last dimension. Less is better."""
    excess = np.asarray(observed)[..., None] - quantiles
    return 2 * np.maximum(levels * excess, (levels - 1) * excess).mean(axis=-1)


def flat_baseline(
    past: np.ndarray,
    steps: int,
    rng: np.random.Generator,
    lengths: np.ndarray | None = None,
    is_total: bool = False,
) -> np.ndarray:
    """The hubs' baseline: the last value, plus for each step one past change, up or down alike.

    Of a running total it continues the rises so. Counts are first brought to periods of one
    length, by the `lengths` of the past ones and those to come.
    """
    shares = np.ones(len(past) + steps) if lengths is None else lengths / lengths[-1]
    counts = np.diff(past) / shares[1 : len(past)] if is_total else past / shares[: len(past)]
    changes = np.diff(counts) if len(counts) > 1 else np.zeros(1)
    walks = rng.choice(np.append(changes, -changes), (steps, _PATHS // 2)).cumsum(axis=0)
    paths = (counts[-1] + np.hstack([walks, -walks])) * shares[-steps:, None]
    if is_total:
        paths = past[-1] + paths.clip(0).cumsum(axis=0)
    quantiles = np.quantile(paths, LEVELS, axis=1).T
    return quantiles.clip(0) if past.min() >= 0 else quantiles

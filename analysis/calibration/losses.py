"""How far predictions are from observations: a fit's losses."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from scipy.special import gammaln, xlogy

LossName = Literal["squared", "log", "poisson", "negative-binomial"]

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

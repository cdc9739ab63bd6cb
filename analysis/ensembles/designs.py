"""Draws the points of a design from ranges of parameters."""

from decimal import Decimal

import numpy as np
from pydantic import BaseModel

from episweep.kernels.random.streams import key_of


class Interval(BaseModel):
    """Anywhere from low to high, evenly or evenly in the logarithm."""

    low: float
    high: float
    log: bool = False

    def at(self, quantiles: np.ndarray, whole: bool) -> list[float]:
        """The values at these quantiles. Whole numbers at the bounds get their full share."""
        low, high = self.low, self.high + whole
        values = log_scaled(low, high, quantiles) if self.log else low + quantiles * (high - low)
        kept = np.floor(values) if whole else [float(f"{value:.12g}") for value in values]
        return np.clip(kept, self.low, self.high).tolist()


def log_scaled(low: float, high: float, quantiles: np.ndarray) -> np.ndarray:
    """Every processor gives the same twelve digits, and the same whole part.

    NumPy's exp differs in its last bit, so where that could tip the rounding, decimal computes it.
    """
    powers = quantiles * float(Decimal(high / low).ln())
    values = low * np.exp(powers)
    digits = values / 10 ** (np.floor(np.log10(values)) - 11)
    is_close = (abs(digits % 1 - 0.5) < 0.01) | np.isclose(values, values.round(), 1e-14, 0)
    values[is_close] = [low * float(Decimal(power).exp()) for power in powers[is_close].tolist()]
    return values


def saltelli_quantiles(dimensions: int, samples: int, seed: int) -> np.ndarray:
    """For each sample, the rows A, AB for each dimension, and B, within the unit cube."""
    from SALib.sample.sobol import sample

    problem = {
        "num_vars": dimensions,
        "names": list(map(str, range(dimensions))),
        "bounds": [[0, 1]] * dimensions,
    }
    return sample(problem, samples, calc_second_order=False, seed=key_of(seed, "design") % 2**32)

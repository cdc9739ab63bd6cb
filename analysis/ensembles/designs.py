"""Draws the points of a design from ranges of parameters."""

import math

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
        if self.log:
            values = low * np.exp(quantiles * math.log(high / low))
        else:
            values = low + quantiles * (high - low)
        # Twelve digits hide the last-bit differences between machines' exp.
        kept = np.floor(values) if whole else [float(f"{value:.12g}") for value in values]
        return np.clip(kept, self.low, self.high).tolist()


def saltelli_quantiles(dimensions: int, samples: int, seed: int) -> np.ndarray:
    """For each sample, the rows A, AB for each dimension, and B, within the unit cube."""
    from SALib.sample.sobol import sample

    problem = {
        "num_vars": dimensions,
        "names": list(map(str, range(dimensions))),
        "bounds": [[0, 1]] * dimensions,
    }
    return sample(problem, samples, calc_second_order=False, seed=key_of(seed, "design") % 2**32)

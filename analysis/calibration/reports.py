"""Reports as they would come in, and how far two sets of them differ."""

from typing import Any

import numpy as np

_BLOCKS = 8
_SIZES = (300, 100, 50, 30, 20, 14, 10, 7, 5, 3, 2, 1)

Noise = tuple[str, float]
"""Its name, or none; and its size or standard deviation."""


def reported(expected: np.ndarray, noise: str, spread: Any, rng: np.random.Generator) -> np.ndarray:
    if noise == "normal":
        return rng.normal(expected, spread)
    means = expected.clip(0, 1e15)
    if noise == "negative-binomial":
        means = (means * rng.gamma(spread, 1 / spread, means.shape)).clip(0, 1e15)
    return rng.poisson(means).astype(float) if noise else expected


def likely_noise(observed: np.ndarray, outbreaks: np.ndarray, rng: np.random.Generator) -> Noise:
    """The one that makes simulated outbreaks about as jagged as the data."""
    noises: list[Noise] = [("", 0), ("poisson", 0), *(("negative-binomial", k) for k in _SIZES)]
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
    """The log of the mean squared bend of the roots, by the size of the counts there."""
    roots = np.sqrt(values.clip(0))
    weights = roots[..., 2:] + roots[..., 1:-1] + roots[..., :-2] + 1e-9
    return np.log(np.average(np.diff(roots, 2) ** 2, axis=-1, weights=weights) + 1e-12)

"""A proposal that follows a cloud of points, also along a curved ridge."""

import numpy as np
from scipy.special import logsumexp

_PARTS, _FREEDOM = 24, 6
_WIDENING = 1.5  # of a part's covariance
_WHOLE = 0.15  # the weight of one wide part over the whole cloud, which keeps the tails in reach


class Mixture:
    """Of Student's distributions, each fitted to the neighbours of one of the points."""

    def __init__(self, points: np.ndarray, rng: np.random.Generator) -> None:
        self._rng, (count, self._size) = rng, points.shape
        whole = _covariance(points) + 1e-14 * np.eye(self._size)
        scaled = np.linalg.solve(np.linalg.cholesky(whole), points.T).T
        near = min(count, max(count // 4, 15 * self._size))
        means, covariances = [points.mean(axis=0)], [2 * whole]
        for centre in scaled[rng.integers(count, size=_PARTS)]:
            neighbours = points[
                np.argsort(((scaled - centre) ** 2).sum(axis=1), kind="stable")[:near]
            ]
            means.append(neighbours.mean(axis=0))
            covariances.append(_WIDENING * _covariance(neighbours) + 0.01 * whole)
        self._means, self._roots = np.array(means), np.linalg.cholesky(covariances)
        self._inverses = np.linalg.inv(self._roots)
        self._weights = np.array([_WHOLE, *[(1 - _WHOLE) / _PARTS] * _PARTS])
        self._heights = np.log(self._weights) - np.linalg.slogdet(self._roots)[1]

    def draw(self, count: int) -> np.ndarray:
        parts, offsets = self._offsets(count)
        stretch = np.sqrt(_FREEDOM / self._rng.chisquare(_FREEDOM, (count, 1)))
        return self._means[parts] + offsets * stretch

    def steps(self, count: int) -> np.ndarray:
        """For a random walk: symmetric, and of several lengths."""
        lengths = np.exp(self._rng.uniform(-1.5, 0.3, (count, 1))) * 2.38 / np.sqrt(self._size)
        return self._offsets(count)[1] * lengths

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        scaled = np.einsum("kij,nkj->nki", self._inverses, points[:, None] - self._means)
        tails = (_FREEDOM + self._size) / 2 * np.log1p((scaled**2).sum(axis=2) / _FREEDOM)
        return logsumexp(self._heights - tails, axis=1)

    def _offsets(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        parts = self._rng.choice(len(self._weights), count, p=self._weights)
        normal = self._rng.standard_normal((count, self._size))
        return parts, np.einsum("nij,nj->ni", self._roots[parts], normal)


def _covariance(points: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov(points.T))

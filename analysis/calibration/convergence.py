"""Whether Markov chains have converged, from their draws by step and chain.

Both measures are of ranks in halved chains, after Vehtari and others (2021).
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata


def r_hat(draws: np.ndarray) -> float:
    """The spread of all draws over that within a chain, for their centre or for their tails."""
    spreads = (_variances(_scores(each)) for each in (draws, abs(draws - np.median(draws))))
    return max(float(np.sqrt(pooled / within)) if within else np.inf for within, pooled in spreads)


def effective_size(draws: np.ndarray) -> float:
    scores = _scores(draws)
    within, pooled = _variances(scores)
    if not pooled:
        return 0.0
    length = len(scores)
    power = abs(np.fft.rfft(scores - scores.mean(axis=0), 2 * length, axis=0)) ** 2
    covariances = np.fft.irfft(power, axis=0)[:length].mean(axis=1) / length
    correlations = 1 - (within - covariances) / pooled
    # Geyer's rule: sums of two neighbours are positive and fall, until noise takes over.
    pairs = np.minimum.accumulate(correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1))
    return float(scores.size / max(2 * pairs[pairs > 0].sum() - 1, 1))


def _scores(draws: np.ndarray) -> np.ndarray:
    half = len(draws) // 2
    halves = np.hstack([draws[:half], draws[half : 2 * half]])
    return ndtri((rankdata(halves).reshape(halves.shape) - 0.375) / (halves.size + 0.25))


def _variances(scores: np.ndarray) -> tuple[float, float]:
    within = float(scores.var(axis=0, ddof=1).mean())
    return within, within * (1 - 1 / len(scores)) + float(scores.mean(axis=0).var(ddof=1))

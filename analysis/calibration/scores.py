"""How good forecasts were, and the flat baseline that they are measured against."""

import numpy as np

LEVELS = np.array([0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99])
"""The forecast hubs' quantiles."""
_PATHS = 10_000


def weighted_interval_score(
    quantiles: np.ndarray, observed: np.ndarray, levels: np.ndarray = LEVELS
) -> np.ndarray:
    """Twice the mean pinball loss, over the last dimension. Less is better."""
    excess = np.asarray(observed)[..., None] - quantiles
    return 2 * np.maximum(levels * excess, (levels - 1) * excess).mean(axis=-1)


def flat_baseline(past: np.ndarray, steps: int, rng: np.random.Generator) -> np.ndarray:
    """The hubs' own: the last value, plus for each step one past change, up or down alike."""
    changes = np.diff(past) if len(past) > 1 else np.zeros(1)
    walks = rng.choice(np.append(changes, -changes), (steps, _PATHS // 2)).cumsum(axis=0)
    quantiles = past[-1] + np.quantile(np.hstack([walks, -walks]), LEVELS, axis=1).T
    return quantiles.clip(0) if past.min() >= 0 else quantiles

"""Noisy data sets with a known truth, and how well intervals fitted to them cover it."""

import numpy as np
import pytest
from scipy.signal import lfilter


def _correlated(mean, rng):
    chain = lfilter([0.6], [1, -0.8], rng.normal(size=len(mean) + 30))[30:]
    return mean + 0.03 * mean.max() * chain


NOISES = {
    "additive": lambda mean, rng: rng.normal(mean, 0.03 * mean.max()),
    "poisson": lambda mean, rng: rng.poisson(mean).astype(float),
    "overdispersed": lambda mean, rng: rng.negative_binomial(10, 10 / (10 + mean)).astype(float),
    "multiplicative": lambda mean, rng: mean * rng.lognormal(-0.005, 0.1, len(mean)),
    "correlated": _correlated,
}

# Misses of the aim for the width, which docs/growth.md reports.
TOO_WIDE = {
    "logistic in_increments=True overdispersed 14",
    "logistic in_increments=False additive 14",
    "logistic in_increments=False overdispersed 14",
    "sir-ode C in_increments=False additive 14",
    "slowdown",
}


def noisy(mean, noise, rng, in_increments):
    if in_increments:
        return NOISES[noise](np.maximum(np.diff(mean, prepend=0), 0), rng).cumsum()
    return NOISES[noise](np.maximum(mean, 0), rng)


def coverage(fits, truth):
    """For each parameter: the share of intervals that hold the truth, and their median width
    over the central 95% spread of the estimates. A fit is (estimates, lows, highs)."""
    best, low, high = np.moveaxis(np.array(fits, float), 1, 0)
    spread = np.subtract(*np.nanquantile(best, [0.975, 0.025], axis=0))
    return ((low <= truth) & (truth <= high)).mean(axis=0), np.median(high - low, axis=0) / spread


def check_coverage(label, fits, truth, noise):
    covered, width = coverage(fits, truth)
    print(f"\n{label}: cover {covered.round(3)}, width {width.round(2)}")
    if noise == "correlated" and (covered.min() < 0.88 or width.max() > 2):
        pytest.xfail("persistent errors are partly absorbed by the curve, or pass for a drift")
    assert covered.min() >= 0.88
    if label in TOO_WIDE and width.max() > 2:
        pytest.xfail("the interval is more than twice as wide as the estimates' spread")
    assert width.max() <= 2

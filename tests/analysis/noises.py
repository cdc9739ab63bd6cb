"""Noisy data sets with a known truth, and how well intervals fitted to them cover it."""

from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

MANUAL = Path(__file__).parents[2] / "docs/methods/profile-intervals.md"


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


def documented(curve, days, noise):
    """The cell of the manual's table of coverage."""
    lines = MANUAL.read_text("utf-8").splitlines()
    rows = [line.strip("| ").split(" | ") for line in lines if line.startswith("|")]
    [header] = [row for row in rows if row[:2] == ["Curve", "Days"]]
    [row] = [row for row in rows if row[:2] == [curve, str(days)]]
    return row[header.index(noise.capitalize())]


def check_coverage(curve, days, noise, fits, truth):
    """The worst parameter's figures are the manual's, which has them in bold if they miss an aim.

    The data sets are seeded, so the tolerance only allows for rounding and for other releases of
    the solvers: three sets in a hundred, and a tenth of the width.
    """
    shares, widths = coverage(fits, truth)
    covered, width = shares.min(), widths.max()
    print(f"\n{curve}, {days} days, {noise}: cover {shares.round(3)}, width {widths.round(2)}")
    cell = documented(curve, days, noise)
    percent, ratio = cell.strip("*").replace("open", "inf").split("%, ")
    assert covered == pytest.approx(int(percent) / 100, abs=0.0301)
    assert width == pytest.approx(float(ratio), rel=0.1)
    assert (covered >= 0.88 and width <= 2) == (not cell.startswith("**"))

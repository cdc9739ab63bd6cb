"""Slopes of log(ensemble mean) on log t: the exponents μ (I ∼ t^μ) and ν (C ∼ t^ν)."""

import numpy as np

from episweep.analysis.interface.analysis import Quantity
from episweep.analysis.interface.stacks import Spans

SLOPES = {
    "mu": Quantity("slope μ", "μ", label=r"slope μ, in $I \sim t^\mu$"),
    "nu": Quantity("slope ν", "ν", label=r"slope ν, in $C \sim t^\nu$"),
}
DRIFTS = {
    f"{name}_drift": Quantity(f"drift of {each.symbol} across its window")
    for name, each in SLOPES.items()
}
CURVE_OF = {"mu": "I", "nu": "C"}
EXPONENT_OF = {curve: name for name, curve in CURVE_OF.items()}


def contrasts(x: np.ndarray) -> np.ndarray:
    """Two rows of weights: one gives the least-squares slope on `x`, the other its drift.

    The drift is the change in the slope of the least-squares parabola from the first x to the last.
    """
    line = x - x.mean()
    slope = line / (line @ line)
    bend = line**2
    bend -= bend.mean() + line * (slope @ bend)
    return np.array([slope, 2 * (x[-1] - x[0]) * bend / (bend @ bend)])


def misfits(xs: np.ndarray, y: np.ndarray, spans: Spans) -> np.ndarray:
    """By row of `xs` and by point, the sum of squares that a straight line leaves in its span."""
    x = spans.centred(xs.take(spans.positions, axis=1))
    y = spans.centred(y[spans.points, spans.positions])
    return spans.sums((y - x * spans.spread(spans.sums(x * y) / spans.sums(x * x))) ** 2)


def logarithm(values: np.ndarray) -> np.ndarray:
    """NaN, and no warning, where a value is not positive."""
    return np.log(values, out=np.full(values.shape, np.nan), where=values > 0)


class LocalSlope:
    """The slope of the chord from t/√2 to t·√2, or between t's neighbours if they are further."""

    def __init__(self, times: np.ndarray) -> None:
        here, first = np.arange(len(times)), np.searchsorted(times, 0, "right")
        before = np.minimum(np.searchsorted(times, times / 2**0.5), here - 1)
        after = np.maximum(np.searchsorted(times, times * 2**0.5, "right") - 1, here + 1)
        self._before = np.maximum(before, np.minimum(here, first))
        self._after = np.minimum(after, len(times) - 1)
        x = logarithm(times)
        run = x[self._after] - x[self._before]
        self._run = np.where(run > 0, run, np.nan)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        """From the logarithm of a curve."""
        return (y.take(self._after, axis=-1) - y.take(self._before, axis=-1)) / self._run

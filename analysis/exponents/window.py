"""Finds the stretch of a mean curve that is a power law, or says why there is none."""

from collections.abc import Sequence

import numpy as np

from episweep.analysis.exponents.slopes import LocalSlope, logarithm, misfit

_FEWEST_TIMES = 6
_SHORTEST = 3  # end / start: over less, any smooth curve looks straight
_ENDS_PER_DOUBLING = 6
_FULL = 0.9  # of a curve's maximum
_MOST_BENT = 0.03
POWER = 1.5

EXPONENTIAL = "growth is exponential, not a power law"
SATURATES = "growth saturates within a few recorded steps"


class NotEstimable(Exception):
    """The data support no exponent. The message says why."""


class Windows:
    """The windows that one time axis allows. In `means`, C comes last: it is the steadier curve."""

    def __init__(self, times: np.ndarray) -> None:
        self._times = times
        self._first = int(np.searchsorted(times, 0, "right"))
        self._x = np.nan_to_num(logarithm(times))
        self.local_slope = LocalSlope(times)

        rung = np.floor(self._x[self._first :] * _ENDS_PER_DOUBLING / np.log(2))
        ends = np.union1d(self._first + np.unique(rung, return_index=True)[1], [len(times) - 1])
        start, end = (ends[side] for side in np.triu_indices(len(ends), 1))
        long = (end - start >= _FEWEST_TIMES - 1) & (times[end] >= _SHORTEST * times[start])
        self._start, self._end = start[long], end[long]
        self._length = self._x[self._end] - self._x[self._start]
        # Weighted so that each doubling of t counts alike, however many times it holds.
        self._weight = np.divide(1, times, out=np.zeros(len(times)), where=times > 0)
        self._total = self._sums(self._weight)
        self._mean_x = self._means(self._x)
        self._variance_x = self._means(self._x**2) - self._mean_x**2

    def find(self, means: Sequence[np.ndarray]) -> slice:
        """The window in which the curves are straightest on log-log axes, for its length."""
        if not len(self._start):
            raise NotEstimable("too few recorded times to find a window")
        full = min(map(self._saturation, means))
        allowed = self._end <= full
        if not allowed.any():
            raise NotEstimable(SATURATES)
        bend = np.zeros(len(allowed))
        for mean in means:
            allowed &= self._sums(mean <= 0) == 0
            slope, scatter = self._lines(np.log(np.where(mean > 0, mean, 1)))
            allowed &= slope > 0
            bend += scatter
        if not allowed.any():
            raise NotEstimable("growth does not last long enough to find a window")
        options = np.flatnonzero(allowed)
        rise = (slope * self._length)[options]
        score = bend[options] / rise / self._length[options] ** (POWER - 1)
        choice = score.argmin()
        best = options[choice]
        span = slice(self._start[best], self._end[best] + 1)
        if self._exponential_until(means[-1]) > span.start:
            raise NotEstimable(EXPONENTIAL)
        if scatter[best] / rise[choice] > _MOST_BENT:
            raise NotEstimable("no stretch between the transient and saturation is a power law")
        return span

    def check(self, means: Sequence[np.ndarray], span: slice) -> None:
        """Refuse a given window in which a slope would be no growth exponent."""
        full = self._saturation(means[-1])
        if full < min(self._first + _FEWEST_TIMES, len(self._times) - 1):
            raise NotEstimable(SATURATES)
        if full <= span.start:
            raise NotEstimable("growth saturates before the window starts")
        if self._exponential_until(means[-1]) > span.start:
            raise NotEstimable(EXPONENTIAL)

    def _saturation(self, mean: np.ndarray) -> int:
        """Where a curve is nearly at its maximum, or the last time if it may still be rising."""
        full = int((mean >= _FULL * mean.max()).argmax())
        return full if self._times[full] < 0.6 * self._times[-1] else len(mean) - 1

    def _exponential_until(self, mean: np.ndarray) -> int:
        """Where the local slope peaks, if log(mean) is straighter in t than in log t up to it."""
        steepest = int(np.nan_to_num(self.local_slope(mean)).argmax())
        start = max(self._first, int(np.searchsorted(self._times, self._times[steepest] / 4)))
        span = slice(start, steepest + 1)
        if steepest - start < 3:
            return 0
        y = logarithm(mean[span])
        return steepest if misfit(self._times[span], y) < misfit(self._x[span], y) else 0

    def _lines(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In every window, the slope of y on log t and the root-mean-square scatter about it."""
        mean = self._means(y)
        covariance = self._means(self._x * y) - self._mean_x * mean
        slope = covariance / self._variance_x
        left = self._means(y * y) - mean**2 - slope * covariance
        # Below the floor lies only rounding; there the longest window wins.
        return slope, np.sqrt(np.maximum(left, 1e-10))

    def _means(self, values: np.ndarray) -> np.ndarray:
        return self._sums(self._weight * values) / self._total

    def _sums(self, values: np.ndarray) -> np.ndarray:
        running = np.cumsum(values)
        return running[self._end] - running[self._start] + values[self._start]

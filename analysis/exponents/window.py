"""Finds the stretch of a mean curve that is a power law, or says why there is none."""

from collections.abc import Sequence

import numpy as np

from episweep.analysis.exponents.slopes import LocalSlope, logarithm, misfit
from episweep.analysis.interface.estimates import NotEstimable

_FEWEST_TIMES = 6
_SHORTEST = 3  # end / start: over less, any smooth curve looks straight
_ENDS_PER_DOUBLING = 6
_FULL = 0.9  # of a curve's maximum
_MOST_BENT = 0.03  # scatter about the line, as a share of the rise along it
_CLEARANCE = 1.3  # the straightest stretch ends where saturation shows; it biases a fit earlier

EXPONENTIAL = "growth is exponential, not a power law"
_SATURATES = "growth saturates within a few recorded steps"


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
        # A power law is what holds at long times, so a long, late stretch may be a little rougher.
        self._merit = np.sqrt(self._length * times[self._end])
        # Weighted so that each doubling of t counts alike, however many times it holds.
        gaps = np.ones(len(times))
        if len(times) > 2:  # each time stands for the gap before it; t_max may cut the last
            gaps = np.pad(np.diff(times[:-1]), 1, "edge") / (times[1] - times[0])
        self._weight = np.divide(gaps, times, out=np.zeros(len(times)), where=times > 0)
        self._total = self._sums(self._weight)
        self._mean_x = self._means(self._x)
        self._variance_x = self._means(self._x**2) - self._mean_x**2

    def find(self, means: Sequence[np.ndarray]) -> slice:
        """The late part of the straightest stretch, clear of the bends that bound it."""
        start, end, bent = self._straightest(means)
        until = max(map(self._exponential_until, means))
        if until and not self._outlasts(until, start, end, bent):
            raise NotEstimable(EXPONENTIAL)
        if bent > _MOST_BENT:
            raise NotEstimable("no stretch between the transient and saturation is a power law")
        # A fit right up to the ends that the data chose would inherit the luck that chose them.
        earliest, late = self._times[start], self._times[end] / _CLEARANCE
        early = min(late / _SHORTEST, (earliest * late) ** 0.5)
        first, last = np.searchsorted(self._times, [early, late])
        last = max(last, start + _FEWEST_TIMES - 1)
        return slice(np.clip(first, start, last - _FEWEST_TIMES + 1), last + 1)

    def check(self, means: Sequence[np.ndarray], span: slice) -> None:
        """Refuse a given window in which a slope would be no growth exponent."""
        mean = means[-1]
        full = self._saturation(mean)
        abrupt = full < min(self._first + _FEWEST_TIMES, len(mean) - 1)
        if abrupt and mean[: span.stop].max() > 2 / 3 * mean.max():
            raise NotEstimable(_SATURATES)
        if until := max(map(self._exponential_until, means)):
            # An exponential transient is no obstacle if a power law follows it.
            try:
                stretch = self._straightest(means)
            except NotEstimable:
                raise NotEstimable(EXPONENTIAL) from None
            given = span.start, span.stop - 1
            if not (self._outlasts(until, *stretch) and self._outlasts(until, *given)):
                raise NotEstimable(EXPONENTIAL)
        if full <= span.start:
            raise NotEstimable("growth saturates before the window starts")

    def growth_ends(self, mean: np.ndarray) -> float:
        return self._times[self._saturation(mean)]

    def _outlasts(self, until: int, start: int, end: int, bent: float = 0) -> bool:
        """Whether a stretch is straight, and half of it, a doubling at least, follows `until`."""
        t = self._times
        return bent < _MOST_BENT / 2 and t[end] / t[until] >= max(2, t[until] / t[start])

    def _straightest(self, means: Sequence[np.ndarray]) -> tuple[int, int, float]:
        """The ends of the best stretch of growth on log-log axes, and how bent it is."""
        if not len(self._start):
            raise NotEstimable("too few recorded times to find a window; give one")
        allowed = self._end <= min(map(self._saturation, means))
        if not allowed.any():
            raise NotEstimable(_SATURATES)
        scatters = np.zeros(len(allowed))
        for mean in means:
            slope, scatter = self._lines(np.log(np.where(mean > 0, mean, 1)))
            allowed &= (slope > 0) & (self._sums(mean <= 0) == 0)
            scatters += scatter
        if not allowed.any():
            raise NotEstimable("growth does not last long enough to find a window")
        rise = np.where(allowed, slope * self._length, np.nan)
        best = np.nanargmin(scatters / rise / self._merit)
        return self._start[best], self._end[best], scatter[best] / rise[best]

    def _saturation(self, mean: np.ndarray) -> int:
        """Where a curve is nearly at its maximum, or the last time if it is still rising."""
        slope = np.nan_to_num(self.local_slope(mean))
        rising = slope[-1] > slope.max() / 4 and mean[-1] >= _FULL * mean.max()
        return len(mean) - 1 if rising else int((mean >= _FULL * mean.max()).argmax())

    def _exponential_until(self, mean: np.ndarray) -> int:
        """Where the local slope peaks, if growth is exponential up to there; otherwise 0."""
        slope = np.nan_to_num(self.local_slope(mean))
        steepest = int(slope.argmax())
        start = max(
            self._first, int(np.searchsorted(self._times, self._times[steepest] / 4, "right")) - 1
        )
        span = slice(start, steepest + 1)
        # An exponential's local slope is proportional to t; a cumulative one's rises a bit less.
        if steepest - start < 3 or slope[steepest] < 1.7 * slope[start]:
            return 0
        y = logarithm(mean[span])
        # Noise alone can bend a small rise, so there the evidence must be overwhelming.
        odds = 1 if y[-1] - y[0] > 1.5 else 30
        return steepest if odds * misfit(self._times[span], y) < misfit(self._x[span], y) else 0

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

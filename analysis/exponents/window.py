"""Finds the stretch of a mean curve that is a power law, or says why there is none."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from episweep.analysis.exponents.slopes import LocalSlope, logarithm, misfits
from episweep.analysis.interface.estimates import NotEstimable, Numbers
from episweep.analysis.interface.stacks import Refusals, Spans, value_at

_FEWEST_TIMES = 6
_SHORTEST = 3  # end / start: over less, any smooth curve looks straight
_ENDS_PER_DOUBLING = 6
_FULL = 0.9  # of a curve's maximum
_MOST_BENT = 0.03  # scatter about the line, as a share of the rise along it
_CLEARANCE = 1.3  # the straightest stretch ends where saturation shows; it biases a fit earlier

EXPONENTIAL = "growth is exponential, not a power law"
_BENT = "no stretch between the transient and saturation is a power law"
_SATURATES = "growth saturates within a few recorded steps"


class Landmarks(NamedTuple):
    """The logarithms of the mean curves, and positions in time for each point."""

    logs: Sequence[np.ndarray]
    saturations: list[np.ndarray]
    """Of each curve."""
    exponential_until: np.ndarray
    """0 unless some curve grows exponentially."""


class Windows:
    """The windows that one time axis allows. Each is given by its first and its last position.

    A mean curve is by point and time. In `means`, C comes last: it is the steadier curve.
    """

    def __init__(self, times: np.ndarray) -> None:
        self._times = times
        self._first = int(np.searchsorted(times, 0, "right"))
        self._x = np.nan_to_num(logarithm(times))[:, None]  # a column, beside those of the points
        self._local_slope = LocalSlope(times)

        rung = np.floor(self._x[self._first :, 0] * _ENDS_PER_DOUBLING / np.log(2))
        ends = np.union1d(self._first + np.unique(rung, return_index=True)[1], [len(times) - 1])
        start, end = (ends[side] for side in np.triu_indices(len(ends), 1))
        long = (end - start >= _FEWEST_TIMES - 1) & (times[end] >= _SHORTEST * times[start])
        self._start, self._end = start[long], end[long]
        # Weighted so that each doubling of t counts alike, however many times it holds.
        gaps = np.ones(len(times))
        if len(times) > 2:  # each time stands for the gap before it; t_max may cut the last
            gaps = np.pad(np.diff(times[:-1]), 1, "edge") / (times[1] - times[0])
        self._weight = np.divide(gaps, times, out=np.zeros(len(times)), where=times > 0)[:, None]

    def landmarks(self, means: Sequence[np.ndarray], logs: Sequence[np.ndarray]) -> Landmarks:
        slopes = [np.where(np.isnan(each), 0, each) for each in map(self._local_slope, logs)]
        until = np.max(list(map(self._exponential_until, logs, slopes)), axis=0)
        return Landmarks(logs, list(map(self._saturation, means, slopes)), until)

    def find(self, landmarks: Landmarks, refusals: Refusals) -> tuple[np.ndarray, np.ndarray]:
        """The late part of the straightest stretch, clear of the bends that bound it."""
        until = landmarks.exponential_until
        start, end, bent = self._straightest(landmarks, refusals)
        refusals.refuse((until > 0) & ~self._outlasts(until, start, end, bent), EXPONENTIAL)
        refusals.refuse(bent > _MOST_BENT, _BENT)
        # A fit right up to the ends that the data chose would inherit the luck that chose them.
        earliest, late = self._times[start], self._times[end] / _CLEARANCE
        early = np.minimum(late / _SHORTEST, np.sqrt(earliest * late))
        first, last = np.searchsorted(self._times, [early, late])
        last = np.maximum(last, start + _FEWEST_TIMES - 1)
        return np.clip(first, start, last - _FEWEST_TIMES + 1), last

    def check(
        self,
        means: Sequence[np.ndarray],
        landmarks: Landmarks,
        first: int,
        last: int,
        refusals: Refusals,
    ) -> None:
        """Refuse a given window in which a slope would be no growth exponent."""
        _, saturations, until = landmarks
        mean, full = means[-1], saturations[-1]
        is_abrupt = full < min(self._first + _FEWEST_TIMES, len(self._times) - 1)
        is_reached = mean[:, : last + 1].max(axis=1) > 2 / 3 * mean.max(axis=1)
        refusals.refuse(is_abrupt & is_reached, _SATURATES)
        # An exponential transient is no obstacle if a power law follows it.
        follows = Refusals(len(mean))
        with follows.collected():
            follows.refuse((until == 0) | ~self._outlasts(until, first, last), EXPONENTIAL)
            stretch = self._straightest(landmarks, follows)
            follows.refuse(~self._outlasts(until, *stretch), EXPONENTIAL)
        refusals.refuse((until > 0) & ~follows.is_open, EXPONENTIAL)
        refusals.refuse(full <= first, "growth saturates before the window starts")

    def _outlasts(
        self, until: np.ndarray, start: Numbers, end: Numbers, bent: Numbers = 0
    ) -> np.ndarray:
        """Whether a stretch is straight, and half of it, a doubling at least, follows `until`."""
        t = self._times
        return (bent < _MOST_BENT / 2) & (t[end] / t[until] >= np.maximum(2, t[until] / t[start]))

    def _straightest(
        self, landmarks: Landmarks, refusals: Refusals
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ends of the best stretch of growth on log-log axes, and how bent it is."""
        if not len(self._start):
            raise NotEstimable("too few recorded times to find a window; give one")
        logs, full = landmarks.logs, np.min(landmarks.saturations, axis=0)
        refusals.refuse(full < self._end.min(), _SATURATES)
        is_used = self._end <= full[refusals.is_open].max()
        start, end = self._start[is_used], self._end[is_used]
        lines = _Lines(self._x, self._weight, start, end)
        allowed, scatters = end[:, None] <= full, 0  # by window and point
        for log in (np.ascontiguousarray(each[:, : end.max() + 1].T) for each in logs):
            is_zero = np.isnan(log)
            slope, scatter = lines.through(np.where(is_zero, 0, log))
            allowed &= (slope > 0) & (start[:, None] > _last_zero(is_zero)[end])
            scatters += scatter
        refusals.refuse(~allowed.any(axis=0), "growth does not last long enough to find a window")
        length = self._x[end] - self._x[start]
        # A power law is what holds at long times, so a long, late stretch may be a little rougher.
        rise, merit = slope * length, np.sqrt(length * self._times[end, None])
        best = np.where(allowed, scatters / rise / merit, np.inf).argmin(axis=0)
        return start[best], end[best], value_at(scatter.T, best) / value_at(rise.T, best)

    def _saturation(self, mean: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Where a curve is nearly at its maximum, or the last time if it is still rising."""
        is_full = mean >= _FULL * mean.max(axis=1, keepdims=True)
        is_rising = (slope[:, -1] > slope.max(axis=1) / 4) & is_full[:, -1]
        return np.where(is_rising, len(self._times) - 1, is_full.argmax(axis=1))

    def _exponential_until(self, y: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Where the local slope peaks, if the logarithm `y` is straight up to there; or else 0."""
        times, steepest = self._times, slope.argmax(axis=1)
        start = np.searchsorted(times, times[steepest] / 4, "right") - 1
        start = np.clip(start, self._first, len(times) - 1)
        # An exponential's local slope is proportional to t; a cumulative one's rises a bit less.
        steepens = value_at(slope, steepest) >= 1.7 * value_at(slope, start)
        spans = Spans(start, np.maximum(start, steepest))
        exponential, power_law = misfits(np.array([times, self._x[:, 0]]), y, spans)
        # Noise alone can bend a small rise, so there the evidence must be overwhelming.
        odds = np.where(value_at(y, steepest) - value_at(y, start) > 1.5, 1, 30)
        is_straighter = odds * exponential < power_law
        return np.where((steepest - start >= 3) & steepens & is_straighter, steepest, 0)


class _Lines:
    """Weighted least squares in many windows. It takes arrays by time, and gives them by window."""

    def __init__(
        self, x: np.ndarray, weight: np.ndarray, start: np.ndarray, end: np.ndarray
    ) -> None:
        self._x, self._weight = x[: end.max() + 1], weight[: end.max() + 1]
        self._start, self._end = start, end
        self._total = self._sums(self._weight)
        self._mean_x = self._means(self._x)
        self._variance_x = self._means(self._x**2) - self._mean_x**2

    def through(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the slope of y on x and the root-mean-square scatter about it."""
        mean = self._means(y)
        covariance = self._means(self._x * y) - self._mean_x * mean
        slope = covariance / self._variance_x
        left = self._means(y * y) - mean**2 - slope * covariance
        # Below the floor lies only rounding; there the longest window wins.
        return slope, np.sqrt(np.maximum(left, 1e-10))

    def _means(self, values: np.ndarray) -> np.ndarray:
        sums = self._sums(self._weight * values)
        return np.divide(sums, self._total, out=sums)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        running = np.cumsum(values, axis=0)
        sums = running[self._end]
        sums -= running[self._start]
        sums += values[self._start]
        return sums


def _last_zero(is_zero: np.ndarray) -> np.ndarray:
    """By time and point, its position up to then, or else -1."""
    return np.maximum.accumulate(np.where(is_zero, np.arange(len(is_zero))[:, None], -1))


@lru_cache(maxsize=16)
def windows_of(times: tuple[float, ...]) -> Windows:
    return Windows(np.array(times))

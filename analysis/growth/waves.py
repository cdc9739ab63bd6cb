"""Splits a curve of active or new cases into waves."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from episweep.analysis.readers.cases.cadence import usual_step
from episweep.analysis.readers.cases.periods import LONGER, sure_periods
from episweep.analysis.readers.cases.series import as_cases, day_numbers, plain
from episweep.errors import EpisweepError, warn

_COLUMNS = ["start", "peak", "end", "height", "ended", "trough", "trough_share"]
# A dip counts as a trough between two waves if it is below this share of the peaks on both sides.
_DEEP = 0.5


def waves(
    cases: pd.Series | ArrayLike,
    *,
    share: float = 0.1,
    min_height: float = 0.01,
    min_rise: float = 2.0,
    smooth: int = 1,
) -> pd.DataFrame:
    """Split a curve of active or new cases into waves.

    Parameters
    ----------
    cases : pandas.Series or list
        Indexed by dates or day numbers. A list counts its days from 0.
    share : float
        A wave ends when cases fall below this share of its peak. The next rise starts another.
    min_height, min_rise : float
        Leave out the waves that are lower than `min_height` of the highest, or than `min_rise`
        times their own start.
    smooth : int
        First take a centred mean over this odd number of days.

    Returns
    -------
    pandas.DataFrame
        A row for each wave, numbered from 1, with the days of its `start`, `peak` and `end`, and
        its `height`. `ended` is false if the data stop before it does. `trough` is the day of a
        deep dip that did not end it, at `trough_share` of the peak before.

    Examples
    --------
    >>> episweep.waves([0, 20, 50, 20, 2, 30, 80, 40])[["start", "peak", "end", "ended"]]
          start  peak  end  ended
    wave
    1         0     2    4   True
    2         4     6    7  False
    """
    _check("share", share, 0 < _number(share) < 1, "between 0 and 1, such as 0.15")
    _check("min_height", min_height, 0 <= _number(min_height) <= 1, "from 0 to 1")
    _check("min_rise", min_rise, 0 <= _number(min_rise) < np.inf, "0 or more")
    _check("smooth", smooth, 1 <= _number(smooth) < 1e4 and smooth % 2 == 1, "odd, such as 7")
    cases = as_cases(cases)
    if cases.attrs["kind"] == "cumulative":
        warn(
            "These counts look cumulative, and a running total has no waves. "
            "Read them with new=True or active=True."
        )
    cases = _for_the_usual_step(cases)
    days, values = cases.index, _smoothed(cases, smooth)
    rows = []
    for start, peak, end, ended in _spans(values, share):
        height = values[peak]
        # The data may begin in the middle of a wave, whose own start is then unknown.
        if height < min_height * values.max() or (start and height < min_rise * values[start]):
            continue
        trough, depth = _merged_trough(values[start : end + 1])
        day = None if trough is None else days[start + trough]
        rows.append((days[start], days[peak], days[end], height, ended, day, depth))
        if day is not None:
            warn(
                f"Wave {len(rows)} may be two: its trough on {plain(day)} is at {depth:.1%} of "
                f"the peak before it. A share above that (now {share:g}) splits it."
            )
    return pd.DataFrame(rows, columns=_COLUMNS, index=pd.RangeIndex(1, len(rows) + 1, name="wave"))


def _number(value: Any) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return float(value) if is_number else np.nan


def _check(name: str, value: Any, sound: bool, wanted: str) -> None:
    if not sound:
        raise EpisweepError(f"{name} is {value!r}; it must be a number that is {wanted}.")


def _for_the_usual_step(cases: pd.Series) -> pd.Series:
    """Or the count of a longer period would look like a peak. Levels show no such sign."""
    share = usual_step(day_numbers(cases.index)) / sure_periods(cases).lengths
    return cases.where((share > 1 / LONGER) & (share < LONGER), cases * share)


def _smoothed(cases: pd.Series, width: int) -> np.ndarray:
    values, days = cases.to_numpy(), day_numbers(cases.index)
    if width == 1:
        return values
    first = np.searchsorted(days, days - width / 2)
    last = np.searchsorted(days, days + width / 2)
    sums = np.concatenate([[0], np.cumsum(values)])
    return (sums[last] - sums[first]) / (last - first)


def _spans(values: np.ndarray, share: float) -> Iterator[tuple[int, int, int, bool]]:
    """The positions of each wave's start, peak and end, and whether it ended."""
    start = peak = 0
    inside = values[0] > 0
    for now in range(1, len(values)):
        if not inside:
            if values[now] > max(values[now - 1], 0):
                start, peak, inside = now - 1, now, True
        elif values[now] > values[peak]:
            peak = now
        elif values[now] < share * values[peak]:
            yield start, peak, now, True
            inside = False
    if inside:
        yield start, peak, len(values) - 1, False


def _merged_trough(wave: np.ndarray) -> tuple[int | None, float]:
    """The deepest dip between two sizeable peaks, and its share of the peak before it."""
    before, after = np.maximum.accumulate(wave), np.maximum.accumulate(wave[::-1])[::-1]
    lower = np.minimum(before, after)
    dips = np.flatnonzero((wave < _DEEP * lower) & (lower >= 0.1 * wave.max()))
    if not len(dips):
        return None, np.nan
    deepest = dips[np.argmin(wave[dips] / before[dips])]
    return int(deepest), wave[deepest] / before[deepest]

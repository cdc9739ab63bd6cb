"""A clean series of counts, and whether it is a running total."""

import datetime
import re
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from episweep.analysis.readers.tables import names
from episweep.errors import EpisweepError

Label: TypeAlias = pd.Timestamp | float

TOTALLED = r"total[e]?|cumulative|cum"
_NOT_TOTALLED = r"new.?(case|death|conf|pos|adm)|^new$|daily|incidence|increase|active|nuovi"
SURELY_CUMULATIVE = 8  # counts that only rise
_MOST_VALUES = 100_000_000
_PERIODS = {"W": "week", "M": "month", "Q": "quarter", "Y": "year"}


def as_cases(values: Any) -> pd.Series:
    """A Series, list or array as `read_cases` would return it: floats, oldest first, no blanks.

    A list or an array counts its days from 0.
    """
    if isinstance(values, pd.DataFrame) or not pd.api.types.is_list_like(values):
        raise EpisweepError(
            f"Cases must be one series of numbers, not a {type(values).__name__}. "
            "Choose one column of a table, or read a file with read_cases."
        )
    if isinstance(values, range) and values[_MOST_VALUES:]:
        raise EpisweepError(f"The cases are more than the limit of {_MOST_VALUES:,} values.")
    if hasattr(values, "to_series") and not isinstance(values, pd.Index):
        values = values.to_series()  # xarray, with its times
    try:
        given = values if isinstance(values, pd.Series) else pd.Series(values)
        if given.dtype.kind in "Mmc":
            raise TypeError(given.dtype)
        cases = pd.to_numeric(given).astype(float)
    except (TypeError, ValueError) as error:
        raise EpisweepError(f"Cases must be one series of numbers ({error}).") from None
    cases = cases.set_axis(_days(given.index)).dropna().sort_index()
    if cases.empty:
        raise EpisweepError("The cases hold no number.")
    if cases.index.has_duplicates:
        day = plain(cases.index[cases.index.duplicated()][0])
        raise EpisweepError(f"The cases have several values for {day}. Give one a day.")
    if np.isinf(cases).any():
        day = plain(cases.index[np.isinf(cases)][0])
        raise EpisweepError(f"The cases are infinite on {day}. Leave that value out.")
    cases.attrs = {**given.attrs, "kind": _kind(cases, given.attrs), "largest": float(cases.max())}
    if blanks := len(given) - len(cases):
        cases.attrs["blanks"] = blanks
    if isinstance(given.index, pd.PeriodIndex) and (period := _PERIODS.get(given.index.freqstr[0])):
        cases.attrs |= {"dated_by": "first", "period": period, "weekday": weekday_of(cases.index)}
    return cases


def _days(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif isinstance(index, pd.TimedeltaIndex):
        index = index / pd.Timedelta(days=1)
    elif index.dtype.kind == "O" and len(index):
        try:
            if not all(isinstance(day, str | datetime.date) for day in index):
                index = pd.to_numeric(index)
            else:
                index = pd.to_datetime(index, format="ISO8601")
        except (TypeError, ValueError):
            raise EpisweepError(
                f"Cases must be indexed by dates (2020-03-01) or day numbers, not {index[0]!r}."
            ) from None
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None).normalize()
    if index.hasnans or (index.dtype.kind == "f" and np.isinf(index).any()):
        raise EpisweepError("One of the cases has no date or day number. Leave it out.")
    return index


def plain(label: Label) -> str | float:
    """A day as it stands in messages and JSON."""
    if isinstance(label, pd.Timestamp):
        return label.date().isoformat()
    return int(label) if label == int(label) else float(label)


def day_numbers(index: pd.Index) -> np.ndarray:
    if isinstance(index, pd.DatetimeIndex):
        return index.to_numpy().astype("datetime64[D]").astype(float)
    return index.to_numpy(float)


def kind_of(cumulative: bool) -> str:
    return "cumulative" if cumulative else "not cumulative"


def is_named_total(name: str) -> bool | None:
    """What a column's name says of its being a running total, if anything."""
    if re.search(_NOT_TOTALLED, name := names.bare(name)) and "cum" not in name:
        return False
    return True if re.search(f"{TOTALLED}|confirmed", name) else None


def weekday_of(index: pd.Index) -> str | None:
    """The name of the day on which all dates fall, if they do."""
    if isinstance(index, pd.DatetimeIndex) and index.day_of_week.nunique() == 1:
        return index[0].day_name()
    return None


def looks_cumulative(cases: pd.Series, lenient: bool = False) -> bool:
    """Corrections are rare or slight, and made good. The falls of a daily count are neither."""
    values = cases.to_numpy()
    steps = np.diff(values)
    rises, falls = steps[steps > 0], -steps[steps < 0]
    if not len(rises) or values.min() < 0:
        return False
    moves = len(rises) + len(falls)
    if lenient:
        rare = len(falls) <= max(1, moves / 5)
        return bool(rare and falls.sum() <= rises.sum() / 2 and values[-1] >= 0.75 * values.max())
    slight = falls.sum() <= rises.sum() / 4 and values[-1] >= 0.9 * values.max()
    # A daily count in its growth phase also ends high, but it dips often and deeply on the way.
    deep = np.count_nonzero(values[1:] < 0.9 * values[:-1])
    past_peak = len(steps) >= 3 and (steps[-3:] < 0).all()
    return bool(slight and len(falls) <= max(1, moves / 6) and deep <= moves / 10 and not past_peak)


def _kind(cases: pd.Series, attrs: dict[Any, Any]) -> str:
    """pandas keeps attrs through diff() and cumsum(), so the kind on record may be out of date."""
    recorded, largest = attrs.get("kind"), attrs.get("largest")
    if recorded in (kind_of(True), kind_of(False)) and largest in (None, cases.max()):
        return recorded
    if recorded == kind_of(False) and cases.max() < largest:
        return recorded
    return kind_of(looks_cumulative(cases, lenient=recorded == kind_of(True)))

"""Checks that a series is a running total that grows, and lays it on a time axis."""

import datetime
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from episweep.analysis.readers.cases import as_cases
from episweep.analysis.readers.cases.periods import began, periods_of_levels, sure_periods
from episweep.analysis.readers.cases.series import Label, day_numbers, plain
from episweep.common.numbers import plural
from episweep.errors import EpisweepError, warn

_FAR = 10  # lengths of the series: an exponential's value there may be too small for a float
_ADD_UP = "If these are new cases a day, add them up with daily=True (--daily)."


def running_total(cases: Any, daily: bool) -> tuple[pd.Series, list[str]]:
    """The totals to fit, by the last days of their periods, and what the user should know."""
    cases = as_cases(cases)
    totals = _added_up(cases) if daily else cases.set_axis(periods_of_levels(cases).ends)
    totals.attrs, is_total = {}, cases.attrs["kind"] == "cumulative"
    counts, steps = totals.to_numpy(), np.diff(totals)
    _needs_three(counts > 0, "is above zero")
    # Medians, so that neither a correction nor noise in the totals passes for a decline.
    trend = totals.rolling(max(1, len(totals) // 8) | 1).median().dropna()
    if trend.iloc[-1] < 0.6 * trend.max() or counts[-1] < counts[0]:
        raise EpisweepError(
            f"Growth is not estimable: this is no running total, since it falls from "
            f"{counts.max():,.6g} on {day_text(totals.idxmax())} to {counts[-1]:,.6g}. {_ADD_UP} "
            "If they are active cases, keep only the rise with end= (--end)."
        )
    _needs_three(steps > 0, "rises")
    if daily and is_total:
        warn("daily adds these counts up, but they already look like a running total.")
    if not (falls := np.count_nonzero(steps < 0)):
        if not (daily or is_total):
            warn(f"These counts were not read as a running total, but are fitted as one. {_ADD_UP}")
        return totals, []
    note = (
        f"The count falls on {falls} of {len(counts)} days, first on "
        f"{day_text(totals.index[1:][steps < 0][0])}. It was fitted as a running total, unchanged."
    )
    return totals, [note if daily else f"{note} {_ADD_UP}"]


def earlier_start(cases: Any, totals: pd.Series) -> Label | None:
    """Where the file's cases began, if `start` or a slice has cut that off."""
    recorded = getattr(cases, "attrs", {}).get("began")
    is_dated = isinstance(totals.index, pd.DatetimeIndex)
    if recorded is None or totals.iloc[0] <= 0 or isinstance(recorded, str) != is_dated:
        return None
    start = pd.Timestamp(recorded) if is_dated else float(recorded)
    return start if start < (began(totals) or 0) else None


def origin_of(totals: pd.Series, given: Any, curve: str, earlier: Label | None) -> Label:
    """The day on which t = 0: by default the day before the first case, or a day number 0.

    A power law begins before the whole period of that case, or at an `earlier` start.
    """
    power_law = curve == "power-law"
    first, last = totals.index[totals > 0][[0, -1]]
    is_dated = isinstance(first, pd.Timestamp)
    origin = first - (np.timedelta64(1, "D") if is_dated else 1)
    if power_law:
        origin = began(totals) if earlier is None else earlier
    if given is not None:
        origin = _dates([given], "origin")[0] if is_dated else float(_numbers([given], "origin")[0])
    elif not is_dated:
        # Day 0 will not do if it is far away, or if a power law has cases on it.
        near = abs(first) <= _FAR * (last - first)
        has_cases = power_law and (first <= 0 or (earlier is not None and earlier < 0))
        origin = 0.0 if near and not has_cases else float(origin)
    if given is not None and origin >= first and power_law:
        raise EpisweepError(
            f"origin is {plain(origin)}, but a power law is zero there and the first case is on "
            f"{day_text(first)}. Choose an earlier origin, or start the series later with "
            "start= (--start)."
        )
    start, end = days_since(origin, [first, last])
    if given is not None and curve == "exponential" and not 0 <= end <= (_FAR + 1) * (end - start):
        raise EpisweepError(
            f"origin is {plain(origin)}, too far from the cases to give an exponential's value "
            f"there. Choose one near {day_text(first)}."
        )
    return origin


def days_since(origin: Label, days: Any) -> np.ndarray:
    if isinstance(origin, pd.Timestamp):
        return day_numbers(_dates(days, "a day")) - day_numbers(pd.DatetimeIndex([origin]))
    return _numbers(days, "a day") - origin


def _added_up(new: pd.Series) -> pd.Series:
    ends, lengths, notes, _ = sure_periods(new)
    for note in notes:
        warn(note)
    left_out = np.diff(day_numbers(ends)) - lengths[1:]
    if (gaps := left_out > 1e-6).any():
        raise EpisweepError(
            f"The new cases cannot be added up: there is a gap after "
            f"{day_text(new.index[gaps.argmax()])}, and a gap is not a zero. If the file omits "
            "days without cases, read it with missing='zero' (--missing zero). Otherwise fill "
            "the gap in, or keep the days on one side of it with start= or end= (--start, --end)."
        )
    if (overlaps := left_out < -1e-6).any():
        day = day_text(new.index[overlaps.argmax()])
        raise EpisweepError(
            f"The new cases cannot be added up: the period of {day} overlaps the next."
        )
    return new.cumsum().set_axis(ends)


def _needs_three(marked: np.ndarray, does: str) -> None:
    if (days := int(np.count_nonzero(marked))) < 3:
        raise EpisweepError(
            f"Growth is not estimable: the count {does} on {plural(days, 'day')}, "
            "and a curve needs at least 3. Give a longer series."
        )


def day_text(label: Any) -> str:
    return str(plain(label)) if isinstance(label, pd.Timestamp) else f"day {plain(label)}"


def _dates(days: Any, what: str) -> pd.DatetimeIndex:
    with suppress(ValueError):
        if all(isinstance(day, str | datetime.date | np.datetime64) for day in days):
            dates = pd.to_datetime(list(days), format="ISO8601")
            if not dates.hasnans:
                return dates.tz_localize(None).normalize()
    raise _wrong_kind(days, what, "a date such as 2020-03-01")


def _numbers(days: Any, what: str) -> np.ndarray:
    with suppress(TypeError, ValueError):
        if np.asarray(days).dtype.kind != "M" and np.isfinite(np.asarray(days, float)).all():
            return np.asarray(days, float)
    raise _wrong_kind(days, what, "a day number")


def _wrong_kind(days: Any, what: str, kind: str) -> EpisweepError:
    shown = ", ".join(repr(str(day)) for day in list(days)[:3])
    return EpisweepError(f"For these cases, {what} must be {kind}, not {shown}.")

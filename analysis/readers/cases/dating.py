"""What a file says of its periods: how long they are, and which of their days dates them."""

import re
from typing import Any

import pandas as pd

from episweep.analysis.readers.cases.dates import are_dates, parse_times
from episweep.analysis.readers.cases.layout import Layout, side_named
from episweep.analysis.readers.cases.options import Options
from episweep.analysis.readers.cases.series import plain, weekday_of
from episweep.analysis.readers.tables import names
from episweep.errors import EpisweepError, warn

_PERIODS = {
    "weeks": "week",
    "mmwr": "week",
    "months": "month",
    "quarters": "quarter",
    "years": "year",
}
_FIRST_WEEKDAYS = {"weeks": "Monday", "mmwr": "Sunday"}
_UNITS = {
    "day": rf"\b({names.DAY})\b",
    "week": names.WEEK,
    "month": rf"\b({names.MONTH}|months)\b",
    "year": rf"\b({names.YEAR}|years)\b",
}


def dating_of(
    layout: Layout, rows: pd.DataFrame, options: Options
) -> tuple[dict[str, Any], pd.Series | None]:
    """A series' attrs, and the length of each date's period if the file gives both its ends."""
    title = "" if layout.wide else layout.time_columns[-1]
    if layout.date_order == "days":
        unit = unit_named(title)
        if unit in ("week", "month"):
            warn(f"{title!r} holds plain numbers: where a result says day, read one step of it.")
        return {"period": None, "dated_by": options.dated_by, "unit": unit}, None
    days = pd.DatetimeIndex(layout.days.dropna().unique())
    weekday, period = weekday_of(days), _PERIODS.get(layout.date_order)
    if period == "week" and weekday != _FIRST_WEEKDAYS[layout.date_order]:
        period = None  # such as 2020-W10-3, which is a day
    if period and options.dated_by == "last":
        raise EpisweepError(f"The file names whole {period}s, so leave out dated_by.")
    if period:
        return {"period": period, "dated_by": "first"}, None
    side = options.dated_by or side_named(title)
    if title and not options.count_rows and (ends := _both_ends(layout, rows, side)) is not None:
        side = side or "first"
        return {"period": "given", "dated_by": side}, _lengths(ends, side)
    if not side and title and _begin_their_weeks(layout, rows, weekday):
        side = "first"
    if side != "last" and re.fullmatch(names.MONTH, names.bare(title)) and (days.day == 1).all():
        side, period = "first", "month"
    return {"period": period, "dated_by": side}, None


def _begin_their_weeks(layout: Layout, rows: pd.DataFrame, weekday: str | None) -> bool:
    """Mondays that are called weeks or stand beside their weeks' numbers, or the CDC's Sundays."""
    weeks = [name for name in rows if re.search(names.WEEK, names.bare(name))]
    if weekday == "Sunday":
        return any(re.search("mmwr|epi.?w|cdc", names.bare(name)) for name in weeks)
    if weekday != "Monday":
        return False
    days = layout.days[rows.index[:100]].dropna()
    own = days.dt.isocalendar()["week"].tolist()
    listed = (rows.loc[days.index, name].str.extract(r"(\d\d?)$")[0] for name in weeks)
    return layout.time_columns[-1] in weeks or any(x.astype(float).tolist() == own for x in listed)


def _both_ends(layout: Layout, rows: pd.DataFrame, side: str | None) -> pd.DataFrame | None:
    """The `first` and `last` day of each period, if another column has the end that dates lack."""
    own, other = ("last", "first") if side == "last" else ("first", "last")
    named = [name for name in rows if name not in layout.time_columns and side_named(name) == other]
    samples = {name: rows[name].unique()[:100].tolist() for name in named}
    dated = [name for name, sample in samples.items() if len(sample) > 1 and are_dates(sample)]
    if len(dated) != 1:
        return None
    order = layout.date_order if layout.date_order in ("dmy", "mdy", "ymd") else None
    columns = {own: layout.days[rows.index], other: parse_times(rows[dated[0]], dated[0], order)[0]}
    ends = pd.DataFrame(columns).dropna().drop_duplicates().sort_values(own)
    pauses = (ends["first"] - ends["last"].shift()).dt.days
    is_in_line = pauses.isin([0, 1]).sum() >= len(ends) / 2 and ends[other].is_unique
    if (ends["last"] < ends["first"]).any() or not (side or is_in_line):
        return None
    if not ends[own].is_unique:
        day = plain(ends[own][ends[own].duplicated()].iloc[0])
        raise EpisweepError(f"The rows of {day} differ in {dated[0]!r}. Choose some with where.")
    return ends


def _lengths(ends: pd.DataFrame, side: str) -> pd.Series:
    # Some files end a period on the day on which the next begins.
    is_shared = (ends["first"] == ends["last"].shift()).sum() >= len(ends) / 2
    days = (ends["last"] - ends["first"]).dt.days.astype(float).set_axis(ends[side])
    return days if is_shared and days.min() > 0 else days + 1


def unit_named(title: str) -> str | None:
    """The unit of time in which a column of this name counts."""
    return next(
        (unit for unit, word in _UNITS.items() if re.search(word, names.words(title))), None
    )

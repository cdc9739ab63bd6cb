"""A series that a change's factor or value follows, such as mobility."""

import inspect
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from episweep.common.calendar import DAYS_IN, days_between, time_scale_of
from episweep.errors import EpisweepError, caught_warnings, unknown, warn
from episweep.kernels.changes.schedule import KINDS

MOST_ROWS = 10_000


def is_series(given: Any) -> bool:
    """Whether a factor or a value follows a series, and is not a number."""
    if isinstance(given, Mapping):
        return "path" in given or "values" in given
    if type(given).__name__ == "Series":  # of pandas; one without times of its own is an axis
        return type(given.index).__name__ != "RangeIndex"
    is_file = isinstance(given, str) and Path(given).suffix[1:2].isalpha()
    return is_file or isinstance(given, os.PathLike)


def series_in(key: str, given: Any, folder: Path) -> dict[str, Any]:
    """The `values`, and the `times` from which they hold: dates as text, or numbers of a `unit`."""
    import pandas as pd

    from episweep.analysis.readers.cases.periods import dated_by, periods_of_rises
    from episweep.analysis.readers.cases.series import plain

    series = _read(key, given, folder)
    if len(series) > MOST_ROWS:
        raise EpisweepError(f"The series has {len(series):,} rows; the limit is {MOST_ROWS:,}.")
    starts, is_dated = series.index, isinstance(series.index, pd.DatetimeIndex)
    if dated_by(series) == "last":
        days = (periods_of_rises(series * 0, key).lengths - 1).clip(0)  # its values are no counts
        starts = starts - (pd.to_timedelta(days, unit="D") if is_dated else days)
    times = [plain(time) for time in starts]
    if series.attrs.get("blanks") and "source" in series.attrs and is_dated:
        warn(
            f"The series has blanks. Its first value is that of {times[0]}, which origin refers to."
        )
    unit = {"unit": series.attrs["unit"]} if series.attrs.get("unit") else {}
    return {"times": times, "values": series.tolist(), **unit}


def on_clock(series: Mapping[str, Any], time_unit: str) -> tuple[Any, tuple[float, ...]]:
    """The first row's date or time, and the model's time from then to each row."""
    first = (times := series["times"])[0]
    if isinstance(first, str):
        scale = time_scale_of(time_unit, "day")
        return first, tuple(days_between(first, time) * scale for time in times)
    scale = time_scale_of(time_unit, series.get("unit"))
    return first * scale, tuple((time - first) * scale for time in times)


def with_series_read(tables: Any, folder: Path) -> Any:
    """The tables of changes with each series' values in place of its file, to work anywhere."""

    def read(table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        series = [key for key in table if key in KINDS and is_series(table[key])]
        return {**table, **{key: series_in(key, table[key], folder) for key in series}}

    return {name: read(tables[name]) for name in tables} if isinstance(tables, Mapping) else tables


def _read(key: str, given: Any, folder: Path) -> Any:
    if not isinstance(given, Mapping):
        given = {"values" if hasattr(given, "iloc") else "path": given}
    return _from_file(key, dict(given), folder) if "path" in given else _listed(key, given)


def _from_file(key: str, options: dict[str, Any], folder: Path) -> Any:
    from episweep.analysis.readers.cases import read_cases

    known = list(inspect.signature(read_cases).parameters)[1:]
    if not isinstance(path := options.pop("path"), str | os.PathLike):
        raise EpisweepError(f"{key}.path must be a file, not {path!r:.60}.")
    if strange := [name for name in options if name not in known]:
        raise unknown(f"{key} key", strange[0], ["path", *known])
    source = path if "://" in str(path) else folder / Path(path).expanduser()
    options.setdefault("cumulative", False)
    with caught_warnings() as caught:
        try:
            series = read_cases(source, **options)
        except EpisweepError as error:
            raise EpisweepError(
                "A series needs a column of dates or times, and one plain number for each. Options "
                f'go beside the path, as in {key} = {{ path = "…", column = "…" }}. {error}'
            ) from None
    for message in (str(each.message) for each in caught):
        if not message.startswith("Negative"):  # a fall in mobility is rightly negative
            warn(message)
    return series


def _listed(key: str, options: Mapping[str, Any]) -> Any:
    import pandas as pd

    from episweep.analysis.readers.cases import as_cases

    if strange := [name for name in options if name not in ("values", "times", "unit")]:
        raise unknown(f"{key} key", strange[0], ["values", "times", "unit"])
    values, times, unit = options["values"], options.get("times"), options.get("unit")
    if times is not None:
        if not all(map(pd.api.types.is_list_like, (values, times))) or len(values) != len(times):
            raise EpisweepError(f"{key}.times and {key}.values must be lists of the same length.")
        values = pd.Series(list(values), list(times))
    series = as_cases(values)
    if unit is not None:
        if unit not in list(DAYS_IN):
            raise unknown(f"{key}.unit", unit, DAYS_IN)
        if isinstance(series.index, pd.DatetimeIndex):
            raise EpisweepError(f"{key} has dates, so leave out unit.")
        series.attrs["unit"] = unit
    return series

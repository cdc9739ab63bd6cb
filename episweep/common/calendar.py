"""Units of time, and the conversion of dates to a model's time."""

import datetime
import re
from collections.abc import Callable, Mapping
from typing import Any

DATE = re.compile(r"\d{4}-\d\d-\d\d")

_YEAR = 365.25
DAYS_IN = {"second": 1 / 86_400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7}
DAYS_IN |= {"fortnight": 14, "biweek": 14, "month": _YEAR / 12, "quarter": _YEAR / 4, "year": _YEAR}
_SHORT = {"sec": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day", "w": "week"}
_SHORT |= {"wk": "week", "mo": "month", "y": "year", "yr": "year"}


def days_in(time_unit: str) -> float | None:
    """For "weeks", "Month" or "6 hours". None for a unit off the calendar, such as "steps"."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?)?[ -]?([a-z]+?)s?", time_unit.strip().lower())
    if not found or (unit := _SHORT.get(found[2], found[2])) not in DAYS_IN:
        return None
    return float(found[1] or 1) * DAYS_IN[unit] or None


def time_scale_of(time_unit: str, data_unit: str | None) -> float:
    """The model's time that passes in one unit of the data, which is a "day" if they have dates.

    Numbers without a unit count in the model's own. So do all numbers for a model in days, since
    a declaration that names no unit has that one, whatever its rates mean.
    """
    own = days_in(time_unit) or 1
    return DAYS_IN[data_unit] / own if data_unit and own != 1 else 1.0


def days_between(first: Any, last: Any) -> float:
    """Of dates, or their text. Raises ValueError for one that does not exist."""
    early, late = (datetime.datetime.fromisoformat(str(each)) for each in (first, last))
    return (late.replace(tzinfo=None) - early.replace(tzinfo=None)) / datetime.timedelta(days=1)


def without_dates(given: Any, time_of: Callable[[Any], float]) -> Any:
    """A value, a list or a table of bounds, with a time in place of each date."""
    if isinstance(given, Mapping):
        return {key: without_dates(each, time_of) for key, each in given.items()}
    if isinstance(given, list | tuple):
        return [without_dates(each, time_of) for each in given]
    return time_of(given) if DATE.match(str(given)) else given

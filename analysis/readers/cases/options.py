"""The options of `read_cases`, checked once, since a fit file hands over whatever its TOML held."""

import datetime
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from episweep.analysis.readers.cases.series import Label
from episweep.errors import EpisweepError, unknown

_CHOICES = {
    "falls": ("keep", "drop", "lower", "refuse"),
    "date_order": ("dmy", "mdy", "ymd", "weeks", "mmwr", "months", "serial", "days"),
    "decimal": (".", ","),
    "missing": ("gap", "zero"),
    "dated_by": ("first", "last"),
}


@dataclass(frozen=True)
class Options:
    column: str | None
    region: str | None
    where: dict[str, list[str]]
    sum_over: list[str]
    sheet: str | None
    date_column: str | None
    start: Label | None
    end: Label | None
    active: bool | list[str]
    new: bool
    cumulative: bool | None
    falls: str
    date_order: str | None
    decimal: str | None
    encoding: str | None
    count_rows: bool
    missing: str
    dated_by: str | None


def checked(**given: Any) -> Options:
    for name, value in given.items():
        if value is not None and name in _CHECKS:
            given[name] = _CHECKS[name](name, value)
    unset = {"where": {}, "sum_over": [], "active": False, "new": False, "falls": "keep"}
    unset |= {"count_rows": False, "missing": "zero" if given["count_rows"] else "gap"}
    for name, empty in unset.items():
        given[name] = given[name] or empty
    options = Options(**given)
    if options.active and (options.new or options.falls != "keep"):
        raise EpisweepError("Active cases are not cumulative: leave out new and falls, or active.")
    for name in ("column", "sum_over", "active", "new", "cumulative") if options.count_rows else ():
        if getattr(options, name):
            raise EpisweepError(f"count_rows gives the new cases of each day, so leave out {name}.")
    return options


def _refusal(name: str, value: Any, wanted: str) -> EpisweepError:
    return EpisweepError(f"{name} = {value!r} is not allowed: it must be {wanted}.")


def _label(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str | numbers.Real | datetime.date):
        raise _refusal(name, value, "one name or label")
    return str(value).strip()


def _labels(name: str, value: Any) -> list[str]:
    return [_label(name, one) for one in (value if isinstance(value, list | tuple) else [value])]


def _where(name: str, value: Any) -> dict[str, list[str]]:
    if not isinstance(value, Mapping) or any(v == [] for v in value.values() if type(v) is list):
        raise _refusal(name, value, 'a table of columns and labels, like {"Status": "Confirmed"}')
    return {_label(name, column): _labels(name, labels) for column, labels in value.items()}


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise _refusal(name, value, "true or false")
    return bool(value)


def _active(name: str, value: Any) -> bool | list[str]:
    if isinstance(value, list | tuple) and len(value) >= 2:
        return _labels(name, value)
    if not isinstance(value, bool):
        raise _refusal(name, value, "true, or the names of confirmed, recovered and deceased")
    return value


def _day(name: str, value: Any) -> Label:
    try:
        if isinstance(value, str) and re.match(r"\s*(\d{4}-\d\d?-\d\d?|\d{8}\s*$)", value):
            value = pd.Timestamp(value)
        if isinstance(value, datetime.date | np.datetime64):
            return pd.Timestamp(value).tz_localize(None).normalize()
        if not isinstance(value, bool) and np.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError, AttributeError, OverflowError):
        pass
    raise _refusal(name, value, "a date such as 2020-03-01, or a day number")


def choice(name: str, value: Any) -> str:
    if not isinstance(value, str) or value not in _CHOICES[name]:
        raise unknown(name, value, _CHOICES[name])
    return value


def _encoding(name: str, value: Any) -> str:
    try:
        "a".encode(value)
    except (LookupError, TypeError, ValueError):
        raise _refusal(name, value, "a text encoding, such as utf-8 or cp1250") from None
    return value


_CHECKS = {
    **dict.fromkeys(("column", "region", "sheet", "date_column"), _label),
    **dict.fromkeys(_CHOICES, choice),
    "where": _where,
    "sum_over": _labels,
    "start": _day,
    "end": _day,
    "active": _active,
    "new": _flag,
    "count_rows": _flag,
    "cumulative": _flag,
    "encoding": _encoding,
}

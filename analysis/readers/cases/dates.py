"""Reads times: dates in any order, month names, weeks, serials, time stamps, day numbers."""

import datetime
import re
from functools import lru_cache

import numpy as np
import pandas as pd

from episweep.analysis.readers.tables import names
from episweep.analysis.readers.tables.names import option
from episweep.errors import EpisweepError, warn

# English, German, French, Spanish, Italian, Portuguese, Dutch and Swedish.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_TIME = r"(\d\d?)[:h](\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(?:([ap])\.?m\.?|uhr)?"
CLOCK = rf"(?i){_TIME}"
_CLOCK = (
    rf"(?i)(?:T|,? +|_){_TIME}"
    r" ?(?:z|utc|gmt|[a-z]{1,3}t)? ?(?:[-+]\d\d(?::?\d\d)?)?$|[*†‡]+$"
)
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +"
_WEEK = r"(?:w|kw|s|wk|week|woche|semaine|semana)[ .]?(?P<week>\d\d?)"
_WEEKS = (
    rf"(?P<year>\d{{4}})[-/ _]?{_WEEK}(?:-(?P<day>[1-7]))?",
    rf"{_WEEK}[-/ ,]+(?P<year>\d{{4}})",
)
_QUARTERS = (
    r"(?P<year>\d{4})[-/ _]?q(?P<quarter>[1-4])",
    r"q(?P<quarter>[1-4])[-/ _](?P<year>\d{4})",
)
# ISO's own notation, and the words for a week in countries that number theirs no other way.
_SURELY_ISO = (
    r"\d[-/ _]?w\d|(?<![a-z])iso|kw|woche|semaine|settimana|veck[ao]|uke|viikko|tydzien|tyden"
)
_PERIODS = ("weeks", "mmwr", "months")
_DAY_NUMBER = r"(?i)^(?:day|tag|jour)[ _]?"

# A cell's shape, and its three numbers. A "triple" is in an order that only the column can tell,
# and a "pair" is a year with a week or a month.
Shape = tuple[str, int, int, int]


@lru_cache(maxsize=1 << 14)
def _shape(cell: str) -> Shape | None:
    if not 5 <= len(cell) <= 60:
        return None
    text = re.sub(_WEEKDAY, "", names.bare(re.sub(_CLOCK, "", cell))).strip()
    if found := (
        re.fullmatch(r"x?(\d{4})[-/._ 年] ?(\d\d?)[-/._ 月] ?(\d\d?)[.日]?", text)
        or re.fullmatch(r"(1[2-9]\d\d|20\d\d)(0\d|1[0-2])([0-3]\d)(?:\.0|t\d{4,6}z?)?", text)
    ):
        return "ymd", int(found[1]), int(found[2]), int(found[3])
    if found := re.fullmatch(r"x?(\d\d?)([-/._]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?", text):
        return "triple", int(found[1]), int(found[3]), int(found[4])
    if found := re.fullmatch(_WEEKS[0], text) or re.fullmatch(_WEEKS[1], text):
        return (
            "weeks",
            int(found["year"]),
            int(found["week"]),
            int(found.groupdict().get("day") or 1),
        )
    if found := re.fullmatch(r"(1[2-9]\d\d|20\d\d)[-/_m](\d\d?)", text):
        return "pair", int(found[1]), int(found[2]), 1
    if found := re.fullmatch(r"(\d\d?)[-/](19\d\d|20\d\d)", text):
        return "pair", int(found[2]), int(found[1]), 1
    if found := re.fullmatch(_QUARTERS[0], text) or re.fullmatch(_QUARTERS[1], text):
        return "quarters", int(found["year"]), int(found["quarter"]), 1
    return _with_month_name(text)


def _with_month_name(text: str) -> Shape | None:
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:de|of)\b", " ", text)
    words, digits = re.findall(r"[^\W\d_]+", text), re.findall(r"[0-9]+", text)
    if len(words) != 1 or len(words[0]) < 3 or not 1 <= len(digits) <= 2:
        return None
    if len(months := _months_called(words[0])) != 1:
        return None
    if len(digits) == 1:
        return ("months", int(digits[0]), months[0], 1) if len(digits[0]) == 4 else None
    day, year = digits[::-1] if len(digits[0]) == 4 else digits
    return "month names", _full(int(year)), months[0], int(day)


def _months_called(word: str) -> list[int]:
    return [n for n, spellings in enumerate(_MONTHS, 1) if f" {word}" in f" {spellings}"]


def is_month(cell: str) -> bool:
    word = names.bare(cell).rstrip(".")
    return len(word) >= 3 and word.isalpha() and len(_months_called(word)) == 1


def _full(year: int) -> int:
    return year if year >= 100 else year + (2000 if year < 69 else 1900)


def is_date(cell: str) -> bool:
    return _shape(cell) is not None


def are_dates(sample: list[str]) -> bool:
    with_digits = [cell for cell in sample if re.search(r"\d", cell)]
    return sum(map(is_date, with_digits)) > len(with_digits) / 2


def day_number(cell: str) -> float:
    text = re.sub(_DAY_NUMBER, "", cell)
    is_plain = re.fullmatch(r"-?[0-9]{1,15}([.,][0-9]+)?([eE][-+]?[0-9]{1,2})?", text)
    return float(text.replace(",", ".")) if is_plain else np.nan


def seconds_of_day(cells: pd.Series) -> pd.Series:
    """NaN where a cell has no time of day."""
    parts = cells.str.extract(CLOCK)
    hours, minutes, seconds = (pd.to_numeric(parts[k]).astype(float) for k in range(3))
    half = parts[3].fillna("").str.lower()
    hours = hours.where(half == "", hours % 12 + 12 * (half == "p"))
    return 3600 * hours + 60 * minutes + seconds.fillna(0)


def parse_times(cells: pd.Series, name: str, order: str | None) -> tuple[pd.Index, str]:
    """Each cell's day, missing where it has none, and a word for how the days were written."""
    codes, distinct = pd.factorize(cells.str.replace(_CLOCK, "", regex=True))
    texts = distinct.tolist()
    if order in _PERIODS or (not order and re.search(names.WEEK, names.bare(name))):
        texts = [re.sub(r"^(\d{4})\.?(\d\d)$", r"\1-\2", text) for text in texts]
    if order != "days" and order != "serial" and are_dates(texts[:500]):
        days, order = _dates(texts, name, order)
        if order in ("weeks", "mmwr"):
            return _in_their_years(texts, codes, days, name, order), order
    else:
        days, order = _numbers(np.array([day_number(text) for text in texts]), name, order)
    return days.take(codes), order


def _dates(texts: list[str], name: str, order: str | None) -> tuple[pd.Index, str]:
    shapes = [_shape(text) for text in texts]
    kinds = [shape[0] for shape in shapes if shape]
    if "triple" in kinds:
        triples = {t: s for t, s in zip(texts, shapes, strict=True) if s and s[0] == "triple"}
        order = order if order in ("dmy", "mdy", "ymd") else _order_of(triples, name)
    elif "pair" in kinds or kinds[0] == "weeks":
        order = order if order in _PERIODS else _period_of(texts, shapes, name)
    else:
        order = kinds[0]
    days = [shape and _date(shape, order) for shape in shapes]
    return pd.DatetimeIndex(np.array(days, "datetime64[us]")), order


def _in_their_years(
    texts: list[str], codes: np.ndarray, days: pd.Index, name: str, order: str
) -> pd.Index:
    """Each row's week. One that spans New Year may stand under the calendar year of its report."""

    def in_other_year(shape: Shape | None) -> datetime.date | None:
        if not shape or shape[0] not in ("weeks", "pair") or 1 < shape[2] < 52:
            return None
        kind, year, week, day = shape
        return _date((kind, year + (1 if week == 1 else -1), week, day), order)

    others = pd.DatetimeIndex(np.array([in_other_year(_shape(t)) for t in texts], "datetime64[us]"))
    is_new = np.diff(codes, prepend=-1) != 0
    own, other = (pd.Series(each.take(codes[is_new])) for each in (days, others))

    def distance(day: pd.Series, rows: pd.Series) -> pd.Series:
        return np.fmin((day - rows.shift()).dt.days.abs(), (day - rows.shift(-1)).dt.days.abs())

    is_lone = other.notna() & (own.isna() | (distance(own, own) > 300))
    is_stray = is_lone & (distance(other, own.mask(is_lone)) <= 7)
    if is_stray.any():
        first = is_stray.idxmax()
        warn(
            f"In {name!r}, {texts[codes[is_new][first]]} is read as the week from "
            f"{other[first]:%Y-%m-%d}: it stands under the calendar year, not under its week's own."
        )
    return pd.DatetimeIndex(own.mask(is_stray, other)).take(is_new.cumsum() - 1)


def _date(shape: Shape, order: str) -> datetime.date | None:
    kind, a, b, c = shape
    if kind == "triple":
        a, b, c = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}[order]
    try:
        if kind in ("weeks", "pair") and order == "mmwr":
            return _in_mmwr_week(a, b, c)
        if kind == "weeks" or (kind == "pair" and order == "weeks"):
            return datetime.date.fromisocalendar(a, b, c)
        if kind == "quarters" or (kind == "pair" and order == "quarters"):
            return datetime.date(a, 3 * b - 2, 1)
        return datetime.date(_full(a), b, c)
    except (ValueError, OverflowError):
        return None


def _in_mmwr_week(year: int, week: int, day: int) -> datetime.date | None:
    """These weeks start on Sunday, and belong to the year of their Wednesday."""
    fourth = datetime.date(year, 1, 4)  # always in week 1
    sunday = fourth + datetime.timedelta(7 * (week - 1) - fourth.isoweekday() % 7)
    exists = (sunday + datetime.timedelta(3)).year == year
    return sunday + datetime.timedelta(day - 1) if exists else None


def _order_of(triples: dict[str, Shape], name: str) -> str:
    _, firsts, _, lasts = map(set, zip(*triples.values(), strict=True))
    # Of two-digit numbers at both ends, the year is the one that changes less.
    orders = ["dmy", "mdy"] + ["ymd"] * (len(firsts) < len(lasts) and max(lasts) <= 31)
    readings = {order: [_date(shape, order) for shape in triples.values()] for order in orders}
    sound = [order for order in orders if all(readings[order])]
    if not sound:
        # One impossible date is reported by its row, but only if it cannot be another order's.
        possible = [any(days) for days in zip(*readings.values(), strict=True)]
        sound = [order for order in orders if list(map(bool, readings[order])) == possible]
    if sound and all(readings[order] == readings[sound[0]] for order in sound):
        return sound[0]
    examples = [
        next((text for text, day in zip(triples, readings[order], strict=True) if not day), "")
        for order in orders[:2]
    ]
    if not sound:
        raise EpisweepError(
            f"The dates in {name!r} mix orders: {examples[0]} is not day-first, and {examples[1]} "
            f"is not month-first. Correct them; {option('date_order')} takes one order."
        )
    first = {"dmy": "day-first", "mdy": "month-first", "ymd": "year-first"}
    raise EpisweepError(
        f"The dates in {name!r}, such as {next(iter(triples))}, could be "
        f"{' or '.join(first[order] for order in sound)}. "
        f"Give {' or '.join(option('date_order', order) for order in sound)}."
    )


def _period_of(texts: list[str], shapes: list[Shape | None], name: str) -> str:
    pairs = [shape for shape in shapes if shape and shape[0] == "pair"]
    if pairs and re.search(names.QUARTER, names.bare(name)):
        return "quarters"
    if not pairs or re.search(names.WEEK, names.bare(name)) or any(pair[2] > 12 for pair in pairs):
        return _kind_of_weeks(name, next(filter(is_date, texts)), list(filter(None, shapes)))
    turns = any(("pair", year + 1, 1, 1) in pairs for _, year, part, _ in pairs if part == 12)
    if re.search(names.MONTH, names.bare(name)) or turns:
        return "months"
    raise EpisweepError(
        f"The times in {name!r}, such as {pairs[0][1]}-{pairs[0][2]:02}, could be weeks or months. "
        f"Give {option('date_order', 'weeks')} or {option('date_order', 'months')}."
    )


def _kind_of_weeks(name: str, example: str, shapes: list[Shape]) -> str:
    if "mmwr" in names.bare(name):
        return "mmwr"
    if not re.search(_SURELY_ISO, names.bare(f"{name}: {example}")):
        last = [shape for shape in shapes if shape[2] == 53 and not _date(shape, "weeks")]
        if last and all(_date(shape, "mmwr") for shape in last):
            warn(
                f"{name!r} is read as the CDC's weeks, from Sunday, since only they have a week 53 "
                f"in {last[0][1]}. {option('date_order', 'mmwr')} says so."
            )
            return "mmwr"
        warn(
            f"{name!r} is read as ISO weeks, from Monday. Those of the CDC and other American "
            "agencies start on Sunday, and in some years a week later. "
            f"Give {option('date_order', 'mmwr')} for them, or {option('date_order', 'weeks')}."
        )
    return "weeks"


def _numbers(values: np.ndarray, name: str, order: str | None) -> tuple[pd.Index, str]:
    known = values[~np.isnan(values)]
    if not len(known):
        raise EpisweepError(
            f"{name!r} holds no dates with a year, and no day numbers. Write dates like "
            f"2020-03-01, or choose another column with {option('date_column')}."
        )
    low, high = np.quantile(known, [0.1, 0.9], method="nearest")
    # Smaller numbers could as well count days from 1970, as R does.
    if order == "serial" or (order != "days" and low >= 25_000 and high < 60_000):
        # Spreadsheets count a 29 February 1900 that never was.
        return _since("1899-12-30", values + (values < 60)), "serial"
    if order != "days":
        if 3e8 <= low <= high < 4e9 or 3e11 <= low <= high < 4e12:
            return _since("1970-01-01", values / (86_400 if high < 4e9 else 86_400_000)), "unix"
        if re.fullmatch(names.YEAR, names.bare(name)) and 1000 <= low <= high < 2200:
            years = [f"{year:04.0f}-01-01" if 1 <= year < 1e4 else "NaT" for year in values]
            return pd.DatetimeIndex(np.array(years, "datetime64[us]")), "years"
        if low >= 10_000:
            raise EpisweepError(
                f"The times in {name!r}, such as {known[0]:.0f}, could be day numbers or "
                f"spreadsheet dates. Give {option('date_order', 'days')} or "
                f"{option('date_order', 'serial')}, or write them like 2020-03-01."
            )
    return pd.Index(values), "days"


def _since(origin: str, days: np.ndarray) -> pd.Index:
    whole = np.where(np.abs(days) < 100_000, np.floor(days), np.nan)
    return (pd.Timestamp(origin) + pd.to_timedelta(whole, unit="D")).as_unit("us")

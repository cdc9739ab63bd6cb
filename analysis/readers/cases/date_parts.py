"""Finds a date that is spread over columns: a year with its week, or its month and day."""

import re

import numpy as np
import pandas as pd

from episweep.analysis.readers.cases.dates import day_number
from episweep.analysis.readers.cases.options import Options
from episweep.analysis.readers.tables import names
from episweep.analysis.readers.tables.names import option
from episweep.errors import EpisweepError

_YEAR = f"{names.YEAR}|.*(year|jahr)"
_WEEK = f".*({names.WEEK})(.?(no|nr|num|number|nummer))?"
_ROWS = 100_000  # the most that are looked at


def date_parts(cells: pd.DataFrame, columns: list[str], options: Options) -> list[str]:
    """The columns of a date, by their names or else their values. Empty if there are none."""

    def named(words: str) -> list[str]:
        return [name for name in columns if re.fullmatch(words, names.last_part(name))]

    year, month, day = named(_YEAR)[:1], named(names.MONTH)[:1], named(names.DAY)[:1]
    week = [name for name in named(_WEEK) if is_date_part(name, cells[name])][:1]
    if year and month and day:
        return year + month + day
    if day and (year or month) and not (year and week):
        raise EpisweepError(
            f"{names.listing(year + month + day)} do not make a whole date. Add a column of dates, "
            f"or if {day[0]!r} counts on throughout, choose it with {option('date_column')}."
        )
    labels = [*options.sum_over, *options.where, options.column or ""]
    quarter = [name for name in named(names.QUARTER) if not names.matching(name, labels)][:1]
    if year and (week or month or quarter):
        return year + (week or month or quarter)
    if day or named("t|time|step"):
        return []
    for name in columns:
        is_label = (
            names.matching(name, labels) or names.is_place(name) or "age" in names.words(name)
        )
        if not is_label and (found := _year_of(cells, name, columns)):
            return [found, name]
    return []


def refuse_season(cells: pd.DataFrame, time: list[str], days: pd.Series) -> None:
    """Weeks 51, 52, 1, 2 under one year, or under none, would be put in the wrong order."""
    if len(time) > 2 or (len(time) == 1 and not re.fullmatch(_WEEK, names.last_part(time[0]))):
        return
    table = _numbers(cells[time].head(_ROWS)).dropna().drop_duplicates()
    weeks = table[time[-1]]
    turns = (weeks == 1) & weeks.shift().isin([52, 53]) & (table[time[:-1]].diff() == 0).all(axis=1)
    turns &= ~(days[table.index] > days[table.index].shift())  # unless the year was put right
    if turns.any():
        raise EpisweepError(
            f"In row {turns.idxmax()}, {time[-1]!r} begins again at 1, but no year changes. Add a "
            "column with the calendar year of each week."
        )


def with_its_year(cells: pd.DataFrame, chosen: str, options: Options) -> list[str]:
    """A chosen column of weeks or months that begin again each year needs that year."""
    columns = list(cells)[:100]
    labels = [options.region, *(label for each in options.where.values() for label in each)]
    years = [name for name in columns if name != chosen and _are_years(cells[name], name)]
    for year in years:
        if cells[year][cells[year].isin(labels)].nunique() == 1:
            continue  # one year has been chosen
        table = _numbers(cells[[year, chosen]]).dropna().set_axis(["year", "part"], axis=1)
        spans = table.groupby("year")["part"].agg(["min", "max"])
        restarts = (spans["min"] <= spans["max"].shift()).any()
        if table.empty or not (restarts or options.date_order in ("weeks", "mmwr", "months")):
            continue
        if table["part"].between(1, 53).all() and not re.fullmatch(names.DAY, names.bare(chosen)):
            return [year, chosen]
        if restarts and re.fullmatch(_YEAR, names.last_part(year)):
            raise EpisweepError(
                f"{chosen!r} begins again with each {year!r}. Add a column of dates, or choose one "
                f"year with {option('where')}."
            )
    return [chosen]


def is_date_part(name: str, cells: pd.Series) -> bool:
    """`deaths per week` ends like `report week`, but its numbers do not count on."""
    words = f"{names.YEAR}|{names.MONTH}|{names.DAY}|{names.WEEK}"
    if not re.fullmatch(f"{words}|{_WEEK}", names.last_part(name)):
        return False
    if re.fullmatch(words, names.bare(name)):
        return True
    values = _numbers(cells.head(_ROWS).to_frame())[name].dropna()
    in_order = values.drop_duplicates()
    return len(in_order) < 2 or (in_order.diff().abs() == 1).sum() >= (len(in_order) - 1) / 2


def _year_of(cells: pd.DataFrame, name: str, columns: list[str]) -> str | None:
    """The column of years within which this one counts on, as weeks or months do."""
    for year in (other for other in columns if other != name and _are_years(cells[other], other)):
        table = _numbers(cells[[year, name]].head(_ROWS)).dropna().drop_duplicates()
        years, parts = table.sort_values([year, name]).to_numpy().T
        if len(parts) < 3 or not ((parts >= 1) & (parts <= 53) & (parts % 1 == 0)).all():
            continue
        turns = (np.diff(years) == 1) & np.isin(parts[:-1], (12, 52, 53)) & (parts[1:] == 1)
        counts_on = (turns | ((np.diff(years) == 0) & (np.diff(parts) == 1))).mean() >= 0.7
        is_one_year = not np.ptp(years) and re.fullmatch(_YEAR, names.last_part(year))
        if counts_on and (turns.any() or is_one_year):
            return year
    return None


def _are_years(cells: pd.Series, name: str) -> bool:
    values = np.unique([day_number(cell) for cell in cells.head(_ROWS).unique()[:300]])
    values = values[~np.isnan(values)]
    if not len(values) or not ((values >= 1500) & (values <= 2200) & (values % 1 == 0)).all():
        return False
    is_named = re.fullmatch(_YEAR, names.last_part(name))
    return bool(is_named or (3 * len(values) <= 2 * len(cells) and (np.diff(values) == 1).all()))


def _numbers(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.apply(pd.to_numeric, errors="coerce").astype(float)

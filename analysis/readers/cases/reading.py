"""`read_cases`: from a file to a clean series, with a record of what was understood."""

import datetime
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from episweep.analysis.readers.cases import series
from episweep.analysis.readers.cases.dating import dating_of
from episweep.analysis.readers.cases.formats import read_table
from episweep.analysis.readers.cases.layout import layout_of, required_column
from episweep.analysis.readers.cases.options import Options, checked
from episweep.analysis.readers.cases.periods import LONGER, began, periods_of_levels
from episweep.analysis.readers.cases.reshaping import reshaped
from episweep.analysis.readers.cases.selection import Selection
from episweep.analysis.readers.cases.series import plain, weekday_of
from episweep.analysis.readers.cases.zeros import with_omitted
from episweep.analysis.readers.tables import names
from episweep.analysis.readers.tables.names import option
from episweep.analysis.readers.tables.sources import fetch
from episweep.errors import EpisweepError, for_each, warn

Day = str | float | datetime.date

MOST_REGIONS = 1000
_ACTIVE = {
    "confirmed": "confirmed|cases|positive|casi|casos",
    "recovered": "recovered|recoveries|cured|dimessiguariti|genesen|recuperados",
    "deceased": "deceased|deaths?|dead|deceduti|fallecidos",
}


def read_cases(
    source: str | os.PathLike[str],
    *,
    column: str | None = None,
    region: str | None = None,
    where: Mapping[str, Any] | None = None,
    sum_over: str | Sequence[str] | None = None,
    sheet: str | None = None,
    date_column: str | None = None,
    start: Day | None = None,
    end: Day | None = None,
    active: bool | Sequence[str] = False,
    new: bool = False,
    cumulative: bool | None = None,
    falls: str = "keep",
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    count_rows: bool = False,
    missing: str | None = None,
    dated_by: str | None = None,
) -> pd.Series:
    """One series of counts from a CSV, TSV, JSON or xlsx file, which may be gzipped or a URL.

    What the file leaves ambiguous is refused, naming the option that settles it.

    Parameters
    ----------
    source : str or path-like
        A path, or an http(s) URL.
    column : str, optional
        The counts to read: the name of a column, or a label of rows.
    region : str, optional
        Keep the rows with this label, in whichever column holds it.
    where : dict, optional
        Keep the rows with these labels, by column, as in `{"Status": "Confirmed"}`.
    sum_over : str or list of str, optional
        Add up the rows that differ in these columns, or with "*" all the rows of a day.
    sheet, date_column : str, optional
        The sheet of a workbook, and the column of dates, if the file has several.
    start, end : date or number, optional
        The first and last day to keep.
    active : bool or list of str
        Give confirmed − recovered − deceased. A list names those three.
    new : bool
        Turn a running total into new cases.
    cumulative : bool, optional
        Whether the counts are running totals, if their shape misleads.
    falls : {"keep", "drop", "lower", "refuse"}
        Where a running total falls: keep it, drop the days below an earlier count, lower the
        earlier counts, or refuse the file.
    date_order : {"dmy", "mdy", "ymd", "weeks", "mmwr", "months", "serial", "days"}, optional
        How the dates are written. "weeks" are ISO's, and "mmwr" the CDC's.
    decimal, encoding : str, optional
        The decimal mark, and the text encoding.
    count_rows : bool
        The file is a line list, so count its rows by date.
    missing : {"gap", "zero"}, optional
        What a day that the file omits means. By default "zero" in a line list, and else "gap".
    dated_by : {"first", "last"}, optional
        Which day of its week or other period dates a count, if the file does not say.

    Returns
    -------
    pandas.Series
        The counts by date or day number, oldest first, with blanks dropped and gaps not filled.
        Its `attrs` say what was understood.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("cases.csv").write_text("date,total\\n2020-03-01,2\\n2020-03-02,5\\n2020-03-03,9")
    >>> episweep.read_cases("cases.csv", new=True).tolist()
    [3.0, 4.0]
    """
    options = checked(**{name: value for name, value in locals().items() if name != "source"})
    return _cases_in(*_opened(source, options))


def read_regions(
    source: str | os.PathLike[str], regions: Sequence[str], by: str | None, **keywords: Any
) -> dict[str, pd.Series]:
    """The series of these regions, or of each label in the column `by`. The file is read once."""
    options = checked(region=regions[0] if regions else None, **keywords)
    whole, name = _opened(source, options)
    column = by and required_column("by", by, whole.rows)
    labels = list(filter(None, whole.rows[column].unique())) if column else regions
    if len(labels) > MOST_REGIONS:
        raise EpisweepError(f"There are {len(labels):,} regions; the limit is {MOST_REGIONS:,}.")

    def read(label: str) -> pd.Series:
        own = replace(whole, options=replace(options, region=None if column else label))
        return _cases_in(own.where(column, [label]) if column else own, name)

    if column:
        return for_each(labels, read)
    return {label: for_each([label], read)[label] for label in labels}  # none may be left out


def _opened(source: str | os.PathLike[str], options: Options) -> tuple[Selection, str]:
    """The rows that `where` chooses, and the file's name."""
    raw, name = fetch(source)
    table = read_table(raw, name, options)
    del raw
    table = replace(table, cells=reshaped(table.cells, options))
    layout = layout_of(table.cells, options)
    selection = Selection(table, layout, options, table.cells)
    for key, labels in options.where.items():
        selection = selection.where(required_column("where", key, table.cells), labels)
    return selection, name


def _cases_in(selection: Selection, name: str) -> pd.Series:
    table, layout, options = selection.table, selection.layout, selection.options
    values, facts = _active(selection) if options.active else selection.series(options.column)
    if options.count_rows and values.empty:
        raise EpisweepError("None of the chosen rows has a date. Choose others, or date_column.")
    if values.isna().all():
        raise EpisweepError(f"{values.name!r} is blank in the chosen rows. Choose other counts.")
    # The whole series shows its kind better than the days that were asked for.
    cases = series.as_cases(values)
    totalled = not (options.active or options.count_rows) and _is_cumulative(cases, options)
    if options.missing == "zero":
        totalled = totalled and _stays_cumulative(cases, options)
        _in_range(values, options)  # refuses a start or end of the wrong kind
        values = with_omitted(values, layout, options, totalled or bool(options.active))
        cases = series.as_cases(values)
    drops = _falls(cases, options) if totalled else []
    if options.falls == "drop":
        cases = cases[cases >= cases.cummax()]
    elif options.falls == "lower":
        cases = cases[::-1].cummin()[::-1]
    dating, covers = dating_of(layout, selection.rows, options)
    cases.attrs |= dating
    first_case = began(cases)
    if options.new:
        cases, covers = _new_cases(cases, options)
    cases = _in_range(cases, options)
    if cases.empty:
        first, last = map(plain, values.dropna().index[[0, -1]])
        raise EpisweepError(
            f"No count is left: the file runs from {first} to {last}. See start, end."
        )
    if len(negative := cases[cases < 0]):
        warn(f"Negative counts are kept: {_first_few(negative, '{day} ({value:.12g})')}.")
    if layout.date_order != "days":
        cases = cases.rename_axis("date")
    elif (cases.index % 1 == 0).all():
        cases = cases.set_axis(cases.index.astype(int))
    step, gaps = _gaps(cases.index)
    cases.attrs = {
        "source": name,
        "sheet": table.sheet,
        "layout": "wide" if layout.wide else "long",
        "date_column": None if layout.wide else ", ".join(layout.time_columns),
        "date_order": layout.date_order,
        **facts,
        "sum_over": options.sum_over,
        "kind": series.kind_of(totalled and not options.new),
        "derived": "active" if options.active else "new" if options.new else None,
        "largest": float(cases.max()),
        "blanks": int(_in_range(values, options).isna().sum()),
        "step": step,
        "gaps": gaps,
        **dating,
        "weekday": weekday_of(cases.index),
        "covers": {} if covers is None else _unusual(_in_range(covers, options), step),
        "began": None if first_case is None else plain(first_case),
        "count_rows": options.count_rows,
        "missing": options.missing,
        "falls": drops,
        "falls_policy": options.falls,
        "negative": [plain(day) for day in negative.index],
    }
    return cases


def _active(selection: Selection) -> tuple[pd.Series, dict[str, Any]]:
    options = selection.options
    terms = options.active if isinstance(options.active, list) else _active_terms(selection)
    found = [selection.series(term, options.column) for term in terms]
    totals = [values for values, _ in found]
    if options.cumulative is False:
        totals = [values.cumsum() for values in totals]
    elif not options.cumulative and not _seems_cumulative(totals[0].dropna()):
        raise EpisweepError(
            f"Active cases need running totals, and {terms[0]!r} does not look like one. Give "
            "cumulative=False (--not-cumulative) to add up daily counts, or cumulative=True."
        )
    active = totals[0]
    for total in totals[1:]:
        active = active - total
    rows = {key: labels for key, labels in found[0][1]["rows"].items() if labels != terms[:1]}
    return active.rename("active"), {"column": " - ".join(terms), "rows": rows}


def _active_terms(selection: Selection) -> list[str]:
    terms = []
    for role, words in _ACTIVE.items():
        pattern = re.compile(f"({series.TOTALLED})?({words})({series.TOTALLED})?")
        known = dict.fromkeys(selection.layout.counts + selection.known_labels())
        found = [
            name for name in known if pattern.fullmatch(re.sub(r"[\W_]", "", names.bare(name)))
        ]
        if len(found) != 1:
            raise EpisweepError(
                f"Cannot tell which counts are the {role}. Name all three with active=[confirmed, "
                f"recovered, deceased] (--active-from), from: {names.listing(known)}."
            )
        terms += found
    return terms


def _seems_cumulative(cases: pd.Series) -> bool:
    """By shape. A name decides only unclear ones: a short rise, or a total with a deep fall."""
    named = series.is_named_total(str(cases.name))
    return named is not False and series.looks_cumulative(cases, lenient=bool(named))


def _is_cumulative(cases: pd.Series, options: Options) -> bool:
    totalled = _seems_cumulative(cases) if options.cumulative is None else options.cumulative
    cure = "If it is, give cumulative=True (--cumulative)."
    if not totalled and (options.new or options.falls != "keep"):
        needing = "new" if options.new else "falls"
        raise EpisweepError(f"{needing} needs a running total; {cases.name!r} is not one. {cure}")
    lower = cases[cases.diff() < 0]
    recovers = cases.iloc[-1] == cases.max() and series.looks_cumulative(cases, lenient=True)
    seldom = 20 * len(lower) <= (cases.diff() > 0).sum()
    is_open = options.cumulative is None and series.is_named_total(str(cases.name)) is not False
    if not totalled and is_open and len(lower) and (recovers or seldom):
        warn(
            f"{cases.name!r} mostly rises, but falls on {_first_few(lower)}, "
            f"so it is not taken for a running total. {cure}"
        )
    return totalled


def _stays_cumulative(cases: pd.Series, options: Options) -> bool:
    """A few new cases may happen to rise, and a file that omits days mostly holds new ones."""
    if (
        options.cumulative
        or options.new
        or options.falls != "keep"
        or series.is_named_total(str(cases.name))
    ):
        return True
    is_long = len(cases) >= series.SURELY_CUMULATIVE
    kind = "a running total" if is_long else "new cases"
    cure = "cumulative=False (--not-cumulative)" if is_long else "cumulative=True (--cumulative)"
    warn(f"{cases.name!r} only rises, and is read as {kind}. If that is wrong, give {cure}.")
    return is_long


def _falls(cases: pd.Series, options: Options) -> list[dict[str, Any]]:
    steps = _in_range(cases.diff(), options)
    steps = steps[steps < 0]
    if len(steps):
        text = f"The cumulative count falls on {_first_few(-steps, '{day} (by {value:.12g})')}"
        if options.falls == "refuse":
            raise EpisweepError(f"{text}. Set {option('falls')} to keep, drop or lower.")
        done = {
            "keep": f"The counts are kept as they are; see {option('falls')}",
            "drop": "Days below an earlier count are dropped",
            "lower": "Earlier counts are lowered to match",
        }
        warn(f"{text}. {done[options.falls]}.")
    return [{"date": plain(day), "by": -step} for day, step in steps.items()]


def _new_cases(totals: pd.Series, options: Options) -> tuple[pd.Series, pd.Series]:
    """With the days that each covers. The first total covers unknown days, so it yields none."""
    ends, usual, *_ = periods_of_levels(totals)
    spans = pd.Series(series.day_numbers(ends), totals.index).diff().iloc[1:]
    late = _in_range(spans[spans > LONGER * usual[1:]], options)
    if len(late):
        warn(f"New cases after a gap cover all of it: {_first_few(late)}.")
    return totals.diff().iloc[1:], spans


def _unusual(lengths: pd.Series, step: float | None) -> dict[str, float]:
    return {str(plain(day)): days for day, days in lengths.round(9).items() if days != step}


def _in_range(cases: pd.Series, options: Options) -> pd.Series:
    dated = isinstance(cases.index, pd.DatetimeIndex)
    for name, day in (("start", options.start), ("end", options.end)):
        if day is not None and isinstance(day, pd.Timestamp) != dated:
            wanted = "a date, such as 2020-03-01" if dated else "a day number"
            raise EpisweepError(f"{name} is {plain(day)}, but for this file it must be {wanted}.")
    return cases.loc[options.start : options.end]


def _gaps(days: pd.Index) -> tuple[float | None, list[dict[str, Any]]]:
    """The usual step in days, and the longer ones."""
    steps = np.diff(series.day_numbers(days)).round(9)
    if not len(steps):
        return None, []
    usual = float(pd.Series(steps).mode().iloc[0])
    longer = np.flatnonzero(steps > 1.11 * usual)  # months differ in length by as much
    return usual, [{"after": plain(days[n]), "days": float(steps[n])} for n in longer]


def _first_few(counts: pd.Series, form: str = "{day}") -> str:
    shown = [form.format(day=plain(day), value=value) for day, value in counts.head(5).items()]
    return ", ".join(shown) + (f" and {len(counts) - 5:,} more" if len(counts) > 5 else "")

"""Brings tables into the plain long form: years by months, ranges of dates, the hubs' snapshots."""

import re

import pandas as pd

from episweep.analysis.readers.cases.dates import are_dates, is_month, parse_times
from episweep.analysis.readers.cases.options import Options
from episweep.analysis.readers.tables import names
from episweep.analysis.readers.tables.numbers import is_gap, is_number
from episweep.errors import EpisweepError

_YEAR = r"(1[5-9]|20|21)\d\d(\.0+)?"
_DAY = r"\d{1,4}[-./]\d\d?[-./]\d{1,4}"
_RANGE = rf"({_DAY}) ?(?:to|bis|au|[-–/]) ?({_DAY})"
_HALF_A_YEAR = 6
_HUB_COUNTS = ("observation", "oracle_value", "value")


def reshaped(cells: pd.DataFrame, options: Options) -> pd.DataFrame:
    return _latest_reports(_ranges_split(_unfolded(cells, options), options), options)


def _ranges_split(cells: pd.DataFrame, options: Options) -> pd.DataFrame:
    """2021-01-04/2021-01-10, as pandas writes a week, becomes a column for each end."""
    samples = {name: cells[name].head(20) for name in list(cells)[:20]}
    if options.date_column or any(are_dates(each.tolist()) for each in samples.values()):
        return cells
    for name, sample in samples.items():
        if _mostly(sample.str.fullmatch(_RANGE), sample):
            ends = (
                cells[name]
                .str.extract(f"^{_RANGE}$")
                .apply(lambda end, n=name: end.fillna(cells[n]))
            )
            return cells.drop(columns=name).join(
                ends.set_axis([f"{name} start", f"{name} end"], axis=1)
            )
    return cells


def _unfolded(cells: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Years down and months across, or months or weeks down and years across, as one column.

    If the options choose one year or month, it stays a series of its own.
    """
    months = [name for name in cells if is_month(name)]
    years = [name for name in cells if re.fullmatch(_YEAR, name)]
    others = [name for name in cells if name not in months and name not in years][:20]
    if len(months) >= _HALF_A_YEAR:
        across, title = months, "month"
        down = [name for name in others if _mostly(cells[name].str.fullmatch(_YEAR), cells[name])]
    elif len(years) > 1:
        across, title = years, "year"
        down = [name for name in others if _are_parts_of_a_year(name, cells[name])]
    else:
        return cells
    if not down:
        return cells
    wanted = [options.column, options.region, *options.sum_over, *options.where]
    known = [*across, down[0], *cells[down[0]].unique()]
    if any(name and names.matching(name, known) for name in wanted):
        return cells
    rows = cells[~cells[down[0]].str.match(names.TOTAL)]
    labels = [name for name in others if name != down[0] and not rows[name].map(is_number).any()]
    for name in across:
        if len(odd := rows[name][[not (is_number(x) or is_gap(x)) for x in rows[name]]]):
            raise EpisweepError(
                f"Row {odd.index[0]}: {odd.iloc[0][:60]!r} in {name!r} is not a number."
            )
    part = "year" if title == "month" else "month" if rows[down[0]].map(is_month).any() else down[0]
    rows = rows[[down[0], *labels, *across]].rename(columns={down[0]: part})
    long = rows.melt([part, *labels], across, title, "cases").astype(str)
    return long[long["cases"] != ""]


def _are_parts_of_a_year(name: str, cells: pd.Series) -> bool:
    if re.fullmatch(f"{names.MONTH}|{names.WEEK}", names.bare(name)):
        return _mostly(cells.str.fullmatch(r"\d\d?(\.0+)?") | cells.map(is_month), cells)
    return sum(map(is_month, cells.head(100).unique())) >= _HALF_A_YEAR


def _mostly(is_so: pd.Series, cells: pd.Series) -> bool:
    return bool(2 * is_so.sum() > (cells != "").sum())


def hub_counts(columns: list[str]) -> str | None:
    """The column of counts, if these are the columns of a forecast hub's observed data."""
    found = [name for name in _HUB_COUNTS if names.matching(name, columns)]
    has_date = names.matching("target_end_date", columns) or names.matching("date", columns)
    if found and has_date and names.matching("location", columns):
        return names.matching(found[0], columns)[0]
    return None


def _latest_reports(cells: pd.DataFrame, options: Options) -> pd.DataFrame:
    """A hub lists a count again in each snapshot `as_of` and for each `horizon`. Keep the last."""
    if not (counts := hub_counts(list(cells))):
        return cells

    def unchosen(*wanted: str) -> list[str]:
        free = [
            x for x in wanted if not names.matching(x, [*options.where, options.date_column or ""])
        ]
        return [name for each in free for name in names.matching(each, cells)]

    for name in unchosen("output_type"):  # the other rows hold categories
        cells = cells[cells[name] != "pmf"] if (cells[name] != "pmf").any() else cells
    for name in unchosen("as_of"):
        dates = pd.Series(parse_times(cells[name], name, None)[0], cells.index)
        measures = [counts, *names.matching("weekly_rate", cells)]
        keys = [cells[key] for key in cells if key != name and key not in measures]
        cells = cells[~(dates < dates.groupby(keys).transform("max"))].drop(columns=name)
    for name in unchosen("horizon"):
        cells = cells.drop(columns=name).drop_duplicates()
    return cells

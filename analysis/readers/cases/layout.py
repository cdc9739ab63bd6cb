"""Finds out from a table's shape where its times, labels and counts are."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from episweep.analysis.readers.cases.date_parts import (
    date_parts,
    is_date_part,
    refuse_season,
    with_its_year,
)
from episweep.analysis.readers.cases.dates import are_dates, day_number, is_date, parse_times
from episweep.analysis.readers.cases.headers import as_written
from episweep.analysis.readers.cases.options import Options
from episweep.analysis.readers.tables import names
from episweep.analysis.readers.tables.names import option
from episweep.analysis.readers.tables.numbers import are_numbers, are_percentages, is_number
from episweep.errors import EpisweepError, warn

_PLACE_CODE = r"(location|fips|region|state|county|district|area)( (code|id|fips))?"


@dataclass(frozen=True)
class Layout:
    """In a long table `days` has one entry a row; in a wide one, one for each of `time_columns`."""

    wide: bool
    time_columns: list[str]
    days: pd.Series
    date_order: str
    labels: list[str]
    counts: list[str]
    sample: list[str]


def layout_of(cells: pd.DataFrame, options: Options) -> Layout:
    if cells.empty:
        raise EpisweepError("The file holds no rows of counts. Check it.")
    headers = [] if options.date_column else _times_among(list(cells))
    skipped = set(headers[20:])
    samples = {name: _sample(cells[name]) for name in cells if name not in skipped}
    dated = [name for name, sample in samples.items() if name not in headers and are_dates(sample)]
    # Numbers above a table that has its own dates are codes of regions or ages.
    wide = bool(headers) and (not dated or (len(headers) > 2 and is_date(headers[0])))
    wide = wide and (is_date(headers[0]) or not _named_times(list(cells)))
    if wide:
        time, title = headers, "the header"
        between = cells.loc[:, headers[0] : headers[-1]].columns.difference(headers)
        if len(between):
            warn(f"Columns among the dates are left out, as no dates: {names.listing(between, 5)}.")
        texts = pd.Series([as_written(name) for name in time], time)
    else:
        time = _time_columns(cells, samples, dated, options)
        title, texts = " ".join(time), cells[time[0]]
        if len(time) > 1:  # a data frame with a blank in it writes its years as 2020.0
            texts, *parts = (cells[part].str.replace(r"\.0+$", "", regex=True) for part in time)
            merged = (texts == "") & (parts[-1] != "")  # a year may be written once for its weeks
            texts = (
                texts.mask(merged).ffill().fillna("") if merged.any() and len(time) == 2 else texts
            )
            texts = texts.str.cat(parts, sep="-")
    days, order = parse_times(texts, title, options.date_order)
    if not wide:
        refuse_season(cells, time, pd.Series(days, texts.index))
    rest = [name for name in samples if name not in time and name not in dated and samples[name]]
    numeric = [name for name in rest if are_numbers(samples[name])]
    if not wide:
        codes = [name for name in numeric if _are_places(name, cells[name], pd.Series(days))]
        numeric = [name for name in numeric if name not in codes]
        numeric = numeric or [name for name in rest if are_percentages(samples[name])]
    return Layout(
        wide=wide,
        time_columns=time,
        days=pd.Series(days, texts.index),
        date_order=order,
        labels=[name for name in rest if name not in numeric],
        counts=[] if wide else [name for name in numeric if not _is_index(name, cells[name])],
        sample=[cell for name in numeric + headers[:20] for cell in samples[name]],
    )


def column_named(wanted: str, columns: list[str]) -> str | None:
    """`cases` also finds the nested `attributes.cases`, if there is just one such."""
    found = names.matching(wanted, columns) or [
        name for name in columns if "." in name and names.matching(wanted, [name.split(".")[-1]])
    ]
    return found[0] if len(found) == 1 else None


def required_column(field: str, wanted: str, cells: pd.DataFrame) -> str:
    if name := column_named(wanted, list(cells)):
        return name
    raise names.missing(f"{field} column", wanted, list(cells))


def side_named(column: str) -> str | None:
    """Whether a column's name says that it holds "first" days of periods, or "last" ones."""
    sides = {"first": names.FIRST_DAY, "last": names.LAST_DAY}
    found = [side for side, words in sides.items() if re.search(words, names.words(column))]
    return found[0] if len(found) == 1 else None


def is_code(cells: pd.Series, days: pd.Series) -> bool:
    """Whether these numbers name series, as those of regions do: each is there on most days."""
    pairs = len(pd.DataFrame({"code": cells, "day": days}).dropna().drop_duplicates())
    return days.nunique() > 1 and pairs >= 0.8 * cells.nunique() * days.nunique()


def _are_places(name: str, cells: pd.Series, days: pd.Series) -> bool:
    """Codes of regions, as in the hubs' column `location`, and not the counts of a region."""
    if not re.fullmatch(_PLACE_CODE, names.words(name)) or days.isna().all():
        return False
    return 1 < cells.nunique() <= 1.25 * days.value_counts().max()


def _sample(cells: pd.Series) -> list[str]:
    filled = cells[cells != ""]
    return filled.iloc[:: len(filled) // 100 + 1].tolist()


def _times_among(header: list[str]) -> list[str]:
    dates = [name for name in header if is_date(as_written(name))]
    numbers = [name for name in header if not np.isnan(day_number(name))]
    return dates if len(dates) > 1 else numbers if len(numbers) > 2 else []


def _named_times(columns: list[str]) -> list[str]:
    """The columns whose names say most plainly that they hold the time."""
    for words in (
        names.DATE,
        f"{names.DAY}|t|time|timestamp|zeit",
        r"(.*[^a-z])?(date|day|days|fecha)([^a-z].*)?|.*datum",
        f".*({names.WEEK}).*|{names.MONTH}|{names.YEAR}|step|key 0",
    ):
        if found := [name for name in columns if re.fullmatch(words, names.last_part(name))]:
            return found
    return []


def _time_columns(
    cells: pd.DataFrame, samples: dict[str, list[str]], dated: list[str], options: Options
) -> list[str]:
    if options.date_column:
        return with_its_year(cells, required_column("date", options.date_column, cells), options)
    # A date that never changes is the file's own.
    found = [name for name in dated if len(set(samples[name])) > 1]
    numeric = [name for name in samples if are_numbers(samples[name])]
    if not found:
        if parts := date_parts(cells, [name for name in samples if samples[name]], options):
            return parts
        found = _named_times(list(samples)) or dated or _evenly_spaced(cells)
        found = [name for name in found if not _counts_per_period(name, cells[name])] or found
    elif not any(
        re.fullmatch(f"{names.DATE}|{names.DAY}", names.last_part(name)) for name in found
    ):
        # Serials under "date" outrank the text of a "last update".
        found = [
            name for name in numeric if re.fullmatch(names.DATE, names.last_part(name))
        ] or found
    if len(found) > 1:
        plain = [
            name
            for name in found
            if re.fullmatch(f"{names.DATE}|{names.DAY}", names.last_part(name))
        ]
        same = all(cells[name].equals(cells[found[0]]) for name in found)
        found = found[:1] if same else plain or found
    found = names.matching("target_end_date", found) or found  # beside the hubs' other dates
    sides = {side_named(name): name for name in found}
    if len(found) == 2 and sides.keys() == {"first", "last"} and not options.count_rows:
        found = [sides["last"]]
    if len(found) != 1:
        problem = "Several columns could" if found else "No column seems to"
        raise EpisweepError(
            f"{problem} hold the time. Choose one with {option('date_column')}: "
            f"{names.listing(found or list(cells))}."
        )
    return found


def _counts_per_period(name: str, cells: pd.Series) -> bool:
    is_named_so = re.search(
        f"{names.WEEK}|(per|by|a) ({names.DAY}|{names.MONTH})$", names.words(name)
    )
    return bool(is_named_so) and not is_date_part(name, cells) and are_numbers(_sample(cells))


def _evenly_spaced(cells: pd.DataFrame) -> list[str]:
    first = cells.iloc[:100, 0]
    steps = set(np.diff(np.unique([day_number(cell) for cell in first if is_number(cell)])))
    return [str(first.name)] if len(steps) == 1 else []


def _is_index(name: str, cells: pd.Series) -> bool:
    """Row numbers and parts of the date are numbers, but not counts."""
    if is_date_part(name, cells) or name == "key 0":
        return True
    head = [day_number(cell) for cell in cells.head(20)]
    return name in ("column 1", "Unnamed: 0", "index", "id") and set(np.diff(head)) == {1}

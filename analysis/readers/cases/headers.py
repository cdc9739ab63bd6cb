"""Finds a table's header among its titles and notes."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from episweep.analysis.readers.cases.dates import is_date
from episweep.analysis.readers.cases.options import Options
from episweep.analysis.readers.tables import names
from episweep.analysis.readers.tables.grids import HEAD
from episweep.analysis.readers.tables.numbers import is_gap, is_number
from episweep.errors import EpisweepError, warn


def kind_of_cell(cell: str) -> str:
    return cell and ("date" if is_date(cell) else "number" if is_number(cell) else "text")


def below_header(
    grid: pd.DataFrame, name: str, options: Options, widths: list[int] | None = None
) -> pd.DataFrame:
    """The rows under the header, named by it. `widths` counts the cells of the first lines."""
    head = grid.head(HEAD).to_numpy().tolist()
    at, named = _header(head, options)
    if at is None:
        encoding = f", and whether its encoding is {options.encoding}" if options.encoding else ""
        raise EpisweepError(
            f"{name} holds no table with times and counts. Check the file{encoding}."
        )
    header = head[at] if named else [""] * grid.shape[1]
    body = grid.iloc[at + named :]
    if widths and at < len(widths):
        extra = (body.iloc[:, widths[at] :] != "").any(axis=1)
        # A footnote may hold any number of separators.
        for row, cells in body[extra].iterrows():
            if any(kind_of_cell(cell) in ("date", "number") for cell in cells):
                raise EpisweepError(
                    f"Row {row} of {name} has more cells than its header. "
                    "Put quotes round cells that hold the separator, or name every column."
                )
    if not named:
        warn(f"{name} has no header, so its columns are called 'column 1', 'column 2' and so on.")
    elif (repeats := body.iloc[:, :2].eq(header[:2]).all(axis=1)).any():
        body = body[~(repeats & body.eq(header).all(axis=1))]
    used = [bool(title) or (body.iloc[:, n] != "").any() for n, title in enumerate(header)]
    last = max(n for n, is_used in enumerate(used) if is_used)
    if widths and named and not header[last] and any(map(is_number, body.iloc[:HEAD, last])):
        warn(f"{name} has numbers after its last header. Check that no count holds a separator.")
    return body.set_axis(distinct(header), axis=1).loc[:, used]


def _header(head: list[list[str]], options: Options) -> tuple[int | None, bool]:
    """Where the table starts, and whether that row is a header."""
    kinds = [Counter(map(kind_of_cell, row)) for row in head]
    data = [n for n, kind in enumerate(kinds) if kind["number"] + min(kind["date"], 1) > 1]
    # A few lines of facts may stand above the header, and look like data.
    titled = (n for n, row in enumerate(head) if _names_time(row) and kinds[n]["text"] > 1)
    title = next(titled, 0)
    below = [n for n in data if n > title]
    if title + 1 in data and not kinds[title]["number"] and len(data) - len(below) <= 3:
        data = below
    first = next(iter(data), None)
    if first is None:  # perhaps the first hundred counts are blank, or the dates unreadable
        first = next(
            (n for n, kind in enumerate(kinds) if n and kind["number"] + kind["date"]), None
        )
    if first is None:
        return None, False
    if _counts_days(head[first]) and not any(
        kind["text"] + kind["date"] > 2 for kind in kinds[:first]
    ):
        return first, True

    def merit(n: int) -> tuple[bool, int, bool, bool, int]:
        wanted = options.column or options.date_column
        return (
            kinds[n]["date"] > 1,
            kinds[n]["text"] + kinds[n]["date"] + (not head[n][0]) - sum(map(_says_none, head[n])),
            bool(wanted and names.matching(wanted, head[n])),
            _names_time(head[n]),
            n,
        )

    headers = [
        n
        for n, kind in enumerate(kinds[:first])
        if not kind["number"]
        and any(head[n][int(any(head[first][1:])) :])  # a title has one cell, unless all rows do
        and not any(is_date(a) and is_date(b) for a, b in zip(head[n], head[first], strict=True))
    ]
    if headers:
        return max(headers, key=merit), True
    while first and any(
        is_date(a) and is_date(b) for a, b in zip(head[first - 1], head[first], strict=True)
    ):
        first -= 1  # rows of a line list, without a number
    # Regions may be named by numbers: date, 01, 02.
    return first, kind_of_cell(head[first][0]) == "text" and not kinds[first]["date"]


def _says_none(cell: str) -> bool:
    """The first cases of a line list may have NA for every date and number."""
    return bool(cell) and is_gap(cell)


def _names_time(row: list[str]) -> bool:
    return any(re.fullmatch(f"{names.DATE}|{names.DAY}", names.bare(cell)) for cell in row[:50])


def _counts_days(row: list[str]) -> bool:
    """Whether this is the header of a wide table whose times are plain numbers."""
    days = [int(cell) for cell in row if cell.isdecimal() and len(cell) < 10]
    are_two_years = len(days) == 2 and not row[0] and 1500 <= min(days) <= max(days) < 2200
    is_enough = len(days) > 2 or are_two_years
    return is_enough and kind_of_cell(row[0]) != "date" and set(np.diff(days)) in ({1}, {7})


def distinct(header: list[str]) -> list[str]:
    titles = [" ".join(title.split()) or f"column {n}" for n, title in enumerate(header, 1)]
    counts = Counter(titles)
    return [t if counts[t] == 1 else f"{t} (column {n})" for n, t in enumerate(titles, 1)]


def as_written(name: str) -> str:
    """A column's name without what `distinct` added to it."""
    return re.sub(r" \(column \d+\)$", "", name)

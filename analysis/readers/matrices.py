"""Reads a contact matrix from a table or a data frame. Its labels decide the order."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from episweep.analysis.readers.tables import grids, names
from episweep.analysis.readers.tables.numbers import UnclearMark, is_gap, is_number, parse_counts
from episweep.analysis.readers.tables.sources import ZIP, fetch
from episweep.errors import EpisweepError, warn

Labels: TypeAlias = Sequence[str] | np.ndarray

LARGEST_FILE = 100_000_000
_SEEN = 50  # cells, which tell a row of numbers from a title
# What R, pandas and spreadsheets call rows and columns that have no names.
_PLACEHOLDER = r"(?i)|(v|x|col|column|row|unnamed:|\.\.\.)?[ _]?\d+|\[(\d+,|,\d+)\]"
_REMARK = r"(?m)^ *#+(?!N/A|[A-Z/0]+!) *(.*)"  # not the error of a spreadsheet
_R_PREFIX = r"^x(?=[\d.])"  # R writes the columns 0-4 and 65+ as X0.4 and X65.


class Groups:
    """Finds a model's groups among labels, whatever their case, accents and punctuation."""

    def __init__(self, groups: Sequence[str]) -> None:
        self.names = list(groups)
        self._spellings = [
            (spell, numbers)
            for spell in (str, names.unpunctuated, _dotted)
            if len(numbers := {spell(name): k for k, name in enumerate(groups)}) == len(groups)
        ]

    def numbers_of(self, labels: Labels) -> list[int | None]:
        def number_of(label: str) -> int | None:
            # A number such as 0.4 is not the group 0-4.
            spellings = self._spellings[:1] if is_number(label) else self._spellings
            return next((n[spell(label)] for spell, n in spellings if spell(label) in n), None)

        return list(map(number_of, labels))

    def count_in(self, labels: Labels) -> int:
        return len(set(self.numbers_of(labels)) - {None})

    def places_in(self, labels: Labels, kind: str) -> list[int] | None:
        """Where each group stands, or None among placeholders. Raises ValueError."""
        is_unnamed = all(re.fullmatch(_PLACEHOLDER, label) for label in labels)
        if is_unnamed and self.count_in(labels) < len(self.names):
            return None
        numbers = self.numbers_of(labels)
        for number, name in enumerate(self.names):
            if numbers.count(number) > 1:
                raise ValueError(f"it has several {kind} for the group {name!r}")
            if number not in numbers:
                raise ValueError(
                    f"its {kind} are called {', '.join([x for x in labels if x][:8])}, and none of "
                    f"them is the group {name!r}. Rename the label or the group"
                )
        return [numbers.index(number) for number in range(len(self.names))]


def _dotted(label: str) -> str:
    return re.sub(r"\W", ".", re.sub(_R_PREFIX, "", names.bare(label)))


def read_matrix(path: Path, groups: Sequence[str]) -> np.ndarray:
    """In the order of `groups`."""
    raw, name = fetch(path, LARGEST_FILE)
    known = Groups(groups)
    if raw.startswith(ZIP):
        grid, _ = grids.sheet_of(raw, name, partial(_only_sheet, name, groups[0]))
        return _matrix(grid, name, known, "")

    def header_in(remark: re.Match[str]) -> str:  # numpy writes one so
        return remark[1] if known.count_in(re.split(r'[\s,;|"]+', remark[1])) > 1 else ""

    def values(separator: str) -> int:
        return grids.values_between(text, separator, lambda c: is_number(c) and c[-1] != ",")

    text = re.sub(_REMARK, header_in, grids.text_of(raw, name))
    separator = max("\t;| ,", key=values)
    return _matrix(grids.delimited(text, name, separator), name, known, separator)


def labelled_matrix(frame: Any, groups: Sequence[str]) -> np.ndarray:
    """Of a pandas DataFrame or an xarray DataArray."""
    frame = frame if isinstance(frame, pd.DataFrame) else frame.to_pandas()

    def has_labels(index: pd.Index) -> bool:
        are_groups = set(groups) <= set(map(str, index)) and not isinstance(index, pd.RangeIndex)
        return are_groups or index.dtype.kind not in "iuf"

    shown = {"index": has_labels(frame.index), "header": has_labels(frame.columns)}
    text = frame.astype(object).to_csv(sep="\t", na_rep="NaN", **shown)
    return _matrix(grids.delimited(text, "contacts", "\t"), "contacts", Groups(groups), "\t")


def _only_sheet(name: str, group: str, heads: dict[str, list[str]]) -> str:
    if len(found := grids.sheets_with_numbers(heads, group)) > 1:
        raise EpisweepError(
            f"{name} has several sheets: {names.listing(found)}. Save the matrix alone, or as CSV."
        )
    return found[0]


def _matrix(grid: pd.DataFrame, name: str, groups: Groups, separator: str) -> np.ndarray:
    is_filled = grid != ""
    cells = grid.loc[is_filled.any(axis=1), is_filled.any()].to_numpy(object)
    try:
        header, body = _header_and_body(cells, groups, is_prose=separator == " ")
        return _numbers(_in_order(header, body, groups), groups.names, separator)
    except ValueError as fault:
        raise EpisweepError(
            f"{name} is no contact matrix of these {len(groups.names)} groups: {fault}."
        ) from None


def _header_and_body(
    cells: np.ndarray, groups: Groups, is_prose: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The header is blank if there is none. With `is_prose`, a title has a cell for each word."""
    count = len(groups.names)
    is_row = np.array(
        [2 * sum(map(_is_value, row[:_SEEN])) >= min(count, _SEEN) for row in cells], bool
    )
    if not is_row.any():
        raise ValueError(f"no row has {count} numbers")
    first = int(is_row.argmax())
    # A header of numbers looks like a row, but then there is one too many.
    above = cells[: first + max(is_row.sum() - count, 0)]
    top = next((k for k, row in enumerate(above) if groups.count_in(row) == count), None)
    if top is None and len(above) > first and cells[first, 0] == "":
        top = first
    if top is None and first and (cells[first - 1] != "").sum() >= count:
        top = first - 1 if groups.count_in(cells[first - 1]) or not is_prose else None
    if top is None:
        return np.full(cells.shape[1], "", object), cells[is_row]
    header, body = cells[top], cells[top + 1 :][is_row[top + 1 :]]
    lacks_corner = header[-1] == "" and (body[:, -1] != "").all()  # as R writes it
    return np.roll(header, 1) if lacks_corner else header, body


def _in_order(header: np.ndarray, body: np.ndarray, groups: Groups) -> np.ndarray:
    """The square of cells. Labels on one side alone give the order of both."""
    count = len(groups.names)
    numeric = [k for k, column in enumerate(body.T) if any(map(_is_value, column))]
    sides = [k for k, column in enumerate(body.T) if k not in numeric and (column != "").all()]
    if len(numeric) > count and not sides and not groups.count_in(header[:1]):
        is_index = groups.count_in(body[:, 0]) == count or (header.any() and not header[0])
        sides, numeric = ([0], numeric[1:]) if is_index else ([], numeric)
    labels: Any = max((body[:, k] for k in sides), key=groups.count_in, default=[])
    rows, titles = groups.places_in(labels, "rows"), header[numeric]
    if rows and len(numeric) == count and not groups.count_in(titles):
        if not all(re.fullmatch(_PLACEHOLDER, title) for title in titles):
            warn("The header of contacts names no group, so its columns are taken as its rows are.")
        titles = titles[:0]
    columns = groups.places_in(titles, "columns")
    totals = [k for k, label in enumerate(labels) if names.TOTAL.match(label)]
    height = len(body) - len(set(totals) - set(rows)) if rows else len(body)
    if (shape := (height, len(columns or numeric))) != (count, count):
        raise ValueError(f"it is {shape[0]} × {shape[1]}, not {count} × {count}")
    order = np.argsort(np.argsort(rows or columns or range(count))).tolist()
    return body[:, numeric][np.ix_(rows or order, columns or order)]


def _is_value(cell: str) -> bool:
    return is_number(cell) or (cell != "" and is_gap(cell))


def _numbers(cells: np.ndarray, groups: list[str], separator: str) -> np.ndarray:
    # Rates are often rounded to three places, so points alone never mark thousands.
    with suppress(ValueError):
        if np.isfinite(plain := cells.astype(float)).all():
            return plain
    texts = pd.Series(cells.ravel(), np.arange(cells.size) // len(groups) + 1, str, "contacts")
    if odd := [text for text in texts.unique() if not is_number(text)]:
        row, column = np.argwhere(cells == odd[0])[0]
        raise ValueError(
            f"the cell {odd[0]!r:.30} is not a number, in the row of {groups[row]!r} and the "
            f"column of {groups[column]!r}"
        )
    decimal = None if texts.str.contains(r",|\..*\.").any() else "."
    try:
        return parse_counts(texts, decimal, separator, []).reshape(cells.shape)
    except UnclearMark:
        example = texts[texts.str.contains(",")].iloc[0]
        warn(
            f"In contacts, {example} is read with a decimal comma. Remove it if it marks thousands."
        )
        return parse_counts(texts, ",", separator, []).reshape(cells.shape)

"""Turns delimited text, JSON or a workbook into a table of text cells under their header."""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from episweep.analysis.readers.cases.dates import are_dates
from episweep.analysis.readers.cases.headers import below_header, distinct, kind_of_cell
from episweep.analysis.readers.cases.line_lists import without_details
from episweep.analysis.readers.cases.nested import rows_of
from episweep.analysis.readers.cases.options import Options
from episweep.analysis.readers.tables import grids, names
from episweep.analysis.readers.tables.grids import check_cells, grid_of
from episweep.analysis.readers.tables.names import option
from episweep.analysis.readers.tables.sources import ZIP
from episweep.errors import EpisweepError


@dataclass(frozen=True)
class Table:
    cells: pd.DataFrame
    separator: str = ""
    sheet: str | None = None


def read_table(raw: bytes, name: str, options: Options) -> Table:
    if raw.startswith(ZIP):
        grid, title = grids.sheet_of(raw, name, partial(_chosen_sheet, options))
        return Table(below_header(grid, name, options), sheet=title)
    text = grids.text_of(raw, name, options.encoding, f", or give {option('encoding')}")
    if re.match(r'\s*(\{|\[\s*[\[{"\]\d])', text):
        return _json(text, name, options)
    if options.sheet:
        raise EpisweepError(f"{name} has no sheets. Leave out sheet = {options.sheet!r}.")
    separator = _separator(text)
    widths = [len(row) for row in grids.first_rows(text, separator)]
    grid = grids.delimited(text, name, separator)
    return Table(below_header(grid, name, options, widths), separator)


def _separator(text: str) -> str:
    def values(mark: str) -> int:
        return grids.values_between(text, mark, lambda c: kind_of_cell(c) in ("date", "number"))

    separator = max(grids.SEPARATORS, key=values)
    if values(separator) or not values(" "):
        return separator
    lines = [" ".join(row) for row in grids.first_rows(text, " ")]
    return separator if are_dates(lines) else " "


def _json(text: str, name: str, options: Options) -> Table:
    decoder = json.JSONDecoder(object_hook=without_details if options.count_rows else None)
    documents, space = [], re.compile(r"\s*")
    try:
        at = len(text) - len(text.lstrip())
        while at < len(text):  # one document, or one a line
            document, at = decoder.raw_decode(text, at)
            documents.append(document)
            at = space.match(text, at).end()  # type: ignore[union-attr]
        root: Any = documents[0] if len(documents) == 1 else documents
        if options.sheet:
            root = root[_sheet(options.sheet, list(root) if isinstance(root, dict) else [])]
        if isinstance(root, list) and all(isinstance(row, list) for row in root):
            return Table(below_header(grid_of(root, name), name, options))
        rows = list(rows_of(root, {}))
    except (ValueError, RecursionError) as error:
        raise EpisweepError(f"{name} is not valid JSON ({error}). Download it again.") from None
    columns = list(dict.fromkeys(key for row in rows for key in row))
    check_cells(len(columns) * len(rows), name)
    grid = grid_of(([row.get(key) for key in columns] for row in rows), name)
    return Table(grid.set_axis(distinct(columns)[: grid.shape[1]], axis=1), sheet=options.sheet)


def _sheet(wanted: str, titles: Iterable[str]) -> str:
    if len(found := names.matching(wanted, titles)) != 1:
        raise names.missing("sheet", wanted, titles)
    return found[0]


def _chosen_sheet(options: Options, heads: dict[str, list[str]]) -> str:
    """The one that was asked for, or else the only one with a series or with the wanted column."""
    if options.sheet:
        return _sheet(options.sheet, heads)
    if len(found := grids.sheets_with_numbers(heads, options.column or options.region)) > 1:
        raise EpisweepError(f"Choose a sheet with {option('sheet')}: {names.listing(found)}.")
    return found[0]

"""Turns delimited text, JSON or a workbook into a table of text cells, indexed by row number."""

import csv
import io
import json
import re
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd

from episweep.analysis.readers.cases import names
from episweep.analysis.readers.cases.counts import is_number
from episweep.analysis.readers.cases.dates import are_dates
from episweep.analysis.readers.cases.headers import HEAD, below_header, distinct, kind_of_cell
from episweep.analysis.readers.cases.line_lists import without_details
from episweep.analysis.readers.cases.nested import rows_of
from episweep.analysis.readers.cases.options import Options, option
from episweep.analysis.readers.cases.sources import ZIP
from episweep.common.text import decode
from episweep.errors import EpisweepError, caught_warnings

MOST_CELLS = 100_000_000

_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"


@dataclass(frozen=True)
class Table:
    cells: pd.DataFrame
    separator: str = ""
    sheet: str | None = None


def read_table(raw: bytes, name: str, options: Options) -> Table:
    if raw.startswith(ZIP):
        return _workbook(raw, name, options)
    if raw.startswith((b"\xd0\xcf\x11\xe0", b"%PDF", b"PAR1", b"BZh9", b"\xfd7zXZ")):
        raise EpisweepError(f"{name} is not CSV, JSON or xlsx. Save it as one of these.")
    try:
        text = decode(raw, name, options.encoding).rstrip("\x1a\0")
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise EpisweepError(
            f"{name} is not readable text. Save it as UTF-8, or give {option('encoding')}."
        )
    if re.match(r"(?i)\s*<(!doctype|html|\?xml|head|table)", text):
        raise EpisweepError(f"{name} is a web page or XML. Give the raw CSV, JSON or xlsx file.")
    if re.match(r'\s*(\{|\[\s*[\[{"\]\d])', text):
        return _json(text, name, options)
    if options.sheet:
        raise EpisweepError(f"{name} has no sheets. Leave out sheet = {options.sheet!r}.")
    try:
        return _delimited(text, name, options)
    except (csv.Error, pd.errors.ParserError) as error:
        reason = str(error).rpartition("error: ")[2].strip()
        raise EpisweepError(
            f"{name} is not a regular table ({reason}). Check the quotes and separators there."
        ) from None


def _delimited(text: str, name: str, options: Options) -> Table:
    lines = [line.strip(" ") for line in text[:2_000_000].split("\n", HEAD)[:HEAD]]
    heads = {
        mark: list(
            csv.reader((f"{line}\n" for line in lines), delimiter=mark, skipinitialspace=True)
        )
        for mark in "\t;,| "
    }

    def values(mark: str) -> int:
        rows = [row for row in heads[mark][:30] if len(row) > 1]
        return sum(
            kind_of_cell(cell.strip()) in ("date", "number") for row in rows for cell in row[:50]
        )

    separator = max("\t;,|", key=values)
    if not values(separator) and values(" ") and not are_dates(lines):
        separator = " "
    head = heads[separator]
    width = max(map(len, head), default=0) + 1  # one more, for a separator at a later line's end
    _check_cells(width * (text.count("\n") + 1), name)
    parts = pd.read_csv(
        # The line of names keeps pandas from taking the first cells of a long row for an index.
        io.BytesIO(separator.join(map(str, range(width))).encode() + b"\n" + text.encode()),
        sep=separator,
        dtype=str,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        low_memory=False,
        chunksize=max(1_000_000 // width, 5000),
    )
    grid = pd.concat([_stripped(part) for part in parts] or [pd.DataFrame()])
    grid.index += 1
    return Table(below_header(grid, name, options, [len(row) for row in head]), separator)


def _stripped(grid: pd.DataFrame) -> pd.DataFrame:
    return grid.apply(lambda cells: cells.fillna("").str.strip())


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
            return Table(below_header(_grid(root, name), name, options))
        rows = list(rows_of(root, {}))
    except (ValueError, RecursionError) as error:
        raise EpisweepError(f"{name} is not valid JSON ({error}). Download it again.") from None
    columns = list(dict.fromkeys(key for row in rows for key in row))
    _check_cells(len(columns) * len(rows), name)
    grid = _grid(([row.get(key) for key in columns] for row in rows), name)
    return Table(grid.set_axis(distinct(columns)[: grid.shape[1]], axis=1), sheet=options.sheet)


def _workbook(raw: bytes, name: str, options: Options) -> Table:
    import openpyxl

    try:
        with caught_warnings():  # about styles that openpyxl lacks
            book = openpyxl.load_workbook(_as_transitional(raw), read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            for sheet in sheets.values():
                sheet.reset_dimensions()  # some programs record them wrongly
            title = _sheet(options.sheet, sheets) if options.sheet else _only(sheets, options)
            grid = _grid(sheets[title].values, name)
    except EpisweepError:
        raise
    except Exception:  # openpyxl passes on whatever its parsers raise
        raise EpisweepError(f"{name} is not a readable workbook. Save it again as xlsx.") from None
    return Table(below_header(grid, name, options), sheet=title)


def _as_transitional(raw: bytes) -> io.BytesIO:
    """Excel's "Strict Open XML" differs in its namespaces, which openpyxl does not know."""
    with zipfile.ZipFile(io.BytesIO(raw)) as book:
        if not _STRICT.search(book.read("_rels/.rels")):
            return io.BytesIO(raw)
        with zipfile.ZipFile(usual := io.BytesIO(), "w") as copy:
            for name in book.namelist():
                copy.writestr(name, _STRICT.sub(_TRANSITIONAL, book.read(name)))
    return usual


def _sheet(wanted: str, titles: Iterable[str]) -> str:
    if len(found := names.matching(wanted, titles)) != 1:
        raise names.missing("sheet", wanted, titles)
    return found[0]


def _only(sheets: dict[str, Any], options: Options) -> str:
    """The one sheet with a series, or with the column that was asked for."""
    heads = {
        title: [_text(cell) for row in islice(sheet.values, HEAD) for cell in row]
        for title, sheet in sheets.items()
    }
    found = [title for title, cells in heads.items() if sum(map(is_number, cells)) > 1]
    if wanted := options.column or options.region:
        found = [title for title in found if names.matching(wanted, heads[title])] or found
    if len(found) > 1:
        raise EpisweepError(f"Choose a sheet with {option('sheet')}: {names.listing(found)}.")
    return (found or list(sheets))[0]


def _grid(rows: Iterable[Any], name: str) -> pd.DataFrame:
    filled, width = {}, 0
    for number, row in enumerate(rows, 1):
        width = max(width, len(row))
        _check_cells(width * number, name)
        if any(cells := [_text(cell) for cell in row]):
            filled[number] = cells
    return pd.DataFrame(list(filled.values()), list(filled), dtype=str).fillna("")


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        # A fourth decimal keeps a true 1.234 from being taken for thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(float(cell))).removesuffix(".0")
    return "" if cell is None else str(cell).strip().encode(errors="replace").decode()


def _check_cells(count: int, name: str) -> None:
    if count > MOST_CELLS:
        raise EpisweepError(f"{name} has more than the limit of {MOST_CELLS:,} cells.")

"""Turns delimited text or a workbook into a grid of text cells, indexed by row number."""

import csv
import io
import re
import zipfile
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import pandas as pd

from episweep.analysis.readers.tables import names
from episweep.analysis.readers.tables.numbers import is_number
from episweep.common.text import decode
from episweep.errors import EpisweepError, caught_warnings

MOST_CELLS = 100_000_000
HEAD = 100  # rows in which the separator and the header are sought
SEPARATORS = "\t;,|"

_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"


def text_of(raw: bytes, name: str, encoding: str | None = None, cure: str = "") -> str:
    """Of a file that is no workbook. `cure` is a further one for an unknown encoding."""
    if raw.startswith((b"\xd0\xcf\x11\xe0", b"%PDF", b"PAR1", b"BZh9", b"\xfd7zXZ")):
        raise EpisweepError(f"{name} is not CSV, JSON or xlsx. Save it as CSV or xlsx.")
    try:
        text = decode(raw, name, encoding).rstrip("\x1a\0")
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise EpisweepError(f"{name} is not readable text. Save it as UTF-8{cure}.")
    if re.match(r"(?i)\s*<(!doctype|html|\?xml|head|table)", text):
        raise EpisweepError(f"{name} is a web page or XML. Give the raw CSV, JSON or xlsx file.")
    return text


def first_rows(text: str, separator: str) -> list[list[str]]:
    lines = (f"{line.strip(' ')}\n" for line in text[:2_000_000].split("\n", HEAD)[:HEAD])
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell is too long, so this is not the separator
        return []


def values_between(text: str, separator: str, is_value: Callable[[str], bool]) -> int:
    """How many values a separator sets apart in the first rows. The right one gives the most."""
    rows = [row for row in first_rows(text, separator)[:30] if len(row) > 1]
    return sum(is_value(cell.strip()) for row in rows for cell in row[:50])


def delimited(text: str, name: str, separator: str) -> pd.DataFrame:
    # One more, for a separator at a later line's end.
    width = max(map(len, first_rows(text, separator)), default=0) + 1
    check_cells(width * (text.count("\n") + 1), name)
    # The line of names keeps pandas from taking the first cells of a long row for an index.
    header = separator.join(map(str, range(width)))
    try:
        parts = pd.read_csv(
            io.BytesIO(header.encode() + b"\n" + text.encode()),
            sep=separator,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            chunksize=max(1_000_000 // width, 5000),
        )
        grid = pd.concat([_stripped(part) for part in parts] or [pd.DataFrame()])
    except pd.errors.ParserError as error:
        reason = str(error).rpartition("error: ")[2].strip()
        raise EpisweepError(
            f"{name} is not a regular table ({reason}). Check the quotes and separators there."
        ) from None
    grid.index += 1
    return grid


def _stripped(grid: pd.DataFrame) -> pd.DataFrame:
    return grid.apply(lambda cells: cells.fillna("").str.strip())


def sheet_of(
    raw: bytes, name: str, choose: Callable[[dict[str, list[str]]], str]
) -> tuple[pd.DataFrame, str]:
    """A workbook's sheet and its title. `choose` gets the first cells of each sheet, by title."""
    import openpyxl

    try:
        with caught_warnings():  # about styles that openpyxl lacks
            book = openpyxl.load_workbook(_as_transitional(raw), read_only=True, data_only=True)
            heads = {}
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs record them wrongly
                rows = islice(sheet.values, HEAD)
                heads[sheet.title] = [_text(cell) for row in rows for cell in row]
            title = choose(heads)
            return grid_of(book[title].values, name), title
    except EpisweepError:
        raise
    except Exception:  # openpyxl passes on whatever its parsers raise
        raise EpisweepError(f"{name} is not a readable workbook. Save it again as xlsx.") from None


def sheets_with_numbers(heads: dict[str, list[str]], wanted: str | None) -> list[str]:
    """If some of them have the `wanted` name in a cell, only those."""
    found = [title for title, cells in heads.items() if sum(map(is_number, cells)) > 1]
    named = [title for title in found if wanted and names.matching(wanted, heads[title])]
    return named or found or list(heads)[:1]


def _as_transitional(raw: bytes) -> io.BytesIO:
    """Excel's "Strict Open XML" differs in its namespaces, which openpyxl does not know."""
    with zipfile.ZipFile(io.BytesIO(raw)) as book:
        if not _STRICT.search(book.read("_rels/.rels")):
            return io.BytesIO(raw)
        with zipfile.ZipFile(usual := io.BytesIO(), "w") as copy:
            for name in book.namelist():
                copy.writestr(name, _STRICT.sub(_TRANSITIONAL, book.read(name)))
    return usual


def grid_of(rows: Iterable[Any], name: str) -> pd.DataFrame:
    filled, width = {}, 0
    for number, row in enumerate(rows, 1):
        width = max(width, len(row))
        check_cells(width * number, name)
        if any(cells := [_text(cell) for cell in row]):
            filled[number] = cells
    return pd.DataFrame(list(filled.values()), list(filled), dtype=str).fillna("")


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        # A fourth decimal keeps a true 1.234 from being taken for thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(float(cell))).removesuffix(".0")
    return "" if cell is None else str(cell).strip().encode(errors="replace").decode()


def check_cells(count: int, name: str) -> None:
    if count > MOST_CELLS:
        raise EpisweepError(f"{name} has more than the limit of {MOST_CELLS:,} cells.")

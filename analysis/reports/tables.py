"""A table as a page holds it: its first rows as HTML, and all of it as data to sort and page."""

import math
import re
from dataclasses import dataclass

import numpy as np

from episweep.analysis.interface.tables import NONE, Cell, Table

ROWS_A_PAGE = 100
_WIDEST_LABEL = 26  # characters, beyond which it wraps
_ARROW = 3  # characters, for the sign of sorting
_NUMBER = re.compile(r"[-+]?(\d[\d,]*\.?\d*(e[-+]?\d+)?|inf)(?!\w)")
_FOOTNOTE = re.compile(r"\[(\d+)\] ")


@dataclass(frozen=True)
class Column:
    name: str
    cells: list[str]
    ranks: np.ndarray
    """Of each cell's number, or NaN. Those cells come last, in the order of their text."""
    is_numeric: bool

    @classmethod
    def of(cls, name: str, cells: list[str]) -> "Column":
        numbers = np.array([number_in(cell) for cell in cells], float)
        known = ~np.isnan(numbers)
        ranks = np.where(known, np.unique(numbers[known]).searchsorted(numbers), np.nan)
        filled = sum(cell not in (NONE, "") for cell in cells)
        return cls(name, cells, ranks, bool(2 * known.sum() > filled))

    @property
    def width(self) -> int:
        """In characters, as a label. Its name may wrap at an underscore."""
        words = re.split(r"(?<=[_ ])", self.name)
        name = max(len(self.name) // 2, *(len(word) + word.count("m") for word in words))
        return min(max(name + _ARROW, *map(len, self.cells)), _WIDEST_LABEL)


@dataclass(frozen=True)
class PagedTable:
    title: str
    labels: list[Column]
    figures: list[Column]
    notes: list[str]
    footnotes: dict[str, str]
    """By their numbers. There may be thousands, so only those of the rows in sight are shown."""
    page: int = ROWS_A_PAGE

    @classmethod
    def of(cls, table: Table) -> "PagedTable":
        labels, figures = (
            [Column.of(*each) for each in part.items()] for part in (table.labels, table.figures)
        )
        marked = {mark[1]: note for note in table.notes if (mark := _FOOTNOTE.match(note))}
        notes = [note for note in table.notes if not _FOOTNOTE.match(note)]
        return cls(table.title, labels, figures, notes, marked)

    @property
    def rows(self) -> int:
        return len(self.figures[0].cells)

    @property
    def first_footnotes(self) -> list[str]:
        if self.rows <= self.page:
            return list(self.footnotes.values())
        cells = " ".join(cell for column in self.figures for cell in column.cells[: self.page])
        marks = set(",".join(re.findall(r"\[([\d,]+)\]", cells)).split(","))
        return [note for mark, note in self.footnotes.items() if mark in marks]


def number_in(cell: str) -> float:
    """That of an estimate, which its text has rounded, or else the text's first."""
    if isinstance(cell, Cell):
        return float(cell.estimate.value)
    found = _NUMBER.match(cell.replace("−", "-"))
    return float(found[0].replace(",", "")) if found else math.nan

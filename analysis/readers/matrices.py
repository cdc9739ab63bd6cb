"""Reads a contact matrix from delimited text, with or without the names of its groups."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from episweep.common.text import read_text
from episweep.errors import EpisweepError

LARGEST_FILE = 100_000_000
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_SEPARATORS = ("\t", ";", "|", ",", " ")

Grid = list[list[str]]


def read_matrix(path: Path, groups: Sequence[str]) -> np.ndarray:
    """In the order of `groups`. Where rows or columns have names, those decide."""
    text, names = read_text(path, LARGEST_FILE), [_folded(group) for group in groups]
    faults = []
    for separator in (each for each in _SEPARATORS if each in text or each == ","):
        try:
            return _matrix(_grid(text, separator), names)
        except (ValueError, csv.Error) as fault:
            faults.append((0 if separator == " " else text.count(separator), str(fault)))
    raise EpisweepError(
        f"{path} is no contact matrix of these {len(groups)} groups: {max(faults)[1]}."
    )


def _grid(text: str, separator: str) -> Grid:
    rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    grid = [[cell.strip().replace("−", "-") for cell in row] for row in rows]
    grid = [row for row in grid if any(row) and not row[0].startswith("#")]
    width = max(map(len, grid), default=0)
    used = [k for k in range(width) if any(row[k] for row in grid if k < len(row))]
    return [[row[k] if k < len(row) else "" for k in used] for row in grid]


def _matrix(grid: Grid, names: list[str]) -> np.ndarray:
    count = len(names)
    header = next((row for row in grid if set(names) <= set(map(_folded, row))), None)
    below = grid[grid.index(header) + 1 :] if header else grid
    body = [row for row in below if 2 * sum(map(_is_number, row)) >= count]
    if not body:
        raise ValueError(f"no row has {count} numbers")
    columns = list(zip(*body, strict=True))
    labels = next((c for c in columns if sorted(map(_folded, c)) == sorted(names)), None)
    if header:
        titles = list(map(_folded, header))
        shift = header[-1] == "" and all(row[-1] for row in body)  # R leaves the corner out
        places = sorted(len(titles) - 1 - titles[::-1].index(name) for name in names)
        across, places = [titles[k] for k in places], [k + shift for k in places]
    else:
        places = [k for k, c in enumerate(columns) if any(map(_is_number, c)) and c is not labels]
        across = list(map(_folded, labels or names))
    texts = [column for column in columns if all(column) and not any(map(_is_number, column))]
    if texts and not labels and len(body) == count:
        raise ValueError(f"its rows are called {', '.join(texts[0][:5])}, which are not the groups")
    if (len(body), len(places)) != (count, count):
        raise ValueError(f"it is {len(body)} × {len(places)}, not {count} × {count}")
    if others := [row[k] for row in body for k in places if not _is_number(row[k])]:
        raise ValueError(f"the cell {others[0]!r:.30} is not a number")
    matrix = np.array([[float(row[k].replace(",", ".")) for k in places] for row in body])
    # Names on one side alone give the order of both.
    down = list(map(_folded, labels)) if labels else across
    return matrix[np.ix_([down.index(name) for name in names], [across.index(n) for n in names])]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _folded(name: str) -> str:
    return " ".join(name.casefold().replace("–", "-").split())

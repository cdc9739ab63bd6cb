"""Prints a result that has some figures for each point of a cube."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from episweep.cli.output import console, say

if TYPE_CHECKING:
    import xarray as xr

    from episweep.analysis.tables.table import Columns, Table

MOST_ROWS = 60
_GAP = "  "


def as_json(result: "xr.Dataset") -> list[dict[str, Any]]:
    """Each row with its parameters under `point`, and no reason as null."""
    from episweep.analysis.indexing.selection import parameters_of
    from episweep.analysis.tables.table import rows_of

    names, points = parameters_of(result), []
    for row in rows_of(result):
        point = {name: row.pop(name) for name in names}
        points.append({"point": point, **{k: None if v == "" else v for k, v in row.items()}})
    return points


def sample_of(result: "xr.Dataset", command: str) -> "xr.Dataset":
    """As many of its points as are worth printing. Says so if that is not all."""
    from episweep.analysis.indexing.selection import point_count, thinned

    sample = thinned(result, MOST_ROWS)
    if (shown := point_count(sample)) < (count := point_count(result)):
        say(
            f"{shown} of {count:,} points, evenly spread. For all: episweep {command} CUBE --json\n"
        )
    return sample


def print_tables(tables: Iterable["Table"]) -> None:
    for number, table in enumerate(tables):
        say("\n" * bool(number) + table.title)
        for part, figures in enumerate(_fitting(table.labels, table.figures)):
            say("\n" * bool(part) + _lines([*table.labels.items(), *figures.items()]))
        for note in table.notes:
            console().print(note)


def _fitting(labels: "Columns", figures: "Columns") -> list["Columns"]:
    """The figures in parts that each fit the terminal, beside all the labels if they leave room."""
    marks = {name: cells for name, cells in figures.items() if name == "note"}
    room = console().width + len(_GAP) - sum(map(_width, [*labels.items(), *marks.items()]))
    parts: list[Columns] = []
    for column in (column for column in figures.items() if column[0] not in marks):
        is_full = not parts or sum(map(_width, [*parts[-1].items(), column])) > room
        # Labels that all but fill the line are not repeated for each figure.
        if not parts or (is_full and room > console().width / 3):
            parts.append({})
        parts[-1].update([column])
    return [part | marks for part in parts]


def _width(column: tuple[str, list[str]]) -> int:
    from rich.cells import cell_len

    return max(map(cell_len, [column[0], *column[1]])) + len(_GAP)


def _lines(columns: list[tuple[str, list[str]]]) -> str:
    from rich.cells import cell_len

    widths = [_width(column) for column in columns]
    header, *rows = (
        "".join(
            " " * (width - cell_len(cell)) + cell for cell, width in zip(row, widths, strict=True)
        )
        for row in zip(*([name, *cells] for name, cells in columns), strict=True)
    )
    rule = "─" * sum(widths)
    return "\n".join(line[len(_GAP) :].rstrip() for line in [header, rule, *rows])

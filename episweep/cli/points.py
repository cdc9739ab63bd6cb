"""Prints a result that has some figures for each point of a cube."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from episweep.cli.output import console, say
from episweep.common.numbers import with_margin

if TYPE_CHECKING:
    import xarray as xr

Row = dict[str, Any]
Columns = dict[str, list[str]]

MOST_ROWS = 40


def rows_of(fit: "xr.Dataset", most: int | None = None) -> list[Row]:
    """One dict of plain values a point: its parameters, then its figures."""
    names = [*_parameters(fit), *(str(name) for name in fit if "time" not in fit[name].dims)]
    columns = [
        fit[name].variable.set_dims(dict(fit["mu"].sizes)).values.ravel()[:most].tolist()
        for name in names
    ]
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def as_json(fit: "xr.Dataset") -> list[Row]:
    """Each row with its parameters under `point`, and no reason as null."""
    names, points = _parameters(fit), []
    for row in rows_of(fit):
        point = {name: row.pop(name) for name in names}
        points.append({"point": point, **{k: None if v == "" else v for k, v in row.items()}})
    return points


def labels_of(fit: "xr.Dataset", rows: list[Row]) -> Columns:
    from episweep.kernels.interface.parameters import value_text

    return {name: [value_text(row[name]) for row in rows] for name in _parameters(fit)}


def footnotes(*columns: Iterable[str]) -> tuple[list[str], list[str]]:
    """For columns of reasons, each row's marks, and the numbered notes that they refer to."""
    rows = list(zip(*columns, strict=True))
    notes = list(dict.fromkeys(filter(None, (row[k] for k in range(len(columns)) for row in rows))))
    marks = [sorted({notes.index(reason) + 1 for reason in row if reason}) for row in rows]
    return (
        [f"[{','.join(map(str, numbers))}]" * bool(numbers) for numbers in marks],
        [f"[{number}] {note}" for number, note in enumerate(notes, 1)],
    )


def estimate(row: Row, name: str, digits: int = 3) -> str:
    ends = row[f"{name}_low"], row[f"{name}_high"]
    return "-" if math.isnan(row[name]) else with_margin(row[name], *ends, digits)


def span(start: float, end: float) -> str:
    return "-" if math.isnan(start) else f"{start:.6g}-{end:.6g}"


def say_if_cut(fit: "xr.Dataset", command: str) -> None:
    if (count := fit["mu"].size) > MOST_ROWS:
        say(f"{MOST_ROWS} of {count:,} points shown. For all: episweep {command} CUBE --json")


def print_columns(labels: Columns, figures: Columns) -> None:
    """One table, or parameters and figures apart where one would be too wide."""
    from rich import box
    from rich.table import Table

    def table(columns: list[tuple[str, list[str]]]) -> Table:
        made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for heading, _ in columns:
            made.add_column(heading, justify="right", overflow="fold")
        for cells in zip(*(cells for _, cells in columns), strict=True):
            made.add_row(*cells)
        return made

    whole = table([*labels.items(), *figures.items()])
    needed = console().measure(whole, options=console().options.update_width(10_000)).maximum
    if needed <= console().width or not labels:
        console().print(whole)
        return
    numbers = [str(k) for k in range(1, whole.row_count + 1)]
    for k, number in enumerate(numbers):
        console().print(f"#{number}", *(f"{name}={cells[k]}" for name, cells in labels.items()))
    console().print(table([("#", numbers), *figures.items()]))


def _parameters(fit: "xr.Dataset") -> list[str]:
    """The coordinates that tell points apart, axes first."""
    axes = [str(axis) for axis in fit["mu"].dims]
    others = [str(name) for name, c in fit["mu"].coords.items() if c.ndim and name not in axes]
    return [axis for axis in axes if axis != "point" or not others] + others

"""A table with a row for each point, and the cells that all such tables share."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.indexing.chunks import axes_of
from episweep.analysis.indexing.selection import parameters_of, unused_at
from episweep.analysis.interface.estimates import BOUNDS, Estimate
from episweep.common.numbers import distinct_texts, is_lopsided, with_interval, with_margin
from episweep.kernels.interface.parameters import value_text

Row = dict[str, Any]
Columns = dict[str, list[str]]

NONE = "-"
_NEARLY = 0.85  # of a limit, past which no bound is rounded


class Cell(str):
    """The text of an estimate. It keeps the numbers, which a table for a paper writes anew."""

    estimate: Estimate
    mark: str
    """What follows it, and points to a note."""

    @classmethod
    def of(cls, text: str, estimate: Estimate, mark: str = "") -> "Cell":
        cell = cls(text + mark)
        cell.estimate, cell.mark = estimate, mark
        return cell


@dataclass(frozen=True)
class Table:
    title: str
    labels: Columns
    """The parameters that tell the rows apart."""
    figures: Columns
    notes: list[str] = field(default_factory=list)


def plain_table(title: str, rows: list[Row]) -> Table:
    """Of rows that each have their parameters under `point`, and may have a `reason`."""
    labels = {name: distinct_texts(row["point"][name] for row in rows) for name in rows[0]["point"]}
    figures = {
        name: estimates(rows, name)
        if f"{name}_low" in rows[0]
        else [value_text(row[name], 3) for row in rows]
        for name in rows[0]
        if name not in ("point", "reason") and not name.endswith(BOUNDS[1:])
    }
    marks, notes = footnotes([row.get("reason", "") for row in rows])
    return Table(title, labels, figures | marks, notes)


def columns_of(result: xr.Dataset) -> dict[str, np.ndarray]:
    """A value for each point: of its parameters, and then of its variables."""
    names = [*parameters_of(result), *(str(n) for n in result if "time" not in result[n].dims)]
    sizes = {axis: result.sizes[axis] for axis in axes_of(result)}
    return {name: result[name].variable.set_dims(sizes).values.ravel() for name in names}


def rows_of(result: xr.Dataset) -> list[Row]:
    """The same as one dict of plain values a point."""
    columns = columns_of(result)
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def estimated_in(result: xr.Dataset) -> list[str]:
    """The quantities that have bounds."""
    return [str(n) for n in result.data_vars if all(f"{n}{end}" in result for end in BOUNDS)]


def has_intervals(result: xr.Dataset) -> bool:
    """A deterministic model has them only from the draws of its parameters."""
    return not result.attrs.get("deterministic") or "pooled" in result.attrs


def labels_of(result: xr.Dataset, rows: list[Row]) -> Columns:
    return {name: distinct_texts(row[name] for row in rows) for name in parameters_of(result)}


def without_repeats(table: Table, result: xr.Dataset) -> Table:
    """One row for points that agree, and differ only in a change that their scenario leaves out."""
    if not (table.labels and "changes" in result.attrs):
        return table
    count = len(table.labels)
    groups: dict[tuple[str, ...], list[tuple[str, ...]]] = {}
    for row in zip(*table.labels.values(), *table.figures.values(), strict=True):
        values = dict(zip(table.labels, row, strict=False))
        unused = unused_at(result.attrs, values)
        shared = tuple(NONE if name in unused else text for name, text in values.items())
        groups.setdefault(shared, []).append(row)
    rows = [
        row
        for shared, each in groups.items()
        for row in (each if len({r[count:] for r in each}) > 1 else [shared + each[0][count:]])
    ]
    columns = iter(map(list, zip(*rows, strict=True)))
    labels, figures = (
        {name: next(columns) for name in part} for part in (table.labels, table.figures)
    )
    return replace(table, labels=labels, figures=figures)


def estimates(rows: list[Row], name: str, apart_from: Sequence[float] = ()) -> list[str]:
    """With a margin, or with both bounds where a margin would misstate them."""

    def cell(row: Row) -> str:
        value, low, high = (row[name + end] for end in BOUNDS)
        if math.isnan(value):
            return NONE
        # A major outbreak is above its cut by definition, and a count is not negative.
        least = row.get("major_cut", 0) if name == "major_final_size" else 0
        text = with_margin(value, low, high, apart_from)
        shown, _, margin = text.partition(" ± ")
        overshoots = margin and float(shown) - float(margin) < least <= low
        if not (overshoots or is_lopsided(value, low, high)):
            return text
        apart = [*apart_from, _NEARLY * least] if least else apart_from
        return with_interval(value, low, high, apart)

    return [Cell.of(cell(row), Estimate.of(row, name)) for row in rows]


def spans(rows: list[Row], name: str) -> list[str]:
    ends = ((row[f"{name}_start"], row[f"{name}_end"]) for row in rows)
    return [NONE if math.isnan(start) else f"{start:.6g}-{end:.6g}" for start, end in ends]


def filled(figures: Columns) -> Columns:
    """Without the columns that hold nothing."""
    return {name: cells for name, cells in figures.items() if set(cells) - {NONE, ""}}


def footnotes(*columns: Iterable[str]) -> tuple[Columns, list[str]]:
    """For columns of reasons: a column of marks, if one is needed, and the notes themselves."""
    lists = list(map(list, columns))
    rows = [set(filter(None, row)) for row in zip(*lists, strict=True)]
    reasons = list(dict.fromkeys(filter(None, (reason for each in lists for reason in each))))
    everywhere = [reason for reason in reasons if all(reason in row for row in rows)]
    numbers = {reason: k for k, reason in enumerate((r for r in reasons if r not in everywhere), 1)}
    marks = [",".join(str(k) for reason, k in numbers.items() if reason in row) for row in rows]
    notes = [f"[{k}] {reason}" for reason, k in numbers.items()]
    notes += [f"{'At every point' if rows[1:] else 'Note'}: {reason}" for reason in everywhere]
    return filled({"note": [f"[{mark}]" if mark else "" for mark in marks]}), notes

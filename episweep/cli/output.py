"""Results go to stdout, everything else to stderr. Users' text is never read as markup."""

import dataclasses
import json
import math
import shlex
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from episweep.cli.options import RunFlags
from episweep.errors import EpisweepError

Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


@cache
def console(stderr: bool = False) -> Any:
    from rich.console import Console  # which takes a quarter as long as all the rest of --help

    return Console(markup=False, highlight=False, emoji=False, stderr=stderr, soft_wrap=stderr)


def say(line: object = "") -> None:
    """A line that is never wrapped, so that paths, links and commands can be copied."""
    console().print(line, soft_wrap=True)


def show_table(header: list[str], rows: list[list[str]]) -> None:
    from rich import box
    from rich.table import Column, Table

    columns = [Column(title, overflow="fold", no_wrap=not k) for k, title in enumerate(header)]
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        table.add_row(*row)
    console().print(table)


def show_link(link: str | None, flags: RunFlags) -> None:
    """Where the runs are, and first how to start the UI unless a server has its own."""
    from episweep.common.uris import masked
    from episweep.tracking.mlflow.store.address import Address

    folder, tracking_uri = flags.out, flags.tracking_uri
    if link and Address.resolve(tracking_uri, folder).is_server:
        say(f"MLflow: {link}")
    elif link:
        store = ["--tracking-uri", masked(tracking_uri)] if tracking_uri else ["--out", folder]
        say(f"MLflow: run `{shlex.join(['episweep', 'ui', *store])}` and open {link}")


def places(outcome: "Outcome[Any]") -> dict[str, Any]:
    """Of a result that is one file, for JSON."""
    return {"file": outcome.path, "mlflow": outcome.link}


def show_places(outcome: "Outcome[Any]", flags: RunFlags) -> None:
    say(f"Result: {outcome.path}")
    show_link(outcome.link, flags)


def with_link(result: Any) -> dict[str, Any]:
    """The fields of a dataclass, with its `link` under the key that every command uses."""
    fields = dataclasses.asdict(result)
    fields["mlflow"] = fields.pop("link")
    return fields


def print_json(value: dict[str, Any]) -> None:
    """Always an object, so that a later release can add keys."""
    print(_json(value))


def _json(value: Any, depth: int = 0) -> str:
    """As it stands so deep within other objects."""
    text = json.dumps(_plain(value), indent=2, allow_nan=False, default=str)
    return text.replace("\n", "\n" + "  " * depth)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

    from episweep.analysis.interface.tables import Columns, Table
    from episweep.sweeps.running.calculations import Outcome

MOST_ROWS = 60
_POINTS_AT_ONCE = 2048  # in JSON
_VALUE = "\0value"  # stands in a template of JSON, and in no name or path
_GAP = "  "


def as_json(result: "xr.Dataset") -> list[dict[str, Any]]:
    """Each row with its parameters under `point`, and no reason as null."""
    from episweep.analysis.indexing.selection import parameters_of
    from episweep.analysis.interface.tables import rows_of

    names, points = parameters_of(result), []
    for row in rows_of(result):
        point = {name: row.pop(name) for name in names}
        points.append({"point": point, **{k: None if v == "" else v for k, v in row.items()}})
    return points


def print_points(result: "xr.Dataset", before: dict[str, Any], **after: Any) -> None:
    """What `print_json` makes of `as_json` under the key `points`, between these other keys.

    It goes column by column and a few points at a time, since there may be millions.
    """
    from episweep.analysis.indexing.selection import parameters_of, point_count
    from episweep.analysis.interface.tables import columns_of

    columns, names, count = columns_of(result), parameters_of(result), point_count(result)
    gaps = dict.fromkeys(columns, _VALUE)
    point = {"point": {name: gaps.pop(name) for name in names}, **gaps}
    template = "%s".join(part.replace("%", "%%") for part in _json(point, 2).split(_json(_VALUE)))
    head, tail = _json({**before, "points": [_VALUE], **after}).split(_json(_VALUE))
    print(head, end="")
    for start in range(0, count, _POINTS_AT_ONCE):
        some = slice(start, start + _POINTS_AT_ONCE)
        texts = (_texts(values[some], name in names) for name, values in columns.items())
        rows = (template % row for row in zip(*texts, strict=True))
        print(",\n    " if start else "", ",\n    ".join(rows), sep="", end="")
    print(tail)


def _texts(column: "np.ndarray", is_parameter: bool) -> list[str]:
    values = column.tolist()
    if column.dtype.kind in "iuf":
        return [repr(each) if math.isfinite(each) else "null" for each in values]
    text = lru_cache(typed=True)(
        lambda each: _json(None if each == "" and not is_parameter else each)
    )
    return list(map(text, values))


def sample_of(result: "xr.Dataset", command: str) -> "xr.Dataset":
    """As many of its points as are worth printing. Says so if that is not all."""
    from episweep.analysis.indexing.selection import point_count, thinned

    sample = thinned(result, MOST_ROWS)
    if (shown := point_count(sample)) < (count := point_count(result)):
        say(f"{shown} of {count:,} points, evenly spread. For all: episweep {command}\n")
    return sample


@dataclasses.dataclass(frozen=True)
class Printing:
    """The options of a command whose tables can go into a paper."""

    json: Json = False
    format: Annotated[
        Literal["markdown", "latex"] | None,
        typer.Option("--format", help="Print just the tables, with values such as 1.333(12)."),
    ] = None

    def __post_init__(self) -> None:
        if self.json and self.format:
            raise EpisweepError("--json and --format each say how to print the result. Give one.")

    def sample(self, result: "xr.Dataset", command: str) -> "xr.Dataset":
        """All its points, unless they are for the terminal."""
        return result if self.json or self.format else sample_of(result, f"{command} --json")

    def show(self, tables: Iterable["Table"]) -> None:
        from episweep.analysis.interface.markup import as_markup

        if self.format:
            print(as_markup(tables, self.format), end="")
        else:
            print_tables(tables)

    def show_cube(self, path: str, link: str | None, flags: RunFlags) -> None:
        if not self.format:
            say(f"Cube:   {path}")
            show_link(link, flags)


def print_tables(tables: Iterable["Table"]) -> None:
    for number, table in enumerate(tables):
        say(f"\n{table.title}" if number else table.title)
        for part, figures in enumerate(_fitting(table.labels, table.figures)):
            lines = _lines([*table.labels.items(), *figures.items()])
            say(f"\n{lines}" if part else lines)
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

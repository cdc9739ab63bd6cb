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


def say_wrapped(text: str, start: str = "", indent: str = "") -> None:
    """Prose, in lines that fit. `start` is never broken, and `indent` begins the later lines."""
    from episweep.cli.layout import wrapped

    say("\n".join(wrapped(text, console().width, start, indent)))


def show_fields(fields: dict[str, str]) -> None:
    """Each text beside its name. Empty ones are left out."""
    column = max(map(len, fields)) + 2
    for name, text in fields.items():
        if text:
            say_wrapped(text, name.ljust(column), " " * column)


def show_table(header: list[str], rows: list[list[str]]) -> None:
    """A listing, flush left, whose first column names the rows."""
    from episweep.cli.layout import table_lines

    label, *rest = ((name, [row[k] for row in rows]) for k, name in enumerate(header))
    say("\n".join(table_lines(dict([label]), dict(rest), console().width, left=True)))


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

    from episweep.analysis.interface.tables import Table
    from episweep.sweeps.running.calculations import Outcome

MOST_ROWS = 60
_POINTS_AT_ONCE = 2048  # in JSON
_VALUE = "\0value"  # stands in a template of JSON, and in no name or path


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
    from episweep.cli.layout import table_lines

    for number, table in enumerate(tables):
        if number:
            say()
        say_wrapped(table.title)
        if lines := table_lines(table.labels, table.figures, console().width):
            say("\n".join(lines))
        for note in table.notes:
            say_wrapped(note)

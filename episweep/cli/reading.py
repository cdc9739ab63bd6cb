"""The argument and options of every command that reads a case file."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from episweep.errors import EpisweepError


def _text(metavar: str, help: str, kind: Any = str) -> Any:
    return Annotated[kind | None, typer.Option(metavar=metavar, help=help)]


def _read(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="CSV, TSV, JSON or xlsx; also gzipped, or a URL.")
    ],
    **options: Any,
) -> Any:
    from episweep.analysis.readers.cases import read_cases

    where: dict[str, list[str]] = {}
    for condition in options.pop("where") or ():
        name, equals, label = condition.partition("=")
        if not equals:
            raise EpisweepError(f"--where takes COLUMN=LABEL, not {condition!r}.")
        where.setdefault(name, []).append(label)
    if names := options.pop("active_from"):
        options["active"] = names
    return read_cases(file, where=where, **options)


_OPTIONS = {
    "column": _text("NAME", "The column of counts."),
    "region": _text("LABEL", "The rows with this label, in whichever column holds it."),
    "where": _text("COLUMN=LABEL", "The rows with this label; may be repeated.", list[str]),
    "sum_over": _text("COLUMN", "Add up the rows that differ in this column.", list[str]),
    "sheet": _text("NAME", "The sheet of a workbook, or the list in a JSON file."),
    "date_column": _text("NAME", "The column of dates or day numbers."),
    "start": _text("DATE", "The first day to keep, such as 2020-03-01."),
    "end": _text("DATE", "The last day to keep."),
    "active": Annotated[bool, typer.Option("--active", help="Confirmed - recovered - deceased.")],
    "active_from": _text("A B C", "Active cases as column A - B - C.", tuple[str, str, str]),
    "new": Annotated[bool, typer.Option("--new", help="Turn a cumulative count into new cases.")],
    "cumulative": Annotated[
        bool | None,
        typer.Option("--cumulative/--not-cumulative", help="Default: judged by the shape."),
    ],
    "falls": _text("POLICY", "If a cumulative count falls: keep [default], drop, lower, refuse."),
    "date_order": _text("ORDER", "dmy, mdy, ymd, weeks, mmwr, months, serial or days."),
    "decimal": _text("MARK", "The decimal mark: a point or a comma."),
    "encoding": _text("NAME", "Such as cp1250; default: detected."),
}


def reads_cases(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command FILE and the reading options. Its first parameter receives the series."""

    @functools.wraps(command)
    def reading(file: str, **given: Any) -> None:
        options = {name: given.pop(name) for name in _OPTIONS}
        options["falls"] = options["falls"] or "keep"
        command(_read(file, **options), **given)

    keyword = inspect.Parameter.KEYWORD_ONLY
    own = list(inspect.signature(command).parameters.values())[1:]
    parameters = [
        inspect.signature(_read).parameters["file"],
        *(
            inspect.Parameter(
                name, keyword, default=False if name in ("active", "new") else None, annotation=kind
            )
            for name, kind in _OPTIONS.items()
        ),
        *(parameter.replace(kind=keyword) for parameter in own),
    ]
    reading.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    reading.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return reading

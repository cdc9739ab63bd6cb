"""The argument and options of every command that reads a case file."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

from episweep.errors import EpisweepError


def _option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


@dataclass(frozen=True)
class CaseFile:
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="CSV, TSV, JSON or xlsx; also gzipped, or a URL.")
    ]
    column: Annotated[str | None, _option("NAME", "The column of counts.")] = None
    region: Annotated[
        str | None, _option("LABEL", "The rows with this label, in whichever column holds it.")
    ] = None
    where: Annotated[
        list[str] | None, _option("COLUMN=LABEL", "The rows with this label; may be repeated.")
    ] = None
    sum_over: Annotated[
        list[str] | None, _option("COLUMN", "Add up the rows that differ in this column.")
    ] = None
    sheet: Annotated[
        str | None, _option("NAME", "The sheet of a workbook, or the list in a JSON file.")
    ] = None
    date_column: Annotated[str | None, _option("NAME", "The column of dates or day numbers.")] = (
        None
    )
    start: Annotated[str | None, _option("DATE", "The first day to keep, such as 2020-03-01.")] = (
        None
    )
    end: Annotated[str | None, _option("DATE", "The last day to keep.")] = None
    active: Annotated[bool, typer.Option("--active", help="Confirmed - recovered - deceased.")] = (
        False
    )
    active_from: Annotated[
        tuple[str, str, str] | None, _option("A B C", "Active cases as column A - B - C.")
    ] = None
    new: Annotated[bool, typer.Option("--new", help="Turn a cumulative count into new cases.")] = (
        False
    )
    cumulative: Annotated[
        bool | None,
        typer.Option("--cumulative/--not-cumulative", help="Default: judged by the shape."),
    ] = None
    falls: Annotated[
        str | None,
        _option("POLICY", "If a cumulative count falls: keep [default], drop, lower, refuse."),
    ] = None
    date_order: Annotated[
        str | None, _option("ORDER", "dmy, mdy, ymd, weeks, mmwr, months, serial or days.")
    ] = None
    decimal: Annotated[str | None, _option("MARK", "The decimal mark: a point or a comma.")] = None
    encoding: Annotated[str | None, _option("NAME", "Such as cp1250; default: detected.")] = None
    count_rows: Annotated[
        bool, typer.Option("--count-rows", help="The file is a line list: count its rows by date.")
    ] = False
    missing: Annotated[
        str | None, _option("MEANING", "A day that the file omits is a gap [default], or zero.")
    ] = None

    def read(self) -> Any:
        from episweep.analysis.readers.cases import read_cases

        options: dict[str, Any] = asdict(self) | {"where": {}, "falls": self.falls or "keep"}
        for condition in self.where or ():
            name, equals, label = condition.partition("=")
            if not equals:
                raise EpisweepError(f"--where takes COLUMN=LABEL, not {condition!r}.")
            options["where"].setdefault(name, []).append(label)
        if names := options.pop("active_from"):
            options["active"] = names
        return read_cases(options.pop("file"), **options)

"""`episweep cases` and `episweep growth`, which read a case file."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from episweep.cli.options import Force, typed_options
from episweep.cli.output import Json, Printing, print_json, show_fields
from episweep.errors import EpisweepError, has_no_effect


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
    dated_by: Annotated[
        str | None, _option("DAY", "A count's date is the first or the last day of its period.")
    ] = None

    def read(self) -> Any:
        from episweep.analysis.readers.cases import read_cases

        return read_cases(self.file, **self.keywords())

    def keywords(self) -> dict[str, Any]:
        """As `read_cases` takes them."""
        options: dict[str, Any] = asdict(self) | {"where": {}, "falls": self.falls or "keep"}
        del options["file"]
        for condition in self.where or ():
            name, equals, label = condition.partition("=")
            if not equals:
                raise EpisweepError(f"--where takes COLUMN=LABEL, not {condition!r}.")
            options["where"].setdefault(name, []).append(label)
        if names := options.pop("active_from"):
            options["active"] = names
        return options


_FOR_CHECKS = ("largest", "weekday", "began")  # attrs that only serve later steps
_ORDERS = {
    "dmy": "day first",
    "mdy": "month first",
    "ymd": "year first",
    "weeks": "ISO weeks, dated by their Mondays",
    "mmwr": "MMWR weeks, dated by their Sundays",
    "months": "months, dated by their first days",
    "quarters": "quarters, dated by their first days",
    "serial": "spreadsheet serials",
    "unix": "Unix time, in UTC",
    "days": "day numbers",
}


def cases(
    context: typer.Context,
    source: CaseFile,
    share: Annotated[
        float, typer.Option(help="A wave ends below this share of its maximum.")
    ] = 0.1,
    min_height: Annotated[
        float, typer.Option(help="Leave out waves below this share of the highest.")
    ] = 0.01,
    min_rise: Annotated[
        float, typer.Option(help="Leave out waves below this multiple of their start.")
    ] = 2.0,
    smooth: Annotated[
        int, typer.Option(metavar="DAYS", help="Find the waves in a centred mean, such as of 7.")
    ] = 1,
    export: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the series as CSV or Parquet.")
    ] = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Show what a case file reads as, and its waves."""
    from episweep.analysis.growth.waves import waves
    from episweep.analysis.readers.cases.series import plain

    if force and not export:
        has_no_effect("force", "there is no --export")
    series = source.read()
    found = None
    of_waves = typed_options(context) & {"--share", "--min-height", "--min-rise", "--smooth"}
    if of_waves and series.attrs["kind"] == "cumulative":
        raise EpisweepError(
            f"{min(of_waves)} is for waves, and a running total has none. Add --new or --active."
        )
    if series.attrs["kind"] != "cumulative":
        table = waves(series, share=share, min_height=min_height, min_rise=min_rise, smooth=smooth)
        found = table.reset_index().to_dict("records")
        for wave in found:
            wave |= {day: plain(wave[day]) for day in ("start", "peak", "end")}
            wave["trough"] = plain(wave["trough"]) if wave["trough_share"] < 1 else None
    if export:
        _export(series, export, force)
    marks = {"first": series.index[0], "last": series.index[-1], "maximum": series.idxmax()}
    report = {
        **series.attrs,
        "points": len(series),
        **{name: {"date": plain(day), "value": series.loc[day]} for name, day in marks.items()},
        "waves": found,
    }
    if json:
        print_json({key: value for key, value in report.items() if key not in _FOR_CHECKS})
    else:
        _describe(report)


def _export(series: Any, file: Path, force: bool) -> None:
    from episweep.analysis.readers.cases.periods import periods_of_levels
    from episweep.tracking.exports.tables import write_table

    if file.suffix.lower() not in (".csv", ".parquet"):
        raise EpisweepError(f"--export writes .csv or .parquet files, not {file}.")
    if file.exists() and not force:
        raise EpisweepError(f"{file} exists. Name another file, or replace it with --force.")
    table = series.reset_index(allow_duplicates=True)
    table.attrs = {}
    if series.attrs["dated_by"] == "first" and series.attrs["date_order"] != "days":
        table["last_day"] = periods_of_levels(series).ends  # or the export would read as other days
    for column, labels in series.attrs["rows"].items():
        if column not in table:
            table[column] = ", ".join(labels)
    try:
        write_table([table], file, series.attrs)
    except OSError as error:
        raise EpisweepError(f"Cannot write {file}: {error.strerror}.") from None


def _describe(report: dict[str, Any]) -> None:
    from episweep.cli.layout import Verbatim

    rows = [f"{column} = {', '.join(labels)}" for column, labels in report["rows"].items()]
    sums = [f"summed over {column}" for column in report["sum_over"]]
    if report["count_rows"]:
        sums.append("rows counted by date")
    if report["missing"] == "zero":
        sums.append("omitted days had no cases")
    order, step = report["date_order"], report["step"]
    sheet = f", sheet {report['sheet']}" if report["sheet"] else ""
    lines = {
        "File": Verbatim(report["source"] + sheet),
        "Time": f"{report['date_column'] or 'the header'} ({_ORDERS.get(order, order)})",
        "Periods": _periods(report),
        "Counts": "; ".join(filter(None, [report["column"], *rows, *sums])) or "the only row",
        "Kind": report["kind"] + (f" ({report['derived']} cases)" if report["derived"] else ""),
        "Points": f"{report['points']:,}"
        + (f", mostly {step:g} days apart" if step not in (1, None) else "")
        + (f"; {report['blanks']:,} blank, dropped" if report["blanks"] else ""),
        **{
            name.title(): f"{report[name]['value']:,.12g} on {report[name]['date']}"
            for name in ("first", "last", "maximum")
        },
        "Gaps": _some(f"{gap['days']:g} days from {gap['after']}" for gap in report["gaps"]),
    }
    if report["kind"] == "cumulative" or report["falls"]:
        falls = _some(f"{fall['date']} by {fall['by']:,.12g}" for fall in report["falls"])
        lines["Falls"] = f"{falls} (policy: {report['falls_policy']})"
    if report["negative"]:
        lines["Negative"] = _some(map(str, report["negative"]))
    if report["waves"] is None:
        lines["Waves"] = "a running total has none; add --new or --active"
    elif not report["waves"]:
        lines["Waves"] = "none"
    for wave in report["waves"] or ():
        lines[f"Wave {wave['wave']}"] = (
            f"{wave['start']} to {wave['end']}{'' if wave['ended'] else ' (not over)'}, "
            f"peak {round(wave['height'], 3):,.12g} on {wave['peak']}"
        )
    show_fields(lines)


def _periods(report: dict[str, Any]) -> str:
    if report["step"] == 1 or report["date_order"] == "days" or not report["dated_by"]:
        return ""
    return f"each date is the {report['dated_by']} day of its period"


def _some(items: Iterable[str]) -> str:
    texts = list(items)
    more = f" and {len(texts) - 4:,} more" if len(texts) > 4 else ""
    return ", ".join(texts[:4]) + more or "none"


if TYPE_CHECKING:
    from episweep.analysis.growth.fitting import Growth


def growth(
    source: CaseFile,
    curve: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="logistic, exponential or power-law; default: the best."),
    ] = None,
    offset: Annotated[bool, typer.Option("--offset", help="Add a fitted constant.")] = False,
    origin: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="Where t = 0; default: the day before the first case."),
    ] = None,
    method: Annotated[
        str, typer.Option(metavar="SCALE", help="Least squares on the linear or the log scale.")
    ] = "linear",
    daily: Annotated[
        bool, typer.Option("--daily", help="The counts are new cases: add them up first.")
    ] = False,
    slowdown: Annotated[
        float | None,
        typer.Option(metavar="N", help="Forecast when the daily rise is down to N cases."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the fit, as PNG, SVG or PDF.")
    ] = None,
    *,
    printing: Printing,
) -> None:
    """Fit a logistic, exponential or power-law curve to cumulative cases, with 95% intervals."""
    from episweep.analysis.growth import fitting
    from episweep.analysis.growth.tables import growth_table
    from episweep.analysis.readers.cases.series import plain

    cases = source.read()
    fit = fitting.growth(cases, curve, offset=offset, origin=origin, method=method, daily=daily)
    forecast = None if slowdown is None else _forecast(fit, slowdown)
    if plot:
        from episweep.analysis.plots import of_cases, saving

        saving.save(of_cases.growth_figure(fit, slowdown), plot)
    if printing.json:
        public = {f.name: getattr(fit, f.name) for f in fields(fit) if f.repr}
        print_json(public | {"origin": plain(fit.origin), "slowdown": forecast})
    else:
        table = growth_table(fit)
        said = [_slowdown_text(forecast)] if forecast else []
        printing.show([replace(table, notes=[*said, *table.notes])])


def _forecast(fit: "Growth", threshold: float) -> dict[str, Any]:
    from episweep.analysis.growth.fitting import NoForecast

    names = ("days", "cases")
    forecast: dict[str, Any] = {
        "threshold": threshold,
        **dict.fromkeys([*names, "intervals", "reason"]),
    }
    try:
        intervals = dict(zip(names, fit.slowdown_intervals(threshold), strict=True))
        return forecast | dict(
            zip(names, fit.slowdown(threshold), strict=True), intervals=intervals
        )
    except NoForecast as reason:
        return forecast | {"reason": str(reason)}


def _slowdown_text(forecast: dict[str, Any]) -> str:
    from episweep.analysis.growth.tables import number_text, range_text

    if forecast["reason"]:
        return str(forecast["reason"])
    days, count = map(range_text, forecast["intervals"].values())
    return (
        f"Slowdown to {number_text(forecast['threshold'])} cases a day, if the curve holds: "
        f"{forecast['days']} days after the last observation (95%: {days}), "
        f"at {number_text(forecast['cases'])} cases (95%: {count})."
    )

"""`episweep cases`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from episweep.cli.case_options import CaseFile
from episweep.cli.options import Force
from episweep.cli.output import Json, print_json, say
from episweep.errors import EpisweepError

_ORDERS = {
    "dmy": "day first",
    "mdy": "month first",
    "ymd": "year first",
    "weeks": "ISO weeks, dated by their Mondays",
    "mmwr": "MMWR weeks, dated by their Sundays",
    "months": "months, dated by their first days",
    "serial": "spreadsheet serials",
    "unix": "Unix time, in UTC",
    "days": "day numbers",
}


def cases(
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

    series = source.read()
    found = None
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
        print_json({key: value for key, value in report.items() if key != "largest"})
    else:
        _describe(report)


def _export(series: Any, file: Path, force: bool) -> None:
    from episweep.tracking.exports.tables import write_table

    if file.suffix.lower() not in (".csv", ".parquet"):
        raise EpisweepError(f"--export writes .csv or .parquet files, not {file}.")
    if file.exists() and not force:
        raise EpisweepError(f"{file} exists. Name another file, or replace it with --force.")
    table = series.reset_index(allow_duplicates=True)
    table.attrs = {}
    for column, labels in series.attrs["rows"].items():
        if column not in table:
            table[column] = ", ".join(labels)
    try:
        write_table([table], file, series.attrs)
    except OSError as error:
        raise EpisweepError(f"Cannot write {file}: {error.strerror}.") from None


def _describe(report: dict[str, Any]) -> None:
    rows = [f"{column} = {', '.join(labels)}" for column, labels in report["rows"].items()]
    sums = [f"summed over {column}" for column in report["sum_over"]]
    sums += ["rows counted by date"] * report["count_rows"]
    sums += ["omitted days had no cases"] * (report["missing"] == "zero")
    order, step = report["date_order"], report["step"]
    lines = {
        "File": report["source"] + (f", sheet {report['sheet']}" if report["sheet"] else ""),
        "Time": f"{report['date_column'] or 'the header'} ({_ORDERS.get(order, order)})",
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
    for name, text in lines.items():
        say(f"{name:<9}{text}")


def _some(items: Iterable[str]) -> str:
    texts = list(items)
    return ", ".join(texts[:4]) + (f" and {len(texts) - 4:,} more" * (len(texts) > 4)) or "none"

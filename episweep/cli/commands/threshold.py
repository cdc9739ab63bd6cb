"""`episweep threshold`, and the table of thresholds that also ends `episweep run`."""

import math
from typing import TYPE_CHECKING, Annotated

import typer

from episweep.cli.options import Out, RunFlags, Settings
from episweep.cli.output import Json, console, print_json, say, show_link
from episweep.cli.points import (
    MOST_ROWS,
    Row,
    as_json,
    estimate,
    footnotes,
    labels_of,
    print_columns,
    rows_of,
    say_if_cut,
)
from episweep.common.numbers import value_and_interval
from episweep.errors import EpisweepError

if TYPE_CHECKING:
    import xarray as xr

_FINITE_SIZE = (
    "a finite-size threshold: the population is too small for long spreading, "
    "so this is where final sizes vary most"
)


def threshold(
    source: Annotated[
        str, typer.Argument(metavar="FILE_OR_CUBE", help="A search, a preset, or a scan's cube.")
    ],
    parameter: Annotated[
        str | None, typer.Argument(metavar="[PARAMETER]", help="For a scan: along which.")
    ] = None,
    out: Out = "results",
    settings: Settings = None,
    *,
    flags: RunFlags,
    json: Json = False,
) -> None:
    """Find where outbreaks change from dying out to spreading."""
    from episweep.sweeps.running.run import run_plan
    from episweep.sweeps.running.threshold import is_cube, plan_search, stored_thresholds

    cube, link = source, None
    if not is_cube(source):
        options = flags.checked()
        outcome = run_plan(plan_search(source, parameter, options, settings or ()), options)
        cube, link, parameter = outcome.path, outcome.link, None
    elif settings:
        raise EpisweepError(f"--set changes a definition, and {source} is a cube. Leave it out.")
    found = stored_thresholds(cube, parameter)
    if json:
        report = {"parameter": found.attrs["parameter"], "points": as_json(found)}
        print_json(report | {"cube": cube, "mlflow": link})
        return
    show_thresholds(found)
    say(f"Cube:   {cube}")
    show_link(link, flags)


def show_thresholds(found: "xr.Dataset") -> None:
    from episweep.analysis.exponents.names import LIMITS

    rows = rows_of(found, MOST_ROWS)
    labels = labels_of(found, rows)
    marks, notes = footnotes(
        [_FINITE_SIZE * (row["finite_size"] and not math.isnan(row["threshold"])) for row in rows],
        [row["reason"] for row in rows],
        [
            f"no limits: {row['limit_reason']}"
            * bool(row["limit_reason"] and not row["finite_size"])
            for row in rows
        ],
    )
    values, intervals = zip(*map(_value_and_interval, rows), strict=True)
    figures = {
        f"threshold of {found.attrs['parameter']}": list(values),
        "95% interval": list(intervals),
        "spreads": [row["spreads"] or "-" for row in rows],
        "replicas": [f"{row['replicas']:,}" for row in rows],
    }
    print_columns(labels, figures | ({"note": marks} if notes else {}))
    for note in notes:
        console().print(note)
    if known := [name for name in LIMITS if found[name].notnull().any()]:
        say("\nThe exponents there, at long times, with 95% intervals:")
        print_columns(labels, {LIMITS[n]: [estimate(row, n) for row in rows] for n in known})
        console().print("I ~ t^μ, C ~ t^ν, survival ~ t^−δ and radius ~ t^ζ.")
    say_if_cut(found, "threshold")


def _value_and_interval(row: Row) -> tuple[str, str]:
    ends = row["threshold_low"], row["threshold_high"]
    return (
        ("NaN", "-")
        if math.isnan(row["threshold"])
        else value_and_interval(row["threshold"], *ends)
    )

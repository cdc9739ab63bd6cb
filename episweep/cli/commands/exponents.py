"""`episweep exponents`, and the table of exponents that also ends `episweep run`."""

import math
from json import loads
from typing import TYPE_CHECKING, Annotated

import typer

import episweep
from episweep.cli.options import CubePath, Selection
from episweep.cli.output import Json, console, print_json, say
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
    span,
)
from episweep.errors import warn

if TYPE_CHECKING:
    import xarray as xr

_SYMBOLS = {"mu": "μ", "nu": "ν"}
_LEGEND = "A slope holds for its window only; μ∞ and ν∞ are the limits at long times."
_EXACT = " The model is deterministic, so there is no sampling error."
_MORE_LIMITS = "Survival falls as t^−δ, and the radius grows as t^ζ."
_CRITICAL = " Where δ is above 0, the limits hold only if the point lies right at a threshold."


def exponents(
    cube: CubePath,
    window: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="A B", help="Fit from time A to B. Default: found for each point."),
    ] = None,
    select: Selection = None,
    survivors: Annotated[
        bool, typer.Option("--survivors", help="Average over the replicas alive at each time.")
    ] = False,
    json: Json = False,
) -> None:
    """Estimate the exponents μ (I ~ t^μ) and ν (C ~ t^ν): as slopes, and their limits."""
    from episweep.analysis.indexing.selection import selected

    opened = selected(episweep.open_cube(cube), select or ())
    if not window and (stored := loads(opened.attrs["definition"]).get("window")):
        warn(
            "These windows were found from the data. The sweep's own, which `run`, the report and "
            f"MLflow use, is --window {stored[0]:g} {stored[1]:g}."
        )
    fit = episweep.exponents(opened, window, survivors=survivors, local=False)
    if json:
        print_json({"cube": cube, "survivors": survivors, "points": as_json(fit)})
    else:
        show_exponents(fit)


def show_exponents(fit: "xr.Dataset") -> None:
    """Print a row a point, with the reasons for missing values as footnotes."""
    from episweep.analysis.exponents.names import LIMITS

    rows = rows_of(fit, MOST_ROWS)
    labels = labels_of(fit, rows)
    figures = {
        f"slope {sign}": [_slope(row, name) for row in rows] for name, sign in _SYMBOLS.items()
    }
    figures["window"] = [span(row["window_start"], row["window_end"]) for row in rows]
    limits = {LIMITS[name]: [estimate(row, name, 2) for row in rows] for name in LIMITS}
    figures |= {sign: limits.pop(sign) for sign in (LIMITS["mu_limit"], LIMITS["nu_limit"])}
    counts = {
        "replicas": [str(row["replicas"]) for row in rows],
        "alive": [
            "-" if math.isnan(row["surviving"]) else f"{row['surviving']:.0%}" for row in rows
        ],
    }
    has_limits = any(not math.isnan(row[name]) for row in rows for name in LIMITS)
    marks, notes = footnotes([row["reason"] for row in rows], map(_why_no_limit, rows))
    print_columns(
        labels, figures | ({} if has_limits else counts) | ({"note": marks} if notes else {})
    )

    for note in notes:
        console().print(note)
    if any(_drifts(row, name) for row in rows for name in _SYMBOLS):
        console().print("* The local slope drifts across the window.")
    console().print(_LEGEND + (_EXACT if fit.attrs["deterministic"] else " Intervals are 95%."))
    if fit.attrs["survivors"]:
        console().print("Each time's mean is over the replicas alive at that time.")
    if has_limits:
        times = {"limits from": [span(row["limit_start"], row["limit_end"]) for row in rows]}
        say()
        print_columns(labels, limits | times | counts)
        console().print(
            _MORE_LIMITS + _CRITICAL * any(row["survival_exponent"] > 0.02 for row in rows)
        )
    say_if_cut(fit, "exponents")


def _why_no_limit(row: Row) -> str:
    reason = row["limit_reason"]
    return f"no limit: {reason}" if reason not in ("", row["reason"]) else ""


def _slope(row: Row, name: str) -> str:
    return "NaN " if math.isnan(row[name]) else estimate(row, name) + " *"[_drifts(row, name)]


def _drifts(row: Row, name: str) -> bool:
    """Whether the drift's interval excludes zero, by enough to show in the printed digits."""
    return row[f"{name}_drift_low"] > 5e-4 or row[f"{name}_drift_high"] < -5e-4

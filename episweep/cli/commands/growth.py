"""`episweep growth`."""

import math
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from episweep.cli.case_options import CaseFile
from episweep.cli.output import Json, console, print_json, say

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
    json: Json = False,
) -> None:
    """Fit a logistic, exponential or power-law curve to cumulative cases, with 95% intervals."""
    from episweep.analysis.growth import fitting
    from episweep.analysis.readers.cases.series import plain

    cases = source.read()
    fit = fitting.growth(cases, curve, offset=offset, origin=origin, method=method, daily=daily)
    forecast = None if slowdown is None else _forecast(fit, slowdown)
    if plot:
        from episweep.analysis.plots import figures, saving

        saving.save(figures.growth_figure(fit, slowdown), plot)
    if json:
        public = {f.name: getattr(fit, f.name) for f in fields(fit) if f.repr}
        print_json(public | {"origin": plain(fit.origin), "slowdown": forecast})
    else:
        _show(fit, forecast)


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


def _show(fit: "Growth", forecast: dict[str, Any] | None) -> None:
    say(f"{fit.curve}: {fit.formula}, R² {fit.r2:.5f}")
    say(f"{'':8}{'estimate':>14}   95% interval")
    for name, value in fit.parameters.items():
        shown = "not identified" if math.isnan(value) else _number(value)
        say(f"{name:8}{shown:>14}   {_range(fit.intervals[name])}")
    say()
    best = min(fit.ranking.values())
    ranks = ", ".join(f"{name} {aic - best:+.1f}" for name, aic in fit.ranking.items())
    console().print(f"AIC above the best, from daily increments: {ranks}")
    if forecast and forecast["reason"]:
        console().print(forecast["reason"])
    elif forecast:
        say(f"Slowdown to {_number(forecast['threshold'])} cases a day, if the curve holds:")
        days, count = map(_range, forecast["intervals"].values())
        say(f"  {forecast['days']} days after the last observation (95%: {days})")
        say(f"  at {_number(forecast['cases'])} cases (95%: {count})")
    for note in fit.notes:
        console().print(note)


def _range(ends: tuple[float, float]) -> str:
    return " to ".join(map(_number, ends))


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:,.5g}"

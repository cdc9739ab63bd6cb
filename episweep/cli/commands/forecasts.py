"""`episweep likelihood` and `episweep forecast`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from episweep.cli.options import Force, OwnModel, RunFlags, Settings
from episweep.cli.output import MOST_ROWS, Json, print_json, say, show_link, show_table
from episweep.errors import EpisweepError, unknown

if TYPE_CHECKING:
    import xarray as xr

    from episweep.sweeps.fits.execution import Outcome

_SHOWN = {"median": 0.5, "25%": 0.25, "75%": 0.75, "5%": 0.05, "95%": 0.95}


def likelihood(
    file: Annotated[str, typer.Argument(metavar="FILE")],
    particles: Annotated[int, typer.Option(metavar="N")] = 5000,
    repeats: Annotated[int, typer.Option(metavar="N", help="Of the filter, at each point.")] = 10,
    settings: Settings = None,
    *,
    flags: RunFlags,
    json: Json = False,
) -> None:
    """Compute the log-likelihood of a fit file whose numbers are all fixed or listed."""
    from episweep.common.numbers import with_margin
    from episweep.kernels.interface.parameters import value_text
    from episweep.sweeps.fits.definition import FitFile
    from episweep.sweeps.fits.likelihood import plan_likelihood

    planned = plan_likelihood(FitFile.load(file, settings or ()), particles, repeats)
    found = (outcome := planned.run(flags.checked())).result
    rows, axes = _rows(found), list(map(str, found.dims))
    if json:
        points = [{"point": {name: row.pop(name) for name in axes}, **row} for row in rows]
        keys = {name: found.attrs[name] for name in ("seed", "particles")}
        return print_json(keys | {"points": points, "file": outcome.path, "mlflow": outcome.link})
    cells = [
        [
            *(value_text(row[name]) for name in axes),
            row["reason"]
            or with_margin(*(row[f"log_likelihood{end}"] for end in ("", "_low", "_high"))),
        ]
        for row in rows[:MOST_ROWS]
    ]
    show_table(
        [*axes, "log-likelihood ± 95%" if found.attrs["particles"] else "log-likelihood"], cells
    )
    if len(rows) > MOST_ROWS:
        say(f"--json has all {len(rows):,} points.")
    return _show_places(outcome, flags)


def forecast(
    fit: Annotated[str, typer.Argument(metavar="FIT", help="Such as results/NAME.fit.nc.")],
    steps: Annotated[int, typer.Option(metavar="N", help="Intervals between observations.")] = 4,
    changes: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With [changes], and any [scenarios].")
    ] = None,
    figure: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw a fan chart.")] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="In the hubs' form.")] = None,
    location: Annotated[str, typer.Option(metavar="CODE", help="For the CSV.")] = "",
    target: Annotated[
        list[str] | None, typer.Option(metavar="SERIES=NAME", help="A series' name in the CSV.")
    ] = None,
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Refit at earlier dates, and score the forecasts.")
    ] = False,
    refits: Annotated[int, typer.Option(metavar="N", help="How many dates a backtest takes.")] = 4,
    model: OwnModel = None,
    *,
    flags: RunFlags,
    force: Force = False,
    json: Json = False,
) -> None:
    """Forecast the observed series of a fit."""
    from episweep.analysis.indexing.selection import condition
    from episweep.analysis.plots.figures import forecast_figure
    from episweep.analysis.plots.saving import save
    from episweep.sweeps.fits.forecast import changes_in, plan_forecast

    if backtest and (figure or csv):
        raise EpisweepError("A backtest makes no forecast to write. Leave out --figure and --csv.")
    if (location or target) and not csv:
        raise EpisweepError("--location and --target are for the hubs' table. Add --csv FILE.")
    if csv and not location:
        raise EpisweepError("The hubs' table needs a place. Add --location CODE.")
    if csv and csv.exists() and not force:
        raise EpisweepError(f"{csv} exists. --force replaces it.")
    targets = dict(condition(each, "--target") for each in target or ())
    planned = plan_forecast(fit, steps, refits if backtest else False, model, **changes_in(changes))
    found = (outcome := planned.run(flags.checked())).result
    if figure:
        save(forecast_figure(found), figure)
    if csv:
        _write_for_hubs(found, csv, location, targets)
    if json:
        tables = (
            {"scores": _rows(found.drop_dims("quantile"))}
            if backtest
            else {"quantiles": _rows(found)}
        )
        print_json({"fit": fit, **tables, "file": outcome.path, "mlflow": outcome.link})
    else:
        (_show_scores if backtest else _show_quantiles)(found)
        _show_places(outcome, flags)


def _show_places(outcome: "Outcome", flags: RunFlags) -> None:
    say(f"Result: {outcome.path}")
    show_link(outcome.link, flags)


def _rows(found: "xr.Dataset") -> list[dict[str, Any]]:
    table = found.to_dataframe().reset_index() if found.dims else found.to_pandas().to_frame().T
    for name in table.select_dtypes("datetime"):
        table[name] = table[name].dt.strftime("%Y-%m-%d")
    return [
        {str(k): None if v == "" else v for k, v in row.items()} for row in table.to_dict("records")
    ]


def _write_for_hubs(
    found: "xr.Dataset", file: Path, location: str, targets: dict[str, str]
) -> None:
    from episweep.tracking.exports.hubs import hub_table
    from episweep.tracking.exports.tables import write_table

    if strange := targets.keys() - found.keys():
        raise unknown("series", min(strange), map(str, found))
    try:
        write_table([hub_table(found, location, targets)], file)
    except OSError as error:
        raise EpisweepError(f"Cannot write {file}: {error.strerror}.") from None


def _show_quantiles(found: "xr.Dataset") -> None:
    labels = [name for name in ("scenario", "time") if name in found.dims]
    for name, quantiles in found.dropna("time", how="all").items():
        ends = quantiles.dropna("time").sel(quantile=list(_SHOWN.values()))
        cells = []
        for row in _rows(ends.assign_coords(quantile=list(_SHOWN)).to_dataset("quantile")):
            text = {k: f"{row[k]:,.6g}" if row[k] % 1 else f"{row[k]:,.0f}" for k in _SHOWN}
            bands = [f"{text['25%']} to {text['75%']}", f"{text['5%']} to {text['95%']}"]
            cells.append([*(str(row[label]) for label in labels), text["median"], *bands])
        show_table([*labels, f"{name}: median", "50% band", "90% band"], cells)


def _show_scores(found: "xr.Dataset") -> None:
    means, cells = found.drop_dims("quantile").mean(["origin", "horizon"]), []
    for series in found["series"].values:
        count = int(found["wis"].sel(series=series).count())
        for prefix, who in (("", "the model"), ("baseline_", "flat baseline")):
            wis, half, most = (
                float(means[prefix + n].sel(series=series))
                for n in ("wis", "inside_50", "inside_90")
            )
            figures = (
                ["-"] * 3 if math.isnan(wis) else [f"{wis:,.1f}", f"{half:.0%}", f"{most:.0%}"]
            )
            cells.append([str(series), who, str(count), *figures])
    show_table(["Series", "Forecast", "Scored", "Mean WIS", "In 50% band", "In 90% band"], cells)
    dates = ", ".join(str(each)[:10] for each in found["origin"].values)
    say(f"Refitted at {dates}. WIS is the weighted interval score, of which less is better.")

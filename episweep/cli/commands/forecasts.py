"""`episweep likelihood` and `episweep forecast`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from episweep.cli.options import Force, OwnModel, RayAddress, Settings, Workers
from episweep.cli.output import MOST_ROWS, Json, print_json, say, show_table
from episweep.errors import EpisweepError, unknown

if TYPE_CHECKING:
    import xarray as xr


def likelihood(
    file: Annotated[str, typer.Argument(metavar="FILE")],
    particles: Annotated[int, typer.Option(metavar="N")] = 5000,
    repeats: Annotated[int, typer.Option(metavar="N", help="Of the filter, at each point.")] = 10,
    settings: Settings = None,
    workers: Workers = None,
    address: RayAddress = None,
    json: Json = False,
) -> None:
    """Compute the log-likelihood of a fit file whose numbers are all fixed or listed."""
    from episweep.common.numbers import with_margin
    from episweep.kernels.interface.parameters import value_text
    from episweep.sweeps.fits.likelihood import likelihood_of
    from episweep.sweeps.running.options import Options

    options = Options(workers=workers, address=address, tracking=False)
    found = likelihood_of(file, settings or (), particles, repeats, options)
    rows, axes = _rows(found), list(map(str, found.dims))
    if json:
        points = [{"point": {name: row.pop(name) for name in axes}, **row} for row in rows]
        return print_json(
            {"seed": found.attrs["seed"], "particles": found.attrs["particles"], "points": points}
        )
    cells = [
        [
            *(value_text(row[name]) for name in axes),
            row["reason"]
            or with_margin(*(row[f"log_likelihood{end}"] for end in ("", "_low", "_high"))),
        ]
        for row in rows[:MOST_ROWS]
    ]
    show_table([*axes, "log-likelihood" + " ± 95%" * bool(found.attrs["particles"])], cells)
    return say(f"--json has all {len(rows):,} points.") if len(rows) > MOST_ROWS else None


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
    workers: Workers = None,
    address: RayAddress = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Forecast the observed series of a fit."""
    import episweep
    from episweep.analysis.indexing.selection import condition
    from episweep.analysis.plots.figures import forecast_figure
    from episweep.analysis.plots.saving import save

    if backtest and (figure or csv):
        raise EpisweepError("A backtest makes no forecast to write. Leave out --figure and --csv.")
    if (location or target) and not csv:
        raise EpisweepError("--location and --target are for the hubs' table. Add --csv FILE.")
    if csv and not location:
        raise EpisweepError("The hubs' table needs a place. Add --location CODE.")
    if csv and csv.exists() and not force:
        raise EpisweepError(f"{csv} exists. --force replaces it.")
    targets = dict(condition(each, "--target") for each in target or ())
    how = {"model": model, "workers": workers, "address": address, **_changes_in(changes)}
    found = episweep.forecast(fit, steps, backtest=backtest and refits, **how)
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
        print_json({"fit": fit, **tables})
    else:
        (_show_scores if backtest else _show_quantiles)(found)


def _rows(found: "xr.Dataset") -> list[dict[str, Any]]:
    table = found.to_dataframe().reset_index() if found.dims else found.to_pandas().to_frame().T
    for name in table.select_dtypes("datetime"):
        table[name] = table[name].dt.strftime("%Y-%m-%d")
    return [
        {str(k): None if v == "" else v for k, v in row.items()} for row in table.to_dict("records")
    ]


def _changes_in(file: Path | None) -> dict[str, Any]:
    from episweep.sweeps.definitions.changes import with_series_read
    from episweep.sweeps.definitions.files import read_source

    if file is None:
        return {}
    keys, folder = read_source(file)
    for key in keys.keys() - {"name", "changes", "scenarios"}:
        raise unknown("key", key, ["changes", "scenarios"])
    return {
        "changes": with_series_read(keys.get("changes"), folder),
        "scenarios": keys.get("scenarios"),
    }


def _write_for_hubs(
    found: "xr.Dataset", file: Path, location: str, targets: dict[str, str]
) -> None:
    from episweep.tracking.exports.hubs import hub_table
    from episweep.tracking.exports.tables import write_table

    for name in targets.keys() - found.keys():
        raise unknown("series", name, map(str, found))
    try:
        write_table([hub_table(found, location, targets)], file)
    except OSError as error:
        raise EpisweepError(f"Cannot write {file}: {error.strerror}.") from None


def _show_quantiles(found: "xr.Dataset") -> None:
    labels = [name for name in ("scenario", "time") if name in found.dims]
    for name, quantiles in found.dropna("time", how="all").items():
        ends = quantiles.dropna("time").sel(quantile=[0.5, 0.25, 0.75, 0.05, 0.95])
        cells = []
        for row in _rows(ends.assign_coords(quantile=list("mabcd")).to_dataset("quantile")):
            m, a, b, c, d = (
                f"{row[key]:,.6g}" if row[key] % 1 else f"{row[key]:,.0f}" for key in "mabcd"
            )
            cells.append([*(str(row[label]) for label in labels), m, f"{a} to {b}", f"{c} to {d}"])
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

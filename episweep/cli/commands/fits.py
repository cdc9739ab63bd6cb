"""`episweep fit`, `episweep likelihood` and `episweep forecast`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from episweep.cli import output
from episweep.cli.options import Force, Out, OwnModel, RunFlags, Settings, StudyUri, typed_options
from episweep.cli.output import Json, console, print_json, say, show_link, show_table
from episweep.errors import EpisweepError, has_no_effect, warn

if TYPE_CHECKING:
    import xarray as xr

    from episweep.sweeps.fits.execution import Outcome

_SHOWN = {"median": 0.5, "25%": 0.25, "75%": 0.75, "5%": 0.05, "95%": 0.95}


@dataclass(frozen=True)
class LikelihoodFlags:
    particles: Annotated[int, typer.Option(metavar="N", help="Of a likelihood's filter.")] = 5000
    repeats: Annotated[int, typer.Option(metavar="N", help="Of that filter, at each point.")] = 10


@dataclass(frozen=True)
class ForecastFlags:
    steps: Annotated[int, typer.Option(metavar="N", help="The intervals to forecast.")] = 4
    changes: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With [changes], and any [scenarios].")
    ] = None
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Refit at earlier dates, and score the forecasts.")
    ] = False
    refits: Annotated[int, typer.Option(metavar="N", help="How many dates a backtest takes.")] = 4
    model: OwnModel = None


def fit(
    file: Annotated[str, typer.Argument(metavar="FILE")],
    out: Out = "results",
    settings: Settings = None,
    *,
    flags: RunFlags,
    study_uri: StudyUri = None,
    printing: output.Printing,
) -> None:
    """Find the parameters that match case data or exponents, with their intervals."""
    from episweep.sweeps.fits.definition import FitFile

    definition = FitFile.load(file, settings or ())

    from episweep.analysis.calibration.result import parameter_rows, parameter_table, quality_of
    from episweep.sweeps.fits.run import problems_of, run_problems

    options = flags.checked(study_uri=study_uri)
    outcomes = run_problems(problems_of(definition), options)
    if printing.format:
        tables = (replace(parameter_table(o.result, 5), title=o.result.name) for o in outcomes)
        printing.show(tables)
        return
    if printing.json:
        reports = [
            o.result.summary() | _places(o) | {"cube": options.cube_path(o.result.name)}
            for o in outcomes
        ]
        print_json(reports[0] if definition.waves is None else {"waves": reports})
        return
    for outcome in outcomes:
        found = outcome.result
        console().print(f"{found.name}: {quality_of(found)}")
        show_table(["Parameter", "Best", "95% interval"], parameter_rows(found, 5))
        console().print("\n- ".join([found.explanation, *found.notes]))
        say(f"Result: {outcome.path}\nCube:   {options.cube_path(found.name)}")
        show_link(outcome.link, flags)


def likelihood(
    file: Annotated[str, typer.Argument(metavar="FILE")],
    own: LikelihoodFlags,
    settings: Settings = None,
    *,
    flags: RunFlags,
    printing: output.Printing,
) -> None:
    """Compute the log-likelihood of a fit file whose numbers are all fixed or listed."""
    from episweep.analysis.interface.tables import plain_table
    from episweep.sweeps.fits.definition import FitFile
    from episweep.sweeps.fits.likelihood import plan_likelihood

    planned = plan_likelihood(FitFile.load(file, settings or ()), own.particles, own.repeats)
    found = (outcome := planned.run(flags.checked())).result
    if printing.json:
        keys = {name: found.attrs[name] for name in ("seed", "particles")}
        return print_json(keys | {"points": output.as_json(found)} | _places(outcome))
    title = "Log-likelihood, with 95% bounds" if found.attrs["particles"] else "Log-likelihood"
    rows = output.as_json(printing.sample(found, f"likelihood {file}"))
    printing.show([plain_table(title, rows)])
    return None if printing.format else _show_places(outcome, flags)


def forecast(
    context: typer.Context,
    fit: Annotated[str, typer.Argument(metavar="FIT", help="Such as results/NAME.fit.nc.")],
    own: ForecastFlags,
    figure: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw a fan chart.")] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="In the hubs' form.")] = None,
    location: Annotated[str, typer.Option(metavar="CODE", help="For the CSV.")] = "",
    target: Annotated[
        list[str] | None, typer.Option(metavar="SERIES=NAME", help="A series' name in the CSV.")
    ] = None,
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
    from episweep.tracking.exports.hubs import hub_table
    from episweep.tracking.exports.tables import write_table

    if "--refits" in typed_options(context) and not own.backtest:
        warn("--refits has no effect without --backtest.")
    if own.backtest and (figure or csv):
        raise EpisweepError("A backtest makes no forecast to write. Leave out --figure and --csv.")
    if (location or target) and not csv:
        raise EpisweepError("--location and --target are for the hubs' table. Add --csv FILE.")
    if force and not (csv or figure):
        has_no_effect("force", "neither --csv nor --figure names a file")
    if csv and not location:
        raise EpisweepError("The hubs' table needs a place. Add --location CODE.")
    if csv and csv.exists() and not force:
        raise EpisweepError(f"{csv} exists. --force replaces it.")
    targets = dict(condition(each, "--target") for each in target or ())
    backtest = own.refits if own.backtest else False
    planned = plan_forecast(fit, own.steps, backtest, own.model, **changes_in(own.changes))
    found = (outcome := planned.run(flags.checked())).result
    if figure:
        save(forecast_figure(found), figure)
    if csv:
        try:
            write_table([hub_table(found, location, targets)], csv)
        except OSError as error:
            raise EpisweepError(f"Cannot write {csv}: {error.strerror}.") from None
    if json and backtest:
        print_json({"fit": fit, "scores": _rows(found.drop_dims("quantile"))} | _places(outcome))
    elif json:
        print_json({"fit": fit, "quantiles": _rows(found)} | _places(outcome))
    else:
        (_show_scores if backtest else _show_quantiles)(found)
        _show_places(outcome, flags)


def _places(outcome: "Outcome") -> dict[str, Any]:
    return {"file": outcome.path, "mlflow": outcome.link}


def _show_places(outcome: "Outcome", flags: RunFlags) -> None:
    say(f"Result: {outcome.path}")
    show_link(outcome.link, flags)


def _rows(found: "xr.Dataset") -> list[dict[Any, Any]]:
    table = found.to_dataframe().reset_index()
    for name in table.select_dtypes("datetime"):
        table[name] = table[name].dt.strftime("%Y-%m-%d")
    return table.to_dict("records")


def _show_quantiles(found: "xr.Dataset") -> None:
    labels = [name for name in ("scenario", "time") if name in found.dims]
    for name, quantiles in found.items():
        ends = quantiles.dropna("time").sel(quantile=list(_SHOWN.values()))
        cells = []
        for row in _rows(ends.assign_coords(quantile=list(_SHOWN)).to_dataset("quantile")):
            text = {k: f"{row[k]:,.6g}" if row[k] % 1 else f"{row[k]:,.0f}" for k in _SHOWN}
            bands = [f"{text['25%']} to {text['75%']}", f"{text['5%']} to {text['95%']}"]
            cells.append([*(str(row[label]) for label in labels), text["median"], *bands])
        show_table([*labels, f"{name}: median", "50% band", "90% band"], cells)


def _show_scores(found: "xr.Dataset") -> None:
    means, cells = found.drop_dims("quantile").mean(["origin", "horizon"]).to_dataframe(), []
    for series, row in means.iterrows():
        count = int(found["wis"].sel(series=series).count())
        for prefix, who in (("", "the model"), ("baseline_", "flat baseline")):
            wis, half, most = (row[prefix + name] for name in ("wis", "inside_50", "inside_90"))
            figures = [f"{wis:,.1f}", f"{half:.0%}", f"{most:.0%}"] if count else ["-"] * 3
            cells.append([str(series), who, str(count), *figures])
    show_table(["Series", "Forecast", "Scored", "Mean WIS", "In 50% band", "In 90% band"], cells)
    dates = ", ".join(str(each)[:10] for each in found["origin"].values)
    say(f"Refitted at {dates}. WIS is the weighted interval score, of which less is better.")

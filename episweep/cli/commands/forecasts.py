"""`episweep forecast`."""

import warnings
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from episweep.cli import output
from episweep.cli.commands.cases import CaseFile
from episweep.cli.options import Force, OwnModel, RunFlags, typed_options
from episweep.errors import EpisweepError, has_no_effect, unknown, warn

if TYPE_CHECKING:
    import xarray as xr

    from episweep.sweeps.running.calculations import Calculation


@dataclass(frozen=True)
class ForecastFlags:
    steps: Annotated[int, typer.Option(metavar="N", help="The intervals to forecast.")] = 4
    changes: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With [changes], and any [scenarios].")
    ] = None
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Score the forecasts from earlier dates.")
    ] = False
    refits: Annotated[int, typer.Option(metavar="N", help="The dates of a fit's backtest.")] = 4
    model: OwnModel = None


@dataclass(frozen=True)
class CountFlags:
    per: Annotated[
        str | None, typer.Option(metavar="week", help="Sum daily cases from Sunday to Saturday.")
    ] = None
    generation_time: Annotated[
        float | None, typer.Option(metavar="DAYS", help="For R(t): its mean; default: 5.")
    ] = None
    generation_sd: Annotated[
        float | None, typer.Option(metavar="DAYS", help="Its deviation; default: half the mean.")
    ] = None
    gaps: Annotated[
        str | None, typer.Option(metavar="WORD", help="Cases in gaps are covered, or missing.")
    ] = None


@dataclass(frozen=True)
class Files:
    """What is written beside the result."""

    figure: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw a fan chart.")] = None
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="In the hubs' form.")] = None
    location: Annotated[
        list[str] | None,
        typer.Option(metavar="CODE", help="For the CSV; with several regions, LABEL=CODE."),
    ] = None
    target: Annotated[
        list[str] | None, typer.Option(metavar="SERIES=NAME", help="A series' name in the CSV.")
    ] = None
    force: Force = False

    def check(self, is_backtest: bool) -> None:
        if is_backtest and (self.figure or self.csv):
            raise EpisweepError(
                "A backtest makes no forecast to write. Leave out --figure and --csv."
            )
        if (self.location or self.target) and not self.csv:
            raise EpisweepError("--location and --target are for the hubs' table. Add --csv FILE.")
        if self.force and not (self.csv or self.figure):
            has_no_effect("force", "neither --csv nor --figure names a file")
        if self.csv and self.csv.exists() and not self.force:
            raise EpisweepError(f"{self.csv} exists. --force replaces it.")

    def places(self, regions: list[str], are_several: bool) -> str | dict[str, str]:
        """A region goes by its label, unless it is given a code."""
        if not are_several:
            place = [*regions, *(self.location or ())][-1:]
            if self.csv and not any(place):
                raise EpisweepError("The hubs' table needs a place. Add --location CODE.")
            return "".join(place)
        codes = _pairs(self.location, "--location", "LABEL=CODE")
        if strange := codes.keys() - set(regions):
            raise unknown("region", min(strange), regions)
        if len({codes.get(label, label) for label in regions}) < len(regions):
            raise EpisweepError("--location gives two regions the same code. Give each its own.")
        return codes

    def write(self, found: "xr.Dataset", places: str | dict[str, str]) -> None:
        from episweep.analysis.forecasts.results import series_in
        from episweep.tracking.exports.hubs import hub_table
        from episweep.tracking.exports.tables import write_table

        if self.figure:
            from episweep.analysis.plots.of_cases import forecast_figure
            from episweep.analysis.plots.saving import save

            save(forecast_figure(found), self.figure)
        if self.csv:
            targets, names = self.target or [], [name for name, *_ in series_in(found)]
            if len(set(names)) == 1:  # which need not be named
                targets = [each if "=" in each else f"{names[0]}={each}" for each in targets]
            table = hub_table(found, places, _pairs(targets, "--target", "SERIES=NAME"))
            try:
                write_table([table], self.csv)
            except OSError as error:
                raise EpisweepError(f"Cannot write {self.csv}: {error.strerror}.") from None


def forecast(
    context: typer.Context,
    file: Annotated[
        str,
        typer.Argument(metavar="FIT", help="Such as results/NAME.fit.nc, or else a file of cases."),
    ],
    own: ForecastFlags,
    files: Files,
    of_counts: CountFlags,
    source: CaseFile,
    region: Annotated[
        list[str] | None,
        typer.Option(metavar="LABEL", help="The rows with this label; may be repeated."),
    ] = None,
    by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Forecast each region in this column.")
    ] = None,
    *,
    flags: RunFlags,
    printing: output.Printing,
) -> None:
    """Forecast the new cases of a file, or the observed series of a fit."""
    from episweep.analysis.forecasts.scores import DEFEAT, defeats
    from episweep.analysis.forecasts.tables import tables_of

    files.check(own.backtest)
    options = flags.checked()
    planned, regions = _planned(typed_options(context), own, of_counts, source, region or [], by)
    places = files.places(regions, bool(by) or len(regions) > 1)
    with warnings.catch_warnings():
        if not (printing.json or printing.format):  # it heads the tables instead
            warnings.filterwarnings("ignore", DEFEAT)
        found = (outcome := planned.run(options)).result
    files.write(found, places)
    if printing.json:
        origin = {"fit": file} if "fit" in found.attrs else {}
        output.print_json(origin | _as_json(found) | output.places(outcome))
    elif printing.format:
        printing.show(tables_of(found))
    else:
        for defeat in defeats(found) if own.backtest else ():
            output.say_wrapped(defeat)
            output.say()
        printing.show(tables_of(found))
        output.show_places(outcome, flags)


def _planned(
    typed: set[str],
    own: ForecastFlags,
    of_counts: CountFlags,
    source: CaseFile,
    regions: list[str],
    by: str | None,
) -> tuple["Calculation", list[str]]:
    """With the labels of the regions that were chosen."""
    from episweep.analysis.readers.cases.reading import read_cases, read_regions
    from episweep.analysis.readers.cases.selection import SeveralSeries
    from episweep.sweeps.forecasts.run import is_case_file, plan_forecast

    if not is_case_file(source.file):
        from episweep.sweeps.forecasts.from_fit import changes_in

        of_files = {"--by", *(f"--{each.name.replace('_', '-')}" for each in fields(source))}
        if wrong := typed & of_files:
            raise EpisweepError(f"{min(wrong)} is for a forecast from cases, not from a fit.")
        if "--refits" in typed and not own.backtest:
            warn("--refits has no effect without --backtest.")
        backtest, of_fit = own.backtest and own.refits, changes_in(own.changes)
        of_fit |= {"model": own.model}
        return plan_forecast(source.file, own.steps, backtest, of_fit, asdict(of_counts)), []
    if wrong := typed & {"--refits", "--changes", "--model"}:
        raise EpisweepError(f"{min(wrong)} is for a forecast from a fit, not from cases.")
    if by and regions:
        raise EpisweepError("--by takes every region, and --region some. Give one of them.")
    keywords = source.keywords()
    del keywords["region"]
    given: Any
    if by or len(regions) > 1:
        regions = list(given := read_regions(source.file, regions, by, **keywords))
    else:
        try:
            given = read_cases(source.file, region=next(iter(regions), None), **keywords)
        except SeveralSeries as error:
            raise EpisweepError(f"{error} To forecast each, give --by COLUMN.") from None
    return plan_forecast(given, own.steps, own.backtest, {}, asdict(of_counts)), regions


def _pairs(texts: list[str] | None, option: str, form: str) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts or ()]
    if wrong := [name for name, equals, _ in pairs if not equals]:
        raise EpisweepError(
            f"{option} {wrong[0]!r} must look like {form}, since there are several."
        )
    return {name.strip(): value.strip() for name, _, value in pairs}


def _as_json(found: "xr.Dataset") -> dict[str, Any]:
    from episweep.analysis.calibration.result import R
    from episweep.analysis.forecasts.results import quantiles_in
    from episweep.analysis.forecasts.scores import mean_scores
    from episweep.analysis.forecasts.tables import records_of

    if "origin" in found.dims:
        means = mean_scores(found, ["origin"]).reset_index().to_dict("records")
        return {"scores": records_of(found.drop_dims("quantile")), "by_horizon": means}
    past = {R: records_of(found.drop_dims(["time", "quantile"]))} if "date" in found.dims else {}
    return {"quantiles": records_of(quantiles_in(found))} | past

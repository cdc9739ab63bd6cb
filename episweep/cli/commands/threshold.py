"""`episweep threshold`, and the table of thresholds that also ends `episweep run`."""

from typing import TYPE_CHECKING, Annotated

import typer

from episweep.cli.options import Out, RunFlags, Settings
from episweep.cli.output import Json, print_json, say, show_link
from episweep.cli.points import as_json, print_tables, sample_of
from episweep.errors import EpisweepError

if TYPE_CHECKING:
    import xarray as xr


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
    from episweep.analysis.tables.exponents import threshold_tables

    print_tables(threshold_tables(sample_of(found, "threshold")))

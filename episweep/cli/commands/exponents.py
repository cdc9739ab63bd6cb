"""`episweep exponents`."""

from json import loads
from typing import Annotated

import typer

import episweep
from episweep.cli.options import CubePath, RayAddress, Selection, Workers
from episweep.cli.output import Json, print_json, say
from episweep.cli.points import as_json, print_tables, sample_of
from episweep.errors import warn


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
    workers: Workers = None,
    address: RayAddress = None,
    json: Json = False,
) -> None:
    """Estimate the exponents μ (I ~ t^μ) and ν (C ~ t^ν): as slopes, and their limits."""
    from episweep.analysis.indexing.selection import selected
    from episweep.analysis.tables.exponents import exponent_tables

    opened = selected(episweep.open_cube(cube), select or ())
    if not window and (stored := loads(opened.attrs["definition"]).get("window")):
        warn(
            "These windows were found from the data. The sweep's own, which `run`, the report and "
            f"MLflow use, is --window {stored[0]:g} {stored[1]:g}."
        )
    opened = opened if json else sample_of(opened, "exponents")
    fit = episweep.exponents(
        opened, window, survivors=survivors, local=False, workers=workers, address=address
    )
    if json:
        print_json({"cube": cube, "survivors": survivors, "points": as_json(fit)})
        return
    print_tables(exponent_tables(fit))
    if fit["mu"].isnull().all() and fit["nu"].isnull().all():
        say(f"No point has a power law. For sizes, peaks and growth rates: episweep summary {cube}")

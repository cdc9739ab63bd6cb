"""`episweep summary` and `episweep compare`."""

from typing import Annotated

import typer

import episweep
from episweep.cli.options import CubePath, RayAddress, Selection, Workers
from episweep.cli.output import Json, print_json
from episweep.cli.points import as_json, print_tables, sample_of

Major = Annotated[
    float | None,
    typer.Option(
        metavar="SIZE",
        help="An outbreak is major above this size: a share of the population if below 1, else "
        "people. Default: found from the sizes.",
    ),
]


def summary(
    cube: CubePath,
    major: Major = None,
    select: Selection = None,
    workers: Workers = None,
    address: RayAddress = None,
    json: Json = False,
) -> None:
    """Show the chance of a major outbreak, its size and peak, and the early growth rate."""
    from episweep.analysis.indexing.selection import selected
    from episweep.analysis.tables.summaries import summary_tables

    opened = selected(episweep.open_cube(cube), select or ())
    opened = opened if json else sample_of(opened, "summary")
    found = episweep.summary(opened, major=major, workers=workers, address=address)
    if json:
        print_json({"cube": cube, "points": as_json(found)})
    else:
        print_tables(summary_tables(found))


def compare(
    cube: CubePath,
    baseline: Annotated[
        list[str] | None,
        typer.Option(
            "--baseline",
            metavar="NAME=VALUE|CUBE",
            help="A value of an axis, which may be repeated for other axes; or another cube. "
            "Default: the first scenario.",
        ),
    ] = None,
    major: Major = None,
    window: Annotated[
        tuple[float, float] | None, typer.Option(metavar="A B", help="For μ and ν.")
    ] = None,
    select: Selection = None,
    json: Json = False,
) -> None:
    """Show how the summary, μ and ν differ from those of a baseline."""
    from episweep.analysis.indexing.selection import condition, selected
    from episweep.analysis.tables.summaries import comparison_tables
    from episweep.sweeps.running.threshold import is_cube

    opened = episweep.open_cube(cube)
    if baseline and len(baseline) == 1 and (is_cube(baseline[0]) or "=" not in baseline[0]):
        opened = selected(opened, select or ())
        found = episweep.compare(
            opened, episweep.open_cube(baseline[0]), major=major, window=window
        )
    else:  # selected afterwards, since the selection may leave out the baseline
        values = dict(condition(each, "--baseline") for each in baseline or ()) or None
        found = selected(episweep.compare(opened, values, major=major, window=window), select or ())
    if json:
        about = {"baseline": found.attrs["baseline"], "paired": bool(found.attrs["paired"])}
        print_json({"cube": cube, **about, "points": as_json(found)})
    else:
        print_tables(comparison_tables(sample_of(found, "compare")))

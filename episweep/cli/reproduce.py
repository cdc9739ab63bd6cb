"""`episweep reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from episweep.cli.options import Address, NoTracking, Out, Patience, TrackingUri, Workers
from episweep.cli.output import Json, out, print_json, say, show_link, show_table, with_link
from episweep.sweeps import PATIENCE


def reproduce(
    paper: Annotated[
        str | None,
        typer.Argument(
            metavar="[PAPER]", help="ising, brownian, network or poisson; default: all."
        ),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Fewer replicas and trials, and no MLflow.")
    ] = False,
    folder: Out = "results",
    data: Annotated[
        Path | None, typer.Option("--data", metavar="DIR", help="The folder with the case files.")
    ] = None,
    workers: Workers = None,
    address: Address = None,
    tracking_uri: TrackingUri = None,
    no_tracking: NoTracking = False,
    patience: Patience = PATIENCE,
    json: Json = False,
) -> None:
    """Redraw the papers' figures, and set their numbers beside ours."""
    from episweep.papers import run, table
    from episweep.sweeps.running.options import Options

    tracking = not no_tracking and (not quick or tracking_uri is not None)
    options = Options(folder, workers, address, tracking, tracking_uri, patience)
    result = run.reproduce(paper, options, quick, data)
    if json:
        print_json(with_link(result))
        return
    if result.rows:
        header, cells, notes = table.as_text(result.rows)
        show_table(header, cells)
        out.print("\n".join([*notes, "", table.RULE, ""]))
    for part in result.skipped:
        say(f"Skipped {part}")
    say(f"Figures: {len(result.figures)} in {Path(folder) / 'figures'}")
    say(f"Table: {result.table}")
    show_link(result.link, folder, tracking_uri)

"""`episweep reproduce`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from episweep.cli.options import RunFlags
from episweep.cli.output import Json, console, print_json, say, show_link, show_table, with_link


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
    data: Annotated[
        Path | None, typer.Option("--data", metavar="DIR", help="The folder with the case files.")
    ] = None,
    format: Annotated[Literal["png", "svg", "pdf"], typer.Option(help="Of the figures.")] = "png",
    *,
    flags: RunFlags,
    json: Json = False,
) -> None:
    """Redraw the papers' figures, and set their numbers beside ours."""
    from episweep.papers import run, table

    is_asked_for = flags.tracking_uri is not None or flags.experiment is not None
    tracking = not flags.no_tracking and (not quick or is_asked_for)
    result = run.reproduce(paper, flags.checked(tracking=tracking), quick, data, format)
    if json:
        print_json(with_link(result))
        return
    if result.rows:
        header, cells, notes = table.as_text(result.rows)
        show_table(header, cells)
        console().print("\n".join([*notes, "", table.RULE, ""]))
    for part in result.skipped:
        say(f"Skipped {part}")
    say(f"Figures: {len(result.figures)} in {Path(flags.out) / 'figures'}")
    say(f"Table: {result.table}")
    show_link(result.link, flags)

"""`episweep reproduce`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from episweep.cli.options import RunFlags
from episweep.cli.output import Json, print_json, say, say_wrapped, show_link, show_table, with_link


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
    """Redraw the papers' figures, and set their numbers beside ours in index.html."""
    from episweep.papers import run

    is_asked_for = flags.tracking_uri is not None or flags.experiment is not None
    tracking = not flags.no_tracking and (not quick or is_asked_for)
    result = run.reproduce(paper, flags.checked(tracking=tracking), quick, data, format)
    if json:
        print_json(with_link(result))
        return
    if result.rows:
        _show(result.rows)
    for part in result.skipped:
        say_wrapped(f"Skipped {part}")
    say(f"Figures: {len(result.figures)} in {Path(flags.out) / 'figures'}")
    say(f"Table: {result.table}")
    say(f"Page: {result.page}")
    show_link(result.link, flags)


def _show(rows: list[dict[str, Any]]) -> None:
    """A table for each paper, their notes, and the rule."""
    from episweep.papers.table import VERDICTS, as_text

    cells, notes = as_text(rows)
    for paper in dict.fromkeys(row["paper"] for row in rows):
        own = [each for each, row in zip(cells, rows, strict=True) if row["paper"] == paper]
        show_table([paper, "Published", "Ours (95%)", "Verdict"], own)
        say()
    for note in notes:
        say_wrapped(note, indent="  ")
    if notes:
        say()
    for verdict, rule in VERDICTS.items():
        say_wrapped(f"{verdict}: {rule}", indent="  ")
    say()

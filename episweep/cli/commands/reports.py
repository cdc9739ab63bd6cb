"""`episweep report`."""

from pathlib import Path
from typing import Annotated

import typer

from episweep.cli.commands.figures import ResultPath, _opened
from episweep.cli.options import RayAddress, Selection, Workers
from episweep.cli.output import say
from episweep.errors import EpisweepError


def report(
    source: ResultPath,
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="Default: NAME.html beside the source.")
    ] = None,
    select: Selection = None,
    workers: Workers = None,
    address: RayAddress = None,
) -> None:
    """Write one self-contained HTML page for a sweep or a fit."""
    from episweep.analysis.plots import report as page
    from episweep.analysis.plots.saving import write_file
    from episweep.cli import naming
    from episweep.sweeps.running.analyses import read_by_actors

    if file and file.suffix.lower() not in (".html", ".htm"):
        raise EpisweepError(f"A report is an HTML page, so end {file} in .html.")
    result = _opened(source, select)
    if not file:
        stem = naming.report_stem(source, result.attrs["name"])
        file = naming.beside(source, naming.named(stem, select or (), ".html"))
    with read_by_actors(result, workers, address):
        write_file(file, page.report(result, select or ()).encode())
    say(str(file))

"""`episweep report`."""

from pathlib import Path
from typing import Annotated

import typer

from episweep.cli.opening import ResultPath, opened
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
    """Write one self-contained HTML page for a sweep, a fit, a forecast or a backtest."""
    from episweep.analysis.plots.saving import write_file
    from episweep.analysis.reports import page
    from episweep.cli import naming
    from episweep.sweeps.running.analyses import read_by_actors
    from episweep.tracking.fits.results import is_calculation

    if file and file.suffix.lower() not in (".html", ".htm"):
        raise EpisweepError(f"A report is an HTML page, so end {file} in .html.")
    result = opened(source, select)
    if not file:
        # Forecasts of one name differ in the rest of their files' names.
        is_named = not is_calculation(source)
        stem = naming.report_stem(source, result.attrs["name"]) if is_named else Path(source).stem
        file = naming.beside(source, naming.named(stem, select or (), ".html"))
    with read_by_actors(result, workers, address):
        write_file(file, page.report(result, select or ()).encode())
    say(str(file))

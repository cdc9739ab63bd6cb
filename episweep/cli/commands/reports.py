"""`episweep report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import episweep
from episweep.cli.options import RayAddress, Selection, Workers
from episweep.cli.output import say
from episweep.errors import EpisweepError

if TYPE_CHECKING:
    import xarray as xr

    from episweep.analysis.calibration.result import Fit


def report(
    source: Annotated[
        str,
        typer.Argument(
            metavar="CUBE_OR_FIT",
            help="results/NAME.zarr or results/NAME.fit.nc, or a stored forecast or backtest.",
        ),
    ],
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
    result = _opened(source, select)
    if not file:
        # Forecasts of one name differ in the rest of their files' names.
        is_named = not is_calculation(source)
        stem = naming.report_stem(source, result.attrs["name"]) if is_named else Path(source).stem
        file = naming.beside(source, naming.named(stem, select or (), ".html"))
    with read_by_actors(result, workers, address):
        write_file(file, page.report(result, select or ()).encode())
    say(str(file))


def _opened(source: str, select: list[str] | None) -> "xr.Dataset | Fit":
    from episweep.analysis.indexing.selection import selected
    from episweep.tracking.fits.results import is_calculation, is_fit, read_result

    if not (is_fit(source) or is_calculation(source)):
        return selected(episweep.open_cube(source), select or ())
    if select:
        kind = Path(source).suffixes[-2].lstrip(".")
        raise EpisweepError(f"--select applies to a cube, not to a {kind}. Leave it out.")
    return episweep.open_fit(source) if is_fit(source) else read_result(source).to_dataset()

"""The stored result that `plot` or `report` is to show."""

from typing import TYPE_CHECKING, Annotated

import typer

import episweep
from episweep.errors import EpisweepError

if TYPE_CHECKING:
    import xarray as xr

    from episweep.analysis.calibration.result import Fit

ResultPath = Annotated[
    str,
    typer.Argument(
        metavar="CUBE_OR_FIT",
        help="results/NAME.zarr or results/NAME.fit.nc, or a stored forecast or backtest.",
    ),
]


def opened(source: str, select: list[str] | None) -> "xr.Dataset | Fit":
    from episweep.analysis.indexing.selection import selected
    from episweep.analysis.plots.of_cases import selected_in
    from episweep.tracking.fits.results import is_calculation, is_fit, read_result

    if is_calculation(source):
        return selected_in(read_result(source).to_dataset(), select or ())
    if not is_fit(source):
        return selected(episweep.open_cube(source), select or ())
    if select:
        raise EpisweepError("--select applies to a cube, not to a fit. Leave it out.")
    return episweep.open_fit(source)

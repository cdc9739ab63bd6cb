"""Refuses the wrong kind of argument to a plot, by name."""

from typing import Any

import xarray as xr

from episweep.analysis.calibration.result import Fit
from episweep.errors import EpisweepError

_WITHOUT = {
    "curve": "A fit to exponents has no curve to draw.",
    "samples": "This fit's intervals come from a profile, so it has no samples to draw.",
}


def require(given: Any, dimension: str | None, wanted: str) -> None:
    if not isinstance(given, xr.Dataset):
        found = repr(given) if isinstance(given, str) else f"a {type(given).__name__}"
        raise EpisweepError(f"This figure needs {wanted}, not {found}.")
    if dimension and dimension not in given.dims:
        raise EpisweepError(f"This figure needs {wanted}. This one has no {dimension} dimension.")


def require_cube(cube: Any, dimension: str | None = None) -> None:
    require(cube, dimension, "the data set that episweep.open_cube(path) gives")


def table_of(fit: Any, name: str, dimension: str) -> xr.Dataset:
    """That table of a fit, which may also be given itself."""
    table = getattr(fit, name) if isinstance(fit, Fit) else fit
    if table is None and name in _WITHOUT:
        raise EpisweepError(_WITHOUT[name])
    require(table, dimension, "the result of episweep.fit or episweep.open_fit(path)")
    return table

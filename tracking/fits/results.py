"""A fit's stored result: one netCDF file with a group for each table."""

import io
import os

import xarray as xr

from episweep.analysis.calibration.result import Fit, fit_in
from episweep.errors import EpisweepError
from episweep.tracking import storage

SUFFIX = ".fit.nc"
FORMAT_VERSION = 1


class NoFit(EpisweepError):
    """The file is known to be missing or broken."""


def is_fit(path: str) -> bool:
    return path.endswith(SUFFIX)


def write_fit(tree: xr.DataTree, path: str) -> None:
    storage.write_bytes(path, bytes(tree.to_netcdf(engine="h5netcdf")))


def open_fit(path: str | os.PathLike[str]) -> Fit:
    """The result of an earlier fit, such as results/NAME.fit.nc."""
    return fit_in(read_fit(os.fspath(path)))


def read_fit(path: str) -> xr.DataTree:
    content = io.BytesIO(storage.read_bytes(storage.normalised(path)) or b"")
    try:
        with xr.open_datatree(content, engine="h5netcdf") as tree:
            version = tree.load().attrs["format_version"]
    except (OSError, ValueError, KeyError):
        raise NoFit(
            f"There is no readable fit at {path}. Fits are named like results/NAME{SUFFIX}."
        ) from None
    if version > FORMAT_VERSION:
        raise EpisweepError(f"{path} was written by a later episweep. Upgrade to read it.")
    return tree

"""The netCDF files of results. A fit's has a group for each table; the others are one data set."""

import io
import os

import numpy as np
import xarray as xr

from episweep.analysis.calibration.result import Fit, fit_in
from episweep.errors import EpisweepError
from episweep.tracking import storage

SUFFIX = ".fit.nc"
FORMAT_VERSION = 1
CALCULATIONS = (".likelihood.nc", ".forecast.nc", ".backtest.nc")
"""The ends of the names of the other results."""


class NoResult(EpisweepError):
    """The file is known to be missing or broken."""


def is_fit(path: str) -> bool:
    return path.endswith(SUFFIX)


def is_calculation(path: str) -> bool:
    return path.endswith(CALCULATIONS)


def write_result(result: xr.DataTree | xr.Dataset, path: str) -> None:
    storage.write_bytes(path, bytes(result.to_netcdf(engine="h5netcdf")))


def open_fit(path: str | os.PathLike[str]) -> Fit:
    """Read the result of an earlier fit.

    Parameters
    ----------
    path : path
        Such as results/NAME.fit.nc, on disk or on S3.

    Returns
    -------
    Fit
        As `fit` returned it.

    Examples
    --------
    >>> data = {"values": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29], "match": "I"}
    >>> rates = {"N": 763, "initial": 3, "gamma": 0.45, "beta": {"low": 1, "high": 3}}
    >>> keys = {"model": "sir-ode", "data": data, "parameters": rates, "trials": 5, "seed": 1}
    >>> _ = episweep.fit(keys, tracking=False)
    >>> round(episweep.open_fit("results/sir-ode.fit.nc").best["beta"], 2)
    1.7
    """
    if is_calculation(path := os.fspath(path)):
        raise EpisweepError(f"{path} is not a fit. Fits are named like results/NAME{SUFFIX}.")
    return fit_in(read_result(path))


def read_result(path: str) -> xr.DataTree:
    content = io.BytesIO(storage.read_bytes(storage.normalised(path)) or b"")
    try:
        with xr.open_datatree(content, engine="h5netcdf") as tree:
            version = tree.load().attrs["format_version"]
    except (OSError, ValueError, KeyError):
        raise NoResult(
            f"There is no readable result at {path}."
            if is_calculation(path)
            else f"There is no readable fit at {path}. Fits are named like results/NAME{SUFFIX}."
        ) from None
    if version > FORMAT_VERSION:
        raise EpisweepError(f"{path} was written by a later episweep. Upgrade to read it.")
    tree.attrs = {key: np.asarray(value).item() for key, value in tree.attrs.items()}
    return tree

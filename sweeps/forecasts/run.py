"""`episweep.forecast`, which takes a fit or counts."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import xarray as xr

from episweep.analysis.calibration.result import Fit
from episweep.analysis.readers.cases import read_cases
from episweep.errors import EpisweepError, option
from episweep.kernels.interface.parameters import Parameter
from episweep.sweeps import PATIENCE
from episweep.sweeps.forecasts.from_counts import plan_from_counts
from episweep.sweeps.running.calculations import Calculation

STEPS = Parameter(int, 1, low=1, high=1000)
_HDF5 = b"\x89HDF"


def forecast(
    fit: Fit | pd.Series | pd.DataFrame | Mapping[str, pd.Series] | str | os.PathLike[str],
    steps: int = 4,
    *,
    changes: Mapping[str, Any] | None = None,
    scenarios: Mapping[str, Any] | None = None,
    backtest: bool | int = False,
    model: Any = None,
    per: Literal["week"] | None = None,
    generation_time: float | None = None,
    generation_sd: float | None = None,
    gaps: Literal["covered", "missing"] | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    address: str | None = None,
    tracking: bool = True,
    tracking_uri: str | None = None,
    patience: float = PATIENCE,
    experiment: str | None = None,
) -> xr.Dataset:
    """Forecast new cases, or the observed series of a fit; or score such forecasts in a backtest.

    Parameters
    ----------
    fit : pandas.Series, DataFrame, dict, Fit or path
        The new cases of each interval, or a case file, for the built-in drifting model. Several
        regions are the columns of a table, or the series of a dict. Or else a fit to [observe]
        tables, or its file.
    steps : int
        How many usual intervals ahead.
    changes, scenarios : dict, optional
        For a fit, as in a sweep file. Changes begin at the last observation, unless they have a
        `start`.
    backtest : bool or int
        Instead score the forecasts from earlier dates. Cases are forecast from every date. A fit
        is made again at four dates, or at this many.
    model : Model or path, optional
        The plug-in that was fitted, if any.
    per : {"week"}, optional
        First sum daily cases into the forecast hubs' weeks, from Sunday to Saturday.
    generation_time, generation_sd : float, optional
        For the R(t) of cases: the days from one infection to the next, by default 5, and their
        standard deviation, by default half of that.
    gaps : {"covered", "missing"}, optional
        Whether the cases after a gap have covered it. By default the counts decide.
    out : path, optional
        The results folder. Only with it is the result stored, reused and logged to MLflow.
    workers, address, tracking, tracking_uri, patience, experiment
        As for `run`. Little work is done in this process, unless `workers` or `address` is given.

    Returns
    -------
    xarray.Dataset
        Each series over `time`, `quantile` and any `scenario` or `region`. From cases there is also
        `reproduction_number` over the past `date`, with its 95% bounds. A backtest has the scores
        of the model and of a flat baseline, such as `wis`, over `series`, `origin` and `horizon`.

    Examples
    --------
    >>> import pandas as pd
    >>> weeks = pd.date_range("2024-01-06", periods=6, freq="7D")
    >>> flu = pd.Series([980, 1020, 1000, 990, 1010, 1000], weeks, name="flu")
    >>> episweep.forecast(flu, steps=2)["flu"].sel(quantile=0.5).values.round(-2)
    array([1000., 1000.])
    """
    of_fits = {"changes": changes, "scenarios": scenarios, "model": model}
    of_cases: dict[str, Any] = {"per": per, "gaps": gaps}
    of_cases |= {"generation_time": generation_time, "generation_sd": generation_sd}
    given = read_cases(fit) if isinstance(fit, str | os.PathLike) and is_case_file(fit) else fit
    return plan_forecast(given, steps, backtest, of_fits, of_cases).result(
        out,
        workers=workers,
        address=address,
        tracking=tracking,
        tracking_uri=tracking_uri,
        patience=patience,
        experiment=experiment,
    )


def plan_forecast(
    given: Any,
    steps: int,
    backtest: bool | int,
    of_fits: Mapping[str, Any],
    of_cases: Mapping[str, Any],
) -> Calculation:
    """`given` is a fit, its file, or cases. The keywords that are for the other must be None."""
    steps, is_fit = STEPS.parse("steps", steps), isinstance(given, Fit | str | os.PathLike)
    others = of_cases if is_fit else of_fits
    if wrong := [name for name, value in others.items() if value is not None]:
        own, other = ("a fit", "cases") if is_fit else ("cases", "a fit")
        raise EpisweepError(f"{option(wrong[0])} is for a forecast from {other}, not from {own}.")
    if not is_fit:
        return plan_from_counts(given, steps, backtest, **of_cases)
    from episweep.sweeps.forecasts.from_fit import plan_from_fit  # which is slow to import

    return plan_from_fit(given, steps, backtest, **of_fits)


def is_case_file(path: str | os.PathLike[str]) -> bool:
    """A fit's file may have any name."""
    name = os.fspath(path)
    if name.startswith("s3://") or Path(name).suffix in (".nc", ".toml", ".zarr"):
        return False
    with suppress(OSError, ValueError, RuntimeError):  # the reader of cases says what is wrong
        if (file := Path(name).expanduser()).is_file():
            with file.open("rb") as stream:
                return stream.read(len(_HDF5)) != _HDF5
    return True

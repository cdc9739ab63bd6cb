"""A forecast, and the course of what drifts."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from episweep.analysis.calibration.result import Fit, R
from episweep.analysis.forecasts.results import series_in
from episweep.analysis.forecasts.scores import REGION
from episweep.analysis.interface.tables import estimated_in
from episweep.analysis.plots import labels
from episweep.analysis.plots.checks import require
from episweep.analysis.plots.colours import (
    PALETTE,
    dashes,
    distinct_colours,
)
from episweep.analysis.plots.style import BAND, add_legend, axes_or_new, caption
from episweep.analysis.plots.text import plain, value_texts
from episweep.analysis.plots.ticks import date_axis
from episweep.errors import EpisweepError, advice, unknown

_BANDS = ((0.025, 0.975), (0.1, 0.9), (0.25, 0.75))
_MOST_SHOWN = 12  # observations for each step ahead


def fan(forecast: xr.Dataset, series: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A series' last observations, and its forecast in each scenario.

    Parameters
    ----------
    forecast : xarray.Dataset
        The result of `episweep.forecast`, or one region of it.
    series : str, optional
        By default the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> episweep.plots.fan(episweep.forecast("results/flu.fit.nc")).get_ylabel()
    'cases'
    """
    require(forecast, "time", "the result of episweep.forecast")
    if REGION in forecast.dims:
        raise _too_many_regions()
    known = {name: (ahead, reports) for name, ahead, reports in series_in(forecast)}
    if (series := series or next(iter(known), "")) not in known:
        raise unknown("series", series, known)
    ahead, reports = known[series]
    ax, is_dated = axes_or_new(ax), forecast["time"].dtype.kind == "M"
    shown = slice(-_MOST_SHOWN * ahead.sizes["time"], None)
    times = np.array(reports["times"][shown], "datetime64[D]" if is_dated else float)
    ax.plot(times, reports["values"][shown], "o", ms=3, color="0.25", label="data")
    names = ahead["scenario"].values.tolist() if "scenario" in ahead.dims else [None]
    texts = value_texts(name or "forecast" for name in names)
    for number, colour in enumerate(distinct_colours(len(names), ordered=False)):
        name = names[number]
        one = ahead if name is None else ahead.sel(scenario=name)
        for ends in _BANDS:
            low, high = (one.sel(quantile=end) for end in ends)
            look = {"color": colour, "alpha": 0.18}
            if one.sizes["time"] > 1:
                ax.fill_between(one["time"], low, high, lw=0, **look)
            else:
                ax.vlines(one["time"], low, high, lw=8, **look)
        shape, label = "." + dashes(number), texts[name or "forecast"]
        ax.plot(one["time"], one.sel(quantile=0.5), shape, color=colour, label=label)
    date_axis(ax, is_dated)
    ax.set_xlabel("date" if is_dated else "time")
    ax.set_ylabel(plain(series) + _in_region(forecast))
    caption(ax, "Median, and the bands that hold 50%, 80% and 95%")
    add_legend(ax)
    return ax


def drift(result: Fit | xr.Dataset, quantity: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The course in time of a parameter that drifts, or of R(t), with its 95% band.

    Parameters
    ----------
    result : Fit or xarray.Dataset
        A fit with a parameter that drifts, or a forecast from cases.
    quantity : str, optional
        Such a parameter, or a derived quantity. By default the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandas as pd
    >>> weeks = pd.date_range("2024-01-06", periods=6, freq="7D")
    >>> ahead = episweep.forecast(pd.Series([14, 31, 93, 201, 415, 380], weeks))
    >>> episweep.plots.drift(ahead).get_ylabel()
    'reproduction number, R(t)'
    """
    courses = result.drift if isinstance(result, Fit) else result
    if not isinstance(courses, xr.Dataset) or "date" not in courses.coords:
        raise EpisweepError("This figure needs a fit with drift = true, or a forecast from cases.")
    if REGION in courses.dims:
        raise _too_many_regions()
    if (quantity := quantity or next(iter(estimated_in(courses)), "")) not in estimated_in(courses):
        raise unknown("quantity", quantity, estimated_in(courses))
    known = courses[quantity].notnull().values
    dates, median, low, high = (
        courses[name].values[known]
        for name in ("date", quantity, f"{quantity}_low", f"{quantity}_high")
    )
    ax = axes_or_new(ax)
    ax.plot(dates, median, color=PALETTE[0])
    ax.fill_between(dates, low, high, color=PALETTE[0], **BAND)
    if quantity == R:
        ax.axhline(1, color="0.4", lw=0.8, ls=":")
    date_axis(ax, dates.dtype.kind == "M")
    label = (
        "reproduction number, R(t)" if quantity == R else labels.parameter_label(quantity, result)
    )
    ax.set_ylabel(label + _in_region(courses))
    caption(ax, "Median, and the band that holds 95%")
    return ax


def _too_many_regions() -> EpisweepError:
    way = advice(command="--select region=LABEL", python="forecast.sel(region=LABEL)")
    return EpisweepError(f"This forecast has regions. Choose one: {way}.")


def _in_region(forecast: xr.Dataset) -> str:
    return f" in {plain(forecast[REGION].item())}" if REGION in forecast.coords else ""

"""Observed cases, with a growth curve or a forecast laid over them."""

import json
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from episweep.analysis.growth.fitting import Growth, NoForecast
from episweep.analysis.plots.panels.points import distinct_colours
from episweep.analysis.plots.style import (
    BAND,
    PALETTE,
    add_legend,
    axes_or_new,
    caption,
    date_axis,
    plain,
    require,
)
from episweep.errors import EpisweepError, unknown


def growth(
    fit: Growth, *, daily: bool = False, slowdown: float | None = None, ax: Axes | None = None
) -> Axes:
    """The cases so far and the fitted curve, or with `daily` their rise in a day.

    With `slowdown`, the curve goes on until its daily rise has fallen to that many cases.
    """
    if not isinstance(fit, Growth):
        raise EpisweepError(f"This figure needs what episweep.growth gives, not {fit!r:.40}.")
    ax, observed, ahead, span = axes_or_new(ax), fit.observed, 0, None
    if slowdown is not None:
        with suppress(NoForecast):
            ahead, span = fit.slowdown(slowdown)[0], fit.slowdown_intervals(slowdown)[0]
    first, last = observed.index[[0, -1]]
    day = pd.Timedelta(days=1) if isinstance(last, pd.Timestamp) else 1
    days = pd.Index(first + day * np.arange(int((last - first) / day) + max(ahead, 0) + 1))
    fitted = fit.predict(days)
    if daily:
        observed = observed.diff() / (observed.index.to_series().diff() / day)
        fitted = fitted.diff()
    ax.plot(observed, "o", ms=4 if len(observed) < 60 else 2, color="0.25", label="data")
    ax.plot(fitted[days <= last], color=PALETTE[1], label=fit.curve)
    if span and ahead > 0:
        ax.plot(fitted[days >= last], "--", color=PALETTE[1], label="if the curve holds")
        ax.axvline(days[-1], color=PALETTE[0], lw=1, label=f"down to {slowdown:g} a day")
        ends = (last + day * min(end, 4 * len(days)) for end in span)
        ax.axvspan(*ends, color=PALETTE[0], label="95% interval of that day", **BAND)
    date_axis(ax, isinstance(last, pd.Timestamp))
    ax.set_ylabel("new cases a day" if daily else "cases so far")
    caption(ax, "" if daily else f"{fit.formula}, R² = {fit.r2:.5f}")
    add_legend(ax)
    return ax


_BANDS = ((0.025, 0.975), (0.1, 0.9), (0.25, 0.75))
_MOST_SHOWN = 12  # observations for each step ahead


def fan(forecast: xr.Dataset, series: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A series' last observations, and its forecast in each scenario. By default the first."""
    require(forecast, "time", "the result of episweep.forecast")
    observed = json.loads(forecast.attrs.get("observed", "{}"))
    if (series := series or next(iter(observed), "")) not in observed:
        raise unknown("series", series, observed)
    ax, ahead, is_dated = (
        axes_or_new(ax),
        forecast[series].dropna("time"),
        forecast["time"].dtype.kind == "M",
    )
    shown = slice(-_MOST_SHOWN * ahead.sizes["time"], None)
    times = np.array(observed[series]["times"][shown], "datetime64[D]" if is_dated else float)
    ax.plot(times, observed[series]["values"][shown], "o", ms=3, color="0.25", label="data")
    names = ahead["scenario"].values.tolist() if "scenario" in ahead.dims else [None]
    for name, colour in zip(names, distinct_colours(len(names), ordered=False), strict=True):
        one = ahead if name is None else ahead.sel(scenario=name)
        for ends in _BANDS:
            low, high = (one.sel(quantile=end) for end in ends)
            style = {"color": colour, "alpha": 0.18}
            if one.sizes["time"] > 1:
                ax.fill_between(one["time"], low, high, lw=0, **style)
            else:
                ax.vlines(one["time"], low, high, lw=8, **style)
        ax.plot(
            one["time"], one.sel(quantile=0.5), ".-", color=colour, label=plain(name or "forecast")
        )
    date_axis(ax, is_dated)
    ax.set_xlabel("date" if is_dated else "time")
    ax.set_ylabel(plain(series))
    caption(ax, "Median, and the bands that hold 50%, 80% and 95%")
    add_legend(ax)
    return ax

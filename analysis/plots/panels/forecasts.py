"""A forecast's fan chart."""

import json

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from episweep.analysis.plots.panels.checks import require
from episweep.analysis.plots.panels.points import distinct_colours
from episweep.analysis.plots.style import add_legend, axes_or_new, caption, date_axis, plain
from episweep.errors import unknown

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

"""A fit: the model against the data, the search, and the posterior."""

import itertools
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from episweep.analysis.calibration.importance import importances
from episweep.analysis.calibration.result import Fit
from episweep.analysis.growth.waves import waves
from episweep.analysis.plots.panels.changes import by_name, shade
from episweep.analysis.plots.panels.points import is_logarithmic
from episweep.analysis.plots.style import (
    BAND,
    PALETTE,
    add_legend,
    axes_or_new,
    caption,
    date_axis,
    plain,
    say_empty,
    symbol,
    table_of,
    tidy_ticks,
)
from episweep.errors import caught_warnings

_MATCHES = {"I": "active cases", "C": "cases so far", "incidence": "new cases"}


def fitted(fit: Fit | xr.Dataset | Sequence[Fit | xr.Dataset], *, ax: Axes | None = None) -> Axes:
    """The data with the fitted curve and its band, of one fit or of one for each wave.

    Where there are several waves, their starts are marked. Of several observed series it draws the
    first; for another, give `fit.curve.sel(series=NAME)`.
    """
    fits = fit if isinstance(fit, list | tuple) and fit else [fit]
    parts, ax = [table_of(each, "curve", "day") for each in fits], axes_or_new(ax)
    parts = [each.isel(series=0, missing_dims="ignore").dropna("day") for each in parts]
    for number, part in enumerate(parts):
        data, model, band = [None] * 3 if number else ["data", "model", part.attrs.get("band")]
        size = 4 if part.sizes["day"] < 60 else 2
        ax.plot(part["date"], part["observed"], "o", ms=size, color="0.25", label=data)
        ax.plot(part["date"], part["fitted"], color=PALETTE[1], label=model)
        ax.fill_between(
            part["date"], part["low"], part["high"], color=PALETTE[1], label=band, **BAND
        )
        origin = ax.convert_xunits(part["date"].values[0])  # dates are days to matplotlib
        spans = json.loads(part.attrs.get("spans", "[]"))
        shade(ax, by_name((name, origin + start, origin + end) for name, start, end in spans))
    starts = [part["date"].values[0] for part in parts] if parts[1:] else _wave_starts(parts[0])
    for number, start in enumerate(starts if len(starts) > 1 else ()):
        ax.axvline(start, color=PALETTE[0], ls=":", lw=1, label=None if number else "a wave starts")
    date_axis(ax, parts[0]["date"].dtype.kind == "M")
    is_observed = "series" in parts[0].coords
    ax.set_ylabel(
        plain(parts[0]["series"].item()) if is_observed else _MATCHES[parts[0].attrs["match"]]
    )
    add_legend(ax)
    return ax


def history(fit: Fit | xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Each trial's loss, and the least so far."""
    trials = table_of(fit, "trials", "trial")
    ax, number, loss = axes_or_new(ax), trials["trial"].values, trials["loss"].values
    ax.plot(number, loss, "o", ms=3, color=PALETTE[0], alpha=0.6, label="trial")
    ax.step(number, np.fmin.accumulate(loss), where="post", color=PALETTE[1], label="least so far")
    if (failed := np.isnan(loss)).any():
        top = ax.get_xaxis_transform()
        ax.plot(
            number[failed],
            np.ones(failed.sum()),
            "kx",
            ms=4,
            transform=top,
            clip_on=False,
            label="failed",
        )
    ax.set(xlabel="trial", ylabel="loss", yscale="log" if np.nanmin(loss) > 0 else "linear")
    tidy_ticks(ax)
    add_legend(ax)
    return ax


def importance(fit: Fit | xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """How much each parameter decides whether a trial is among the best (Optuna's PED-ANOVA)."""
    trials = table_of(fit, "trials", "trial")
    ax, table = axes_or_new(ax), trials.to_dataframe().dropna(subset="loss")
    ax.set(xlabel="importance", ylabel="parameter", xlim=(0, 1))
    if len(table) < 10:
        say_empty(ax, "Fewer than ten trials succeeded.")
        return ax
    names = [str(name) for name in trials.data_vars]
    scaled = [n for n in names if table[n].dtype.kind in "if" and is_logarithmic(table[n])]
    found = importances(table, names, scaled)
    ax.barh(np.arange(len(found)), list(found.values())[::-1], 0.6, color=PALETTE[0])
    ax.set_yticks(np.arange(len(found)), [symbol(name) for name in found][::-1])
    caption(ax, "For the search; the intervals say what the data determine")
    return ax


def pairs(fit: Fit | xr.Dataset, *, figure: FigureBase | None = None) -> np.ndarray:
    """Each pair of posterior samples, and each alone. Fills a figure, and returns its axes."""
    samples = table_of(fit, "samples", "sample")
    names = [str(name) for name in samples.data_vars]
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(pairs_size(samples),) * 2, layout="constrained")
    grid = figure.subplots(len(names), len(names), sharex="col", squeeze=False)
    columns = {name: _drawable(samples[name].values) for name in names}
    scales = {
        n: "log" if v.dtype.kind == "f" and is_logarithmic(v) else "linear"
        for n, v in columns.items()
    }
    for (row, y), (column, x) in itertools.product(enumerate(names), repeat=2):
        ax = axes_or_new(grid[row, column])
        if scales[x] == "log":
            ax.set_xscale("log")
        if column > row:
            ax.set_visible(False)
        elif column == row:
            ax.hist(
                columns[x],
                np.geomspace(columns[x].min(), columns[x].max(), 21).tolist()
                if scales[x] == "log"
                else 20,
                color=PALETTE[0],
            )
            ax.set_yticks([])
        else:
            ax.plot(columns[x], columns[y], "o", ms=2, alpha=0.2, color=PALETTE[0])
            if scales[y] == "log":
                ax.set_yscale("log")
        ax.set(xlabel=symbol(x), ylabel="samples" if column == row else symbol(y))
        ax.tick_params(labelsize="small")
        ax.tick_params("x", labelrotation=45)
        tidy_ticks(ax)
        ax.label_outer()
    return grid


def pairs_size(samples: xr.Dataset) -> float:
    return max(3.5, 1.6 * len(samples.data_vars))


def _drawable(values: np.ndarray) -> np.ndarray:
    return values if values.dtype.kind in "if" else np.array([plain(value, 12) for value in values])


def _wave_starts(curve: xr.Dataset) -> list[Any]:
    if curve.attrs["match"] == "C":
        return []
    with caught_warnings():
        return list(waves(pd.Series(curve["observed"].values, curve["date"].values))["start"])

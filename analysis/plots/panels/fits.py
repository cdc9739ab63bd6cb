"""Cases with what was fitted to them: a model or a growth curve; and a fit's search."""

import itertools
import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from episweep.analysis.calibration.importance import importances
from episweep.analysis.calibration.result import Fit
from episweep.analysis.growth.fitting import Growth, NoForecast
from episweep.analysis.growth.waves import waves
from episweep.analysis.plots import labels
from episweep.analysis.plots.checks import table_of
from episweep.analysis.plots.colours import (
    PALETTE,
)
from episweep.analysis.plots.panels.curves import by_name, shade
from episweep.analysis.plots.panels.points import is_logarithmic
from episweep.analysis.plots.style import BAND, add_legend, axes_or_new, caption, say_empty
from episweep.analysis.plots.text import plain, value_texts
from episweep.analysis.plots.ticks import date_axis, name_ticks, tidy_ticks
from episweep.errors import EpisweepError, caught_warnings

_MATCHES = {"I": "active cases", "C": "cases so far", "incidence": "new cases"}


def fitted(fit: Fit | xr.Dataset | Sequence[Fit | xr.Dataset], *, ax: Axes | None = None) -> Axes:
    """The data with the fitted curve and its band.

    Parameters
    ----------
    fit : Fit, xarray.Dataset or list
        The result of `fit` or `open_fit`, or its `curve`; or one for each wave, whose starts are
        marked. Of several observed series it draws the first. For another, give
        `fit.curve.sel(series=NAME)`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fit = episweep.open_fit("results/flu.fit.nc")
    >>> episweep.plots.fitted(fit).get_legend_handles_labels()[1]
    ['data', 'model', ...]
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
    """Each trial's loss, and the least so far.

    Parameters
    ----------
    fit : Fit or xarray.Dataset
        The result of `fit` or `open_fit`, or its `trials`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> episweep.plots.history(episweep.open_fit("results/flu.fit.nc")).get_ylabel()
    'loss'
    """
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
    """How much each parameter decides whether a trial is among the best (Optuna's PED-ANOVA).

    Parameters
    ----------
    fit, ax
        As in `history`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> episweep.plots.importance(episweep.open_fit("results/flu.fit.nc")).get_xlabel()
    'importance'
    """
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
    name_ticks(
        ax.yaxis, np.arange(len(found))[::-1], [labels.parameter_name(n, fit) for n in found]
    )
    caption(ax, "For the search; the intervals say what the data determine")
    return ax


def pairs(fit: Fit | xr.Dataset, *, figure: FigureBase | None = None) -> np.ndarray:
    """Each pair of posterior samples, and each alone.

    Parameters
    ----------
    fit : Fit or xarray.Dataset
        The result of `fit` or `open_fit`, or its `samples`.
    figure : matplotlib.figure.Figure, optional
        The one to fill. By default a new one.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> episweep.plots.pairs(episweep.open_fit("results/flu.fit.nc")).shape
    (2, 2)
    """
    samples = table_of(fit, "samples", "sample")
    names = [str(name) for name in samples.data_vars]
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(pairs_size(samples),) * 2, layout="constrained")
    grid = figure.subplots(len(names), len(names), sharex="col", squeeze=False)
    for (row, y), (column, x) in itertools.product(enumerate(names), repeat=2):
        ax = axes_or_new(grid[row, column])
        if column > row:
            ax.set_visible(False)
        else:
            draw_pair(fit, x, y, ax)
            ax.tick_params(labelsize="small")
            ax.label_outer()
    return grid


def draw_pair(fit: Fit | xr.Dataset, x: str, y: str, ax: Axes) -> None:
    """The samples of two parameters, or the histogram of one with itself."""
    samples = table_of(fit, "samples", "sample")
    along = _placed(samples[x].values, ax, "x")
    if x == y:
        edges = np.geomspace(along.min(), along.max(), 21) if ax.get_xscale() == "log" else None
        ax.hist(along, 20 if edges is None else edges.tolist(), color=PALETTE[0])
        ax.set(yticks=[], ylabel="samples")
    else:
        ax.plot(along, _placed(samples[y].values, ax, "y"), "o", ms=2, alpha=0.2, color=PALETTE[0])
        ax.set_ylabel(labels.parameter_label(y, fit))
    ax.set_xlabel(labels.parameter_label(x, fit))
    tidy_ticks(ax)


def pairs_size(samples: xr.Dataset) -> float:
    return max(3.5, 2.1 * len(samples.data_vars))


def _placed(values: np.ndarray, ax: Axes, letter: str) -> np.ndarray:
    """Along the axis x or y, which gets their scale or their names."""
    if values.dtype.kind not in "if":
        names, places = np.unique(values, return_inverse=True)
        texts = list(value_texts(names.tolist()).values())
        name_ticks(getattr(ax, f"{letter}axis"), range(len(texts)), texts)
        return places
    if values.dtype.kind == "f" and is_logarithmic(values):
        ax.set(**{f"{letter}scale": "log"})
    return values


def _wave_starts(curve: xr.Dataset) -> list[Any]:
    if curve.attrs["match"] == "C":
        return []
    with caught_warnings():
        return list(waves(pd.Series(curve["observed"].values, curve["date"].values))["start"])


def growth(
    fit: Growth, *, daily: bool = False, slowdown: float | None = None, ax: Axes | None = None
) -> Axes:
    """The cases so far, and the fitted growth curve.

    Parameters
    ----------
    fit : Growth
        The result of `episweep.growth`.
    daily : bool
        Whether to draw their rise in a day instead.
    slowdown : float, optional
        The curve goes on until its daily rise has fallen to so many cases.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fit = episweep.growth([1, 3, 8, 20, 45, 80, 120, 150, 165, 172, 175], "logistic")
    >>> episweep.plots.growth(fit).get_legend_handles_labels()[1]
    ['data', 'logistic']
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

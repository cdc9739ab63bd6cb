"""Epidemic curves over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from episweep.analysis.exponents import exponents
from episweep.analysis.exponents.names import EXPONENT_OF, SIGN_OF
from episweep.analysis.plots.given import require_cube
from episweep.analysis.plots.points import Points
from episweep.analysis.plots.style import (
    BAND,
    COMPARTMENTS,
    PALETTE,
    add_legend,
    axes_or_new,
    caption,
    label,
    say_empty,
)
from episweep.errors import unknown

_MOST_BANDS = 6  # more would hide each other
_UNFINISHED = "No replica has finished."
_LINES = ("-", "--", "-.", ":")


def curve_names(cube: xr.Dataset) -> list[str]:
    """S, I and R where there are such; otherwise whatever the model has."""
    names = [str(name) for name in cube.data_vars if "time" in cube[name].dims]
    return [name for name in "SEIR" if name in names] or names[:3]


def curves(
    cube: xr.Dataset,
    quantity: str | Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
    legend: bool = True,
) -> Axes:
    """Mean curves, with the band that holds 90% of replicas.

    For one point, S, I and R; for several, I at each. `legend=False` leaves out the legend.
    """
    require_cube(cube, "time")
    ax, points = axes_or_new(ax), Points(cube)
    several = len(points.shown) > 1
    names = [quantity] if isinstance(quantity, str) else list(quantity or ())
    names = names or (
        ["I"] if several and "I" in cube else curve_names(cube)[: 1 if several else None]
    )
    has_bands = len(points.shown) <= _MOST_BANDS and cube.sizes.get("replica", 1) > 1
    for point in points.shown:
        for number, name in enumerate(names):
            if (found := point.mean_and_band(name)) is None:
                continue
            colour = point.colour if several else COMPARTMENTS.get(name, PALETTE[4 + number % 4])
            text = (points.name(point) if number == 0 else None) if several else label(name, cube)
            ax.plot(cube["time"], found[0], _LINES[number % 4], color=colour, label=text)
            if has_bands:
                ax.fill_between(cube["time"], *found[1], color=colour, **BAND)
    ax.set(
        xlabel=label("time", cube), ylabel=label(names[0], cube) if len(names) == 1 else "people"
    )
    _from_zero(ax)
    if not ax.lines:
        say_empty(ax, _UNFINISHED)
    elif cube.sizes.get("replica", 1) > 1:
        caption(ax, "Mean, and 90% of replicas" if has_bands else "Mean of the replicas")
    if legend:
        points.explain(ax) if several else add_legend(ax)
    return ax


def root(
    cube: xr.Dataset,
    quantity: str = "I",
    *,
    until: float | None = None,
    ax: Axes | None = None,
    legend: bool = True,
) -> Axes:
    """The square root of the mean curve, which is straight where growth is quadratic.

    It runs `until` the latest peak, unless told otherwise.
    """
    require_cube(cube, "time")
    ax, points, times = axes_or_new(ax), Points(cube), cube["time"].values
    drawn = [(point, found) for point in points.shown if (found := point.mean_and_band(quantity))]
    latest = max((times[mean.argmax()] for _, (mean, _) in drawn), default=0)
    shown = times <= (until or latest or times[-1])
    for point, (mean, band) in drawn:
        ax.plot(
            times[shown], np.sqrt(mean[shown].clip(0)), color=point.colour, label=points.name(point)
        )
        if len(drawn) <= _MOST_BANDS:
            ax.fill_between(
                times[shown], *np.sqrt(band[:, shown].clip(0)), color=point.colour, **BAND
            )
    ax.set(xlabel=label("time", cube), ylabel=f"√{quantity}")
    _from_zero(ax)
    if not drawn:
        say_empty(ax, _UNFINISHED)
    elif cube.sizes.get("replica", 1) > 1:
        caption(ax, "Root of the mean" + ", and 90% of replicas" * (len(drawn) <= _MOST_BANDS))
    if legend:
        points.explain(ax)
    return ax


def log_log(
    cube: xr.Dataset,
    quantity: str = "I",
    *,
    window: Sequence[float] | None = None,
    ax: Axes | None = None,
    legend: bool = True,
) -> Axes:
    """The mean of I or C on logarithmic axes, with the fitted power law across its window."""
    require_cube(cube, "time")
    ax = axes_or_new(ax)
    slopes = _growth(cube, quantity, window, ax, legend, local=False)
    for each in slopes:
        law = each.times**each.value
        ax.plot(each.times, law * np.exp(np.log(each.mean / law).mean()), "k--", lw=1, zorder=3)
    ax.set(yscale="log" if _has_data(ax) else "linear", ylabel=label(quantity, cube))
    caption(ax, "Mean; thick in the window, with the fitted law dashed")
    return ax


def local_slope(
    cube: xr.Dataset,
    quantity: str = "I",
    *,
    window: Sequence[float] | None = None,
    ax: Axes | None = None,
    legend: bool = True,
) -> Axes:
    """The slope of log(mean) on log t at each time, which is flat where there is a power law."""
    require_cube(cube, "time")
    ax = axes_or_new(ax)
    slopes = _growth(cube, quantity, window, ax, legend, local=True)
    for each in slopes:
        ax.fill_between(each.times, each.low, each.high, color=each.colour, **BAND)
    ax.set(ylabel=f"local slope, d ln {quantity} / d ln t")
    if highs := [each.high for each in slopes]:  # the fall after the peak would flatten the rest
        ax.set_ylim(min(-0.25, min(highs) - 0.5), max(highs) + 1)
    caption(ax, "Thick in the window; shaded is the fit's 95% interval")
    return ax


@dataclass(frozen=True)
class _Slope:
    """A fitted exponent, with the times and the mean curve in its window."""

    times: np.ndarray
    mean: np.ndarray
    value: float
    low: float
    high: float
    colour: Any


def _growth(
    cube: xr.Dataset, name: str, window: Sequence[float] | None, ax: Axes, legend: bool, local: bool
) -> list[_Slope]:
    """Draw each point's mean or its local slope against log t, thick in its window."""
    if name not in EXPONENT_OF:
        raise unknown("curve with an exponent", name, EXPONENT_OF)
    points, times = Points(cube, colour_bar=False), cube["time"].values.astype(float)
    exponent, reason, slopes = EXPONENT_OF[name], _UNFINISHED, []
    for point in points.shown:
        if (found := point.mean_and_band(name)) is None:
            continue
        mean, fit = found[0], exponents(point.cube, window)
        value, low, high = (fit[exponent + end].item() for end in ("", "_low", "_high"))
        start, end, reason = (fit[k].item() for k in ("window_start", "window_end", "reason"))
        inside, result = (start <= times) & (times <= end) & np.isfinite(value), "no power law"
        if inside.any():
            slopes.append(_Slope(times[inside], mean[inside], value, low, high, point.colour))
            result = f"{SIGN_OF[exponent]} = {value:.2f} ± {(high - low) / 2:.2f}"
        values = fit[f"{exponent}_local"].values if local else np.where(mean > 0, mean, np.nan)
        text = ": ".join(filter(None, [points.name(point), result]))
        ax.plot(times[1:], values[1:], color=point.colour, lw=1, label=text)
        ax.plot(times[inside], values[inside], color=point.colour, lw=3)
    limits = (times[1], times[-1]) if len(times) > 2 else None
    ax.set(xscale="log", xlim=limits, xlabel=label("time", cube))
    if not _has_data(ax):
        say_empty(ax, reason or "Nothing to show.")
    elif legend:
        points.explain(ax)
    return slopes


def _from_zero(ax: Axes) -> None:
    """Counts stand on zero, also when they are all zero."""
    ax.margins(x=0)
    if ax.lines and ax.dataLim.y0 >= 0:
        ax.set_ylim(-0.02 * (top := ax.dataLim.y1 or 1), 1.05 * top)


def _has_data(ax: Axes) -> bool:
    return any(np.isfinite(np.asarray(line.get_ydata(), float)).any() for line in ax.lines)

"""Epidemic curves over time."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from episweep.analysis.plots.panels.checks import require_cube
from episweep.analysis.plots.panels.points import UNFINISHED, Points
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

_MOST_BANDS = 6  # more would hide each other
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
        say_empty(ax, UNFINISHED)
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
        say_empty(ax, UNFINISHED)
    elif cube.sizes.get("replica", 1) > 1:
        caption(ax, "Root of the mean" + ", and 90% of replicas" * (len(drawn) <= _MOST_BANDS))
    if legend:
        points.explain(ax)
    return ax


def _from_zero(ax: Axes) -> None:
    """Counts stand on zero, also when they are all zero."""
    ax.margins(x=0)
    if ax.lines and ax.dataLim.y0 >= 0:
        ax.set_ylim(-0.02 * (top := ax.dataLim.y1 or 1), 1.05 * top)

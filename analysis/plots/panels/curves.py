"""Epidemic curves over time."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from episweep.analysis.ensembles.curves import mean_and_band
from episweep.analysis.indexing.chunks import grouped_in
from episweep.analysis.plots.panels.changes import shade_points
from episweep.analysis.plots.panels.points import UNFINISHED, Layer, Points, found_at
from episweep.analysis.plots.style import (
    BAND,
    COMPARTMENTS,
    PALETTE,
    axes_or_new,
    axis_label,
    caption,
    require_cube,
    say_empty,
    tidy_ticks,
)
from episweep.errors import EpisweepError

_MOST_BANDS = 6  # more would hide each other


def curve_names(cube: xr.Dataset) -> list[str]:
    """S, I and R where there are such; otherwise whatever the model has."""
    names = [str(name) for name in cube.data_vars if "time" in cube[name].dims]
    return [name for name in "SEIR" if name in names] or names[:3]


def groups_as_points(cube: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """If any of these curves is by group, each group is drawn as a point of its own would be."""
    if not set(names) & set(grouped_in(cube)):
        return cube
    if totals := [name for name in names if name not in grouped_in(cube)]:
        raise EpisweepError(f"{totals[0]} is not by group. Draw it in a call or figure of its own.")
    status = (
        cube["status"]
        if "status" in cube
        else cube[names[0]].isel(time=0, group=0, drop=True).notnull()
    )
    return cube[list(names)].assign(status=status.expand_dims(group=cube["group"].values))


def curves(
    cube: xr.Dataset,
    quantity: str | Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
    legend: bool = True,
    label: str | None = None,
) -> Axes:
    """Mean curves, with the band that holds 90% of replicas.

    For one point, S, I and R; for several, I at each. `legend=False` leaves out the legend, and
    `label` names these curves in it, beside others on the same axes.
    """
    require_cube(cube, "time")
    names = [quantity] if isinstance(quantity, str) else list(quantity or ())
    cube = groups_as_points(cube, names)
    ax, points = axes_or_new(ax), Points(cube)
    several = len(points.shown) > 1
    names = names or (
        ["I"] if several and "I" in cube else curve_names(cube)[: 1 if several else None]
    )
    has_bands = len(points.shown) <= _MOST_BANDS and cube.sizes.get("replica", 1) > 1
    strips = 0.0
    for name in names:
        colour = None if several else COMPARTMENTS.get(name, PALETTE[4])
        layer = Layer(ax, points, axis_label(name, cube), label, colour)
        for point, (mean, band) in found_at(layer.shown, mean_and_band, name, has_bands):
            layer.add(ax.plot(cube["time"], mean, layer.line, color=point.colour)[0], point)
            if band is not None:
                ax.fill_between(cube["time"], *band, color=point.colour, **BAND)
        if name == names[-1]:
            strips = shade_points(ax, layer.shown, names)
        layer.explain(legend and name == names[-1])
        ax.set_ylabel("people" if layer.has_company else axis_label(name, cube))
    _finish(ax, cube, "Mean, and 90% of replicas" if has_bands else "Mean of the replicas", strips)
    return ax


def root(
    cube: xr.Dataset,
    quantity: str = "I",
    *,
    until: float | None = None,
    ax: Axes | None = None,
    legend: bool = True,
    label: str | None = None,
) -> Axes:
    """The square root of the mean curve, which is straight where growth is quadratic.

    It runs `until` the latest peak, unless told otherwise.
    """
    require_cube(cube, "time")
    ax, times, cube = axes_or_new(ax), cube["time"].values, groups_as_points(cube, [quantity])
    layer = Layer(ax, Points(cube), f"√{quantity}", label)
    has_bands = len(layer.shown) <= _MOST_BANDS
    drawn = found_at(layer.shown, mean_and_band, quantity, has_bands)
    latest = max((times[mean.argmax()] for _, (mean, _) in drawn), default=0)
    shown = times <= (until or latest or times[-1])
    for point, (mean, band) in drawn:
        [line] = ax.plot(times[shown], np.sqrt(mean[shown].clip(0)), layer.line, color=point.colour)
        layer.add(line, point)
        if band is not None:
            ax.fill_between(
                times[shown], *np.sqrt(band[:, shown].clip(0)), color=point.colour, **BAND
            )
    layer.explain(legend)
    ax.set_ylabel("√people" if layer.has_company else f"√{quantity}")
    _finish(ax, cube, "Root of the mean, and 90% of replicas" if has_bands else "Root of the mean")
    return ax


def _finish(ax: Axes, cube: xr.Dataset, words: str, headroom: float = 0) -> None:
    """Counts stand on zero, also when they are all zero."""
    ax.set_xlabel(axis_label("time", cube))
    ax.margins(x=0)
    tidy_ticks(ax)
    if not np.isfinite(ax.dataLim.y1):
        say_empty(ax, UNFINISHED)
        return
    if ax.dataLim.y0 >= 0 and ax.get_yscale() == "linear":
        ax.set_ylim(-0.02 * (top := ax.dataLim.y1 or 1), 1.05 * top / (1 - headroom))
    if cube.sizes.get("replica", 1) > 1:
        caption(ax, words)

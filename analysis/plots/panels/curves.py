"""Epidemic curves over time, and the marks that show when changes were in force."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from episweep.analysis.ensembles.curves import mean_and_band
from episweep.analysis.indexing.chunks import grouped_in
from episweep.analysis.indexing.draws import has_draws, middle_of_draws
from episweep.analysis.indexing.groups import own_name
from episweep.analysis.indexing.selection import timings_at, values_of
from episweep.analysis.plots import labels, style
from episweep.analysis.plots.checks import require_cube
from episweep.analysis.plots.colours import (
    COMPARTMENTS,
    PALETTE,
    extended,
)
from episweep.analysis.plots.panels.points import Layer, PlottedPoint, Points, found_at, why_empty
from episweep.analysis.plots.text import plain
from episweep.analysis.plots.ticks import tidy_ticks
from episweep.errors import EpisweepError
from episweep.kernels.interface.model import BY_GROUP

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

    Parameters
    ----------
    cube : xarray.Dataset
        From `run`, `simulate` or `open_cube`.
    quantity : str or list of str, optional
        The curves. By default S, I and R for one point, and I at each of several.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.
    legend : bool
        Whether to draw the legend.
    label : str, optional
        Names these curves in the legend, beside others on the same axes.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> cube = episweep.simulate("branching", R0=[0.5, 2], replicas=100, seed=1)
    >>> episweep.plots.curves(cube).get_legend_handles_labels()[1]
    ['R₀ = 0.5', 'R₀ = 2']
    """
    require_cube(cube, "time")
    names = [quantity] if isinstance(quantity, str) else list(quantity or ())
    names = [own_name(cube, name) for name in names]
    cube = groups_as_points(cube, names)
    ax, points = style.axes_or_new(ax), Points(cube, pools=True)
    several = points.total > 1
    names = names or (
        ["I"] if several and "I" in cube else curve_names(cube)[: 1 if several else None]
    )
    has_bands = len(points.shown) <= _MOST_BANDS and _has_many_runs(cube)
    strips = 0.0
    for name in names:
        colour = None if several else COMPARTMENTS.get(name, PALETTE[4])
        layer = Layer(ax, points, labels.axis_label(name, cube), label, colour)
        drawn = found_at(layer.shown, mean_and_band, name, has_bands)
        for point, (mean, band) in drawn:
            layer.add(ax.plot(cube["time"], mean, point.line, color=point.colour)[0], point)
            if band is not None:
                ax.fill_between(cube["time"], *band, color=point.colour, **style.BAND)
        if name == names[-1]:
            strips = shade_points(ax, [point for point, _ in drawn], names)
        layer.explain(legend and name == names[-1])
        ax.set_ylabel("people" if layer.has_company else labels.axis_label(name, cube))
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

    Parameters
    ----------
    cube, quantity, ax, legend, label
        As in `curves`, for one curve.
    until : float, optional
        The last time to draw. By default that of the latest peak.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> episweep.plots.root(episweep.simulate("sir-ode"), until=30).get_xlim()[1].item()
    30.0
    """
    require_cube(cube, "time")
    quantity = own_name(cube, quantity)
    ax, times, cube = style.axes_or_new(ax), cube["time"].values, groups_as_points(cube, [quantity])
    sign = f"√{plain(quantity.removesuffix(BY_GROUP))}"
    layer = Layer(ax, Points(cube, pools=True), sign, label)
    has_bands = len(layer.shown) <= _MOST_BANDS and _has_many_runs(cube)
    drawn = found_at(layer.shown, mean_and_band, quantity, has_bands)
    latest = max((times[mean.argmax()] for _, (mean, _) in drawn), default=0)
    shown = times <= (until or latest or times[-1])
    for point, (mean, band) in drawn:
        [line] = ax.plot(times[shown], np.sqrt(mean[shown].clip(0)), point.line, color=point.colour)
        layer.add(line, point)
        if band is not None:
            ax.fill_between(
                times[shown], *np.sqrt(band[:, shown].clip(0)), color=point.colour, **style.BAND
            )
    layer.explain(legend)
    meaning = labels.quantity_name(quantity, cube).rpartition(", ")[0]
    own = f"square root of {meaning}, {sign}" if meaning else sign
    ax.set_ylabel("√people" if layer.has_company else own)
    _finish(ax, cube, "Root of the mean, and 90% of replicas" if has_bands else "Root of the mean")
    return ax


def _finish(ax: Axes, cube: xr.Dataset, words: str, headroom: float = 0) -> None:
    """Counts stand on zero, also when they are all zero."""
    ax.set_xlabel(labels.axis_label("time", cube))
    has_mark_at_zero = any(np.array_equal(line.get_xdata(), [0, 0]) for line in ax.lines)
    ax.margins(x=0.025 if has_mark_at_zero else 0)  # or the y axis would hide it
    tidy_ticks(ax)
    if not np.isfinite(ax.dataLim.y1):
        style.say_empty(ax, why_empty(cube))
        return
    if ax.dataLim.y0 >= 0 and ax.get_yscale() == "linear":
        ax.set_ylim(-0.02 * (top := ax.dataLim.y1 or 1), 1.05 * top / (1 - headroom))
    if _has_many_runs(cube):
        style.caption(ax, f"{words}, over all draws" if has_draws(cube) else words)


def _has_many_runs(cube: xr.Dataset) -> bool:
    is_random = not cube.attrs.get("deterministic")
    return (is_random and cube.sizes.get("replica", 1) > 1) or has_draws(cube)


Times = Sequence[tuple[float, float]]
"""Starts and ends. An immunisation or an isolation ends as it begins."""

_TINTS = ("0.4", "#B8860B", "#6A51A3", "#1B7837")
_STRIP, _MOST_STRIPS = 0.018, 10  # of the axes' height
_MOST_LINES = 12
_SHARED = "0.5"  # no point's colour


def shade_points(ax: Axes, points: Iterable[PlottedPoint], curves: Sequence[str]) -> float:
    """Spans that differ between points get a strip each, in the point's colour.

    Those that wait for a condition differ between replicas, so the condition's level is drawn.
    Returns the share of the height that the strips take.
    """
    spans: dict[str, dict[Times, list[Any]]] = {}
    for point in points:
        end = float(point.cube["time"][-1])
        values = values_of(point.cube) | middle_of_draws(point.cube)
        for timing in timings_at(point.cube.attrs, values):
            times: Times = tuple(
                (max(a, 0), min(b, end)) for _, a, b in timing.spans(end) if b >= 0
            )
            spans.setdefault(timing.change.name, {}).setdefault(times, []).append(point.colour)
            for key, line in {"when": "-.", "until": ":"}.items():
                with suppress(ValueError):  # it is on a curve that is not drawn
                    if condition := timing.condition(key, curves):
                        label = _once(ax, f"{timing.change.name}: {key} {timing.numbers[key]}")
                        look: dict[str, Any] = {
                            "color": "0.35",
                            "ls": line,
                            "lw": 0.8,
                            "label": label,
                        }
                        place = ax.get_yaxis_transform()
                        ax.add_artist(
                            Line2D([0, 1], [condition.level] * 2, transform=place, **look)
                        )
    shade(ax, {name: next(iter(each)) for name, each in spans.items() if len(each) == 1})
    varying = [
        (name, *pair) for name, each in spans.items() if len(each) > 1 for pair in each.items()
    ]
    strips = [(name, times, colour) for name, times, colours in varying for colour in colours]
    if len(strips) > _MOST_STRIPS:  # points with the same times then share one
        strips = [(name, times, _SHARED if own[1:] else own[0]) for name, times, own in varying]
        strips = strips[:: -(-len(strips) // _MOST_STRIPS)]
    for row, (name, times, colour) in enumerate(strips):
        _mark(ax, times, _STRIP * row, _STRIP * 0.8, colour, 1, "_")
        if (label := _once(ax, _titled(name, times))) != "_":
            ax.add_artist(Line2D([], [], color=_SHARED, lw=4, solid_capstyle="butt", label=label))
    return _STRIP * len(strips)


def shade(ax: Axes, spans: Mapping[str, Times]) -> None:
    tints = extended(_TINTS, len(spans), ("white",))
    for (name, times), tint in zip(spans.items(), tints, strict=True):
        is_dense = len(times) > _MOST_LINES and times[0][0] == times[0][1]
        height = 2 * _STRIP if is_dense else 1
        _mark(ax, times, 0, height, tint, 0.14, _once(ax, _titled(name, times)))


def by_name(spans: Iterable[Sequence[Any]]) -> dict[str, Times]:
    found: dict[str, Any] = {}
    for name, start, end in spans:
        found.setdefault(name, []).append((start, end))
    return found


def _mark(
    ax: Axes, times: Times, depth: float, height: float, colour: Any, alpha: float, label: str
) -> None:
    """From a depth below the top. Added as bare artists, they leave the limits alone."""
    look: dict[str, Any] = {"color": colour, "transform": ax.get_xaxis_transform(), "zorder": 0.5}
    low, high = 1 - depth - height, 1 - depth
    for start, end in times:
        if start == end:
            line = "--" if height == 1 else "-"
            ax.add_artist(Line2D([start] * 2, [low, high], ls=line, lw=1.2, label=label, **look))
        else:
            size = end - start, height
            ax.add_artist(Rectangle((start, low), *size, alpha=alpha, lw=0, label=label, **look))
        label = "_"


def _titled(name: str, times: Times) -> str:
    return f"during {name}" if any(start < end for start, end in times) else name


def _once(ax: Axes, text: str) -> str:
    return "_" if (label := plain(text)) in ax.get_legend_handles_labels()[1] else label

"""An exponent or a summary across the points of a sweep."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap

from episweep.analysis.ensembles.summaries import estimates, with_exponents
from episweep.analysis.indexing.selection import varied
from episweep.analysis.plots.panels.checks import require, require_cube
from episweep.analysis.plots.panels.points import Points, is_logarithmic
from episweep.analysis.plots.style import (
    BAND,
    MARKERS,
    PALETTE,
    SCALE,
    add_legend,
    axes_or_new,
    caption,
    label,
    parameter_label,
    plain,
    say_empty,
    symbol,
)
from episweep.errors import EpisweepError, unknown

_MOST_MARKERS = 40
_NOTHING = "Not estimable at any point."


def scan(
    cube: xr.Dataset,
    quantity: str = "mu",
    *,
    x: str | None = None,
    window: Sequence[float] | None = None,
    ax: Axes | None = None,
    legend: bool = True,
) -> Axes:
    """A quantity with its 95% interval against one parameter, with a line for each of the others.

    `x` defaults to the parameter with the most values.
    """
    require_cube(cube)
    source = with_exponents(cube, quantity, window)
    ax, found = axes_or_new(ax), estimates(source, quantity)
    if is_slope := f"{quantity}_limit" in source:
        limit = estimates(source, f"{quantity}_limit")
        found = found.assign({f"limit {name}": array for name, array in limit.items()})
    names = varied(found) or [str(name) for name in found.coords if found[name].ndim]
    if not names:
        raise EpisweepError("A scan needs a parameter that varies, and this is a single point.")
    x = x or max(names, key=lambda name: (found[name].dtype.kind in "if", found[name].size))
    if (x := f"{x}_parameter" if f"{x}_parameter" in names else x) not in names:
        raise unknown("varied parameter", x, names)
    [dim], is_number = found[x].dims, found[x].dtype.kind in "if"
    found = found.sortby(x) if is_number else found
    along = found[x].values if is_number else np.arange(found[x].size)
    # Along `time`, so that each line is what `Points` takes for a point.
    lines = Points(
        found.drop_vars([n for n in found.coords if dim in found[n].dims]).rename({dim: "time"})
    )
    for number, line in enumerate(lines.shown):
        value, low, high = (line.cube[name].values for name in ("value", "low", "high"))
        style = {"color": line.colour, "label": lines.name(line)}
        is_line = is_number and dim != "point"
        if is_line and len(along) > _MOST_MARKERS:
            ax.plot(along, value, **style)
            ax.fill_between(along, low, high, color=line.colour, **BAND)
        else:
            shape = MARKERS[number % len(MARKERS)] + "-" * is_line
            size = 4 if len(along) <= _MOST_MARKERS else 2
            ax.errorbar(
                along,
                value,
                np.abs([value - low, high - value]),
                fmt=shape,
                ms=size,
                lw=size / 4,
                **style,
            )
        if is_slope and line.cube["limit value"].notnull().any():
            value, low, high = (
                line.cube[f"limit {end}"].values for end in ("value", "low", "high")
            )
            hollow: dict[str, Any] = {"fmt": "*", "ms": 9, "mfc": "white", "lw": 0.8, "capsize": 2}
            ax.errorbar(
                along, value, np.abs([value - low, high - value]), color=line.colour, **hollow
            )
    if not is_number:
        ax.set_xticks(along, [plain(value) for value in found[x].values], rotation=30, ha="right")
    elif is_logarithmic(along):
        ax.set_xscale("log")
    has_limits = is_slope and found["limit value"].notnull().any()
    if found["value"].isnull().all() and not has_limits:
        ax.update_datalim([(along[0], 0), (along[-1], 1)])
        ax.autoscale_view()
        say_empty(ax, _NOTHING)
    ax.set(xlabel=parameter_label(x, cube), ylabel=label(quantity, cube))
    words = ["With 95% intervals"] * (not cube.attrs.get("deterministic"))
    if is_slope:
        words.append(
            "Slopes of a window; " + ("stars are their limits" if has_limits else "no limit yet")
        )
    caption(ax, ". ".join(words))
    if legend:
        lines.explain(ax)
    return ax


def heat_map(
    cube: xr.Dataset,
    quantity: str = "mu",
    *,
    window: Sequence[float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A quantity over two parameters. Grey is not estimable."""
    require_cube(cube)
    if len(names := varied(cube)) != 2:
        raise EpisweepError(
            f"A heat map needs two parameters that vary, not {len(names)} ({', '.join(names)}). "
            "Select a value of the others, or draw a scan."
        )
    ax, found = axes_or_new(ax), estimates(cube, quantity, window).squeeze()
    y, x = names = varied(found)  # an axis called mu or nu makes way for the exponent
    if found[x].dims == found[y].dims:
        drawn: ScalarMappable = ax.scatter(
            found[x], found[y], c=found["value"], cmap=_scale(), plotnonfinite=True
        )
    else:
        found = found.sortby([name for name in names if found[name].dtype.kind in "if"])
        values = found["value"].transpose(*found[y].dims, *found[x].dims)
        drawn = ax.imshow(
            values, cmap=_scale(), origin="lower", aspect="auto", interpolation="none"
        )
        for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
            ticks = np.arange(0, found[name].size, -(-found[name].size // 8))
            axis.set_ticks(
                ticks, [plain(value, 12) for value in found[name].values[ticks].tolist()]
            )
    ax.figure.colorbar(drawn, ax=ax, label=label(quantity, cube))
    ax.set(xlabel=parameter_label(x, cube), ylabel=parameter_label(y, cube))
    widths = ((found["high"] - found["low"]) / 2).values
    if found["value"].isnull().all():
        say_empty(ax, _NOTHING)
    elif (widths > 0).any():
        grey = "; grey is not estimable" * bool(found["value"].isnull().any())
        caption(ax, f"95% intervals are ±{np.nanmedian(widths):.2g} in the median{grey}")
    return ax


def sensitivity(indices: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """First-order and total Sobol indices as bars, with their 95% intervals."""
    require(indices, "parameter", "the data set that episweep.sensitivity gives")
    ax, places = axes_or_new(ax), np.arange(indices.sizes["parameter"])
    kinds = {"first": "alone (first order)", "total": "with interactions (total)"}
    for number, (kind, text) in enumerate(kinds.items()):
        at = places + 0.38 * (number - 0.5)
        ax.bar(at, indices[kind], 0.38, color=PALETTE[number], label=text)
        ax.vlines(at, indices[f"{kind}_low"], indices[f"{kind}_high"], color="k", lw=1)
    ax.axhline(0, color="k", lw=0.8)
    ax.set_xticks(places, map(symbol, indices["parameter"].values.tolist()))
    ax.set(
        xlabel="parameter",
        ylabel=f"share of variance of mean {label(indices.attrs['quantity'], indices)}",
    )
    caption(
        ax,
        f"With 95% intervals. Replica noise "
        f"({indices['noise'].item():.0%} of a replica's variance) is left out",
    )
    add_legend(ax)
    return ax


def _scale() -> Colormap:
    return colormaps[SCALE].with_extremes(bad="0.85")

"""Outcomes across a sweep: a quantity by its parameters, and Sobol indices."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap
from matplotlib.ticker import MaxNLocator

from episweep.analysis.ensembles.comparison import AVERTED, Comparison
from episweep.analysis.ensembles.point_summary import ONE_GROUP, RUNNING
from episweep.analysis.ensembles.sobol import Sensitivity
from episweep.analysis.indexing.draws import without_draws
from episweep.analysis.indexing.selection import varied
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.interface.tables import has_intervals
from episweep.analysis.overview import PointResults
from episweep.analysis.plots import labels, style
from episweep.analysis.plots.checks import require, require_cube
from episweep.analysis.plots.colours import (
    PALETTE,
    SCALE,
)
from episweep.analysis.plots.panels import points
from episweep.analysis.plots.text import plain, value_texts
from episweep.analysis.plots.ticks import name_ticks, plain_numbers, tidy_ticks
from episweep.analysis.registry import declared
from episweep.errors import EpisweepError, has_no_effect, unknown
from episweep.kernels.changes.schedule import SCENARIO

_MOST_MARKERS = 40
_MOST_NUMBERED, _MOST_NAMED = 8, 24  # ticks of a map


class Scanned:
    """A result, as lines along one of its parameters: by default the one with the most values."""

    def __init__(self, found: xr.Dataset, x: str | None, ax: Axes) -> None:
        if not (names := varied(found) or [str(name) for name in found.coords if found[name].ndim]):
            raise EpisweepError("A scan needs a parameter that varies, and this is a single point.")
        self.label, listed = "", [name for name in names if found[name].dims == ("point",)]
        if (
            not x and listed[1:] and found.sizes["point"] <= points.MOST_IN_LEGEND
        ):  # each gets its name
            columns = [found[name].values.tolist() for name in listed]
            shown = [list(map(value_texts(column).get, column)) for column in columns]
            rows = zip(*shown, strict=True)
            # They are escaped again on the axis.
            texts = [", ".join(map(str, row)).replace(r"\$", "$") for row in rows]
            x = "; ".join(labels.parameter_label(name, found) for name in listed)
            found, names, self.label = found.assign_coords({x: ("point", texts)}), [x], x
        x = x or longest(found, names)
        self.x = x = f"{x}_parameter" if f"{x}_parameter" in names else x
        if x not in names:
            raise unknown("varied parameter", x, names)
        self.label = self.label or labels.parameter_label(x, found)
        [dim], self.is_number = found[x].dims, found[x].dtype.kind in "if"
        self.is_line = self.is_number and dim == x and dim != "point"
        self.found = found = found.sortby(x) if self.is_number else found
        self.along = found[x].values
        if not self.is_number:  # a text keeps the place that an earlier scan on these axes gave it
            self._places: dict[Any, int] = vars(ax).setdefault("_episweep_places", {})
            places = [self._places.setdefault(v, len(self._places)) for v in self.along.tolist()]
            self.along = np.array(places)
        if self.is_number:
            found = _by_category(found, dim)
        # Along `time`, so that each line is what `Points` takes for a point.
        others = found.drop_vars([name for name in found.coords if dim in found[name].dims])
        self.lines = points.Points(others.rename({dim: "time"}))

    def places_of(self, number: int) -> np.ndarray:
        """Along x, for one line. At a name the lines stand side by side, so that none is hidden."""
        if self.is_number:
            return self.along
        count = len(self.lines.shown)
        return self.along + (number - (count - 1) / 2) * min(0.12, 0.7 / count)

    def mark(self, ax: Axes) -> None:
        """The scale and the ticks of the x axis."""
        if not self.is_number:
            names = list(value_texts(self._places).values())
            name_ticks(ax.xaxis, list(self._places.values()), names)
            ax.set_xlim(-0.5, len(names) - 0.5)
        elif points.is_logarithmic(self.along):
            ax.set_xscale("log")
        elif self.along.dtype.kind == "i":
            ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
        tidy_ticks(ax)


def _by_category(found: xr.Dataset, dim: Any) -> xr.Dataset:
    """Listed points get a line for each value of a text, such as their scenario."""
    for name, each in list(found.coords.items()):
        values = list(dict.fromkeys(each.values.tolist())) if each.dims == (dim,) else []
        if each.dtype.kind not in "if" and 1 < len(values) <= points.MOST_IN_LEGEND:
            kinds = xr.DataArray(values, {name: (name, values, each.attrs)}, [name])
            is_own = kinds == xr.DataArray(each.values, dims=[dim])
            found = found.drop_vars([name]).where(is_own)
    return found


def longest(cube: xr.Dataset, names: Iterable[str]) -> str:
    return max(names, key=lambda name: (cube[name].dtype.kind in "if", cube[name].size))


def scan(
    cube: xr.Dataset,
    quantity: str = "mu",
    *,
    x: str | None = None,
    window: Sequence[float] | None = None,
    ax: Axes | None = None,
    legend: bool = True,
    label: str | None = None,
) -> Axes:
    """A quantity with its 95% interval against one parameter, with a line for each of the others.

    Parameters
    ----------
    cube : xarray.Dataset
        A cube, or the result of `summary`, `compare` or `exponents`.
    quantity : str
        Any estimate of those. Of a cube with scenarios, "averted" is counted against the first.
    x : str, optional
        The parameter. By default the one with the most values.
    window, ax, legend, label : optional
        As in `log_log`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> cube = episweep.simulate("branching", R0=[0.5, 2], replicas=100, seed=1)
    >>> episweep.plots.scan(cube, "major").get_ylabel()
    'chance of a major outbreak'
    """
    require_cube(cube)
    source, ax = _source(cube, quantity, window), style.axes_or_new(ax)
    limit = f"{quantity}_limit" if f"{quantity}_limit" in source else None
    scanned = Scanned(
        source[[n + end for n in filter(None, [quantity, limit]) for end in BOUNDS]], x, ax
    )
    layer = points.Layer(ax, scanned.lines, labels.quantity_name(quantity, source), label)
    has_bars = has_intervals(source) and not source.attrs.get("single")
    for number, line in enumerate(layer.shown):
        value, low, high = (line.cube[quantity + end].values for end in BOUNDS)
        along = scanned.places_of(number)
        if scanned.is_line and len(along) > _MOST_MARKERS:
            layer.add(ax.plot(along, value, line.line, color=line.colour)[0], line)
            if has_bars:
                ax.fill_between(along, low, high, color=line.colour, **style.BAND)
        else:
            size = 4 if len(along) <= _MOST_MARKERS else 2
            shape = layer.marker(number) + (line.line if scanned.is_line else "")
            look: dict[str, Any] = {"fmt": shape, "ms": size, "lw": size / 4, "color": line.colour}
            layer.add(_bars(ax, along, line.cube, quantity, has_bars, look), line)
        if limit and line.cube[limit].notnull().any():
            look = {"fmt": "*", "ms": 9, "mfc": "white", "lw": 0.8, "capsize": 2}
            _bars(ax, along, line.cube, limit, has_bars, look | {"color": line.colour})
    # The axis reaches the points that have no value too.
    ax.update_datalim([(scanned.along.min(), 0), (scanned.along.max(), 0)], updatey=False)
    scanned.mark(ax)
    has_limits = bool(limit and source[limit].notnull().any())
    if source[quantity].isnull().all() and not has_limits and not layer.has_company:
        style.say_empty(ax, _why_nothing(source, quantity))
    if "baseline" in source.attrs:
        ax.axhline(0, color="0.6", lw=0.8, zorder=0)
    ax.autoscale_view()
    shared = source[quantity].attrs.get("unit") or ("slope" if limit else "value")
    ax.set_xlabel(scanned.label)
    ax.set_ylabel(plain(shared) if layer.has_company else labels.axis_label(quantity, source))
    words = ["With 95% intervals"] if has_intervals(source) else []
    if limit:
        words.append("Slopes of a window" + ("; stars are their limits" if has_limits else ""))
    style.caption(ax, _with_cautions(words, source, quantity), _against(source, quantity))
    layer.explain(legend)
    return ax


def source_of(found: PointResults, quantity: str) -> xr.Dataset:
    """The result that holds this quantity, which for the cases averted is a comparison."""
    cube = found.cube
    if quantity != AVERTED or AVERTED in cube or "replica" not in cube.dims:
        return found.source(quantity)
    if not Comparison.applies_to(cube):
        raise EpisweepError(
            "averted compares each scenario with the first, so it needs a sweep with changes and "
            "at least two scenarios. If you select some, keep the baseline among them."
        )
    if AVERTED not in found[Comparison]:
        raise EpisweepError("averted needs the final size. Name C in the sweep's `record`.")
    return found[Comparison]


def _source(cube: xr.Dataset, quantity: str, window: Sequence[float] | None) -> xr.Dataset:
    source = source_of(found := PointResults(cube, window), quantity)
    if window is not None and source is cube:
        has_no_effect("window", "this is a result, whose estimates are already made")
    elif window is not None and not found.has_window(quantity):
        has_no_effect("window", f"it is for the slopes μ and ν, and not for {quantity}")
    return source


def _against(source: xr.Dataset, quantity: str) -> str:
    if "baseline" not in source.attrs:
        return ""
    baseline = plain(source.attrs["baseline"] or "the baseline")
    return f"Against {baseline}" if quantity == AVERTED else f"Difference from {baseline}"


def _with_cautions(words: list[str], source: xr.Dataset, quantity: str) -> str:
    notes = " ".join(np.ravel(source.get("note", "")))
    if source.attrs.get("single"):
        words = ["Single runs, so there are no intervals"]
    if quantity.startswith("major") and ONE_GROUP in notes:
        words = [*words, "At some points, sizes form no two groups"]
    if quantity == "threshold" and np.any(source.get("finite_size", False)):
        words = ["Includes finite-size thresholds", *words]
    if RUNNING in notes and any(word in quantity for word in ("final_", "peak", AVERTED)):
        words = [*words, style.STILL_RUNNING]
    return ". ".join(words)


def _why_nothing(source: xr.Dataset, quantity: str) -> str:
    own = each.reason if (each := declared(quantity)) else "reason"
    reason = str(np.ravel(source.get(own, source.get("reason", "")))[0])
    return f"Not estimable at any point: {reason.removeprefix('not estimable: ')}"


def _bars(
    ax: Axes, along: np.ndarray, line: xr.Dataset, name: str, has_bars: bool, look: Any
) -> Any:
    value, low, high = (line[name + end].values for end in BOUNDS)
    return ax.errorbar(
        along, value, np.abs([value - low, high - value]) if has_bars else None, **look
    )


def heat_map(
    cube: xr.Dataset,
    quantity: str = "mu",
    *,
    window: Sequence[float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A quantity over two parameters. Grey is not estimable.

    Parameters
    ----------
    cube, quantity, window, ax
        As in `scan`. Exactly two parameters must vary.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> cube = episweep.simulate("sir-ode", beta=[0.2, 0.3, 0.4], gamma=[0.05, 0.1])
    >>> episweep.plots.heat_map(cube, "peak").images[0].get_array().shape
    (3, 2)
    """
    require_cube(cube)
    if quantity == AVERTED and len(varied(without_draws(cube))) == 3:
        cube = _source(cube, quantity, window)
        cube = cube.isel({SCENARIO: slice(1, None)}, missing_dims="ignore")  # the first has none
        window = None
    if len(names := varied(without_draws(cube))) != 2:
        raise EpisweepError(
            f"A heat map needs two parameters that vary, not {len(names)} ({', '.join(names)}). "
            "Select a value of the others, or draw a scan."
        )
    ax, source = style.axes_or_new(ax), _source(cube, quantity, window)
    ends = dict(zip((quantity + end for end in BOUNDS), ("value", "low", "high"), strict=True))
    found = source[list(ends)].rename(ends).squeeze()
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
            most = _MOST_NUMBERED if found[name].dtype.kind in "if" else _MOST_NAMED
            ticks = np.arange(0, found[name].size, -(-found[name].size // most))
            texts = value_texts(held := found[name].values.tolist())
            name_ticks(axis, ticks, [texts[held[k]] for k in ticks])
    tidy_ticks(ax)
    bar = ax.figure.colorbar(drawn, ax=ax, label=labels.axis_label(quantity, source))
    plain_numbers(bar.long_axis)
    ax.set(xlabel=labels.parameter_label(x, source), ylabel=labels.parameter_label(y, source))
    widths = ((found["high"] - found["low"]) / 2).values
    if found["value"].isnull().all():
        style.say_empty(ax, _why_nothing(source, quantity))
    words = ["Grey is not estimable"] if found["value"].isnull().any() else []
    if has_intervals(source) and (widths > 0).any():
        words.insert(0, f"95% intervals are ±{np.nanmedian(widths):.2g} in the median")
    style.caption(ax, _with_cautions(words, source, quantity), _against(source, quantity))
    return ax


def sensitivity(indices: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """First-order and total Sobol indices as bars, with their 95% intervals.

    Parameters
    ----------
    indices : xarray.Dataset
        The result of `episweep.sensitivity`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> sweep = {"model": "sir-ode", "parameters": {"beta": {"low": 0.15, "high": 0.5}}}
    >>> len(episweep.plots.sensitivity(episweep.sensitivity(sweep, tracking=False)).patches)
    2
    """
    require(indices, "parameter", "the data set that episweep.sensitivity gives")
    ax, places = style.axes_or_new(ax), np.arange(indices.sizes["parameter"])
    for number, kind in enumerate(("first", "total")):
        at, text = places + 0.38 * (number - 0.5), Sensitivity.quantities[kind].meaning
        ax.bar(at, indices[kind], 0.38, color=PALETTE[number], label=text)
        ax.vlines(at, indices[f"{kind}_low"], indices[f"{kind}_high"], color="k", lw=1)
    ax.axhline(0, color="k", lw=0.8)
    names = [labels.parameter_name(name, indices) for name in indices["parameter"].values.tolist()]
    name_ticks(ax.xaxis, places, names)
    quantity = labels.quantity_name(indices.attrs["quantity"])
    if has_intervals(indices):
        noise = f"Replica noise ({indices['noise'].item():.0%} of a replica's variance) is left out"
        style.caption(ax, f"With 95% intervals. {noise}")
    else:  # the model has no noise, but the indices are still estimated from a sample of points
        style.caption(ax, "With 95% intervals from the sampling of the parameters")
    mean = "mean " if has_intervals(indices) else ""
    ax.set(xlabel="parameter", ylabel=f"share of the variance of the {mean}{quantity}")
    style.add_legend(ax)
    return ax


def _scale() -> Colormap:
    return colormaps[SCALE].with_extremes(bad="0.85")

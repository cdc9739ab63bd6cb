"""A collapse beside its raw curves, the distribution of outbreak sizes, and decay."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from episweep.analysis.exponents.analysis import Exponents
from episweep.analysis.indexing.selection import search_in
from episweep.analysis.interface.estimates import Estimate
from episweep.analysis.interface.tables import has_intervals
from episweep.analysis.overview import PointResults
from episweep.analysis.plots import labels, style
from episweep.analysis.plots.checks import require_cube
from episweep.analysis.plots.colours import (
    MARKERS,
    distinct_colours,
)
from episweep.analysis.plots.panels.points import (
    MOST_IN_LEGEND,
    Layer,
    Points,
    found_at,
    why_empty,
)
from episweep.analysis.plots.panels.slopes import estimate_text, sums_of
from episweep.analysis.plots.text import value_texts
from episweep.analysis.plots.ticks import tidy_ticks
from episweep.analysis.scaling.analysis import Scaling
from episweep.analysis.scaling.collapse import Entries
from episweep.analysis.scaling.measuring import outbreak_sizes
from episweep.analysis.scaling.scan import Scan
from episweep.common.numbers import with_margin
from episweep.errors import EpisweepError

_BINS_A_DOUBLING = 2
_MEASURED = {"⟨s⟩": "mean size of an outbreak", "⟨I⟩": "mean number infectious"}
_DIGITS = 7  # of the values of a scan, which crowd round its threshold
_MARKS: dict[str, Any] = {"ms": 3.5, "lw": 0.8, "elinewidth": 0.7}


def collapse(
    cube: xr.Dataset, parameter: str | None = None, *, raw: bool = False, ax: Axes | None = None
) -> Axes:
    """The curves of one scan, rescaled by its exponents so that they fall on one curve.

    The fitted correction to scaling is taken out.

    Parameters
    ----------
    cube, parameter
        As in `episweep.scaling`, for a cube with one scan.
    raw : bool
        Whether to draw the same curves as they were measured.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> R0 = [0.96, 0.98, 1, 1.02, 1.04]
    >>> cube = episweep.simulate("branching", R0=R0, t_max=64, replicas=2000, seed=1)
    >>> episweep.plots.collapse(cube, "R0", raw=True).get_xlabel()
    't (generations)'
    """
    scan = only_scan(cube, parameter)
    return (draw_raw if raw else draw_collapse)(scan, cube, style.axes_or_new(ax))


def only_scan(cube: xr.Dataset, parameter: str | None, known: PointResults | None = None) -> Scan:
    require_cube(cube, "replica")
    scaling = known.scanning(Scaling) if known and not parameter else Scaling(cube, parameter)
    if len(scaling.scans) != 1:
        raise EpisweepError(
            f"This figure shows one scan. Select a value of {' and '.join(scaling.axes)}."
        )
    return scaling.scan(scaling.scans[0])


def draw_raw(scan: Scan, cube: xr.Dataset, ax: Axes, legend: bool = True) -> Axes:
    """The entries that were collapsed, or else all."""
    law, fit = scan.main.law, scan.main.region.collapse
    if not (law and scan.main.points):
        style.say_empty(ax, scan.main.reason)
        return ax
    entries = fit.entries if fit else Entries(scan.main.points)
    along = entries.scales if law.is_in_time else entries.values
    _lines(ax, scan, cube, entries, along, entries.logs[0], "-")
    if legend:
        _explain(ax, scan, cube)
    name = labels.axis_label("time" if law.is_in_time else scan.parameter, cube)
    measured = ", ".join(filter(None, [_MEASURED.get(law.labels[0]), law.labels[0]]))
    ax.set(xlabel=name, ylabel=measured, xscale="log" if law.is_in_time else "linear")
    style.caption(ax, "As measured, with standard errors")
    tidy_ticks(ax)
    return ax


def draw_collapse(scan: Scan, cube: xr.Dataset, ax: Axes) -> Axes:
    law, fit = scan.main.law, scan.main.region.collapse
    if not (law and fit):
        style.say_empty(ax, f"No collapse: {scan.main.reason}")
        ax.set_axis_off()
        return ax
    entries, name, power = fit.entries, labels.symbol(scan.parameter), fit.powers[0]
    x = (entries.values - fit.threshold) * entries.scales ** fit.shape[1]
    logs = entries.logs[0] - power * np.log(entries.scales) - fit.corrections
    _lines(ax, scan, cube, entries, x, logs, "")
    _explain(ax, scan, cube)
    scale, nu = ("t", r"\nu_\parallel") if law.is_in_time else (scan.size, r"\nu_\perp")
    ax.set_xlabel(f"({name} − {name}$_c$) ${scale}^{{1/{nu}}}$")
    ax.set_ylabel(f"{law.labels[0]} ${scale}^{{{-power:.3f}}}$, less the correction")
    shown = {f"{name}$_c$": "threshold", f"${nu}$": law.nu}
    found = [(sign, scan.estimates[key]) for sign, key in shown.items() if key in scan.estimates]
    said = [f"{sign} = {with_margin(each.value, each.low, each.high)}" for sign, each in found]
    style.caption(ax, ", ".join([*said, f"χ²/dof = {fit.quality:.2f}"]))
    tidy_ticks(ax)
    return ax


def _lines(
    ax: Axes,
    scan: Scan,
    cube: xr.Dataset,
    entries: Entries,
    x: np.ndarray,
    logs: np.ndarray,
    line: str,
) -> None:
    """Of the first quantity: one for each size, or in time for each value."""
    is_in_time = bool(scan.main.law and scan.main.law.is_in_time)
    name, keys = (scan.parameter, entries.values) if is_in_time else (scan.size, entries.scales)
    distinct = np.unique(keys)
    named = distinct[:: math.ceil(len(distinct) / MOST_IN_LEGEND)]
    texts = value_texts(distinct.tolist(), _DIGITS)
    for k, colour in enumerate(distinct_colours(len(distinct), ordered=True)):
        own = (keys == distinct[k]) & (entries.kinds == 0)
        label = labels.assignment(name, texts[distinct[k]], cube) if distinct[k] in named else None
        y, shape = np.exp(logs[own]), MARKERS[k % len(MARKERS)] + line
        ax.errorbar(x[own], y, y * entries.errors[own], fmt=shape, c=colour, label=label, **_MARKS)
    ax.set_yscale("log")


def _explain(ax: Axes, scan: Scan, cube: xr.Dataset) -> None:
    name = scan.parameter if scan.main.law and scan.main.law.is_in_time else scan.size
    style.add_legend(ax, labels.explanation(name, cube))


def size_distribution(
    cube: xr.Dataset, parameter: str | None = None, *, ax: Axes | None = None, legend: bool = True
) -> Axes:
    """The chance of each size of outbreak, in people, on logarithmic axes.

    Parameters
    ----------
    cube, ax, legend
        As in `curves`.
    parameter : str, optional
        As in `episweep.scaling`. The figure then shows the value nearest to its threshold, and the
        law s^(1 − τ). A [scaling] search knows its own.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> cube = episweep.simulate("branching", R0=1, replicas=2000, seed=1)
    >>> episweep.plots.size_distribution(cube).get_ylabel()
    'chance of that size'
    """
    return draw_distribution(cube, parameter, ax, legend)


def draw_distribution(
    cube: xr.Dataset,
    parameter: str | None,
    ax: Axes | None,
    legend: bool = True,
    known: PointResults | None = None,
) -> Axes:
    require_cube(cube, "replica")
    if "final_size" not in cube:
        raise EpisweepError(
            "There are no sizes to draw: without a curve C, there is no final_size."
        )
    said, tau = "", None
    if parameter or search_in(cube) == "scaling":
        scan = only_scan(cube, parameter, known)
        if "threshold" not in scan.estimates:
            raise EpisweepError(
                f"There is no threshold at which to show the sizes: {scan.main.reason}."
            )
        value, tau = scan.nearest_value(), scan.estimates.get("size_exponent")
        [dim] = cube[scan.parameter].dims
        cube = cube.isel({dim: np.flatnonzero(cube[scan.parameter].values == value)})
        said = (
            f"At {labels.assignments({scan.parameter: value}, cube)}, the nearest to the threshold"
        )
    layer = Layer(ax := style.axes_or_new(ax), Points(cube, MOST_IN_LEGEND), "size", None)
    drawn = found_at(layer.shown, _binned_sizes)
    for point, (sizes, chances) in drawn:
        [line] = ax.plot(sizes, chances, "o" + point.line, color=point.colour, ms=2.5, lw=0.8)
        layer.add(line, point)
    ax.set(xlabel="size of the outbreak, s (people)", ylabel="chance of that size")
    if not drawn:
        style.say_empty(ax, why_empty(cube))
        return ax
    if tau:
        sizes, chances = max((each for _, each in drawn), key=lambda each: each[0][-1])
        middle = len(sizes) // 2
        law = 3 * chances[middle] * (sizes / sizes[middle]) ** (1 - tau.value)
        text = with_margin(tau.value, tau.low, tau.high)
        ax.plot(sizes, law, "--", color="0.3", lw=1, label=f"$s^{{1-\\tau}}$, τ = {text}")
    ax.set(xscale="log", yscale="log")
    style.caption(ax, "", heading=said)
    tidy_ticks(ax)
    layer.explain(legend)
    return ax


def _binned_sizes(point: xr.Dataset) -> tuple[np.ndarray, np.ndarray] | None:
    """The middle of each bin that holds any, and the chance of one size in it."""
    sizes = outbreak_sizes(point).round()
    if not (sizes >= 1).any():
        return None
    steps = np.arange(math.log2(sizes.max() + 1) * _BINS_A_DOUBLING + 2)
    edges = np.unique(np.ceil(2 ** (steps / _BINS_A_DOUBLING)))
    chances = np.histogram(sizes, edges)[0] / np.diff(edges) / len(sizes)
    return np.sqrt(edges[:-1] * (edges[1:] - 1))[chances > 0], chances[chances > 0]


def decay(
    cube: xr.Dataset, *, ax: Axes | None = None, legend: bool = True, label: str | None = None
) -> Axes:
    """How the mean of I falls from a full lattice, with t^−α where that was fitted.

    Parameters
    ----------
    cube, ax, legend, label
        As in `curves`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> cube = episweep.simulate("branching", R0=0.9, initial=500, replicas=20, seed=1)
    >>> episweep.plots.decay(cube).get_ylabel()
    'mean I, as a share of its start'
    """
    require_cube(cube, "time")
    if "I" not in cube:
        raise EpisweepError("The cube has no I. Name it in the sweep's `record`.")
    layer = Layer(ax := style.axes_or_new(ax), Points(cube, MOST_IN_LEGEND), "I", label)
    for point in layer.shown:
        sums = sums_of(point.cube)
        if not sums.count or not (I := sums.mean("I"))[0, 0]:
            continue
        shown = (sums.times > 0) & (I[0] > 0)
        times, shares = sums.times[shown], I[:, shown] / I[0, 0]
        [line] = ax.plot(times, shares[0], color=point.colour, ls=point.line, lw=1.2)
        if has_intervals(cube):
            errors = np.minimum(sums.error(shares), 0.9 * shares[0])
            low, high = shares[0] - errors, shares[0] + errors
            ax.fill_between(times, low, high, fc=point.colour, **style.BAND)
        fit = Exponents(point.cube).compute()
        if math.isnan((alpha := Estimate.of(fit, "decay_exponent")).value):
            layer.add(line, point)
            continue
        doubt = ", of no known class" if fit["limit_reason"].item() else ""
        layer.add(line, point, f"α = {estimate_text(alpha, cube)}{doubt}")
        ends = np.array([fit["limit_start"].item(), fit["limit_end"].item()])
        law = np.interp(ends[1], times, shares[0]) * (ends / ends[1]) ** -alpha.value
        ax.plot(ends, law, "--", color="k", lw=0.7)
    ax.set(xlabel=labels.axis_label("time", cube), ylabel="mean I, as a share of its start")
    if not ax.lines:
        style.say_empty(ax, why_empty(cube))
        return ax
    ax.set(xscale="log", yscale="log")
    ax.set_ylim(max(ax.get_ylim()[0], 1e-4), None)
    errors_are = "With standard errors. " if has_intervals(cube) else ""
    style.caption(ax, f"{errors_are}A thin dashed line is a fitted power law")
    tidy_ticks(ax)
    layer.explain(legend)
    return ax

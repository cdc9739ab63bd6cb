"""A threshold with the evidence for it, and the phase diagram of several."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from episweep.analysis.exponents.regime import last_with
from episweep.analysis.exponents.sums import Sums
from episweep.analysis.indexing.declarations import parameters_in
from episweep.analysis.indexing.selection import varied
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.interface.tables import has_intervals
from episweep.analysis.overview import PointResults
from episweep.analysis.plots import labels, style
from episweep.analysis.plots.checks import require, require_cube
from episweep.analysis.plots.colours import (
    PALETTE,
    distinct_colours,
)
from episweep.analysis.plots.panels.scans import Scanned
from episweep.analysis.plots.panels.slopes import chords
from episweep.analysis.plots.text import plain, value_texts
from episweep.analysis.plots.ticks import tidy_ticks
from episweep.analysis.thresholds.analysis import Scan, Thresholds
from episweep.analysis.thresholds.finite_size import variance_of_sizes
from episweep.analysis.thresholds.scan import Threshold
from episweep.common.numbers import value_and_interval
from episweep.errors import EpisweepError

_MOST_SHOWN = 5
_SHADES = {"spreads": "#FBE3D3", "dies out": "#DCEBF5"}


def threshold(cube: xr.Dataset, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The local slope of I near the threshold of one scan, where it bends neither up nor down.

    For a finite-size threshold, it shows how much final sizes vary.

    Parameters
    ----------
    cube, parameter
        As in `episweep.threshold`, for a cube with one scan.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> cube = episweep.simulate("branching", R0=[0.5, 2], replicas=100, seed=1)
    >>> episweep.plots.threshold(cube, "R0").get_title("left")
    'Threshold at R₀ = 1.2 (95%: 0.5 to 2.0)'
    """
    return draw_threshold(cube, parameter, ax)


def draw_threshold(
    cube: xr.Dataset, parameter: str | None, ax: Axes | None, known: PointResults | None = None
) -> Axes:
    require_cube(cube, "time")
    scans = known.scanning(Thresholds) if known and not parameter else Thresholds(cube, parameter)
    ax = style.axes_or_new(ax)
    if len(indices := scans.scans) != 1:
        raise EpisweepError(
            f"This figure shows one scan. Select a value of {' and '.join(scans.axes)}, or draw "
            "the phase diagram."
        )
    scan = scans.scan(indices[0])
    found, values, points = scan.threshold, scan.values, scan.points
    if found.finite_size:
        _variation(ax, values, points, found)
        ax.set_xlabel(labels.parameter_label(scans.parameter, cube))
    else:
        _local_slopes(ax, scans.parameter, scan, cube)
        since = f" − {scan.origin:g}, since the last change" if scan.origin else ""
        ax.set_xlabel(labels.axis_label("time", cube).replace("t", f"t{since}", 1))
    tidy_ticks(ax)
    if np.isnan(found.value):
        style.caption(ax, plain(found.reason))
        return ax
    kind = "Finite-size threshold" if found.finite_size else "Threshold"
    value, interval = value_and_interval(found.value, found.low, found.high)
    within = f"95%: {interval}" if has_intervals(cube) else f"within {interval}"
    style.caption(ax, f"{kind} at {labels.assignment(scans.parameter, value, cube)} ({within})")
    return ax


def phase_diagram(thresholds: xr.Dataset, *, ax: Axes | None = None, legend: bool = True) -> Axes:
    """The thresholds against another parameter, with a line for each of the rest.

    Parameters
    ----------
    thresholds : xarray.Dataset
        The result of `episweep.threshold`, with at least one axis.
    ax, legend : optional
        As in `curves`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> cube = episweep.simulate("branching", R0=[0.5, 2], initial=[1, 2], replicas=100, seed=1)
    >>> episweep.plots.phase_diagram(episweep.threshold(cube, "R0")).get_legend_handles_labels()[1]
    ['spreads', 'dies out']
    """
    require(thresholds, None, "the data set that episweep.threshold gives")
    if "spreads" not in thresholds or not varied(thresholds):
        raise EpisweepError(
            "A phase diagram needs what episweep.threshold gives for a search with another axis."
        )
    scanned = Scanned(thresholds, None, ax := style.axes_or_new(ax))
    x, found, along, lines = scanned.x, scanned.found, scanned.along, scanned.lines
    kinds = np.unique(found["finite_size"].values[found["threshold"].notnull().values]).tolist()
    for number, line in enumerate(lines.shown):
        look: dict[str, Any] = {"ms": 4, "lw": 1, "capsize": 2, "label": lines.name(line)}
        look["color"] = line.colour if lines.shown[1:] else "k"
        for is_finite in kinds:  # no line joins the two kinds, which estimate different things
            own = line.cube.where(line.cube["finite_size"] == is_finite)
            value, low, high = (own[f"threshold{end}"].values for end in BOUNDS)
            marker, face = ("s", "white") if is_finite else ("o^"[number // len(PALETTE) % 2], None)
            shape = marker + ("--" if is_finite else "-") if scanned.is_line else marker
            at = scanned.places_of(number)
            ax.errorbar(at, value, [value - low, high - value], fmt=shape, mfc=face, **look)
            look["label"] = None
    scanned.mark(ax)
    if found["threshold"].isnull().all():
        style.say_empty(ax, "No scan has a threshold.")
    elif scanned.is_number and len(lines.shown) == 1:
        _shade(ax, along, lines.shown[0].cube, is_finite=kinds[0])
    name = thresholds.attrs["parameter"]
    ax.set(
        xlabel=labels.parameter_label(x, thresholds),
        ylabel=_scanned_label(name, thresholds),
    )
    kind = "Finite-size thresholds" if kinds == [True] else "Thresholds"
    kind += " (open squares are finite-size)" if len(kinds) == 2 else ""
    missing = int(found["threshold"].isnull().sum())
    gaps = f"; none at {missing} of the points" if missing else ""
    bars = "95% intervals" if has_intervals(thresholds) else "the ranges that they lie in"
    style.caption(ax, f"{kind}, with {bars}{gaps}")
    if legend:
        lines.explain(ax)
    return ax


def _scanned_label(name: str, thresholds: xr.Dataset) -> str:
    """The result has no coordinate of that parameter, and of a plug-in's only the unit."""
    unit = {"unit": thresholds["threshold"].attrs.get("unit", "")}
    attrs = parameters_in(thresholds.attrs).get(name, unit)
    return labels.parameter_label(name, xr.Dataset(coords={name: ((), 0, attrs)}))


def _shade(ax: Axes, along: np.ndarray, line: xr.Dataset, is_finite: bool) -> None:
    """On either side of the thresholds of one kind."""
    line = line.assign(threshold=line["threshold"].where(line["finite_size"] == is_finite))
    if len(sides := set(line["spreads"].values) - {""}) != 1:
        return
    bottom, top = ax.get_ylim()
    ends = (top, bottom) if sides == {"above"} else (bottom, top)
    for (phase, colour), end in zip(_SHADES.items(), ends, strict=True):
        ax.fill_between(along, line["threshold"], end, color=colour, lw=0, zorder=0, label=phase)
    ax.set_ylim(bottom, top)


def _variation(ax: Axes, values: np.ndarray, points: list[Sums], found: Threshold) -> None:
    rows = [np.sqrt(variance_of_sizes(point).clip(0)) for point in points]
    errors = [point.error(own) for point, own in zip(points, rows, strict=True)]
    ax.errorbar(values, [own[0] for own in rows], errors, fmt="o", ms=3, lw=0.7, color=PALETTE[0])
    if not np.isnan(found.value):
        ax.axvline(found.value, color=PALETTE[1], lw=1)
        ax.axvspan(found.low, found.high, color=PALETTE[1], **style.BAND)
    ax.set(ylabel="standard deviation of the final size", ylim=(0, None))


def _local_slopes(ax: Axes, name: str, scan: Scan, cube: xr.Dataset) -> None:
    """Of the value nearest to the threshold, and of two on each side, far enough to bend."""
    found, values, points = scan.threshold, scan.values, scan.points
    wanted = np.linspace(values[0], values[-1], _MOST_SHOWN) if len(values) else values
    if not np.isnan(found.value):
        wanted = found.value + (found.high - found.low) * np.array([-4, -2, 0, 2, 4])
    counts = np.array([point.count for point in points])
    # Of several values that are about as near, the one with the most replicas is the least noisy.
    slack = np.ptp(wanted) / 40 if len(wanted) else 0
    shown = sorted(
        {
            int(np.argmax(counts * (abs(values - w) <= abs(values - w).min() + slack)))
            for w in wanted
        }
    )
    texts = value_texts(values[shown].tolist(), digits=6)
    bottom, top = -1.5, 3.0
    for k, colour in zip(shown, distinct_colours(len(shown), ordered=True), strict=True):
        sums = points[k]
        if (end := last_with(sums, min(10, sums.count), scan.start.free_until(sums))) <= sums.first:
            continue
        times, slopes = chords(sums, sums.log_mean("I"), sums.first, end)
        label = labels.assignment(name, texts[values[k]], cube)
        if not len(finite := slopes[0][np.isfinite(slopes[0])]):
            continue
        # Steep ends are cut off, but never a whole line.
        bottom, top = min(bottom, finite.max() - 0.5), max(top, finite.min() + 0.5)
        ax.plot(times, slopes[0], "-" if finite[1:].size else "o", ms=4, color=colour, label=label)
        if has_intervals(cube):
            errors = np.nan_to_num(sums.error(slopes), posinf=0)
            low, high = slopes[0] - errors, slopes[0] + errors
            ax.fill_between(times, low, high, color=colour, **style.BAND)
            if len(finite) == 1:  # whose band has no width
                ax.vlines(times, low, high, color=colour, lw=1)
    ax.set(xscale="log", ylabel="local slope, d ln I / d ln t")
    ax.set_ylim(max(ax.get_ylim()[0], bottom), min(ax.get_ylim()[1], top))
    style.add_legend(ax, labels.explanation(name, cube))

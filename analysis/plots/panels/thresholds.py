"""A threshold with the evidence for it, and the phase diagram of several."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from episweep.analysis.exponents.regime import last_with
from episweep.analysis.exponents.sums import Sums
from episweep.analysis.indexing.selection import varied
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.overview import PointResults
from episweep.analysis.plots import style
from episweep.analysis.plots.panels.points import distinct_colours
from episweep.analysis.plots.panels.scans import Scanned
from episweep.analysis.plots.panels.slopes import chords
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
    style.require_cube(cube, "time")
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
        ax.set_xlabel(style.parameter_label(scans.parameter, cube))
    else:
        _local_slopes(ax, style.symbol(scans.parameter), scan)
        ax.set_xlabel(f"t − {scan.origin:g}, since the last change" if scan.origin else "t")
    style.tidy_ticks(ax)
    if np.isnan(found.value):
        style.caption(ax, style.plain(found.reason, 170))
        return ax
    kind = "Finite-size threshold" if found.finite_size else "Threshold"
    value, interval = value_and_interval(found.value, found.low, found.high)
    style.caption(ax, f"{kind} at {style.symbol(scans.parameter)} = {value} (95%: {interval})")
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
    style.require(thresholds, None, "the data set that episweep.threshold gives")
    if "spreads" not in thresholds or not varied(thresholds):
        raise EpisweepError(
            "A phase diagram needs what episweep.threshold gives for a search with another axis."
        )
    scanned = Scanned(thresholds, None, ax := style.axes_or_new(ax))
    x, found, along, lines = scanned.x, scanned.found, scanned.along, scanned.lines
    kinds = np.unique(found["finite_size"].values[found["threshold"].notnull().values]).tolist()
    for line in lines.shown:
        look: dict[str, Any] = {"ms": 4, "lw": 1, "capsize": 2, "label": lines.name(line)}
        look["color"] = line.colour if lines.shown[1:] else "k"
        for is_finite in kinds:  # no line joins the two kinds, which estimate different things
            own = line.cube.where(line.cube["finite_size"] == is_finite)
            value, low, high = (own[f"threshold{end}"].values for end in BOUNDS)
            marker, dashes, face = ("s", "--", "white") if is_finite else ("o", "-", look["color"])
            shape = marker + dashes if scanned.is_line else marker
            ax.errorbar(along, value, [value - low, high - value], fmt=shape, mfc=face, **look)
            look["label"] = None
    scanned.mark(ax)
    if found["threshold"].isnull().all():
        style.say_empty(ax, "No scan has a threshold.")
    elif scanned.is_number and len(lines.shown) == 1:
        _shade(ax, along, lines.shown[0].cube, is_finite=kinds[0])
    name = thresholds.attrs["parameter"]
    ax.set(
        xlabel=style.parameter_label(x, thresholds),
        ylabel=style.parameter_label(name, thresholds[["threshold"]].rename(threshold=name)),
    )
    kind = "Finite-size thresholds" if kinds == [True] else "Thresholds"
    kind += " (open squares are finite-size)" if len(kinds) == 2 else ""
    missing = int(found["threshold"].isnull().sum())
    gaps = f"; none at {missing} of the points" if missing else ""
    style.caption(ax, f"{kind}, with 95% intervals{gaps}")
    if legend:
        lines.explain(ax)
    return ax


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
    ax.errorbar(
        values, [own[0] for own in rows], errors, fmt="o", ms=3, lw=0.7, color=style.PALETTE[0]
    )
    if not np.isnan(found.value):
        ax.axvline(found.value, color=style.PALETTE[1], lw=1)
        ax.axvspan(found.low, found.high, color=style.PALETTE[1], **style.BAND)
    ax.set(ylabel="standard deviation of the final size", ylim=(0, None))


def _local_slopes(ax: Axes, name: str, scan: Scan) -> None:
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
    for k, colour in zip(shown, distinct_colours(len(shown), ordered=True), strict=True):
        sums = points[k]
        if (end := last_with(sums, min(10, sums.count), scan.start.free_until(sums))) <= sums.first:
            continue
        times, slopes = chords(sums, sums.log_mean("I"), sums.first, end)
        errors = np.nan_to_num(sums.error(slopes), posinf=0)
        ax.plot(times, slopes[0], color=colour, label=f"{name} = {values[k]:.6g}")
        ax.fill_between(times, slopes[0] - errors, slopes[0] + errors, color=colour, **style.BAND)
    ax.set(xscale="log", ylabel="local slope, d ln I / d ln t")
    ax.set_ylim(max(ax.get_ylim()[0], -1.5), min(ax.get_ylim()[1], 3))
    style.add_legend(ax)

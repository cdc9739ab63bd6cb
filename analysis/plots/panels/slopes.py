"""Growth against log t: the fitted power law, the local slope, and its limit at long times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from episweep.analysis.ensembles.curves import for_exponents, mean_and_band, mean_and_exponents
from episweep.analysis.exponents.analysis import Exponents, checked
from episweep.analysis.exponents.limits import LIMITS, extrapolated, log_curves
from episweep.analysis.exponents.regime import free_until, last_with
from episweep.analysis.exponents.slopes import EXPONENT_OF, SLOPES, LocalSlope, logarithm
from episweep.analysis.exponents.sums import Sums, log_spaced
from episweep.analysis.exponents.support import UNKNOWN_CLASS
from episweep.analysis.indexing.chunks import finished_batches
from episweep.analysis.indexing.settings import SettingsOfPoints
from episweep.analysis.interface.estimates import Estimate
from episweep.analysis.interface.tables import has_intervals
from episweep.analysis.overview import PointResults
from episweep.analysis.plots import labels, style
from episweep.analysis.plots.checks import require_cube
from episweep.analysis.plots.colours import (
    MARKERS,
    PALETTE,
    dashes,
)
from episweep.analysis.plots.panels.points import (
    MOST_IN_LEGEND,
    Layer,
    Points,
    found_at,
    why_empty,
)
from episweep.analysis.plots.text import plain
from episweep.analysis.plots.ticks import tidy_ticks
from episweep.common.numbers import with_margin
from episweep.errors import EpisweepError, unknown


def log_log(
    cube: xr.Dataset,
    quantity: str = "I",
    *,
    window: Sequence[float] | None = None,
    ax: Axes | None = None,
    legend: bool = True,
    label: str | None = None,
) -> Axes:
    """The mean of I or C on logarithmic axes, with the fitted power law across its window.

    Parameters
    ----------
    cube, quantity, ax, legend, label
        As in `curves`, for I or C.
    window : (float, float), optional
        As in `episweep.exponents`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> cube = episweep.simulate("ising-contact", T=0.3, t_max=60, replicas=20, seed=1)
    >>> episweep.plots.log_log(cube, "C", window=(20, 60)).get_legend_handles_labels()[1]
    ['slope ν = 2.18 ± 0.09']
    """
    return Slopes(cube, quantity, window, label).draw_log_log(style.axes_or_new(ax), legend)


def local_slope(
    cube: xr.Dataset,
    quantity: str = "I",
    *,
    window: Sequence[float] | None = None,
    ax: Axes | None = None,
    legend: bool = True,
    label: str | None = None,
) -> Axes:
    """The slope of log(mean) on log t at each time, which is flat where there is a power law.

    Parameters
    ----------
    cube, quantity, window, ax, legend, label
        As in `log_log`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> cube = episweep.simulate("ising-contact", T=0.3, t_max=60, replicas=20, seed=1)
    >>> episweep.plots.local_slope(cube, "C").get_ylabel()
    'local slope, d ln C / d ln t'
    """
    return Slopes(cube, quantity, window, label).draw_local_slope(style.axes_or_new(ax), legend)


@dataclass(frozen=True)
class _Line:
    """One point's curves and exponent."""

    mean: np.ndarray
    local: np.ndarray
    inside: np.ndarray
    """Which times are in the window; none if there is no power law."""
    slope: Estimate
    text: str
    point: int
    """Its place among those shown."""


class Slopes:
    """Reads each point once, for either figure or both."""

    def __init__(
        self,
        cube: xr.Dataset,
        curve: str,
        window: Sequence[float] | None,
        label: str | None = None,
        known: PointResults | None = None,
    ) -> None:
        """If the exponents of this window are `known`, only the curve is read."""
        require_cube(cube, "time")
        if curve not in EXPONENT_OF:
            raise unknown("curve with an exponent", curve, EXPONENT_OF)
        self._cube, self._curve, self._points = cube, curve, Points(cube, MOST_IN_LEGEND)
        self._label, self._is_random = label, has_intervals(cube)
        self._times = times = cube["time"].values.astype(float)
        self._lines: list[_Line] = []
        exponent, self._reason = EXPONENT_OF[curve], why_empty(cube)
        shown = self._points.shown
        if known and Exponents in known.computed:
            means = found_at(shown, mean_and_band, curve, False)
            found = [
                (point, (mean, known.at(Exponents, point.place))) for point, (mean, _) in means
            ]
        else:
            found = found_at(shown, mean_and_exponents, curve, window)
        slope_of = LocalSlope(times)
        for point, (mean, fit) in found:
            place = next(k for k, each in enumerate(shown) if each is point)
            slope = Estimate.of(fit, exponent)
            inside = (fit["window_start"].item() <= times) & (times <= fit["window_end"].item())
            inside &= np.isfinite(slope.value)
            text, local = _described(fit, exponent, cube), slope_of(logarithm(mean))
            positive = np.where(mean > 0, mean, np.nan)
            self._lines.append(_Line(positive, local, inside, slope, text, place))
            self._reason = fit["reason"].item()
        self._fitted = [line for line in self._lines if line.inside.any()]

    def draw_log_log(self, ax: Axes, legend: bool) -> Axes:
        layer = self._draw(ax, [line.mean for line in self._lines], legend)
        has_data = any(np.isfinite(line.mean[1:]).any() for line in self._lines)
        for line in self._fitted:
            times = self._times[line.inside]
            law = times**line.slope.value
            scale = np.exp(np.log(line.mean[line.inside] / law).mean())
            ax.plot(times, scale * law, "k--", lw=1, zorder=3)
        ax.set(
            yscale="log" if has_data else "linear",
            ylabel="people" if layer.has_company else labels.axis_label(self._curve, self._cube),
        )
        tidy_ticks(ax)
        notes = ["mean"] if self._is_random else []
        notes += ["thick in the window, with the fitted law dashed"] if self._fitted else []
        style.caption(ax, "; ".join(notes).capitalize())
        return ax

    def draw_local_slope(self, ax: Axes, legend: bool) -> Axes:
        layer = self._draw(ax, [line.local for line in self._lines], legend)
        for line in self._fitted if self._is_random else ():
            times, colour = self._times[line.inside], layer.shown[line.point].colour
            ax.fill_between(times, line.slope.low, line.slope.high, color=colour, **style.BAND)
        ax.set_ylabel(_slope_label(self._curve, layer))
        tidy_ticks(ax)
        if highs := [
            line.slope.high for line in self._fitted
        ]:  # the fall after the peak is cut off
            ax.set_ylim(min(-0.25, min(highs) - 0.5), max(highs) + 1)
        shaded = "; shaded is the fit's 95% interval" if self._is_random else ""
        style.caption(ax, f"Thick in the window{shaded}" if self._fitted else "")
        return ax

    def _draw(self, ax: Axes, curves: list[np.ndarray], legend: bool) -> Layer:
        """Each curve against log t, thick in its window."""
        times, layer = self._times, Layer(ax, self._points, self._curve, self._label)
        for line, values in zip(self._lines, curves, strict=True):
            point, shape = (
                layer.shown[line.point],
                dashes(0 if self._points.is_scale else line.point),
            )
            [thin] = ax.plot(times[1:], values[1:], shape, color=point.colour, lw=1)
            layer.add(thin, point, line.text)
            ax.plot(times[line.inside], values[line.inside], color=point.colour, lw=3)
        limits = (times[1], times[-1]) if len(times) > 2 else None
        ax.set(xscale="log", xlim=limits, xlabel=labels.axis_label("time", self._cube))
        has_data = any(np.isfinite(values[1:]).any() for values in curves)
        if not has_data:
            style.say_empty(ax, self._reason or "Nothing to show.")
        layer.explain(legend and has_data)
        return layer


def _slope_label(curve: str, layer: Layer) -> str:
    sign = "−" if curve == "survival" else ""
    return "local slope" if layer.has_company else f"local slope, {sign}d ln {curve} / d ln t"


def estimate_text(found: Estimate, cube: xr.Dataset) -> str:
    """With its margin, unless the model is deterministic."""
    ends = (found.low, found.high) if has_intervals(cube) else (found.value, found.value)
    return with_margin(found.value, *ends)


def _described(fit: xr.Dataset, exponent: str, cube: xr.Dataset) -> str:
    names = {f"slope {SLOPES[exponent].symbol} =": exponent, "limit": f"{exponent}_limit"}
    found = {words: Estimate.of(fit, name) for words, name in names.items()}
    parts = [
        f"{words} {estimate_text(each, cube)}"
        for words, each in found.items()
        if np.isfinite(each.value)
    ]
    return ", ".join(parts) + _doubt(fit) or "no power law"


def _doubt(fit: xr.Dataset) -> str:
    return ", of no known class" if UNKNOWN_CLASS in fit["limit_reason"].item() else ""


LIMIT_OF = {
    "I": "mu_limit",
    "C": "nu_limit",
    "survival": "survival_exponent",
    "radius": "radius_exponent",
}
_SHOWN = 16  # the factor in time before the last one


def limit(
    cube: xr.Dataset,
    quantity: str = "I",
    *,
    ax: Axes | None = None,
    legend: bool = True,
    label: str | None = None,
) -> Axes:
    """The local slope against 1/t, and its limit at 1/t = 0.

    The slopes are of chords over a doubling of t, up to where the edge or the population is felt.

    Parameters
    ----------
    cube, ax, legend, label
        As in `curves`.
    quantity : {"I", "C", "survival", "radius"}
        What grows or falls as a power of t.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> cube = episweep.simulate("ising-contact", T=0.3, t_max=60, replicas=20, seed=1)
    >>> episweep.plots.limit(cube).get_xlabel()
    '1 / t, with t in steps'
    """
    require_cube(cube, "time")
    if quantity not in LIMIT_OF:
        raise unknown("quantity with a limit", quantity, LIMIT_OF)
    needed = {"survival": {"I"}, "radius": {"I", "radius"}}.get(quantity, {quantity})
    if lacking := needed - set(cube):
        raise EpisweepError(f"The cube has no {min(lacking)}. Name it in the sweep's `record`.")
    ax, name = style.axes_or_new(ax), LIMIT_OF[quantity]
    layer = Layer(ax, Points(cube, MOST_IN_LEGEND), quantity, label)
    is_random = has_intervals(cube)
    for number, point in enumerate(layer.shown):
        own = for_exponents(point.cube)
        sums, fit = sums_of(own), Exponents(own).compute()
        end = last_with(sums, min(5, sums.count), free_until(sums)) if sums.count else 0
        if end <= sums.first:
            continue
        curve, found, colour = log_curves(sums)[name], Estimate.of(fit, name), point.colour
        times, slopes = chords(sums, curve, sums.since(_SHOWN, end), end)
        errors = np.nan_to_num(sums.error(slopes), posinf=0) if is_random else None
        shape = MARKERS[number // len(PALETTE)]
        bars = ax.errorbar(1 / times, slopes[0], errors, fmt=shape, ms=3, lw=0.7, color=colour)
        if np.isnan(value := found.value):
            layer.add(bars, point, "no limit")
            continue
        text = f"{LIMITS[name].symbol} = {estimate_text(found, cube)}"
        layer.add(bars, point, text + _doubt(fit))
        start, last = fit["limit_start"].item(), fit["limit_end"].item()
        _, correction = extrapolated(sums, curve, last / start, int(sums.times.searchsorted(last)))
        ax.plot([0, 1 / start], [value, value + correction[0] / start], "--", color=colour)
        margin = found.half_width if is_random else None
        ax.errorbar(0, value, margin, fmt="*", ms=9, mfc="white", capsize=3, color=colour)
    unit = cube["time"].attrs.get("unit")
    ax.set(xlabel=f"1 / t, with t in {plain(unit)}" if unit else "1 / t")
    ax.set(ylabel=_slope_label(quantity, layer))
    ax.locator_params(axis="x", nbins=5)
    if not ax.lines:
        style.say_empty(
            ax, why_empty(cube) if cube.sizes["time"] > 2 else "Too few times are recorded."
        )
        return ax
    ax.set_xlim(-0.04 * ax.dataLim.x1, None)
    notes = "With standard errors; a star is a limit, with 95% interval"
    style.caption(ax, notes if is_random else "A star is a limit")
    tidy_ticks(ax)
    layer.explain(legend)
    return ax


def sums_of(point: xr.Dataset) -> Sums:
    cube, names = checked(point, survivors=False)
    [(index, batches)] = finished_batches(cube, names)
    times = cube["time"].values.astype(float)
    return Sums(times, log_spaced(times), batches, SettingsOfPoints(cube)[index].lattice)


def chords(sums: Sums, curve: np.ndarray, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """The middle times and the slopes of chords, each over about a doubling of t."""
    ends = np.arange(first + 1, last + 1)
    starts = np.minimum([sums.since(2, end) for end in ends.tolist()], ends - 1)
    ends, starts = ends[starts >= first], starts[starts >= first]
    early, late = sums.times[starts], sums.times[ends]
    return np.sqrt(early * late), (curve[:, ends] - curve[:, starts]) / np.log(late / early)

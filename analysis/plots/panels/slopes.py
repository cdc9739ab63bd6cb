"""Growth against log t: the mean curve with its fitted power law, and its local slope."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from episweep.analysis.ensembles.curves import mean_and_exponents
from episweep.analysis.exponents.names import BOUNDS, EXPONENT_OF, SIGN_OF
from episweep.analysis.plots.panels.checks import require_cube
from episweep.analysis.plots.panels.layers import Layer
from episweep.analysis.plots.panels.points import MOST_IN_LEGEND, UNFINISHED, Points, found_at
from episweep.analysis.plots.style import BAND, axes_or_new, axis_label, caption, say_empty
from episweep.analysis.plots.ticks import tidy_ticks
from episweep.common.numbers import with_margin
from episweep.errors import unknown


def log_log(
    cube: xr.Dataset,
    quantity: str = "I",
    *,
    window: Sequence[float] | None = None,
    ax: Axes | None = None,
    legend: bool = True,
    label: str | None = None,
) -> Axes:
    """The mean of I or C on logarithmic axes, with the fitted power law across its window."""
    return Slopes(cube, quantity, window, label).draw_log_log(axes_or_new(ax), legend)


def local_slope(
    cube: xr.Dataset,
    quantity: str = "I",
    *,
    window: Sequence[float] | None = None,
    ax: Axes | None = None,
    legend: bool = True,
    label: str | None = None,
) -> Axes:
    """The slope of log(mean) on log t at each time, which is flat where there is a power law."""
    return Slopes(cube, quantity, window, label).draw_local_slope(axes_or_new(ax), legend)


@dataclass(frozen=True)
class _Line:
    """One point's curves and exponent."""

    mean: np.ndarray
    local: np.ndarray
    inside: np.ndarray
    """Which times are in the window; none if there is no power law."""
    value: float
    low: float
    high: float
    text: str
    point: int
    """Its place among those shown."""


class Slopes:
    """Reads each point once, for either figure or both."""

    def __init__(
        self, cube: xr.Dataset, curve: str, window: Sequence[float] | None, label: str | None = None
    ) -> None:
        require_cube(cube, "time")
        if curve not in EXPONENT_OF:
            raise unknown("curve with an exponent", curve, EXPONENT_OF)
        self._cube, self._curve, self._points = cube, curve, Points(cube, MOST_IN_LEGEND)
        self._label = label
        self._times = times = cube["time"].values.astype(float)
        self._lines: list[_Line] = []
        exponent, self._reason = EXPONENT_OF[curve], UNFINISHED
        shown = self._points.shown
        for point, (mean, fit) in found_at(shown, mean_and_exponents, curve, window):
            place = next(k for k, each in enumerate(shown) if each is point)
            value, low, high = (fit[exponent + end].item() for end in ("", "_low", "_high"))
            inside = (fit["window_start"].item() <= times) & (times <= fit["window_end"].item())
            inside &= np.isfinite(value)
            text, local = _described(fit, exponent), fit[f"{exponent}_local"].values
            positive = np.where(mean > 0, mean, np.nan)
            self._lines.append(_Line(positive, local, inside, value, low, high, text, place))
            self._reason = fit["reason"].item()
        self._fitted = [line for line in self._lines if line.inside.any()]

    def draw_log_log(self, ax: Axes, legend: bool) -> Axes:
        layer = self._draw(ax, [line.mean for line in self._lines], legend)
        has_data = any(np.isfinite(line.mean[1:]).any() for line in self._lines)
        for line in self._fitted:
            times = self._times[line.inside]
            law = times**line.value
            scale = np.exp(np.log(line.mean[line.inside] / law).mean())
            ax.plot(times, scale * law, "k--", lw=1, zorder=3)
        ax.set(
            yscale="log" if has_data else "linear",
            ylabel="people" if layer.has_company else axis_label(self._curve, self._cube),
        )
        tidy_ticks(ax)
        caption(ax, "Mean; thick in the window, with the fitted law dashed")
        return ax

    def draw_local_slope(self, ax: Axes, legend: bool) -> Axes:
        layer = self._draw(ax, [line.local for line in self._lines], legend)
        for line in self._fitted:
            times = self._times[line.inside]
            ax.fill_between(
                times, line.low, line.high, color=layer.shown[line.point].colour, **BAND
            )
        ax.set(ylabel="local slope" + f", d ln {self._curve} / d ln t" * (not layer.has_company))
        tidy_ticks(ax)
        if highs := [line.high for line in self._fitted]:  # the fall after the peak is cut off
            ax.set_ylim(min(-0.25, min(highs) - 0.5), max(highs) + 1)
        caption(ax, "Thick in the window; shaded is the fit's 95% interval")
        return ax

    def _draw(self, ax: Axes, curves: list[np.ndarray], legend: bool) -> Layer:
        """Each curve against log t, thick in its window."""
        times, layer = self._times, Layer(ax, self._points, self._curve, self._label)
        for line, values in zip(self._lines, curves, strict=True):
            point = layer.shown[line.point]
            layer.add(ax.plot(times[1:], values[1:], color=point.colour, lw=1)[0], point, line.text)
            ax.plot(times[line.inside], values[line.inside], color=point.colour, lw=3)
        limits = (times[1], times[-1]) if len(times) > 2 else None
        ax.set(xscale="log", xlim=limits, xlabel=axis_label("time", self._cube))
        has_data = any(np.isfinite(values[1:]).any() for values in curves)
        if not has_data:
            say_empty(ax, self._reason or "Nothing to show.")
        layer.explain(legend and has_data)
        return layer


def _described(fit: xr.Dataset, exponent: str) -> str:
    names = {f"slope {SIGN_OF[exponent]} =": exponent, "limit": f"{exponent}_limit"}
    found = {words: [fit[name + end].item() for end in BOUNDS] for words, name in names.items()}
    parts = [
        f"{words} {with_margin(a, b, c)}" for words, (a, b, c) in found.items() if np.isfinite(a)
    ]
    return ", ".join(parts) or "no power law"

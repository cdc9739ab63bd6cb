"""Ticks whose labels never run into each other, however narrow the axes turn out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, Locator, LogLocator, MaxNLocator, NullFormatter

_CHARACTER = 0.64  # the width of a digit, in units of the font's size
_GAP = 1.2  # characters
_LARGEST_PLAIN = 1e4


def tidy_ticks(ax: Axes) -> None:
    """Call it once the scales are set."""
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "log" and isinstance(axis.get_major_locator(), LogLocator):
            axis.set_major_locator(_Logarithmic())
            axis.set_major_formatter(_Short())
            axis.set_minor_formatter(NullFormatter())
    if not isinstance(inner := ax.xaxis.get_major_locator(), _Spaced):
        ax.xaxis.set_major_locator(_Spaced(inner))


def name_ticks(axis: Axis, places: Sequence[float] | np.ndarray, names: Sequence[str]) -> None:
    """Names that stay with their places, whichever of the ticks are left out."""
    named = dict(zip(np.asarray(places, float).tolist(), names, strict=True))
    axis.set_ticks(list(named))
    axis.set_major_formatter(lambda place, _: named.get(place, ""))


class _Logarithmic(Locator):
    """Powers of ten; with 2 and 5 times them, or evenly spaced, where the range is short."""

    axis: Any

    def __call__(self) -> Any:
        low, high = sorted(self.axis.get_view_interval())
        if high < 4 * low:
            return MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high)
        subs = (1, 2, 5) if high < 300 * low else (1,)
        return LogLocator(subs=subs, numticks=9).tick_values(low, high)

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        usual = LogLocator()
        usual.set_axis(self.axis)
        return usual.nonsingular(v0, v1)


class _Short(Formatter):
    axis: Any

    def __call__(self, x: float, pos: int | None = None) -> str:
        low, high = sorted(self.axis.get_view_interval())
        if x <= 0 or (low >= 1 / _LARGEST_PLAIN and high <= 5 * _LARGEST_PLAIN):
            return f"{x:g}"
        digits, power = f"{x:.3e}".split("e")
        return "$" + f"{float(digits):g}\\times" * (float(digits) != 1) + f"10^{{{int(power)}}}$"


class _Spaced(Locator):
    """Every second tick of another locator, or every third, until their labels fit."""

    axis: Any

    def __init__(self, inner: Locator) -> None:
        self._inner = inner

    def __call__(self) -> Any:
        low, high = sorted(self.axis.get_view_interval())
        ticks, slack = np.asarray(self._inner(), float), 1e-9 * (high - low)
        if len(ticks := ticks[(ticks >= low - slack) & (ticks <= high + slack)]) < 2:
            return ticks
        [label] = (tick.label1 for tick in self.axis.get_major_ticks(1))
        em = label.get_fontsize() * self.axis.figure.dpi / 72
        texts = self.axis.get_major_formatter().format_ticks(ticks)
        widths = em * _CHARACTER * (np.array([_length(text) for text in texts]) + _GAP)
        if angle := label.get_rotation():
            widths = np.full(len(ticks), 1.3 * em / abs(np.sin(np.radians(angle))))
        places = self.axis.axes.get_xaxis_transform().transform([(x, 0) for x in ticks])[:, 0]
        for step in range(1, len(ticks)):
            needed = (widths[::step][1:] + widths[::step][:-1]) / 2
            if (abs(np.diff(places[::step])) >= needed).all():
                return ticks[::step]
        return ticks[:1]

    def nonsingular(self, v0: float, v1: float) -> Any:
        return self._inner.nonsingular(v0, v1)

    def view_limits(self, vmin: float, vmax: float) -> Any:
        return self._inner.view_limits(vmin, vmax)

    def set_params(self, **changes: Any) -> None:
        self._inner.set_params(**changes)


def _length(text: str) -> int:
    """In characters, of a formula too."""
    if text.startswith("$"):
        text = text.replace("\\mathdefault", "").replace("\\times", "××")
        return sum(character not in "${}^" for character in text)
    return len(text)

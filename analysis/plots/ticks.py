"""Ticks whose labels stay distinct, whole and clear of each other."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import (
    Formatter,
    Locator,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    ScalarFormatter,
)

from episweep.analysis.plots.text import em_of, ems, longest_word, wrapped

_GAP = 0.8  # between labels, in units of the font's size
LINE = 1.25  # the height of a line of text, in those units
_LARGEST_PLAIN = 1e4
_MOST_LINES = 5  # of a name that is written level
_DEEPEST = 1.4  # inches for a name across its axis
_SLANT = 40  # degrees


def date_axis(ax: Axes, is_dated: bool) -> None:
    if is_dated:
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        dates = ConciseDateFormatter(locator)
        dates.formats[2] = dates.zero_formats[2] = "%d %b"  # days
        dates.offset_formats[2] = "%Y"
        ax.xaxis.set_major_formatter(dates)
        ax.xaxis.set_major_locator(_Spaced(locator))
    ax.set_xlabel("date" if is_dated else "day")


def tidy_ticks(ax: Axes) -> None:
    """Call it once the scales are set."""
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "log" and isinstance(axis.get_major_locator(), LogLocator):
            axis.set_major_locator(_Logarithmic())
            axis.set_major_formatter(_Short())
            axis.set_minor_locator(_Minor(subs="auto"))
            axis.set_minor_formatter(NullFormatter())
        plain_numbers(axis)
    if not isinstance(inner := ax.xaxis.get_major_locator(), _Spaced):
        ax.xaxis.set_major_locator(_Spaced(inner))


def plain_numbers(axis: Axis) -> None:
    """Or 0.30001 would read 1, beside "1e−5+3e−1"."""
    if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
        formatter.set_useOffset(False)


def name_ticks(axis: Axis, places: Sequence[float] | np.ndarray, names: Sequence[str]) -> None:
    named = dict(zip(np.asarray(places, float).tolist(), names, strict=True))
    axis.set_ticks(list(named))
    axis.set_major_formatter(Names(named))


class Names(Formatter):
    """Names that stay with their places, whichever of the ticks are left out."""

    axis: Any

    def __init__(self, named: dict[float, str]) -> None:
        self._named = {place: name.lstrip() for place, name in named.items()}
        self.all_fit = False

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self._named.get(x, "")

    @property
    def texts(self) -> list[str]:
        return list(self._named.values())

    def fit_below(self, width: float) -> float:
        """Wraps or turns the names of an x axis. Returns the inches that they add to a line."""
        em = self._em()
        slot = width / len(self._named) / em
        is_level = max(map(longest_word, self.texts)) <= slot - _GAP
        if is_level and (lines := self._wrap(slot - _GAP)) <= _MOST_LINES:
            self._turn(0)
            self.all_fit = True
            return (lines - 1) * LINE * em
        longest = _DEEPEST / em
        while (lines := self._wrap(longest)) > max(slot / LINE - 0.3, 1):
            longest *= 1.25
        self.all_fit = lines * LINE <= slot
        self._turn(angle := _SLANT if lines == 1 and slot > 2 * LINE else 90)
        return max(map(ems, self.texts)) * em * np.sin(np.radians(angle))

    def fit_beside(self, width: float) -> tuple[float, float]:
        """Wraps the names of a y axis. Returns their width and the height that they need."""
        em = self._em()
        lines = self._wrap(min(_DEEPEST, width / 2) / em)
        return max(map(ems, self.texts)) * em, min(1.2 * lines, lines + 1) * LINE * em * len(
            self._named
        )

    def _em(self) -> float:
        return em_of(self.axis.get_major_ticks(1)[0].label1)

    def _wrap(self, width: float) -> int:
        """Returns the most lines of any name."""
        self._named = {place: wrapped(name, width) for place, name in self._named.items()}
        return max(name.count("\n") for name in self.texts) + 1

    def _turn(self, angle: float) -> None:
        for tick in self.axis.get_major_ticks():
            if angle:
                tick.label1.set(rotation=angle, rotation_mode="anchor", ha="right", va="center")
            else:
                tick.label1.set(rotation=0, rotation_mode="default", ha="center", va="top")


def _in_view(axis: Any, ticks: Any) -> np.ndarray:
    """matplotlib makes a tick for each place beyond the axis too, which is a tenth of its work."""
    low, high = sorted(axis.get_view_interval())
    ticks, slack = np.asarray(ticks, float), 1e-9 * (high - low)
    below = 1e-9 * low if axis.get_scale() == "log" else slack
    return ticks[(ticks >= low - below) & (ticks <= high + slack)]


class _Minor(LogLocator):
    def __call__(self) -> Any:
        return _in_view(self.axis, super().__call__())


class _Logarithmic(Locator):
    """Powers of ten; with 2 and 5 times them, or evenly spaced, where the range is short."""

    axis: Any

    def __call__(self) -> Any:
        low, high = sorted(self.axis.get_view_interval())
        if high < 4 * low:
            return MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high)
        subs = (1, 2, 5) if high < 300 * low else (1,)
        return _in_view(self.axis, LogLocator(subs=subs, numticks=9).tick_values(low, high))

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        usual = LogLocator()
        usual.set_axis(self.axis)
        return usual.nonsingular(v0, v1)


class _Short(Formatter):
    axis: Any

    def __call__(self, x: float, pos: int | None = None) -> str:
        low, high = sorted(self.axis.get_view_interval())
        if x <= 0 or (low >= 1 / _LARGEST_PLAIN and high <= 5 * _LARGEST_PLAIN):
            return f"{x:.12g}"
        digits, power = f"{x:.11e}".split("e")
        factor = "" if float(digits) == 1 else f"{float(digits):.12g}\\times"
        return f"${factor}10^{{{int(power)}}}$"


class _Spaced(Locator):
    """Every second tick of another locator, or every third, until their labels fit."""

    axis: Any

    def __init__(self, inner: Locator) -> None:
        self._inner = inner

    def __call__(self) -> Any:
        if len(ticks := _in_view(self.axis, self._inner())) < 2:
            return ticks
        if isinstance(formatter := self.axis.get_major_formatter(), Names) and formatter.all_fit:
            return ticks
        [label] = (tick.label1 for tick in self.axis.get_major_ticks(1))
        em = label.get_fontsize() * self.axis.figure.dpi / 72
        widths = em * (
            np.array([ems(text) for text in formatter.format_ticks(ticks.tolist())]) + _GAP
        )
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

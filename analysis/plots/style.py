"""Colours, labels, ticks and checks that all figures share. No global setting is touched."""

import string
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import Formatter, Locator, LogLocator, MaxNLocator, NullFormatter

from episweep.analysis.calibration.result import Fit
from episweep.analysis.indexing.groups import GROUP, is_apart
from episweep.analysis.registry import declared
from episweep.errors import EpisweepError
from episweep.kernels.interface.model import BY_GROUP

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
COMPARTMENTS = {"S": PALETTE[0], "I": PALETTE[1], "R": PALETTE[2], "C": PALETTE[3]}
MARKERS = "osD^vPX*"
SCALE = "viridis"
PANEL = (4.8, 3.5)  # inches
STILL_RUNNING = "Some outbreaks were still running at t_max"
BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}

_GREEK = "alpha beta gamma delta epsilon zeta eta theta kappa mu nu rho sigma tau phi omega"
_LONGEST_LABEL = 28


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=PANEL, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def shortened(text: object, longest: int) -> str:
    form = ".4g" if isinstance(text, float) else "," if type(text) is int and text > 9999 else ""
    shown = " ".join((format(text, form) if form else str(text)).split())
    if len(shown) > longest:  # long names often differ only in how they end
        end = longest // 3
        return f"{shown[: longest - end - 1]}…{shown[-end:]}"
    return shown


def plain(text: object, longest: int = _LONGEST_LABEL) -> str:
    """A user's text as text: never a formula, and never so long that it squeezes the figure."""
    shown = shortened(text, longest)
    # matplotlib leaves a label out of the legend if it begins with an underscore.
    return (f" {shown}" if shown.startswith("_") else shown).replace("$", r"\$")


def symbol(name: object) -> str:
    if name in _GREEK.split():
        return unicodedata.lookup(f"GREEK SMALL LETTER {name}")
    return "R₀" if name == "R0" else plain(name)


def assignments(values: Mapping[Any, Any]) -> str:
    return ", ".join(f"{symbol(name)} = {plain(value).lstrip()}" for name, value in values.items())


def title_of(result: xr.Dataset | Fit, default: str = "", longest: int = _LONGEST_LABEL) -> str:
    """Its name, and its group if it is of just one."""
    parts = [plain(result.attrs.get("name", default), longest)]
    if isinstance(result, xr.Dataset) and is_apart(result) and result[GROUP].size == 1:
        parts.append(assignments({GROUP: result[GROUP].item()}))
    return ", ".join(filter(None, parts))


def parameter_label(name: str, source: xr.Dataset) -> str:
    """A model may have a parameter that is called like a quantity, which a result renames."""
    own = name.removesuffix("_parameter")
    held = [each for each in (f"{own}_parameter", own) if each in source.variables]
    return _with_unit(symbol(own), source[held[0]].attrs if held else {})


def quantity_name(name: str) -> str:
    if quantity := declared(name):
        return quantity.label or quantity.meaning
    if name.startswith("final_"):
        return f"{symbol(name.removeprefix('final_'))} at the end"
    return "t" if name == "time" else symbol(name.removesuffix(BY_GROUP))


def axis_label(name: str, source: xr.Dataset) -> str:
    """An axis label, with the unit that the cube gives."""
    attrs = source[name].attrs if name in source.variables else {}
    text = quantity_name(name)
    if (
        name in source.data_vars
        and "time" in source[name].dims
        and attrs.get("long_name", name) != name
    ):
        text = f"{plain(attrs['long_name'])}, {text}"
    return _with_unit(text, attrs)


def _with_unit(text: str, attrs: Mapping[Any, Any]) -> str:
    return f"{text} ({plain(attrs['unit'])})" if attrs.get("unit") else text


def add_legend(ax: Axes, title: str | None = None) -> None:
    """Beside the axes, where it covers nothing."""
    if ax.get_legend_handles_labels()[0]:
        legend = ax.legend(
            title=title, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small"
        )
        for text in legend.get_texts():  # without the space that `plain` may have added
            text.set_text(text.get_text().lstrip(" ").replace("  _", " _"))


def date_axis(ax: Axes, is_dated: bool) -> None:
    if is_dated:
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        dates = ConciseDateFormatter(locator)
        dates.formats[2] = dates.zero_formats[2] = "%d %b"  # days
        dates.offset_formats[2] = "%Y"
        ax.xaxis.set_major_formatter(dates)
    ax.set_xlabel("date" if is_dated else "day")


def letter(axes: Sequence[Axes]) -> None:
    """(a), (b) and so on, before each panel's caption."""
    for ax, mark in zip(axes, string.ascii_lowercase, strict=False):
        place, colour = ("center", "k") if ax.get_title() else ("left", "0.3")
        title = f"$\\bf({mark})$ {ax.get_title(place)}"  # type: ignore[arg-type]
        ax.set_title(title, loc=place, fontsize="small", color=colour)  # type: ignore[arg-type]


def caption(ax: Axes, text: str) -> None:
    ax.set_title(textwrap.fill(text, 60), loc="left", fontsize="small", color="0.3")


def say_empty(ax: Axes, why: str) -> None:
    place: dict[str, Any] = {"ha": "center", "va": "center", "transform": ax.transAxes}
    ax.set_yticks([])
    ax.text(0.5, 0.5, textwrap.fill(plain(why, 200), 36), color="0.3", fontsize="small", **place)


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
    axis.set_major_formatter(lambda place, _: named.get(place, "").lstrip())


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
        factor = "" if float(digits) == 1 else f"{float(digits):g}\\times"
        return f"${factor}10^{{{int(power)}}}$"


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


_WITHOUT = {
    "curve": "A fit to exponents has no curve to draw.",
    "samples": "This fit's intervals come from a profile, so it has no samples to draw.",
}


def require(given: Any, dimension: str | None, wanted: str) -> None:
    if not isinstance(given, xr.Dataset):
        found = repr(given) if isinstance(given, str) else f"a {type(given).__name__}"
        raise EpisweepError(f"This figure needs {wanted}, not {found}.")
    if dimension and dimension not in given.dims:
        raise EpisweepError(f"This figure needs {wanted}. This one has no {dimension} dimension.")


def require_cube(cube: Any, dimension: str | None = None) -> None:
    require(cube, dimension, "the data set that episweep.open_cube(path) gives")


def table_of(fit: Any, name: str, dimension: str) -> xr.Dataset:
    """That table of a fit, which may also be given itself."""
    table = getattr(fit, name) if isinstance(fit, Fit) else fit
    if table is None and name in _WITHOUT:
        raise EpisweepError(_WITHOUT[name])
    require(table, dimension, "the result of episweep.fit or episweep.open_fit(path)")
    return table

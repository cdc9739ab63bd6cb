"""Keeps apart the cubes and quantities that are drawn on the same axes, by colour and by name."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from episweep.analysis.plots.panels.points import PlottedPoint, Points
from episweep.analysis.plots.style import MARKERS, PALETTE, SCALE, plain

_LINES = ("-", "--", "-.", ":")
_SCALES = (SCALE, "autumn", "cool", "copper")
_LONGEST_LABEL = 80


@dataclass
class _Drawn:
    source: str
    quantity: str
    label: str | None
    colours: list[Any]
    artists: list[tuple[Any, str | None, str]] = field(default_factory=list)
    """Each with its point's name and what is to follow that."""


class Layer:
    """What one call draws: one quantity of one cube, at its shown points."""

    def __init__(
        self, ax: Axes, points: Points, quantity: str, label: str | None, colour: Any = None
    ) -> None:
        """`colour` is wished for a single line, which is then always named by its quantity."""
        self._ax, self._points, self._is_named = ax, points, colour is not None
        # Kept on the axes, so that it ends with them.
        self._all: list[_Drawn] = vars(ax).get("_episweep_layers", []) if ax.has_data() else []
        vars(ax)["_episweep_layers"] = self._all
        colours = self._unused([colour] if colour else [point.colour for point in points.shown])
        self.shown = [replace(p, colour=c) for p, c in zip(points.shown, colours, strict=True)]
        self.line = _LINES[len(self._all) % len(_LINES)]
        self._first_marker = sum(len(each.colours) for each in self._all)
        label = None if label is None else plain(label, _LONGEST_LABEL)
        self._all.append(_Drawn(points.source, quantity, label, colours))

    @property
    def has_company(self) -> bool:
        """Whether the axes show another quantity too."""
        return len({each.quantity for each in self._all}) > 1

    def marker(self, number: int) -> str:
        return MARKERS[(self._first_marker + number) % len(MARKERS)]

    def add(self, artist: Any, point: PlottedPoint, result: str = "") -> None:
        """A line for the legend. `result` follows its name."""
        self._all[-1].artists.append((artist, self._points.name(point), result))

    def explain(self, legend: bool) -> None:
        """Names every layer by what now sets it apart from the others."""
        has_sources = len({each.source for each in self._all}) > 1
        has_quantities = self.has_company or self._is_named
        for number, each in enumerate(self._all, 1):
            twins = [o for o in self._all if (o.source, o.quantity) == (each.source, each.quantity)]
            name = each.label or (f"{each.source} ({number})" if twins[1:] else each.source)
            shares_label = sum(other.label == each.label for other in self._all) > 1
            words = [
                name * bool(each.label or twins[1:] or has_sources),
                each.quantity * bool(has_quantities and (shares_label or not each.label)),
            ]
            for k, (artist, point, result) in enumerate(each.artists):
                text = ", ".join(filter(None, [*words, point])) if point or not k else ""
                artist.set_label(": ".join(filter(None, [text, result])) or "_")
        if legend:
            self._points.explain(self._ax, is_first=len(self._all) == 1)

    def _unused(self, wished: list[Any]) -> list[Any]:
        used = {str(colour) for each in self._all for colour in each.colours}
        if not used.intersection(map(str, wished)):
            return wished
        if len(free := [colour for colour in PALETTE if colour not in used]) >= len(wished):
            return free[: len(wished)]
        scale = colormaps[_SCALES[len(self._all) % len(_SCALES)]]
        return list(scale(np.linspace(0, 0.8, len(wished))))

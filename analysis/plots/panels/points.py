"""The points that a figure shows, and how it tells them and several cubes apart."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize

from episweep.analysis.indexing.chunks import axes_of
from episweep.analysis.indexing.draws import without_draws
from episweep.analysis.indexing.jobs import results_of
from episweep.analysis.indexing.selection import schedule_in, unused_at, values_of, varied
from episweep.analysis.indexing.status import Status
from episweep.analysis.plots import labels, style
from episweep.analysis.plots.colours import (
    MARKERS,
    PALETTE,
    SCALE,
    dashes,
    distinct_colours,
)
from episweep.analysis.plots.text import plain, value_texts
from episweep.analysis.plots.ticks import plain_numbers
from episweep.kernels.changes.schedule import SCENARIO
from episweep.kernels.interface.parameters import point_label

MOST_IN_LEGEND = 10
_MOST_SHOWN_ALL = 16  # a legend names a few more, rather than leave some out
_MOST_ON_A_SCALE = 40

T = TypeVar("T")


@dataclass(frozen=True)
class PlottedPoint:
    cube: xr.Dataset
    """Of this point alone."""
    values: dict[str, Any]
    colour: Any
    place: dict[str, int]
    """Along each axis of the whole cube."""
    line: str = "-"


def found_at(
    points: Sequence[PlottedPoint], function: Callable[..., T | None], *arguments: Any
) -> list[tuple[PlottedPoint, T]]:
    """What a function makes of each point's cube, as a job. None leaves the point out."""
    found = results_of(partial(function, point.cube, *arguments) for point in points)
    return [(point, each) for point, each in zip(points, found, strict=True) if each is not None]


def why_empty(cube: xr.Dataset) -> str:
    if "status" in cube and (cube["status"] == Status.SKIPPED).all():
        return "Skipped: the sweep did not ask for these points."
    return "No replica has finished."


class Points:
    """All of them, or an even sample where there are too many to tell apart.

    Those without a finished replica count in the total, but are not shown.
    """

    def __init__(self, cube: xr.Dataset, most: int | None = None, pools: bool = False) -> None:
        """Given `most`, they are named in a legend, and never by a colour bar.

        If it `pools`, each holds all the draws of a posterior.
        """
        self.source, whole = labels.title_of(cube, "cube"), cube
        cube = without_draws(cube) if pools else cube
        axes = axes_of(cube)
        shape = [cube.sizes[axis] for axis in axes]
        self._cube, self._varied = cube, varied(cube)
        has_data = _has_data(whole, axes)
        distinct = _distinct(cube, axes, self._varied, has_data)
        self.total = len(distinct)
        if has_data is not None:
            distinct = np.asarray(distinct)[has_data[distinct]].tolist()
        count = len(distinct)
        is_scale = len(self._varied) == 1 and cube[self._varied[0]].dtype.kind in "if"
        named = _MOST_SHOWN_ALL if count <= _MOST_SHOWN_ALL else MOST_IN_LEGEND
        most, self.is_scale = most or (_MOST_ON_A_SCALE if is_scale else named), is_scale
        flat = np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
        indices = (np.unravel_index(distinct[k], shape) if axes else () for k in flat)
        places = [dict(zip(axes, map(int, at), strict=True)) for at in indices]
        points = [whole.isel(place) for place in places] if axes else [whole]
        values = [{name: point[name].item() for name in self._varied} for point in points]
        self._texts = {name: value_texts(each[name] for each in values) for name in self._varied}
        self._scale = None
        if is_scale and len(points) > MOST_IN_LEGEND:
            along = [each[self._varied[0]] for each in values]
            self._scale = ScalarMappable(
                (LogNorm if is_logarithmic(along) else Normalize)(min(along), max(along)),
                SCALE,
            )
            colours = list(self._scale.to_rgba(np.array(along)))
        else:
            colours = distinct_colours(len(points), ordered=is_scale)
        shown = zip(points, values, colours, places, strict=True)
        self.shown = [PlottedPoint(*each) for each in shown]

    def name(self, point: PlottedPoint) -> str | None:
        unused = _unused(self._cube, values_of(point.cube))
        texts = {n: self._texts[n][value] for n, value in point.values.items() if n not in unused}
        scenario = texts.pop(SCENARIO, "") if "changes" in self._cube.attrs else ""
        others = [labels.assignment(name, text, self._cube) for name, text in texts.items()]
        return None if self._scale else ", ".join(filter(None, [scenario, *others])) or None

    def explain(self, ax: Axes, is_first: bool = True) -> None:
        """A legend, or a colour bar for the first points on these axes."""
        if self._scale and is_first:
            label = labels.parameter_label(self._varied[0], self._cube)
            plain_numbers(ax.figure.colorbar(self._scale, ax=ax, label=label).long_axis)
        style.add_legend(ax, "" if self._scale else self._legend_title())

    def _legend_title(self) -> str:
        """What its symbols mean, and whether points are left out."""
        numbers = [name for name in self._varied if self._cube[name].dtype.kind in "if"]
        parts = [labels.explanation(name, self._cube) for name in numbers]
        if len(self.shown) < self.total:
            parts.append(f"{len(self.shown)} of {self.total:,} points")
        return "; ".join(filter(None, parts))


def _unused(cube: xr.Dataset, values: dict[str, Any]) -> set[str]:
    """In a comparison, only what the baseline does not use either."""
    unused = unused_at(cube.attrs, values)
    if not (unused and "baseline" in cube.attrs and (schedule := schedule_in(cube.attrs))):
        return unused
    by_label = {point_label({SCENARIO: name}): each for name, each in schedule.unused.items()}
    return unused & by_label.get(cube.attrs["baseline"], set())


def _has_data(cube: xr.Dataset, axes: Sequence[str]) -> np.ndarray | None:
    """By its flat place, whether a point has a finished replica. None if they are all alike."""
    if not axes or "status" not in cube or not set(axes) <= set(cube["status"].dims):
        return None
    status = cube["status"].variable.transpose(*axes, ...).values
    found = np.any(status == Status.DONE.value, tuple(range(len(axes), status.ndim))).ravel()
    return found if found.any() and not found.all() else None


def _distinct(
    cube: xr.Dataset, axes: Sequence[str], names: list[str], has_data: np.ndarray | None
) -> Sequence[int]:
    """The flat places of the points, without those that differ in an unused change alone."""
    sizes = {axis: cube.sizes[axis] for axis in axes}
    if SCENARIO not in cube.coords or not names:
        return range(math.prod(sizes.values()))
    names = list(dict.fromkeys([SCENARIO, *names]))
    columns = (cube[name].variable.set_dims(sizes).values.ravel().tolist() for name in names)
    firsts: dict[Any, int] = {}
    for place, row in enumerate(zip(*columns, strict=True)):
        unused = _unused(cube, {SCENARIO: row[0]})
        key = tuple(v for n, v in zip(names, row, strict=True) if n not in unused)
        first = firsts.setdefault(key, place)
        if has_data is not None and has_data[place] and not has_data[first]:
            firsts[key] = place  # copies are filled last
    return list(firsts.values())


def is_logarithmic(values: Any) -> bool:
    """Whether values are spread more evenly in their logarithm."""
    values = np.unique(np.asarray(values, float))
    return bool(
        len(values) > 2
        and values[0] > 0
        and values[-1] > 20 * values[0]
        and np.median(values) < values[-1] / 4
    )


_SCALES = (SCALE, "autumn", "cool", "copper")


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
        self.shown = [
            replace(point, colour=own, line=dashes(0 if points.is_scale else k, len(self._all)))
            for k, (point, own) in enumerate(zip(points.shown, colours, strict=True))
        ]
        self._first_marker = sum(len(each.colours) for each in self._all)
        label = None if label is None else plain(label)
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
                name if each.label or twins[1:] or has_sources else "",
                each.quantity if has_quantities and (shares_label or not each.label) else "",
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
        if len(wished) <= len(PALETTE) or not self._points.is_scale:
            colours = distinct_colours(len(used) + len(wished), ordered=False)
            return [colour for colour in colours if colour not in used][: len(wished)]
        scale = colormaps[_SCALES[len(self._all) % len(_SCALES)]]
        return list(scale(np.linspace(0, 0.8, len(wished))))

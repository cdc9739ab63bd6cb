"""The points of a cube that a figure shows, and how it tells them apart."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize

from episweep.analysis.indexing.chunks import READ_BYTES, axes_of, finished_batches
from episweep.analysis.indexing.scenarios import unused_at, values_of
from episweep.analysis.indexing.selection import varied
from episweep.analysis.plots.style import (
    PALETTE,
    SCALE,
    add_legend,
    assignments,
    parameter_label,
    plain,
)
from episweep.errors import unknown
from episweep.kernels.changes.schedule import SCENARIO

UNFINISHED = "No replica has finished."

MOST_IN_LEGEND = 10
_MOST_ON_A_SCALE = 40
_MOST_IN_A_BAND = 2000  # replicas; the mean takes all
_BAND = (0.05, 0.95)


@dataclass(frozen=True)
class PlottedPoint:
    cube: xr.Dataset
    """Of this point alone."""
    values: dict[str, Any]
    colour: Any

    def holding(self, names: Iterable[str]) -> Self:
        """With only these arrays, in memory if they are small, so that they are read once."""
        cube = self.cube[[name for name in names if name in self.cube]]
        return replace(self, cube=cube.compute() if cube.nbytes <= READ_BYTES else cube)

    def mean(self, name: str) -> np.ndarray | None:
        """Of the finished replicas, if any."""
        sums = [(values.sum(axis=0), len(values)) for values in self._finished(name)]
        count = sum(count for _, count in sums)
        return np.sum([total for total, _ in sums], axis=0) / count if count else None

    def mean_and_band(self, name: str) -> tuple[np.ndarray, np.ndarray] | None:
        """The band holds 90% of the finished replicas."""
        total, count, kept = np.zeros(self.cube.sizes["time"]), 0, []
        for values in self._finished(name):
            kept.append(values[: max(_MOST_IN_A_BAND - count, 0)].T.copy())
            total, count = total + values.sum(axis=0), count + len(values)
        if not count:
            return None
        # Sorting along rows is several times quicker than quantile's own selection along columns.
        return total / count, np.quantile(np.sort(np.hstack(kept)), _BAND, axis=1)

    def _finished(self, name: str) -> Iterator[np.ndarray]:
        if name not in (known := [str(n) for n in self.cube if "time" in self.cube[n].dims]):
            raise unknown("curve", name, known)
        cube = self.cube if "replica" in self.cube.dims else self.cube.expand_dims("replica")
        return (batch[name] for _, batches in finished_batches(cube, [name]) for batch in batches)


class Points:
    """All of them, or an even sample where there are too many to tell apart."""

    def __init__(self, cube: xr.Dataset, most: int | None = None) -> None:
        """Given `most`, they are named in a legend, and never by a colour bar."""
        self.source = plain(cube.attrs.get("name", "cube"))
        axes = axes_of(cube)
        shape = [cube.sizes[axis] for axis in axes]
        self._cube, self._varied = cube, varied(cube)
        distinct = _distinct(cube, axes, self._varied)
        self.total = len(distinct)
        is_scale = len(self._varied) == 1 and cube[self._varied[0]].dtype.kind in "if"
        most = most or (_MOST_ON_A_SCALE if is_scale else MOST_IN_LEGEND)
        flat = np.unique(np.linspace(0, self.total - 1, min(self.total, most)).round().astype(int))
        places = (np.unravel_index(distinct[k], shape) for k in flat)
        points = (
            [cube.isel(dict(zip(axes, place, strict=True))) for place in places] if axes else [cube]
        )
        values = [{name: point[name].item() for name in self._varied} for point in points]
        self._scale = None
        if len(points) > MOST_IN_LEGEND:
            along = [each[self._varied[0]] for each in values]
            self._scale = ScalarMappable(
                (LogNorm if is_logarithmic(along) else Normalize)(min(along), max(along)), SCALE
            )
            colours = list(self._scale.to_rgba(np.array(along)))
        else:
            colours = distinct_colours(len(points), ordered=is_scale)
        self.shown = [PlottedPoint(*each) for each in zip(points, values, colours, strict=True)]

    def name(self, point: PlottedPoint) -> str | None:
        unused = _unused(self._cube, values_of(point.cube))
        values = {name: value for name, value in point.values.items() if name not in unused}
        scenario = plain(values.pop(SCENARIO, "")) if "changes" in self._cube.attrs else ""
        words = ", ".join(filter(None, [scenario, assignments(values)]))
        return None if self._scale else words or None

    def explain(self, ax: Axes, is_first: bool = True) -> None:
        """A legend, or a colour bar for the first points on these axes."""
        if self._scale and is_first:
            ax.figure.colorbar(
                self._scale, ax=ax, label=parameter_label(self._varied[0], self._cube)
            )
        sampled = len(self.shown) < self.total and not self._scale
        add_legend(ax, f"{len(self.shown)} of {self.total:,} points" if sampled else None)


def _unused(cube: xr.Dataset, values: dict[str, Any]) -> set[str]:
    """In a comparison, the baseline may use what a point does not."""
    return set() if "baseline" in cube.attrs else unused_at(cube.attrs, values)


def _distinct(cube: xr.Dataset, axes: Sequence[str], names: list[str]) -> Sequence[int]:
    """The flat places of the points, without those that differ in an unused change alone."""
    sizes = {axis: cube.sizes[axis] for axis in axes}
    if SCENARIO not in cube.coords or not names:
        return range(math.prod(sizes.values()))
    names = list(dict.fromkeys([SCENARIO, *names]))
    columns = (cube[name].variable.set_dims(sizes).values.ravel().tolist() for name in names)
    firsts: dict[Any, int] = {}
    for place, row in enumerate(zip(*columns, strict=True)):
        unused = _unused(cube, {SCENARIO: row[0]})
        firsts.setdefault(
            tuple(v for n, v in zip(names, row, strict=True) if n not in unused), place
        )
    return list(firsts.values())


def distinct_colours(count: int, ordered: bool) -> list[Any]:
    if count <= (3 if ordered else len(PALETTE)):
        return list(PALETTE[:count])
    return list(colormaps[SCALE](np.linspace(0, 0.9, count)))


def is_logarithmic(values: Any) -> bool:
    """Whether values are spread more evenly in their logarithm."""
    values = np.unique(np.asarray(values, float))
    return bool(
        len(values) > 2
        and values[0] > 0
        and values[-1] > 20 * values[0]
        and np.median(values) < values[-1] / 4
    )

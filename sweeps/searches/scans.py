"""What the searches along a scan share: their table, the points asked for, and round values."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.indexing.chunks import Index
from episweep.analysis.indexing.scans import searched_range
from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError
from episweep.kernels.interface.parameters import point_label, snap
from episweep.sweeps.definitions.axes import values_in
from episweep.sweeps.definitions.schema import Bounds, Positive, Range
from episweep.sweeps.definitions.sweep import SearchTable, Sweep
from episweep.sweeps.searches.rounds import Round
from episweep.tracking.cubes.layout import Layout

_FIRST_VALUES = 9
_FEWEST_REPLICAS = 10


class ScanTable(SearchTable):
    """It scans the one parameter that is given as a range, more and more closely."""

    half_width: Positive

    def check(self, sweep: Sweep) -> None:
        table = f"[{sweep.search_key}]"
        if sweep.design:
            raise EpisweepError(f"{table} chooses its own values and replicas: drop [design].")
        is_allowed = _FEWEST_REPLICAS <= sweep.replicas <= self.max_replicas
        if not (is_allowed or sweep.model.deterministic):
            raise EpisweepError(
                f"{table} needs replicas of at least {_FEWEST_REPLICAS} and at most max_replicas."
            )

    def first_values(self, sweep: Sweep, bounds: Mapping[str, Bounds]) -> dict[str, list[Any]]:
        if len(bounds) != 1:
            raise EpisweepError(
                f"[{sweep.search_key}] needs one parameter given as {{ low = ..., high = ... }}, "
                f"not {' and '.join(bounds) or 'none'}. A list of another gives a threshold each."
            )
        model, [(name, ends)] = sweep.model, bounds.items()
        if (parameter := model.parameters[name]).choices or parameter.type not in (int, float):
            raise EpisweepError(f"{name} must be {parameter.allowed}, so it has no threshold.")
        values_in(model, name, [ends.low, ends.high])
        evenly = Range(start=ends.low, stop=ends.high, num=_FIRST_VALUES, log=ends.log)
        return {name: sorted(set(values_in(model, name, evenly)))}


def searched_parameter(sweep: Sweep) -> tuple[str, tuple[float, float]]:
    [(typed, bounds)] = searched_range(sweep.as_record(0)).items()
    return sweep.model.parameter_name(typed), bounds


class Asked:
    """The replicas asked for so far. Each point of the other axes is a scan of its own."""

    def __init__(self, sweep: Sweep, first: Layout, names: Sequence[str]) -> None:
        """`names` are the axes whose values the search chooses."""
        self._first, self._names, self._parameters = first, names, sweep.model.parameters
        self._others = replace(first, axes=tuple(a for a in first.axes if a.dim not in names))
        self.scans: list[Index] = list(np.ndindex(*self._others.shape[:-1]))
        self._counts: dict[Index, dict[tuple[Any, ...], int]] = {scan: {} for scan in self.scans}
        self.first_values = [first.axes[first.dims.index(n)].column(n).tolist() for n in names]
        for scan in self.scans:
            self.add(scan, self.first_values, first.replicas)

    def add(self, scan: Index, values: Iterable[Iterable[Any]], replicas: int) -> bool:
        """At every combination of these values of the axes. Whether that asks for anything new."""
        counts, points = self._counts[scan], list(product(*values))
        new = [point for point in points if counts.get(point, 0) < replicas]
        counts |= dict.fromkeys(new, replicas)
        return bool(new)

    def round(self, replicas: int) -> Round:
        """Of the points at which so many were asked for."""
        values, counts = self._as_array()
        axes = list(self._first.axes)
        for name, own in zip(self._names, values, strict=True):
            rows = tuple((self._parameters[name].parse(name, value),) for value in own)
            place = self._first.dims.index(name)
            axes[place] = replace(axes[place], rows=rows)
        return Round(replace(self._first, axes=tuple(axes), replicas=replicas), counts == replicas)

    def part_of(self, cube: xr.Dataset) -> xr.Dataset:
        """The cube may hold more, from a run that went further."""
        status = cube["status"]
        is_asked = np.arange(status.sizes["replica"]) < self._as_array()[1][..., None]
        return cube.assign(status=status.where(is_asked, Status.SKIPPED))

    def where(self, scan: Index) -> str:
        """Such as " at D = 3", or empty."""
        return f" at {label}" if (label := point_label(self._others.values_at(scan))) else ""

    def _as_array(self) -> tuple[list[list[Any]], np.ndarray]:
        """The values of all scans, and the replicas that were asked for at each point."""
        points = {point for each in self._counts.values() for point in each}
        values = [sorted(set(column)) for column in zip(*points, strict=True)]
        counts = [[each.get(p, 0) for p in product(*values)] for each in self._counts.values()]
        array = np.reshape(counts, (*self._others.shape[:-1], *map(len, values)))
        places = [self._first.dims.index(name) for name in self._names]
        return values, np.moveaxis(array, range(-len(places), 0), places)


def round_values(
    span: tuple[float, float], fewest: int, bounds: tuple[float, float], whole: bool
) -> list[float]:
    """Round numbers, so that later rounds meet earlier values again and add to their replicas.

    They are `fewest` to twice as many, within both the span and the bounds.
    """
    low, high = np.clip(span, *bounds)
    if not low < high:
        return []
    widest = (high - low) / fewest
    unit = 10.0 ** math.floor(math.log10(widest))
    step = max(unit * max(k for k in (1, 2, 2.5, 5) if unit * k <= widest * 1.001), whole)
    step = math.floor(step) if whole else step
    multiples = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    values = [k * step if whole else snap(k * step) for k in multiples]
    at_ends = [end for end in bounds if low <= end <= high]  # which no round number may lie beyond
    return sorted({*values, *(map(round, at_ends) if whole else at_ends)})

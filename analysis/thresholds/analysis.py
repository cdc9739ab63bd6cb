"""The threshold of every scan in a cube, and their tables."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.exponents.analysis import checked
from episweep.analysis.exponents.limits import LIMITS
from episweep.analysis.exponents.slopes import SLOPES
from episweep.analysis.exponents.sums import Sums, log_spaced
from episweep.analysis.indexing.chunks import Arrays, Index, axes_of, each_point
from episweep.analysis.indexing.selection import definition_of
from episweep.analysis.indexing.status import Status
from episweep.analysis.interface.analysis import Analysis, Quantity
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.interface.tables import (
    NONE,
    Row,
    Table,
    estimates,
    filled,
    footnotes,
    labels_of,
    rows_of,
)
from episweep.analysis.thresholds.finite_size import finite_size_threshold, is_too_small
from episweep.analysis.thresholds.scan import Threshold
from episweep.analysis.thresholds.spreading import spreading_threshold
from episweep.common.numbers import value_and_interval
from episweep.errors import EpisweepError, unknown
from episweep.kernels.interface.parameters import spelled_out

_FEWEST_REPLICAS = 10
_FEWEST_TIMES = 8
_SMALL = "the population is too small for a power law: raise it"
_FINITE_SIZE = (
    "a finite-size threshold: the population is too small for long spreading, "
    "so this is where final sizes vary most"
)


class Thresholds(Analysis):
    """A cube as scans of one parameter: one for each point of its other axes."""

    name = "thresholds"
    title = "Thresholds"
    quantities = {"threshold": Quantity("threshold")} | SLOPES | LIMITS
    facts = {
        "window_start": math.nan,
        "window_end": math.nan,
        "spreads": "",
        "finite_size": False,
    } | {"replicas": 0, "reason": "", "limit_reason": ""}
    asked_by = "threshold"
    figures = ("threshold",)

    def __init__(self, cube: xr.Dataset, parameter: str | None = None) -> None:
        """By default the parameter is the one that was searched."""
        if "I" not in cube.data_vars:
            raise EpisweepError(
                "A threshold needs the curve I, which this cube lacks. Record it, or rename "
                'another: cube.rename(NAME="I").'
            )
        searched = searched_range(definition_of(cube))
        self.parameter = name = _parameter(cube, parameter or next(iter(searched), None))
        self.quantities = self.quantities | {"threshold": Quantity.of(cube[name])}
        [self._dim] = cube[name].dims
        order = np.argsort(cube[name].values)
        if parameter is None:  # the cube may also hold a search of another range
            low, high = searched[name]
            order = order[(low <= (ordered := cube[name].values[order])) & (ordered <= high)]
        self._values = cube[name].values[order].astype(float)
        self._order = order
        self.cube, self.reads = checked(cube, survivors=False)
        self.axes = [axis for axis in axes_of(self.cube) if axis != self._dim]
        self.scans = list(np.ndindex(*(self.cube.sizes[axis] for axis in self.axes)))

    @property
    def main(self) -> list[str]:
        return ["threshold"]

    def compute(self) -> xr.Dataset:
        rows = [_row(*self.threshold(index)) for index in self.scans]
        return self.assembled(self.axes, [({}, self.findings(rows))]).assign_attrs(
            parameter=self.parameter, interval="95%, with the bias of a finite time"
        )

    def points(self, index: Index) -> tuple[np.ndarray, list[Sums]]:
        """The values of a scan that have replicas enough, rising, and their sums."""
        scan = self.cube.isel(dict(zip(self.axes, index, strict=True)))
        times = scan["time"].values.astype(float)
        kept, found = log_spaced(times), {}
        fewest = 1 if scan.attrs.get("deterministic") else _FEWEST_REPLICAS
        if "status" in scan:  # a search leaves most of its cube empty
            done = (scan["status"] == Status.DONE).any([self._dim]).values
            scan = scan.isel(replica=slice(np.flatnonzero(done).max(initial=0) + 1))
        for (place,), point in each_point(partial(_sums, times, kept), scan, self.reads):
            if point.count >= fewest and np.isfinite(point["I"]).all():
                found[place] = point
        has = [place in found for place in self._order]
        return self._values[has], [found[place] for place in self._order[has]]

    def threshold(self, index: Index) -> tuple[Threshold, int]:
        """With the number of replicas behind it."""
        values, points = self.points(index)
        replicas = sum(point.count for point in points)
        if len(points) < 2:
            reason = f"fewer than two values have {_FEWEST_REPLICAS} finished replicas: raise them"
            return Threshold(reason=reason), replicas
        if is_too_small(points):
            return finite_size_threshold(self.parameter, values, points), replicas
        if len(points[0].times) < _FEWEST_TIMES:
            reason = "too few times are recorded: raise t_max, or record more of them"
            return Threshold(reason=reason), replicas
        return spreading_threshold(self.parameter, values, points), replicas

    @classmethod
    def tables(cls, result: xr.Dataset, brief: bool = False) -> list[Table]:
        rows, name = rows_of(result), result.attrs["parameter"]
        labels = labels_of(result, rows)
        marks, notes = footnotes([row["reason"] for row in rows], map(_caution, rows))
        values, intervals = zip(*map(_cells, rows), strict=True)
        figures = {
            f"threshold of {name}": list(values),
            "95% interval": list(intervals),
            "spreads": [row["spreads"] or NONE for row in rows],
            "replicas": [f"{row['replicas']:,}" for row in rows],
        }
        tables = [Table(f"{cls.title} of {name}", labels, figures | marks, notes)]
        if limits := filled({each.symbol: estimates(rows, n) for n, each in LIMITS.items()}):
            title = "The exponents there, at long times, with 95% intervals"
            legend = "I ~ t^μ, C ~ t^ν, survival ~ t^−δ and radius ~ t^ζ."
            tables.append(Table(title, labels, limits, [legend]))
        return tables


def _sums(times: np.ndarray, kept: np.ndarray, _: Index, batches: Iterable[Arrays]) -> Sums:
    return Sums(times, kept, batches)


def searched_range(definition: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """The parameter of a definition with [threshold], with its bounds; otherwise nothing."""
    parameters = definition["parameters"] if "threshold" in definition else {}
    return {
        spelled_out(name): (float(spec["low"]), float(spec["high"]))
        for name, spec in parameters.items()
        if isinstance(spec, Mapping) and "low" in spec
    }


def _row(found: Threshold, replicas: int) -> Row:
    row = {"spreads": found.spreads, "finite_size": found.finite_size, "replicas": replicas}
    if not (math.isnan(found.value) or {"mu_limit", "survival_exponent"} <= {*found.exponents}):
        cure = _SMALL if found.finite_size else "raise t_max, the population or the replicas"
        row["limit_reason"] = cure
    return found.exponents | row | {"threshold": found}


def _caution(row: Row) -> str:
    if not row["limit_reason"]:
        return ""
    return _FINITE_SIZE if row["finite_size"] else f"no limits: {row['limit_reason']}"


def _cells(row: Row) -> tuple[str, str]:
    value, low, high = (row["threshold" + end] for end in BOUNDS)
    return (NONE, NONE) if math.isnan(value) else value_and_interval(value, low, high)


def _parameter(cube: xr.Dataset, typed: str | None) -> str:
    axes = set(axes_of(cube))
    known = [
        str(name)
        for name, each in cube.coords.items()
        if each.ndim == 1 and each.dims[0] in axes and each.dtype.kind in "iuf" and name != "point"
    ]
    if not known:
        raise EpisweepError("A threshold needs a scan of a number, and this cube has none.")
    if typed is None:
        raise EpisweepError(f"Name the parameter whose threshold to find: {' or '.join(known)}.")
    if (name := typed if typed in known else spelled_out(str(typed))) not in known:
        raise unknown("scanned parameter", typed, known)
    beside = [str(other) for other in cube.coords if cube[other].dims == cube[name].dims]
    if others := [o for o in beside if o not in (name, "point") and len(set(cube[o].values)) > 1]:
        raise EpisweepError(
            f"{name} varies together with {', '.join(others)}. A threshold needs it as an axis."
        )
    return name

"""The threshold of every scan in a cube, and their tables."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.exponents.analysis import checked
from episweep.analysis.exponents.limits import LIMITS
from episweep.analysis.exponents.slopes import SLOPES
from episweep.analysis.exponents.stretches import Switch, last_stretch, switches_at
from episweep.analysis.exponents.sums import Sums, log_spaced, population_of
from episweep.analysis.indexing.chunks import Arrays, Index, axes_of, each_point
from episweep.analysis.indexing.selection import definition_of
from episweep.analysis.indexing.settings import SKIPPED, Settings, SettingsOfPoints
from episweep.analysis.indexing.status import Status
from episweep.analysis.interface.analysis import Analysis, Quantity
from episweep.analysis.interface.estimates import BOUNDS, NotEstimable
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
_MANY_PERIODS = 64
_AFTER_A_CHANGE = 16  # the factor in time that must follow it
_FINITE_SIZE = (
    "a finite-size threshold: the population is too small for long spreading, "
    "so this is where final sizes vary most"
)
_NO_FINAL_SIZE = (
    "there is too little room for long spreading, and with reinfections there is no final size "
    "to go by: raise {}, and start from one case"
)


@dataclass(frozen=True)
class Scan:
    """A threshold, with the rising values and their sums that it was found from."""

    values: np.ndarray
    points: list[Sums]
    threshold: Threshold
    settings: Settings = field(default_factory=Settings)
    origin: float = 0
    """The time of the last change, from which the sums count their times."""

    @property
    def population(self) -> float:
        """NaN if there is no sign of one."""
        return float(np.fmax.reduce([math.nan, *map(population_of, self.points)]))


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
        rows = [_row(self.scan(index)) for index in self.scans]
        return self.assembled(self.axes, [({}, self.findings(rows))]).assign_attrs(
            parameter=self.parameter, interval="95%, with the bias of a finite time"
        )

    def scan(self, index: Index) -> Scan:
        cube = self.cube.isel(dict(zip(self.axes, index, strict=True)))
        of_points = SettingsOfPoints(cube)
        each = [of_points[(place,)] for place in self._order]
        if "status" in cube:  # a search leaves most of its cube empty
            done = (cube["status"] == Status.DONE).any([self._dim]).values
            cube = cube.isel(replica=slice(np.flatnonzero(done).max(initial=0) + 1))
        values, points = self._points(cube)
        if len(points) < 2:
            reason = f"fewer than two values have {_FEWEST_REPLICAS} finished replicas: raise them"
            is_skipped = bool(each) and all(settings.is_skipped for settings in each)
            return Scan(values, points, Threshold(reason=SKIPPED if is_skipped else reason))
        settings, times = each[0], cube["time"].values.astype(float)
        if is_too_small(points):
            if settings.space and any(point.largest > point.population for point in points):
                size = settings.population_parameter(points[0].population)
                return Scan(values, points, Threshold(reason=_NO_FINAL_SIZE.format(size)), settings)
            found = finite_size_threshold(self.parameter, values, points)
            return Scan(values, points, found, settings)
        switches = sorted({switch for own in each for switch in switches_at(own, times)})
        switches = [switch for switch in switches if not _is_routine(switch, times[-1])]
        try:
            origin = _origin(switches, times, settings)
        except NotEstimable as why:
            return Scan(values, points, Threshold(reason=str(why)))
        if origin:
            values, points = self._points(cube, origin)
        if len(points[0].times) < _FEWEST_TIMES:
            reason = "too few times are recorded: raise t_max, or record more of them"
            return Scan(values, points, Threshold(reason=reason))
        found = spreading_threshold(self.parameter, values, points, settings)
        return Scan(values, points, _under(switches, found), settings, origin)

    def _points(self, cube: xr.Dataset, origin: float = 0) -> tuple[np.ndarray, list[Sums]]:
        """The values that have replicas enough, rising, and their sums from a time on."""
        times, found = cube["time"].values.astype(float) - origin, {}
        first = int(np.searchsorted(times, 0)) if origin else 0
        kept = first + log_spaced(times[first:])
        fewest = 1 if cube.attrs.get("deterministic") else _FEWEST_REPLICAS
        sums = partial(_sums, times, kept, SettingsOfPoints(cube))
        for (place,), point in each_point(sums, cube, self.reads):
            if point.count >= fewest and np.isfinite(point["I"]).all():
                found[place] = point
        has = [place in found for place in self._order]
        return self._values[has], [found[place] for place in self._order[has]]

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


def _sums(
    times: np.ndarray,
    kept: np.ndarray,
    settings: SettingsOfPoints,
    index: Index,
    batches: Iterable[Arrays],
) -> Sums:
    return Sums(times, kept, batches, settings[index].lattice)


def searched_range(definition: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """The parameter of a definition with [threshold], with its bounds; otherwise nothing."""
    parameters = definition["parameters"] if "threshold" in definition else {}
    return {
        spelled_out(name): (float(spec["low"]), float(spec["high"]))
        for name, spec in parameters.items()
        if isinstance(spec, Mapping) and "low" in spec
    }


def _is_routine(switch: Switch, t_max: float) -> bool:
    """Whether a change repeats often from the start, as isolation at every step does."""
    return 0 < switch.first <= switch.period <= t_max / _MANY_PERIODS


def _origin(switches: list[Switch], times: np.ndarray, settings: Settings) -> float:
    """The time of the last change that goes by the clock, or 0."""
    if not (timed := [switch for switch in switches if switch.last < math.inf]):
        return 0
    if not settings.is_mixed:  # the slope then bends as the outbreak breaks up into patches
        raise NotEstimable(
            f"{timed[-1]}, and in space the cases by then would shift the threshold: let it act "
            "from t = 0 to the end, or leave it out"
        )
    last_stretch(timed, times, _AFTER_A_CHANGE)
    return max(switch.last for switch in timed)


def _under(switches: list[Switch], found: Threshold) -> Threshold:
    """After a change outbreaks no longer start from one place, and have other exponents."""
    if not switches:
        return found
    last = max(switches, key=lambda switch: switch.last)
    reasons = [found.reason]
    if last.last == math.inf:
        reasons.append(f"{last.name} waits for a count, and this holds only if it hardly acts")
    exponents = {"limit_reason": f"exponents need the same rules throughout: leave out {last.name}"}
    return replace(found, reason="; ".join(filter(None, reasons)), exponents=exponents)


def _row(scan: Scan) -> Row:
    found, replicas = scan.threshold, sum(point.count for point in scan.points)
    row = {"spreads": found.spreads, "finite_size": found.finite_size, "replicas": replicas}
    if math.isnan(found.value):
        return row | {"threshold": found}
    if found.finite_size:
        size = scan.settings.population_parameter(scan.population)
        row["limit_reason"] = f"the population is too small for a power law: raise {size}"
    elif not {"mu_limit", "survival_exponent"} <= {*found.exponents}:
        row["limit_reason"] = f"raise {scan.settings.to_raise(scan.population)}"
    return row | found.exponents | {"threshold": found}


def _caution(row: Row) -> str:
    if not (reason := row["limit_reason"]):
        return ""
    if row["finite_size"]:
        return _FINITE_SIZE
    has_none = all(math.isnan(row[name]) for name in LIMITS)
    if reason.startswith("raise"):
        return f"{'no limits' if has_none else 'some limits are missing'}: {reason}"
    return reason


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

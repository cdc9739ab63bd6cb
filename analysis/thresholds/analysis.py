"""The threshold of every scan in a cube, and their tables."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import xarray as xr

from episweep.analysis.exponents.analysis import checked
from episweep.analysis.exponents.decay import starts_full
from episweep.analysis.exponents.limits import LIMITS
from episweep.analysis.exponents.regime import population_of
from episweep.analysis.exponents.slopes import SLOPES
from episweep.analysis.exponents.stretches import Switch, last_stretch, switches_at
from episweep.analysis.exponents.sums import Sums, log_spaced
from episweep.analysis.indexing.chunks import Arrays, Index, axes_of, each_point
from episweep.analysis.indexing.scans import is_part_of_range, scanned_in, up_to_last_replica
from episweep.analysis.indexing.settings import SKIPPED, Settings, SettingsOfPoints
from episweep.analysis.interface.analysis import Analysis, Quantity
from episweep.analysis.interface.answers import Answer
from episweep.analysis.interface.estimates import Estimate, NotEstimable
from episweep.analysis.interface.tables import (
    NONE,
    Cell,
    Row,
    Table,
    estimates,
    filled,
    footnotes,
    labels_of,
    rows_of,
)
from episweep.analysis.thresholds.answers import FINITE_SIZE, TERMS, thresholds_answer
from episweep.analysis.thresholds.finite_size import finite_size_threshold, is_too_small
from episweep.analysis.thresholds.scan import Threshold
from episweep.analysis.thresholds.spreading import spreading_threshold
from episweep.analysis.thresholds.starts import FULL, ONE_CASE, Start
from episweep.common.numbers import value_and_interval
from episweep.errors import EpisweepError

_FEWEST_REPLICAS = 10
_FEWEST_TIMES = 8
_AFTER_A_CHANGE = 16  # the factor in time that must follow it
_WHOLE = {"mu_limit", "survival_exponent"}, {"decay_exponent"}  # limits, by the start
_NO_FINAL_SIZE = (
    "there is too little room for long spreading, and with reinfections there is no final size "
    "to go by: raise {}, and start from one case or from a full lattice"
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
    start: Start = ONE_CASE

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
    terms = TERMS

    def __init__(self, cube: xr.Dataset, parameter: str | None = None) -> None:
        """By default the parameter is the one that was searched."""
        if "I" not in cube.data_vars:
            raise EpisweepError(
                "A threshold needs the curve I, which this cube lacks. Record it, or rename "
                'another: cube.rename(NAME="I").'
            )
        self.parameter, self._dim, self._order = scanned_in(cube, parameter, "threshold")
        self.quantities = self.quantities | {"threshold": Quantity.of(cube[self.parameter])}
        self._values = cube[self.parameter].values[self._order].astype(float)
        self.cube, self.reads = checked(cube, survivors=False)
        self.axes = [axis for axis in axes_of(self.cube) if axis != self._dim]
        self.scans = list(np.ndindex(*(self.cube.sizes[axis] for axis in self.axes)))

    @classmethod
    def lacks_points(cls, cube: xr.Dataset) -> bool:
        return is_part_of_range(cube)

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
        cube = up_to_last_replica(cube)
        values, points = self._points(cube)
        if len(points) < 2:
            reason = f"fewer than two values have {_FEWEST_REPLICAS} finished replicas: raise them"
            is_skipped = bool(each) and all(settings.is_skipped for settings in each)
            return Scan(values, points, Threshold(reason=SKIPPED if is_skipped else reason))
        settings, times = each[0], cube["time"].values.astype(float)
        is_full = settings.is_renewed is not False and all(starts_full(p, settings) for p in points)
        if not is_full and is_too_small(points):
            if settings.space and any(point.largest > point.population for point in points):
                size = settings.population_parameter(points[0].population)
                return Scan(values, points, Threshold(reason=_NO_FINAL_SIZE.format(size)), settings)
            found = finite_size_threshold(self.parameter, values, points)
            return Scan(values, points, found, settings)
        switches = sorted({switch for own in each for switch in switches_at(own, times)})
        switches = [switch for switch in switches if not switch.is_routine(times[-1])]
        try:
            origin = _origin(switches, times, settings)
        except NotEstimable as why:
            return Scan(values, points, Threshold(reason=str(why)))
        if origin:
            values, points = self._points(cube, origin)
        if len(points[0].times) < _FEWEST_TIMES:
            reason = "too few times are recorded: raise t_max, or record more of them"
            return Scan(values, points, Threshold(reason=reason))
        start = FULL if is_full else ONE_CASE
        found = spreading_threshold(self.parameter, values, points, settings, start)
        return Scan(values, points, _under(switches, found), settings, origin, start)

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
    def answer(cls, result: xr.Dataset, cube: xr.Dataset) -> Answer:
        return thresholds_answer(result)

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
            laws = ["From a full lattice, I ~ t^−α."] if "α" in limits else []
            if set(limits) != {"α"}:
                laws.insert(0, "I ~ t^μ, C ~ t^ν, survival ~ t^−δ and radius ~ t^ζ.")
            tables.append(Table(title, labels, limits, laws))
        return tables


def _sums(
    times: np.ndarray,
    kept: np.ndarray,
    settings: SettingsOfPoints,
    index: Index,
    batches: Iterable[Arrays],
) -> Sums:
    return Sums(times, kept, batches, settings[index].lattice)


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
    elif not any(names <= {*found.exponents} for names in _WHOLE):
        row["limit_reason"] = f"raise {scan.settings.to_raise(scan.population)}"
    return row | found.exponents | {"threshold": found}


def _caution(row: Row) -> str:
    if not (reason := row["limit_reason"]):
        return ""
    if row["finite_size"]:
        return FINITE_SIZE
    has_none = all(math.isnan(row[name]) for name in LIMITS)
    if reason.startswith("raise"):
        which = "the exponents" if has_none else "some exponents"
        return f"{which} at the threshold itself are not known: {reason}"
    return reason


def _cells(row: Row) -> tuple[str, str]:
    if math.isnan((found := Estimate.of(row, "threshold")).value):
        return NONE, NONE
    value, interval = value_and_interval(found.value, found.low, found.high)
    return Cell.of(value, found), interval

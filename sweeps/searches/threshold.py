"""[threshold]: narrows thresholds down in rounds, with more values near them and more replicas."""

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import chain, repeat
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.indexing.chunks import Index
from episweep.analysis.indexing.status import Status
from episweep.analysis.thresholds import scan
from episweep.analysis.thresholds.analysis import Thresholds, searched_range
from episweep.errors import EpisweepError, warn
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import LatticeModel, Model
from episweep.kernels.interface.parameters import point_label, snap
from episweep.sweeps.definitions.axes import values_in
from episweep.sweeps.definitions.recording import recorded_curves
from episweep.sweeps.definitions.schema import Bounds, Positive, Range
from episweep.sweeps.definitions.sweep import SearchTable, Sweep
from episweep.sweeps.searches.rounds import Round, SweepSearch, round_sizes
from episweep.tracking.cubes.layout import Layout

log = logging.getLogger("episweep")

_FIRST_VALUES, _GROWTH = 9, 1.5
_VALUES, _VALUES_FOR_A_PEAK = 4, 7  # at least so many a round, and at most twice as many
_LAST_ROUNDS = 12  # at the most replicas, for as long as they find new values to try


class Threshold(SearchTable):
    half_width: Positive

    def defaults(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        times = {} if keys.get("record_every") else {"record_at": {"per_doubling": 4}}
        return {
            "replicas": 1 if keys["model"].deterministic else min(100, self.max_replicas),
            **times,
        }

    def check(self, sweep: Sweep) -> None:
        if sweep.design:
            raise EpisweepError("[threshold] chooses its own values and replicas: drop [design].")
        if "I" not in recorded_curves(sweep.model, sweep.record):
            raise EpisweepError("[threshold] needs the curve I, in the model and in record.")
        if not sweep.model.deterministic and not 10 <= sweep.replicas <= self.max_replicas:
            raise EpisweepError(
                "[threshold] needs replicas of at least 10 and at most max_replicas."
            )

    def first_values(self, model: Model, bounds: Mapping[str, Bounds]) -> dict[str, list[Any]]:
        if len(bounds) != 1:
            raise EpisweepError(
                f"[threshold] needs one parameter given as {{ low = ..., high = ... }}, not "
                f"{' and '.join(bounds) or 'none'}. A list of another gives a threshold each."
            )
        [(name, ends)] = bounds.items()
        if (parameter := model.parameters[name]).choices or parameter.type not in (int, float):
            raise EpisweepError(f"{name} must be {parameter.allowed}, so it has no threshold.")
        values_in(model, name, [ends.low, ends.high])
        evenly = Range(start=ends.low, stop=ends.high, num=_FIRST_VALUES, log=ends.log)
        return {name: sorted(set(values_in(model, name, evenly)))}

    def first_layout(self, sweep: Sweep, layout: Layout, graphs: dict[str, Graph]) -> Layout:
        """Unless the sweep says what to record, just the curves that have exponents."""
        model, fixed = sweep.model, layout.identity.parameters
        curves = tuple(name for name in model.curves if name in ("I", "C", "radius"))
        own = replace(layout, curves=curves, groups=())
        if isinstance(lattice := model.plain, LatticeModel):
            points = [model.bind(fixed | swept, graphs) for swept in layout.every_point()]
            if warning := next(filter(None, map(lattice.threshold_warning, points)), ""):
                warn(warning)
            with suppress(ValueError):  # such a lattice has no radius
                for point in points:
                    lattice.check_radius(point)
                own = replace(layout, curves=(*curves, "radius"), real_curves=("radius",))
        return own if sweep.record is None else layout

    def begin(self, sweep: Sweep, first: Layout) -> SweepSearch:
        return _ThresholdSearch(self.half_width, sweep, first)


def searched_parameter(sweep: Sweep) -> tuple[str, tuple[float, float]]:
    [(typed, bounds)] = searched_range(sweep.as_record(0)).items()
    return sweep.model.parameter_name(typed), bounds


class _ThresholdSearch:
    """Each point of the other axes is a scan, which has values of its own."""

    def __init__(self, target: float, sweep: Sweep, first: Layout) -> None:
        self._target, self._most, self._first = target, sweep.max_replicas or 1, first
        self._name, self._bounds = searched_parameter(sweep)
        self._parameter, self._dim = (
            sweep.model.parameters[self._name],
            first.dims.index(self._name),
        )
        sizes = round_sizes(first.replicas, self._most, _GROWTH)
        self._sizes = chain(sizes, repeat(self._most, _LAST_ROUNDS))
        self._replicas = next(self._sizes)
        self._others = replace(first, axes=tuple(a for a in first.axes if a.dim != self._name))
        self._open: list[Index] = list(np.ndindex(*self._others.shape[:-1]))
        values = first.axes[self._dim].column(self._name).tolist()
        self._asked = {index: dict.fromkeys(values, self._replicas) for index in self._open}
        """For each scan, the replicas at each of its values so far."""
        self._found: dict[Index, scan.Threshold] = {}
        self._sized_by: dict[Index, str] = {}

    def propose(self, cube: xr.Dataset) -> Round | None:
        scans = Thresholds(_with_only(cube, self._counts()[1]), self._name)
        latest = {}
        for index in self._open:
            each = scans.scan(index)
            latest[index] = self._found[index] = each.threshold
            self._sized_by[index] = each.settings.population_parameter(each.population)
        log.info(_progress(self._name, self._replicas, list(latest.values())))
        self._replicas, self._open = next(self._sizes, 0), []
        for index, found in latest.items():
            values = _next_values(found, self._target, self._bounds, self._parameter.type is int)
            if any(self._asked[index].get(value, 0) < self._replicas for value in values):
                self._asked[index] |= dict.fromkeys(values, self._replicas)
                self._open.append(index)
        if not self._open:
            return None
        values, counts = self._counts()
        rows = tuple((self._parameter.parse(self._name, value),) for value in values)
        axes = tuple(replace(a, rows=rows) if a.dim == self._name else a for a in self._first.axes)
        return Round(
            replace(self._first, axes=axes, replicas=self._replicas), counts == self._replicas
        )

    def conclude(self, cube: xr.Dataset) -> list[dict[str, Any]]:
        """It only warns of a missed target, since the thresholds are an analysis of the cube."""
        for index, found in self._found.items():
            if found.half_width > self._target:
                where = (
                    f" at {label}" if (label := point_label(self._others.values_at(index))) else ""
                )
                also = f", and {size}" if (size := self._sized_by[index]) else ""
                cure = (
                    f"The time followed is too short: raise t_max{also}."
                    if _is_biased(found, self._target) or self._most == 1
                    else f"max_replicas = {self._most:,} is too few, or t_max too short."
                )
                missed = f"is missed{where}, with ±{found.half_width:.2g}"
                warn(f"The target of ±{self._target:g} {missed}. {cure}")
        return []

    def _counts(self) -> tuple[list[float], np.ndarray]:
        """The values of all scans, and the replicas that were asked for at each point."""
        values = sorted({value for each in self._asked.values() for value in each})
        counts = np.array([[each.get(v, 0) for v in values] for each in self._asked.values()])
        return values, np.moveaxis(counts.reshape(*self._others.shape[:-1], -1), -1, self._dim)


def _with_only(cube: xr.Dataset, counts: np.ndarray) -> xr.Dataset:
    """The cube may hold more, from a run that went further."""
    status = cube["status"]
    is_asked = np.arange(status.sizes["replica"]) < counts[..., None]
    return cube.assign(status=status.where(is_asked, Status.SKIPPED))


def _next_values(
    found: scan.Threshold, target: float, bounds: tuple[float, float], whole: bool
) -> list[float]:
    """Round numbers, so that later rounds meet earlier values again and add to their replicas."""
    if found.informative is None or found.half_width <= target or _is_biased(found, target):
        return []
    low, high = np.clip(found.informative, *bounds)
    widest = (high - low) / (_VALUES_FOR_A_PEAK if found.finite_size else _VALUES)
    unit = 10.0 ** math.floor(math.log10(widest))
    step = max(unit * max(k for k in (1, 2, 2.5, 5) if unit * k <= widest * 1.001), whole)
    step = math.floor(step) if whole else step
    multiples = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    values = [k * step if whole else snap(k * step) for k in multiples]
    at_ends = [end for end in bounds if low <= end <= high]  # which no round number may lie beyond
    if found.informative == (found.low, found.high):  # it rests on these two, so test them again
        at_ends += [float(low), float(high)]
    return sorted({*values, *(map(round, at_ends) if whole else at_ends)})


def _is_biased(found: scan.Threshold, target: float) -> bool:
    """Whether the bias alone misses the target, and is too large a part to be noise."""
    return found.bias > max(target, 0.6 * found.half_width)


def _progress(name: str, replicas: int, found: list[scan.Threshold]) -> str:
    widths = [each.half_width for each in found if not math.isnan(each.value)]
    if len(found) == len(widths) == 1:
        state = f"{name} = {found[0].value:.5g} ± {widths[0]:.2g}"
    else:
        state = f"the widest interval is ± {max(widths):.2g}" if widths else "no threshold yet"
    return f"With up to {replicas:,} replicas a value: {state}."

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
from episweep.analysis.thresholds import scan
from episweep.analysis.thresholds.analysis import Thresholds
from episweep.errors import EpisweepError, warn
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import LatticeModel
from episweep.sweeps.definitions.recording import recorded_curves
from episweep.sweeps.definitions.sweep import Sweep
from episweep.sweeps.searches.rounds import Round, SweepSearch, round_sizes
from episweep.sweeps.searches.scans import Asked, ScanTable, round_values, searched_parameter
from episweep.tracking.cubes.layout import Layout

log = logging.getLogger("episweep")

_GROWTH = 1.5
_VALUES, _VALUES_FOR_A_PEAK = 4, 7  # at least so many a round, and at most twice as many
_LAST_ROUNDS = 12  # at the most replicas, for as long as they find new values to try


class Threshold(ScanTable):
    def defaults(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        times = {} if keys.get("record_every") else {"record_at": {"per_doubling": 4}}
        return {
            "replicas": 1 if keys["model"].deterministic else min(100, self.max_replicas),
            **times,
        }

    def check(self, sweep: Sweep) -> None:
        super().check(sweep)
        if "I" not in recorded_curves(sweep.model, sweep.record):
            raise EpisweepError("[threshold] needs the curve I, in the model and in record.")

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


class _ThresholdSearch:
    """Each point of the other axes is a scan, which has values of its own."""

    def __init__(self, target: float, sweep: Sweep, first: Layout) -> None:
        self._target, self._most = target, sweep.max_replicas or 1
        self._name, self._bounds = searched_parameter(sweep)
        self._is_whole = sweep.model.parameters[self._name].type is int
        sizes = round_sizes(first.replicas, self._most, _GROWTH)
        self._sizes = chain(sizes, repeat(self._most, _LAST_ROUNDS))
        self._replicas = next(self._sizes)
        self._asked = Asked(sweep, first, [self._name])
        self._open = self._asked.scans
        self._found: dict[Index, scan.Threshold] = {}
        self._sized_by: dict[Index, str] = {}

    def propose(self, cube: xr.Dataset) -> Round | None:
        scans = Thresholds(self._asked.part_of(cube), self._name)
        latest = {}
        for index in self._open:
            each = scans.scan(index)
            latest[index] = self._found[index] = each.threshold
            self._sized_by[index] = each.settings.population_parameter(each.population)
        log.info(_progress(self._name, self._replicas, list(latest.values())))
        self._replicas, self._open = next(self._sizes, 0), []
        for index, found in latest.items():
            values = _next_values(found, self._target, self._bounds, self._is_whole)
            if self._asked.add(index, [values], self._replicas):
                self._open.append(index)
        return self._asked.round(self._replicas) if self._open else None

    def conclude(self, cube: xr.Dataset) -> list[dict[str, Any]]:
        """It only warns of a missed target, since the thresholds are an analysis of the cube."""
        for index, found in self._found.items():
            if found.half_width > self._target:
                also = f", and {size}" if (size := self._sized_by[index]) else ""
                cure = (
                    f"The time followed is too short: raise t_max{also}."
                    if _is_biased(found, self._target) or self._most == 1
                    else f"max_replicas = {self._most:,} is too few, or t_max too short."
                )
                missed = f"is missed{self._asked.where(index)}, with ±{found.half_width:.2g}"
                warn(f"The target of ±{self._target:g} {missed}. {cure}")
        return []


def _next_values(
    found: scan.Threshold, target: float, bounds: tuple[float, float], whole: bool
) -> list[float]:
    if found.informative is None or found.half_width <= target or _is_biased(found, target):
        return []
    fewest = _VALUES_FOR_A_PEAK if found.finite_size else _VALUES
    values = round_values(found.informative, fewest, bounds, whole)
    if found.informative == (found.low, found.high):  # it rests on these two, so test them again
        ends = np.clip(found.informative, *bounds).tolist()
        values += map(round, ends) if whole else ends
    return sorted(set(values))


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

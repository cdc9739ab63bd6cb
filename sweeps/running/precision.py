"""Adds replicas in rounds, at the points whose interval is still too wide.

The rounds' sizes are fixed in advance, and each decision sees only the replicas up to its round.
So the cube depends on nothing but the results, and a tighter target goes on along the same path.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.ensembles.precision import Judgement, judge
from episweep.errors import warn
from episweep.kernels.interface.parameters import point_label
from episweep.sweeps.definitions.plan import Plan
from episweep.sweeps.running.filling import Filler
from episweep.tracking.cubes.extension import positions
from episweep.tracking.cubes.layout import Layout
from episweep.tracking.cubes.reading import open_cube

log = logging.getLogger("episweep")

_GROWTH = 1.25
_POINTS_NAMED = 10


@dataclass(frozen=True)
class PointPrecision:
    point: dict[str, Any]
    replicas: int
    estimate: float
    half_width: float
    outcome: str
    """One of "met", "missed" and "not estimable"."""
    reason: str


def round_sizes(first: int, most: int) -> Iterator[int]:
    while first < most:
        yield first
        first = math.ceil(first * _GROWTH)
    yield most


def reach_precision(plan: Plan, filler: Filler) -> list[PointPrecision]:
    """How each point ended. Stops after a round in which a replica failed."""
    target, model = plan.sweep.precision, plan.model
    assert target
    is_share = target.quantity == "ended" or (
        target.quantity in ("final_size", "peak") and model.population is not None
    )
    open_points = np.ones(plan.layout.shape[:-1], bool)
    last: dict[tuple[int, ...], tuple[int, Judgement]] = {}
    for replicas in round_sizes(plan.layout.replicas, target.max_replicas):
        wanted = replace(plan.layout, replicas=replicas)
        if filler.prepare(wanted, open_points):
            log.info(f"Up to {replicas:,} replicas at {open_points.sum():,} points.")
            filler.fill()
        if filler.failures.count:
            return []
        cube = _selected(open_cube(filler.path), filler.layout, wanted)
        judged = judge(
            cube, target.quantity, target.half_width, plan.sweep.window, is_share, open_points
        )
        for index, judgement in judged.items():
            last[index] = replicas, judgement
            open_points[index] = not (judgement.is_met or judgement.hopeless_because)
        if not open_points.any():
            break
    reached = [_reached(plan.layout.values_at(index), *last[index]) for index in sorted(last)]
    _report(reached, f"±{target.half_width:g} on {target.quantity}")
    return reached


def _selected(cube: xr.Dataset, stored: Layout, wanted: Layout) -> xr.Dataset:
    """The part of a cube that a layout asks for, with its dimensions."""
    selection: dict[str, Any] = {}
    for dim, at in zip(stored.dims, positions(stored, wanted), strict=True):
        places = np.flatnonzero(at >= 0)[np.argsort(at[at >= 0])]
        selection[dim] = _compact(places) if dim in wanted.dims else places[0]
    part = cube.isel(selection)
    return part if part["status"].dims == wanted.dims else part.transpose(*wanted.dims, ...)


def _compact(places: np.ndarray) -> slice | np.ndarray:
    """zarr reads a slice much faster than a list."""
    return slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places


def _reached(point: dict[str, Any], replicas: int, judged: Judgement) -> PointPrecision:
    outcome = (
        "met" if judged.is_met else "not estimable" if math.isnan(judged.estimate) else "missed"
    )
    reason = judged.hopeless_because
    if not (judged.is_met or reason):
        reason = f"max_replicas = {replicas:,} is too few"
        reason += "" if math.isnan(judged.half_width) else f"; they give ±{judged.half_width:.2g}"
    return PointPrecision(point, replicas, judged.estimate, judged.half_width, outcome, reason)


def _report(reached: list[PointPrecision], target: str) -> None:
    for outcome in ("missed", "not estimable"):
        if points := [each for each in reached if each.outcome == outcome]:
            named = [
                f"{point_label(p.point) or 'here'}: {p.reason}" for p in points[:_POINTS_NAMED]
            ]
            count = f"{len(points):,} of {len(reached):,} points"
            warn("\n  ".join([f"The target of {target} is {outcome} at {count}:", *named]))

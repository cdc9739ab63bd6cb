"""Adds replicas in rounds, at the points whose interval is still too wide."""

import logging
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from episweep.analysis.ensembles.precision import Judgement, judge
from episweep.errors import warn
from episweep.kernels.interface.parameters import point_label
from episweep.sweeps.definitions.plan import Plan
from episweep.sweeps.running.building import CubeBuilder
from episweep.sweeps.running.rounds import filled, round_sizes

log = logging.getLogger("episweep")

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


def reach_precision(plan: Plan, builder: CubeBuilder) -> list[PointPrecision]:
    """How each point ended. Stops after a round in which a replica failed."""
    target, model = plan.sweep.precision, plan.model
    assert target
    is_share = target.quantity == "ended" or (
        target.quantity in ("final_size", "peak") and model.population is not None
    )
    open_points = np.ones(plan.layout.shape[:-1], bool)
    last: dict[tuple[int, ...], tuple[int, Judgement]] = {}
    for replicas in round_sizes(plan.layout.replicas, target.max_replicas):
        log.info(f"Up to {replicas:,} replicas at {open_points.sum():,} of the points.")
        if (cube := filled(builder, replace(plan.layout, replicas=replicas), open_points)) is None:
            return []
        judged = judge(
            cube, target.quantity, target.half_width, plan.sweep.window, is_share, open_points
        )
        for index, judgement in judged.items():
            last[index] = replicas, judgement
            open_points[index] = not (judgement.is_met or judgement.hopeless_because)
        if not open_points.any():
            break
    points = {index: plan.layout.values_at(index) for index in sorted(last)}
    reached = [_reached(point, *last[index], target.half_width) for index, point in points.items()]
    _report(reached, f"±{target.half_width:g} on {target.quantity}")
    return reached


def _reached(
    point: dict[str, Any], replicas: int, judged: Judgement, target: float
) -> PointPrecision:
    outcome = (
        "met" if judged.is_met else "not estimable" if math.isnan(judged.estimate) else "missed"
    )
    reason = judged.hopeless_because
    if not (judged.is_met or reason):
        reason = f"max_replicas = {replicas:,} is too few"
        if judged.half_width <= target:
            reason += f" to show that their ±{judged.half_width:.2g} is not narrow by luck"
        elif not math.isnan(judged.half_width):
            reason += f"; they give ±{judged.half_width:.2g}"
    return PointPrecision(point, replicas, judged.estimate, judged.half_width, outcome, reason)


def _report(reached: list[PointPrecision], target: str) -> None:
    for outcome in ("missed", "not estimable"):
        if points := [each for each in reached if each.outcome == outcome]:
            named = [
                f"{point_label(p.point) or 'here'}: {p.reason}" for p in points[:_POINTS_NAMED]
            ]
            count = f"{len(points):,} of {len(reached):,} points"
            warn("\n  ".join([f"The target of {target} is {outcome} at {count}:", *named]))

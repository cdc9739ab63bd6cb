"""Narrows thresholds down in rounds, with more values near them and more replicas at those."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from itertools import chain, repeat

import numpy as np
import xarray as xr

from episweep.analysis.indexing.chunks import Index
from episweep.analysis.indexing.status import Status
from episweep.analysis.thresholds.analysis import Scans, searched_range
from episweep.analysis.thresholds.scan import Threshold
from episweep.errors import warn
from episweep.kernels.interface.parameters import point_label, snap
from episweep.sweeps.definitions.plan import Plan
from episweep.sweeps.running.rounds import round_sizes
from episweep.tracking.cubes.layout import Layout

log = logging.getLogger("episweep")

Compute = Callable[[Layout, np.ndarray], xr.Dataset | None]
"""Gives a layout's cube with its replicas at the points of a mask, or None if any failed."""

_GROWTH = 1.5
_VALUES, _VALUES_FOR_A_PEAK = 4, 7  # at least so many a round, and at most twice as many
_LAST_ROUNDS = 12  # at the most replicas, for as long as they find new values to try


def searched_parameter(plan: Plan) -> tuple[str, tuple[float, float]]:
    [(typed, bounds)] = searched_range(plan.sweep.as_record(0)).items()
    return plan.model.parameter_name(typed), bounds


def narrow_thresholds(plan: Plan, compute: Compute) -> None:
    assert plan.sweep.threshold
    target, most = plan.sweep.threshold.half_width, plan.sweep.max_replicas or 1
    name, bounds = searched_parameter(plan)
    whole, dim = plan.model.parameters[name].type is int, plan.layout.dims.index(name)
    shape = tuple(np.delete(plan.layout.shape[:-1], dim).tolist())
    first = plan.layout.axes[dim].column(name).tolist()
    # For each scan: the values of the next round, and the replicas at all values so far.
    wanted = dict.fromkeys(np.ndindex(*shape), first)
    asked: dict[Index, dict[float, int]] = {index: {} for index in wanted}
    found: dict[Index, Threshold] = {}
    sizes = round_sizes(plan.layout.replicas, most, _GROWTH)
    for replicas in chain(sizes, repeat(most, _LAST_ROUNDS)):
        wanted = {
            index: values
            for index, values in wanted.items()
            if any(asked[index].get(value, 0) < replicas for value in values)
        }
        if not wanted:
            break
        for index, values in wanted.items():
            asked[index] |= dict.fromkeys(values, replicas)
        every = sorted({value for each in asked.values() for value in each})
        counts = np.array([[each.get(value, 0) for value in every] for each in asked.values()])
        counts = np.moveaxis(counts.reshape(*shape, len(every)), -1, dim)
        layout = replace(plan.with_values(name, every), replicas=replicas)
        if (cube := compute(layout, counts == replicas)) is None:
            return
        scans = Scans(_with_only(cube, counts), name)
        found |= {index: scans.threshold(index)[0] for index in wanted}
        log.info(_progress(name, replicas, [found[index] for index in wanted]))
        wanted = {index: _next_values(found[index], target, bounds, whole) for index in wanted}
    _report(plan.layout, dim, found, target, most)


def _with_only(cube: xr.Dataset, counts: np.ndarray) -> xr.Dataset:
    """The cube may hold more, from a run that went further."""
    status = cube["status"]
    is_asked = np.arange(status.sizes["replica"]) < counts[..., None]
    return cube.assign(status=status.where(is_asked, Status.SKIPPED))


def _next_values(
    found: Threshold, target: float, bounds: tuple[float, float], whole: bool
) -> list[float]:
    """Round numbers, so that later rounds meet earlier values again and add to their replicas."""
    if found.informative is None or _half_width(found) <= target or _is_biased(found, target):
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


def _half_width(found: Threshold) -> float:
    return (found.high - found.low) / 2


def _is_biased(found: Threshold, target: float) -> bool:
    """Whether the bias alone misses the target, and is too large a part to be noise."""
    return found.bias > max(target, 0.6 * _half_width(found))


def _progress(name: str, replicas: int, found: list[Threshold]) -> str:
    widths = [_half_width(each) for each in found if not math.isnan(each.value)]
    if len(found) == len(widths) == 1:
        state = f"{name} = {found[0].value:.5g} ± {widths[0]:.2g}"
    else:
        state = f"the widest interval is ± {max(widths):.2g}" if widths else "no threshold yet"
    return f"With up to {replicas:,} replicas a value: {state}."


def _report(
    layout: Layout, dim: int, found: dict[Index, Threshold], target: float, most: int
) -> None:
    others = replace(layout, axes=layout.axes[:dim] + layout.axes[dim + 1 :])
    for index, each in found.items():
        if _half_width(each) > target:
            where = f" at {label}" if (label := point_label(others.values_at(index))) else ""
            cure = (
                "The time followed is too short: raise t_max, and L or the population."
                if _is_biased(each, target) or most == 1
                else f"max_replicas = {most:,} is too few, or t_max too short."
            )
            warn(
                f"The target of ±{target:g} is missed{where}, with ±{_half_width(each):.2g}. {cure}"
            )

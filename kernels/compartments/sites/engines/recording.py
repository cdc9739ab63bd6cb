"""Keeps the totals and the peak of a replica, and writes its curves."""

import numpy as np
from numba import uint64

from episweep.kernels.compartments.arithmetic import run_stage
from episweep.kernels.compartments.program import NOW
from episweep.kernels.compartments.sites import rule
from episweep.kernels.compartments.sites.engines import (
    AT_FRONTIER,
    EVALUATED,
    SPAN_LEFT,
)
from episweep.kernels.compartments.sites.engines.world import IS_AT_FRONTIER, RECORDED, Leg, World
from episweep.kernels.compartments.sites.rule import INFECTIOUS
from episweep.kernels.toolkit.compiling import helper
from episweep.kernels.toolkit.intrinsics import either


@helper
def review(engine: int, w: World, now: float) -> int:
    """Keeps the peak, once an event or a step is complete. Returns what needs attention."""
    v = w.values
    v[rule.PEAK_TIME] = either(v[INFECTIOUS] > v[rule.PEAK], now, v[rule.PEAK_TIME])
    v[rule.PEAK] = max(v[rule.PEAK], v[INFECTIOUS])
    status = AT_FRONTIER * w.tally[IS_AT_FRONTIER]
    if engine == EVALUATED:
        for span in range(w.rows.spans, w.rows.rates, 3):
            status |= 0 if v[span + 1] <= v[int(v[span])] <= v[span + 2] else SPAN_LEFT
    return status


@helper
def record(w: World, leg: Leg, before: float) -> float:
    """Records the times before this one, as far as the stop. Returns the next time to look at."""
    times, kept, curves, replica, stop = leg
    v, index = w.values, w.tally[RECORDED]
    settle(w)
    v[rule.RADIUS] = np.sqrt(max(v[rule.SQUARED], 0.0) / v[INFECTIOUS]) if v[INFECTIOUS] else 0.0
    while index < len(times) and times[index] < before and times[index] <= stop:
        update_outputs(w, times[index])
        for curve in range(len(kept)):
            curves[curve, replica, index] = v[kept[curve]]
        index += 1
    w.tally[RECORDED] = index
    return min(times[index], stop) if index < len(times) else stop


@helper
def settle(w: World) -> None:
    """Adds the `uses` to the totals."""
    for number in range(len(w.uses)):
        for total in range(w.effects.shape[1] if w.uses[number] else 0):
            w.values[uint64(w.rows.counts + total)] += w.uses[number] * w.effects[number, total]
        w.uses[number] = 0


@helper
def update_outputs(w: World, now: float) -> None:
    w.values[NOW] = now
    run_stage(w.arithmetic, w.values, 1, rule.OUTPUTS)

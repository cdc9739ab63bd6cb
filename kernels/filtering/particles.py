"""The bootstrap particle filter. Its particles are the replicas of one run, paused to be weighed.

Its estimate of the likelihood is unbiased.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from episweep.kernels.changes.course import Course
from episweep.kernels.changes.steering import Steering
from episweep.kernels.compartments.model import DeclaredModel
from episweep.kernels.filtering import weights as kernels
from episweep.kernels.filtering.readings import Readings
from episweep.kernels.filtering.series import NOISES, Series
from episweep.kernels.interface.runs import Particles

_RESAMPLE_BELOW = 0.5  # the effective share of the particles


class Report(NamedTuple):
    """How a series is reported at one point."""

    fraction: float
    spread: float


class Filtered(NamedTuple):
    log_likelihood: float
    """Less the terms that depend on no particle."""
    fewest: float
    """The least effective number of particles."""
    worst: int
    """The observation at which that was."""
    sums: np.ndarray
    """For some particles that are drawn at the end, each observation's sum along their ancestry."""


def run_filter(
    course: Course,
    series: Sequence[Series],
    reports: Sequence[Report],
    readings: Readings,
    stream: np.ndarray,
    count: int,
    drawn: int,
) -> Filtered:
    streams = np.random.PCG64(stream).random_raw((count + 1, 4))
    run, own = _particles(course, streams[1:]), streams[0]
    next(run.cohorts())
    steering, curves = Steering(course, run, streams[1:]), list(course.model.curves)
    sources = [(curves.index(each.curve), each.group) for each in series]
    values, owners = np.concatenate([s.values for s in series]).tolist(), readings.owners.tolist()
    sums, is_open = np.zeros((len(values), count)), np.ones(len(values), bool)
    logs, weights = np.full(count, -math.log(count)), np.full(count, 1 / count)
    total, fewest, worst = 0.0, math.inf, 0
    ancestry: list[tuple[np.ndarray, np.ndarray]] = []
    for column, clock in enumerate(readings.clocks.tolist()):
        steering.advance(clock)
        for place, rows, factors in readings.additions[column]:
            kernels.add(sums, rows, factors, run.levels(*sources[place]))
        for k in readings.closings[column]:
            is_open[k] = False
            if math.isnan(values[k]):
                continue
            noise, report = NOISES.index(series[owners[k]].noise), reports[owners[k]]
            gain, effective = kernels.weigh(noise, values[k], *report, sums[k], logs, weights)
            total += gain
            fewest, worst = (effective, k) if effective < fewest else (fewest, worst)
            if effective < _RESAMPLE_BELOW * count:
                kernels.resample(own, weights, parents := np.empty(count, np.int64))
                run.keep(parents)
                steering.keep(parents)
                rows = np.flatnonzero(is_open & (readings.opens <= column))
                sums[rows] = sums[rows].take(parents, axis=1)
                logs[:], weights[:] = -math.log(count), 1 / count
                ancestry += [(parents, is_open.copy())] * bool(drawn)
    kernels.resample(own, weights, chosen := np.empty(drawn, np.int64))
    found = sums[:, chosen]
    for parents, was_open in reversed(ancestry):
        chosen = parents[chosen]
        found[~was_open] = sums[np.ix_(~was_open, chosen)]
    return Filtered(total, fewest, worst, found.T)


def _particles(course: Course, streams: np.ndarray) -> Particles:
    """A run that records nothing."""
    model, p = course.model, course.settings[0]
    if isinstance(model, DeclaredModel):
        return model.function.start(p, streams)  # type: ignore[attr-defined]
    return model.function(p, streams, np.zeros(0))

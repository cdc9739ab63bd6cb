"""The bootstrap particle filter. Its particles are the replicas of one run, paused at each report.

Its estimate of the likelihood is unbiased.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from episweep.kernels.changes.controller import Controller
from episweep.kernels.changes.timeline import Timeline
from episweep.kernels.compartments.bias import Biases
from episweep.kernels.filtering.drift import DriftingController
from episweep.kernels.filtering.series import FLOOR, NOISES, Readings, Series
from episweep.kernels.random.xoshiro import save_state, seeded, uniform
from episweep.kernels.toolkit.compiling import kernel
from episweep.kernels.toolkit.exp_log import decay, log

_RESAMPLE_BELOW = 0.5  # the effective number of particles, as a share of all
POISSON, NEGATIVE_BINOMIAL, NORMAL = range(3)


class Report(NamedTuple):
    """How a series is reported at one point."""

    fraction: float
    dispersion: float


class Filtered(NamedTuple):
    log_likelihood: float
    """Without the terms that are the same for all particles."""
    fewest: float
    """The least effective number of particles."""
    worst: int
    """The index of the observation at which it was least."""
    sums: np.ndarray
    """The expected reports, before the fraction, along the ancestry of a few drawn particles."""
    courses: np.ndarray | None
    """What a drift follows, along the same ancestry."""
    biases: Biases


def run_filter(
    timeline: Timeline,
    series: Sequence[Series],
    reports: Sequence[Report],
    readings: Readings,
    drifting: Callable[..., DriftingController] | None,
    stream: np.ndarray,
    count: int,
    drawn: int,
) -> Filtered:
    streams = (bits := np.random.PCG64(stream)).random_raw((count + 1, 4))
    assert timeline.model.start_particles
    run, own = timeline.model.start_particles(timeline.settings[0], streams[1:]), streams[0]
    next(run.cohorts())
    drifter = drifting(timeline, run, streams[1:], np.random.Generator(bits)) if drifting else None
    controller = drifter or Controller(timeline, run, streams[1:])
    curves = list(timeline.model.curves)
    sources = [(curves.index(each.curve), each.group) for each in series]
    values, owners = np.concatenate([s.values for s in series]).tolist(), readings.owners.tolist()
    sums, is_open = np.zeros((len(values), count)), np.ones(len(values), bool)
    logs, weights = np.full(count, -math.log(count)), np.full(count, 1 / count)
    total, fewest, worst = 0.0, math.inf, 0
    ancestry: list[tuple[np.ndarray, np.ndarray]] = []
    for column, clock in enumerate(readings.clocks.tolist()):
        controller.advance(clock)
        for place, rows, factors in readings.additions[column]:
            _add(sums, rows, factors, np.ascontiguousarray(run.level(*sources[place])))
        for k in readings.closings[column]:
            is_open[k] = False
            if math.isnan(values[k]):
                continue
            noise, report = NOISES.index(series[owners[k]].noise), reports[owners[k]]
            gain, effective = _weigh(noise, values[k], *report, sums[k], logs, weights)
            total += gain
            fewest, worst = (effective, k) if effective < fewest else (fewest, worst)
            if effective < _RESAMPLE_BELOW * count:
                _resample(own, weights, parents := np.empty(count, np.int64))
                run.resample(parents)
                controller.resample(parents)
                rows = np.flatnonzero(is_open & (readings.opens <= column))
                sums[rows] = sums[rows].take(parents, axis=1)
                logs[:], weights[:] = -math.log(count), 1 / count
                if drawn:
                    ancestry.append((parents, is_open.copy()))
    _resample(own, weights, chosen := np.empty(drawn, np.int64))
    found, courses = sums[:, chosen], drifter.courses(chosen) if drifter else None
    for parents, was_open in reversed(ancestry):
        chosen = parents[chosen]
        found[~was_open] = sums[np.ix_(~was_open, chosen)]
    return Filtered(total, fewest, worst, found.T, courses, run.biases())


@kernel("void(f8[:, ::1], i8[::1], f8[::1], f8[::1])")
def _add(sums: np.ndarray, rows: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> None:
    for k in range(len(rows)):
        row, weight = sums[rows[k]], weights[k]
        for i in range(len(levels)):
            row[i] += weight * levels[i]


@kernel("UniTuple(f8, 2)(i8, f8, f8, f8, f8[::1], f8[::1], f8[::1])")
def _weigh(
    noise: int,
    report: float,
    fraction: float,
    dispersion: float,
    sums: np.ndarray,
    logs: np.ndarray,
    weights: np.ndarray,
) -> tuple[float, float]:
    """Updates the weights, which sum to 1, and their logarithms.

    Returns the log of the report's chance, without its constant terms; and the effective
    number of particles, which is 0 if cases are reported and none of them expects any.
    """
    if noise == NORMAL:
        for i in range(len(logs)):
            logs[i] -= 0.5 * ((report - fraction * sums[i]) / dispersion) ** 2
    elif noise == POISSON:
        for i in range(len(logs)):
            mean = max(fraction * sums[i], 0.0) + FLOOR
            logs[i] += report * log(mean) - mean
    else:
        for i in range(len(logs)):
            mean = max(fraction * sums[i], 0.0) + FLOOR
            logs[i] += report * log(mean) - (report + dispersion) * log(1.0 + mean / dispersion)
    top, hopeful = -np.inf, 0
    for i in range(len(logs)):
        top = max(top, logs[i])
        hopeful += fraction * sums[i] > FLOOR
    for i in range(len(logs)):
        weights[i] = decay(top - logs[i])
    total = squares = 0.0
    for i in range(len(logs)):
        total, squares = total + weights[i], squares + weights[i] * weights[i]
    gain = top + log(total)
    for i in range(len(logs)):
        logs[i], weights[i] = logs[i] - gain, weights[i] / total
    is_possible = hopeful > 0 or report == 0 or noise == NORMAL
    return gain, total * total / squares * is_possible


@kernel("void(u8[::1], f8[::1], i8[::1])")
def _resample(stream: np.ndarray, weights: np.ndarray, parents: np.ndarray) -> None:
    """Systematic resampling: evenly spaced marks on the weights' running sum, from one uniform."""
    rng, offset = uniform(seeded(stream))
    save_state(rng, stream)
    parent, reached = 0, weights[0]
    for i in range(len(parents)):
        while reached * len(parents) <= i + offset and parent < len(weights) - 1:
            parent += 1
            reached += weights[parent]
        parents[i] = parent

"""The ways to run a declared model. Each is compiled once, and serves every declaration.

This module has their common signature, and what they all do with the values v[group, row, lane].
"""

import numpy as np
from numba import types

from episweep.kernels.compartments.program import MIXED, NOW, OUTPUTS, Rows
from episweep.kernels.toolkit.compiling import helper
from episweep.kernels.toolkit.intrinsics import call_at

Contacts = tuple[np.ndarray, np.ndarray, np.ndarray]
Record = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""The rows to record as totals, and those by group; their arrays (curve, replica, time[, group]);
and for each time that is reached, its index in those arrays, or -1."""

_INDICES, _VALUES = types.int64[::1], types.float64
SIGNATURE = types.int64(
    types.int64,  # the address of the declaration's arithmetic
    types.NamedUniTuple(types.int64, len(Rows._fields), Rows),
    types.int64[:, :, ::1],  # changes
    types.int64[:, ::1],  # draws
    types.Tuple((_INDICES, _INDICES, _VALUES[::1])),  # contacts
    _VALUES[:, :, :, ::1],  # values, by block of lanes
    types.uint64[:, ::1],  # streams, by block
    _VALUES[:, ::1],  # progress, by replica
    _VALUES[::1],  # times
    types.float64,  # the length of a step
    types.Tuple(
        (_INDICES, _INDICES, _VALUES[:, :, ::1], _VALUES[:, :, :, ::1], _INDICES)
    ),  # record
    types.int64,  # the record's first replica
    _VALUES[::1],  # work space
    _VALUES[::1],  # report
)
"""The signature of every method's `advance`, which returns OK or the kind of its fault."""

MOST_EVENTS = 2_000_000_000  # in one replica

# A replica's progress. The last three belong to the methods that choose their own steps.
CLOCK, PEAK, PEAK_TIME, DUE, STRIDE, MISSES = range(6)
# The report: where and when there was a fault, and then each flow's greatest hazard in a step.
FLOW, WHEN, COARSENESS = range(3)


@helper
def set_time(v: np.ndarray, now: float, lanes: int) -> None:
    for group in range(len(v)):
        row = v[group, NOW]
        for i in range(lanes):
            row[i] = now


@helper
def mix_groups(arithmetic: int, rows: Rows, contacts: Contacts, v: np.ndarray, lanes: int) -> None:
    starts, others, weights = contacts
    for group in range(len(v) * (rows.mixes > rows.sources)):
        call_at(arithmetic, v[group], lanes, MIXED)
    for k in range(rows.mixes - rows.sources):
        for group in range(len(v)):
            mixed = v[group, rows.mixes + k]
            for i in range(lanes):
                mixed[i] = 0.0
            for entry in range(starts[group], starts[group + 1]):
                source, weight = v[others[entry], rows.sources + k], weights[entry]
                for i in range(lanes):
                    mixed[i] += weight * source[i]


@helper
def update_outputs(arithmetic: int, rows: Rows, v: np.ndarray, lanes: int) -> None:
    for group in range(len(v) * (rows.sources > rows.outputs)):
        call_at(arithmetic, v[group], lanes, OUTPUTS)


@helper
def total_of(v: np.ndarray, row: int, lane: int) -> float:
    found = v[0, row, lane]
    for group in range(1, len(v)):
        found += v[group, row, lane]
    return found


@helper
def keep_peak(progress: np.ndarray, value: float, now: float) -> None:
    if value > progress[PEAK]:
        progress[PEAK], progress[PEAK_TIME] = value, now


@helper
def write_curves(record: Record, v: np.ndarray, lanes: int, first: int, time: int) -> None:
    summed, separate, totals, by_group, places = record
    time = places[time]
    if time < 0:
        return
    for curve in range(len(summed)):
        out, values = totals[curve, first:, time], v[0, summed[curve]]
        for i in range(lanes):
            out[i] = values[i]
        for group in range(1, len(v)):
            values = v[group, summed[curve]]
            for i in range(lanes):
                out[i] += values[i]
    for curve in range(len(separate)):
        for i in range(lanes):
            each, row = by_group[curve, first + i, time], separate[curve]
            for group in range(len(v)):
                each[group] = v[group, row, i]

"""The ways to run a declared model. Each is compiled once, and serves every declaration.

This module has their common signature, and what they all do with the values v[group, row, lane].
"""

import numpy as np
from numba import f8, i8, types, u8

from episweep.kernels.compartments.arithmetic import ARITHMETIC, run_stage
from episweep.kernels.compartments.program import MIXED, NOW, OUTPUTS, Context, Rows
from episweep.kernels.toolkit.compiling import helper

Record = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""The rows to record as totals, and those by group; their arrays (curve, replica, time[, group]);
and for each time that is reached, its index in those arrays, or -1."""
Job = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float, Record, int]
"""The values and the streams, by block of lanes; the progress, by replica; the times to reach;
the length of a step; the record, and the index there of the first replica."""

_ROWS = types.NamedUniTuple(i8, len(Rows._fields), Rows)
_CONTACTS = types.Tuple((i8[::1], i8[::1], f8[::1]))
_AMOUNTS = f8[:, :, :, :, ::1]
_CONTEXT = (
    ARITHMETIC,
    _ROWS,
    i8[:, :, ::1],
    i8[:, ::1],
    i8[:, ::1],
    _CONTACTS,
    f8[::1],
    f8[::1],
    _AMOUNTS,
)
_RECORD = types.Tuple((i8[::1], i8[::1], f8[:, :, ::1], f8[:, :, :, ::1], i8[::1]))
_JOB = f8[:, :, :, ::1], u8[:, ::1], f8[:, ::1], f8[::1], f8, _RECORD, i8
SIGNATURE = i8(types.NamedTuple(_CONTEXT, Context), types.Tuple(_JOB))
"""The signature of every method's `advance(context, job)`, which returns OK or a kind of fault."""
OK, BAD_RATE, TOO_LARGE, TOO_MANY_STEPS = range(4)

MOST_EVENTS = 2_000_000_000  # in one replica
LAP = 2**22  # events, after which their number and their pace are looked at
_HOPELESS = 1000 * MOST_EVENTS

# A replica's progress. The last four belong to the methods that choose their own steps.
CLOCK, PEAK, PEAK_TIME, DUE, STRIDE, MISSES, EVENTS_SO_FAR = range(7)
# The report: where and when there was a fault, and then greatest hazards in a step, by flow.
FLOW, WHEN, COARSENESS = range(3)


@helper
def calculate(context: Context, v: np.ndarray, lanes: int, stage: int) -> None:
    """Runs one stage of the declaration's arithmetic on a group's rows."""
    run_stage(context.arithmetic, v, lanes, stage)


@helper
def fail(context: Context, fault: int, now: float) -> int:
    context.report[WHEN] = now
    return fault


@helper
def people_in(rows: Rows, v: np.ndarray) -> float:
    people = 0.0
    for row in range(rows.counts, rows.totals):
        people += total_of(v, row, 0)
    return people


@helper
def is_endless(context: Context, events: int, people: float, lap: float, left: float) -> bool:
    """Whether a replica is past the limit of events, or bound for it: its last lap took so little
    of the time that is left, and it is no burst in which the people at the start pass through."""
    is_burst = people <= MOST_EVENTS and events <= people * len(context.changes)
    return events > MOST_EVENTS or (LAP * left > _HOPELESS * lap and not is_burst)


@helper
def set_time(v: np.ndarray, now: float, lanes: int) -> None:
    for group in range(len(v)):
        row = v[group, NOW]
        for i in range(lanes):
            row[i] = now


@helper
def mix_groups(context: Context, v: np.ndarray, lanes: int) -> None:
    rows, (starts, others, weights) = context.rows, context.contacts
    for group in range(len(v) * (rows.mixes > rows.sources)):
        calculate(context, v[group], lanes, MIXED)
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
def update_outputs(context: Context, v: np.ndarray, lanes: int) -> None:
    for group in range(len(v) * (context.rows.sources > context.rows.outputs)):
        calculate(context, v[group], lanes, OUTPUTS)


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

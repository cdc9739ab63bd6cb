"""The exact method where there is one group and no rate depends on time.

The generated code then runs from event to event with the counts in registers. This module feeds it
random numbers in bulk, so that their logarithms are vectorised, and records whenever it stops.
"""

import numpy as np

from episweep.kernels.compartments import methods
from episweep.kernels.compartments.methods import (
    CLOCK,
    DUE,
    FLOW,
    MOST_EVENTS,
    PEAK,
    PEAK_TIME,
    WHEN,
    Contacts,
    Record,
)
from episweep.kernels.compartments.program import (
    BAD_RATE,
    BUFFERED,
    CHOICES,
    EVENTS,
    FROM,
    HIGHEST,
    HIGHEST_AT,
    OK,
    RATES,
    TOO_MANY_STEPS,
    UNTIL,
    USED,
    WAITS,
    Rows,
)
from episweep.kernels.random.xoshiro import fill_exponential, save_state, seeded, uniform
from episweep.kernels.toolkit.compiling import kernel
from episweep.kernels.toolkit.intrinsics import call_at


def work_size(_: Rows, __: int) -> int:
    return BUFFERED


@kernel(methods.SIGNATURE)
def advance(
    arithmetic: int,
    rows: Rows,
    changes: np.ndarray,
    _draws: np.ndarray,
    _contacts: Contacts,
    values: np.ndarray,
    streams: np.ndarray,
    progress: np.ndarray,
    times: np.ndarray,
    _dt: float,
    record: Record,
    first: int,
    waits: np.ndarray,
    report: np.ndarray,
) -> int:
    for replica in range(len(values)):
        v, own, rng, events = values[replica], progress[replica], seeded(streams[replica]), 0
        cells = v[0, :, 0]
        loop = cells[rows.bounds :]
        if np.isnan(own[DUE]):  # at the start, or after a change
            cells[FROM], loop[USED], own[DUE] = own[CLOCK], BUFFERED, 0.0
        methods.keep_peak(own, cells[max(rows.infectious, 0)], own[CLOCK])
        loop[HIGHEST], loop[HIGHEST_AT] = own[PEAK], own[PEAK_TIME]
        for time in range(len(times)):
            cells[UNTIL] = times[time]
            while True:
                call_at(arithmetic, v[0], 1, EVENTS)
                if loop[USED] < BUFFERED:
                    break
                rng = fill_exponential(rng, waits)
                for k in range(BUFFERED):
                    loop[WAITS + k] = waits[k]
                    rng, loop[CHOICES + k] = uniform(rng)
                loop[USED], events = 0, events + BUFFERED
                if events > MOST_EVENTS:
                    report[WHEN] = cells[FROM]
                    return TOO_MANY_STEPS
            call_at(arithmetic, v[0], 1, RATES)
            for flow in range(len(changes)):
                if not 0 <= cells[rows.rates + flow] < np.inf:
                    report[FLOW], report[WHEN] = flow, cells[FROM]
                    return BAD_RATE
            methods.set_time(v, times[time], 1)
            methods.update_outputs(arithmetic, rows, v, 1)
            methods.write_curves(record, v, 1, first + replica, time)
        own[CLOCK], own[PEAK], own[PEAK_TIME] = times[-1], loop[HIGHEST], loop[HIGHEST_AT]
        save_state(rng, streams[replica])
    return OK

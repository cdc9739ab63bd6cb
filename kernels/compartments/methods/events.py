"""The exact method where there is one group and no rate depends on time.

The generated code then runs from event to event with the counts in registers. This module feeds it
random numbers in bulk, so that their logarithms are vectorised, and records whenever it stops.
"""

import numpy as np

from episweep.kernels.compartments import methods, program
from episweep.kernels.compartments.methods import CLOCK, DUE, FLOW, PEAK, PEAK_TIME
from episweep.kernels.compartments.program import BUFFERED, FROM, HIGHEST, HIGHEST_AT, USED
from episweep.kernels.random.xoshiro import fill_exponential, save_state, seeded, uniform
from episweep.kernels.toolkit.compiling import kernel
from episweep.kernels.toolkit.intrinsics import call_at


def work_size(_: program.Rows, __: int) -> int:
    return BUFFERED


@kernel(methods.SIGNATURE)
def advance(context: program.Context, job: methods.Job) -> int:
    arithmetic, rows, changes = context[:3]
    waits, report = context.work, context.report
    values, streams, progress, times, _, record, first = job
    for replica in range(len(values)):
        v, own, rng, events = values[replica], progress[replica], seeded(streams[replica]), 0
        cells = v[0, :, 0]
        loop = cells[rows.bounds :]
        if np.isnan(own[DUE]):  # at the start, or after a change
            cells[FROM], loop[USED], own[DUE] = own[CLOCK], BUFFERED, 0.0
        methods.keep_peak(own, cells[max(rows.infectious, 0)], own[CLOCK])
        loop[HIGHEST], loop[HIGHEST_AT] = own[PEAK], own[PEAK_TIME]
        for time in range(len(times)):
            cells[program.UNTIL] = times[time]
            while True:
                call_at(arithmetic, v[0], 1, program.EVENTS)
                if loop[USED] < BUFFERED:
                    break
                rng = fill_exponential(rng, waits)
                for k in range(BUFFERED):
                    loop[program.WAITS + k] = waits[k]
                    rng, loop[program.CHOICES + k] = uniform(rng)
                loop[USED], events = 0, events + BUFFERED
                if events > methods.MOST_EVENTS:
                    return methods.fail(context, methods.TOO_MANY_STEPS, cells[FROM])
            call_at(arithmetic, v[0], 1, program.RATES)
            for flow in range(len(changes)):
                if not 0 <= cells[rows.rates + flow] < np.inf:
                    report[FLOW] = flow
                    return methods.fail(context, methods.BAD_RATE, cells[FROM])
            methods.set_time(v, times[time], 1)
            methods.update_outputs(context, v, 1)
            methods.write_curves(record, v, 1, first + replica, time)
        own[CLOCK], own[PEAK], own[PEAK_TIME] = times[-1], loop[HIGHEST], loop[HIGHEST_AT]
        save_state(rng, streams[replica])
    return methods.OK

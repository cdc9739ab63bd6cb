"""The exact method where there is one group and no rate depends on time.

The generated code then runs from event to event with the counts in registers. This module feeds it
random numbers in bulk, so that their logarithms are vectorised, and records whenever it stops.
"""

import numpy as np

from episweep.kernels.compartments import methods, program
from episweep.kernels.compartments.methods import CLOCK, DUE, EVENTS_SO_FAR, FLOW, PEAK, PEAK_TIME
from episweep.kernels.compartments.program import BUFFERED, FROM, HIGHEST, HIGHEST_AT, USED
from episweep.kernels.random.xoshiro import fill_exponential, save_state, seeded, uniform
from episweep.kernels.toolkit.compiling import helper, kernel


def work_size(_: program.Rows, __: int) -> int:
    return BUFFERED


@kernel(methods.SIGNATURE)
def advance(context: program.Context, job: methods.Job) -> int:
    rows, changes = context.rows, context.changes
    waits, report = context.work, context.report
    values, streams, progress, times, _, record, first = job
    for replica in range(len(values)):
        v, own, rng = values[replica], progress[replica], seeded(streams[replica])
        events, people, lap_began = int(own[EVENTS_SO_FAR]), methods.people_in(rows, v), -np.inf
        cells = v[0, :, 0]
        loop = cells[rows.bounds :]
        if np.isnan(own[DUE]):  # at the start, or after a change
            cells[FROM], loop[USED], own[DUE] = own[CLOCK], BUFFERED, 0.0
        methods.update_outputs(context, v, 1)  # I is one, if it has stages
        methods.keep_peak(own, cells[max(rows.infectious, 0)], own[CLOCK])
        loop[HIGHEST], loop[HIGHEST_AT] = own[PEAK], own[PEAK_TIME]
        for time in range(len(times)):
            cells[program.UNTIL] = times[time]
            while True:
                if len(context.arithmetic[1]):
                    _interpret_events(context, v[0])
                else:
                    methods.calculate(context, v[0], 1, program.EVENTS)
                if loop[USED] < BUFFERED:
                    break
                rng = fill_exponential(rng, waits)
                for k in range(BUFFERED):
                    loop[program.WAITS + k] = waits[k]
                    rng, loop[program.CHOICES + k] = uniform(rng)
                loop[USED], events = 0, events + BUFFERED
                if events % methods.LAP == 0:
                    now = cells[FROM]
                    if methods.is_endless(
                        context, events, people, now - lap_began, times[-1] - now
                    ):
                        return methods.fail(context, methods.TOO_MANY_STEPS, now)
                    lap_began = now
            methods.calculate(context, v[0], 1, program.RATES)
            for flow in range(len(changes)):
                if not 0 <= cells[rows.rates + flow] < np.inf:
                    report[FLOW] = flow
                    return methods.fail(context, methods.BAD_RATE, cells[FROM])
            methods.set_time(v, times[time], 1)
            methods.update_outputs(context, v, 1)
            methods.write_curves(record, v, 1, first + replica, time)
        own[CLOCK], own[PEAK], own[PEAK_TIME] = times[-1], loop[HIGHEST], loop[HIGHEST_AT]
        own[EVENTS_SO_FAR] = events
        save_state(rng, streams[replica])
    return methods.OK


@helper
def _interpret_events(context: program.Context, v: np.ndarray) -> None:
    """For a tape: what the generated loop of events does, to the bit."""
    rows, changes, cells = context.rows, context.changes, v[:, 0]
    rates, loop = cells[rows.rates : rows.bounds], cells[rows.bounds :]
    for i in range(int(loop[USED]), BUFFERED):
        methods.calculate(context, v, 1, program.RATES)
        total, is_valid = 0.0, True
        for rate in rates:
            total += rate
            is_valid &= rate >= 0
        due = cells[FROM] + loop[program.WAITS + i] / total
        if not (is_valid and due <= cells[program.UNTIL] and 0 < total < np.inf):
            return
        choice, flow, reached = loop[program.CHOICES + i] * total, 0, rates[0]
        while flow < len(rates) - 1 and choice >= reached:
            flow += 1
            reached += rates[flow]
        for k in range(changes.shape[1]):
            cells[changes[flow, k, 0]] += changes[flow, k, 1]
        cells[FROM], loop[USED] = due, i + 1
        if rows.infectious >= rows.outputs:
            methods.calculate(context, v, 1, program.OUTPUTS)
        if rows.infectious >= 0 and cells[rows.infectious] > loop[HIGHEST]:
            loop[HIGHEST], loop[HIGHEST_AT] = cells[rows.infectious], due

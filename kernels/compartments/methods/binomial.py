"""Steps of equal length, for a block of replicas at a time.

Every draw is from the counts before the step. Those who leave a compartment are drawn first, and
then shared among the flows that compete for them. At the rate h for one person, the chance of
leaving is 1 − exp(−h·dt), or in the linear form h·dt.
"""

import numpy as np

from episweep.kernels.compartments import methods
from episweep.kernels.compartments.methods import CLOCK, COARSENESS, OK, PEAK, PEAK_TIME
from episweep.kernels.compartments.program import (
    ALONE,
    AMOUNT,
    LEAVING,
    RATES,
    SPLIT,
    Context,
    Rows,
)
from episweep.kernels.random.distributions import COUNT, HAZARD, ROOM, TRIALS, binomials
from episweep.kernels.toolkit import LANES
from episweep.kernels.toolkit.compiling import helper, kernel
from episweep.kernels.toolkit.exp_log import chance_of, hazard

_COUNTLESS = 2.0**80  # so many trials that a binomial count is a Poisson count
_CERTAIN = 700.0  # a hazard that nobody escapes
_MOST_EVENTS = 2.0**50  # in a step; counts must stay whole
_SLACK = 1 + 1e-12  # 0.3 / 0.1 is just below 3
_LEFT, _SUM, _PEAK, _PEAK_TIME = range(ROOM, ROOM + 4 * LANES, LANES)


def work_size(_: Rows, __: int) -> int:
    return ROOM + 4 * LANES


@kernel(methods.SIGNATURE)
def advance(context: Context, job: methods.Job) -> int:
    rows, changes = context.rows, context.changes
    work, report = context.work, context.report
    values, streams, progress, times, dt, record, first = job
    keeps_outputs = len(record[1]) > 0
    for curve in range(len(record[0])):
        keeps_outputs |= record[0][curve] >= rows.outputs
    for block in range(len(values)):
        v, own = values[block], progress[block * LANES : (block + 1) * LANES]
        lanes, step, is_still = len(own), int(own[0, CLOCK] / dt * _SLACK), False
        for i in range(lanes):
            work[_PEAK + i], work[_PEAK_TIME + i] = own[i, PEAK], own[i, PEAK_TIME]
        methods.set_time(v, _time_of(step, dt), lanes)
        _track_peak(context, v, lanes, step * dt)
        for time in range(len(times)):
            last = int(times[time] / dt * _SLACK)
            while step < last and not is_still:
                methods.mix_groups(context, v, lanes)
                is_still = not rows.is_timed
                for group in range(len(v)):
                    methods.calculate(context, v[group], lanes, RATES)
                    fault, is_busy = _check(v[group, rows.rates :], lanes, dt, report)
                    if fault != OK:
                        return methods.fail(context, fault, step * dt)
                    if is_busy:
                        is_still = False
                        amounts = context.amounts[block, group]
                        _draw(context, v[group], streams[block], amounts, lanes, dt)
                        _deliver(v[group], rows.rates, changes, lanes)
                step += 1
                methods.set_time(v, _time_of(step, dt), lanes)
                _track_peak(context, v, lanes, step * dt)
            if step < last:  # nothing can happen any more
                step = last
                methods.set_time(v, _time_of(step, dt), lanes)
            if keeps_outputs or time == len(times) - 1:
                methods.update_outputs(context, v, lanes)
            methods.write_curves(record, v, lanes, first + block * LANES, time)
        for i in range(lanes):
            own[i, CLOCK] = times[-1]
            own[i, PEAK], own[i, PEAK_TIME] = work[_PEAK + i], work[_PEAK_TIME + i]
    return OK


@helper
def _time_of(step: int, dt: float) -> float:
    """A step's time. Just below a decimal such as 0.9, `t < 0.9` would hold a step too long."""
    time = step * dt
    near = np.rint(time * 1024) / 1024
    return near if abs(time - near) <= 1e-12 * time else time * _SLACK


@helper
def _track_peak(context: Context, v: np.ndarray, lanes: int, now: float) -> None:
    rows, work = context.rows, context.work
    if rows.infectious < 0:
        return
    if rows.infectious >= rows.outputs:
        methods.update_outputs(context, v, lanes)
    _copy(v[0, rows.infectious], work[_SUM:], lanes)
    for group in range(1, len(v)):
        _add(v[group, rows.infectious], lanes, work)
    for i in range(lanes):
        height, moment, level = work[_PEAK + i], work[_PEAK_TIME + i], work[_SUM + i]
        work[_PEAK + i] = level if level > height else height
        work[_PEAK_TIME + i] = now if level > height else moment


@helper
def _add_up(some: np.ndarray, lanes: int, work: np.ndarray) -> None:
    _copy(some[0], work[_SUM:], lanes)
    for row in range(1, len(some)):
        _add(some[row], lanes, work)


@helper
def _add(row: np.ndarray, lanes: int, work: np.ndarray) -> None:
    for i in range(lanes):
        work[_SUM + i] += row[i]


@helper
def _check(rates: np.ndarray, lanes: int, dt: float, report: np.ndarray) -> tuple[int, bool]:
    """The fault in the rates, or OK; and whether any rate is above 0."""
    busy, most = 0, _MOST_EVENTS / dt
    for flow in range(len(rates)):
        row, valid = rates[flow], 0
        for i in range(lanes):
            valid += (row[i] >= 0) & (row[i] < most)
            busy += row[i] > 0
        if valid < lanes:
            report[methods.FLOW] = flow
            for i in range(lanes):
                if not 0 <= row[i] < np.inf:
                    return methods.BAD_RATE, False
            return methods.TOO_LARGE, False
    return OK, busy > 0


@helper
def _draw(
    context: Context, v: np.ndarray, streams: np.ndarray, amounts: np.ndarray, lanes: int, dt: float
) -> None:
    """Puts each flow's events in the place of its rate, and takes them from their sources."""
    rows, changes, draws, work = context.rows, context.changes, context.draws, context.work
    rates = rows.rates
    for number in range(len(draws)):
        kind, flow, end, source = draws[number]
        events = v[rates + flow]
        if kind == SPLIT:
            _add_up(v[rates + flow : rates + end], lanes, work)
            for i in range(lanes):
                share = events[i] / work[_SUM + i] if events[i] > 0 else 0.0
                work[TRIALS + i], work[HAZARD + i] = work[_LEFT + i], min(hazard(share), _CERTAIN)
        else:
            last = max(end, flow + 1)
            _add_up(v[rates + flow : rates + last], lanes, work)
            if kind == LEAVING:
                _copy(v[source], work[TRIALS:], lanes)
            else:
                _count_trials(v, changes[flow], lanes, work)
            for i in range(lanes):
                work[HAZARD + i] = work[_SUM + i] * dt / max(work[TRIALS + i], 1.0)
            _note_hazards(context, v[rates:], flow, last, lanes, dt)
            if len(amounts):
                _note_amounts(context, v[rates:], flow, last, amounts, lanes, dt)
            for i in range(lanes * rows.is_linear):
                work[HAZARD + i] = min(hazard(work[HAZARD + i]), _CERTAIN)
        binomials(streams, work, lanes)
        if kind == ALONE:
            _take(v, changes[flow], lanes, work)
            _copy(work[COUNT:], events, lanes)
            continue
        if kind == LEAVING:
            people = v[source]
            for i in range(lanes):
                people[i] -= work[COUNT + i]
                work[_LEFT + i] = work[COUNT + i]
        else:
            for i in range(lanes):
                events[i] = work[COUNT + i]
                work[_LEFT + i] -= work[COUNT + i]
        if flow + (kind == SPLIT) == end - 1:  # the last competitor gets the rest
            _copy(work[_LEFT:], v[rates + end - 1], lanes)


@helper
def _note_hazards(
    context: Context, rates: np.ndarray, flow: int, end: int, lanes: int, dt: float
) -> None:
    """Reports the greatest hazard of the competing flows of one kind, under the first of them."""
    work, report = context.work, context.report
    for kind in range(AMOUNT):  # STAY and INFECTION
        first = -1
        for k in range(flow, end):
            if context.kinds[k, 0] == kind and first >= 0:
                _add(rates[k], lanes, work)
            elif context.kinds[k, 0] == kind:
                first = k
                if end > flow + 1:  # a lone flow is its own sum already
                    _copy(rates[k], work[_SUM:], lanes)
        if first < 0:
            continue
        steep, steepest = 0, report[COARSENESS + first] * _SLACK
        for i in range(lanes):
            steep += work[_SUM + i] * dt > steepest * work[TRIALS + i]
        for i in range(lanes * (steep > 0)):
            each = work[_SUM + i] * dt / max(work[TRIALS + i], 1.0)
            report[COARSENESS + first] = max(report[COARSENESS + first], each)


@helper
def _note_amounts(
    context: Context,
    rates: np.ndarray,
    flow: int,
    end: int,
    amounts: np.ndarray,
    lanes: int,
    dt: float,
) -> None:
    """Adds the events that are due, as far as there are people, and those of them that the chance
    1 − exp(−h·dt) misses on average."""
    work = context.work
    for k in range(flow, end):
        kind, place = context.kinds[k]
        for i in range(lanes * (kind == AMOUNT)):
            total = work[HAZARD + i]
            if total > 0 and work[TRIALS + i] > 0:
                share = rates[k, i] * dt / total
                amounts[place, 0, i] += share * min(total, 1.0)
                amounts[place, 1, i] += share * (min(total, 1.0) - chance_of(total))


@helper
def _copy(source: np.ndarray, target: np.ndarray, lanes: int) -> None:
    for i in range(lanes):
        target[i] = source[i]


@helper
def _count_trials(v: np.ndarray, changes: np.ndarray, lanes: int, work: np.ndarray) -> None:
    """How many events the people who are left would suffice for."""
    for i in range(lanes):
        work[TRIALS + i] = _COUNTLESS
    for k in range(len(changes)):
        people, needed = v[changes[k, 0]], -changes[k, 1]
        for i in range(lanes * (needed == 1)):
            work[TRIALS + i] = min(work[TRIALS + i], people[i])
        for i in range(lanes * (needed > 1)):
            work[TRIALS + i] = min(work[TRIALS + i], np.floor(people[i] / needed))


@helper
def _take(v: np.ndarray, changes: np.ndarray, lanes: int, work: np.ndarray) -> None:
    for k in range(len(changes)):
        people, change = v[changes[k, 0]], changes[k, 1]
        for i in range(lanes * (change < 0)):
            people[i] += change * work[COUNT + i]


@helper
def _deliver(v: np.ndarray, rates: int, changes: np.ndarray, lanes: int) -> None:
    for flow in range(len(changes)):
        events = v[rates + flow]
        for k in range(changes.shape[1]):
            people, change = v[changes[flow, k, 0]], changes[flow, k, 1]
            for i in range(lanes * (change > 0)):
                people[i] += change * events[i]

"""The mean-field equations, by Dormand and Prince's pair of orders 5 and 4.

Values between steps come from its dense output, so the steps do not depend on what is recorded.
"""

import numpy as np

from episweep.kernels.compartments import methods
from episweep.kernels.compartments.functions import power
from episweep.kernels.compartments.methods import BAD_RATE, CLOCK, FLOW, OK, STRIDE, WHEN
from episweep.kernels.compartments.program import RATES, Context, Rows
from episweep.kernels.toolkit.compiling import helper, kernel

TOLERANCE, MOST_STEPS = 1e-9, 1_000_000
_FLOOR = 1e-3  # below this count, the tolerance is absolute
_NEGLIGIBLE = 1e-6  # a negative rate as small as this is rounding
# The shortest step is taken whatever its error, to cross a jump in a rate. Many in a row fail.
_SHORTEST, _MOST_FORCED = 1e-13, 8  # the shortest step is relative to the present time
_PROBE, _HALVINGS = 1e-6, 36  # to find a peak within a step
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_STAGES = np.array([
    [0, 0, 0, 0, 0, 0],
    [1 / 5, 0, 0, 0, 0, 0],
    [3 / 40, 9 / 40, 0, 0, 0, 0],
    [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
])  # fmt: skip
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_DENSE = np.array([
    -12715105075 / 11282082432, 0, 87487479700 / 32700410799, -10690763975 / 1880347072,
    701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423,
])  # fmt: skip
_START, _END = 7, 8  # in the work array, after the seven slopes


def work_size(rows: Rows, count: int) -> int:
    return 9 * count * (rows.outputs - rows.counts)


@kernel(methods.SIGNATURE)
def advance(context: Context, job: methods.Job) -> int:
    rows, work, report = context.rows, context.work, context.report
    values, _, progress, times, longest, record, first = job
    size, width = len(work) // 9, rows.outputs - rows.counts
    for replica in range(len(values)):
        v, own = values[replica], progress[replica]
        now, length, time, stage_one = own[CLOCK], own[STRIDE], 0, 0
        forced = 0
        for k in range(size):
            work[_START * size + k] = v[k // width, rows.counts + k % width, 0]
        for steps in range(MOST_STEPS + 1):
            report[WHEN] = now
            if steps == MOST_STEPS or forced > _MOST_FORCED:
                return methods.TOO_MANY_STEPS
            shortest = _SHORTEST * max(now, _PROBE)
            own[STRIDE] = length = max(min(length, longest), shortest)
            length, is_bad = min(length, times[-1] - now), False
            for stage in range(stage_one, 7):
                for k in range(size):
                    change = 0.0
                    for earlier in range(stage):
                        change += _STAGES[stage, earlier] * work[earlier * size + k]
                    work[_END * size + k] = work[_START * size + k] + length * change
                _load(rows, v, work[_END * size :], now + _NODES[stage] * length)
                slopes = work[stage * size : (stage + 1) * size]
                is_bad = not _slopes(context, v, slopes)
                if is_bad and stage == 0:
                    return BAD_RATE
            error, stage_one = _error(work, size, length), 1
            if is_bad and (error <= 1 or length < _PROBE * max(now, _PROBE)):
                return methods.fail(context, BAD_RATE, now + length)
            is_forced = length <= shortest and not error <= 1
            forced = forced + 1 if is_forced else 0 if length > 1e3 * shortest else forced
            if error <= 1 or (is_forced and error < np.inf):
                end = times[-1] if length == times[-1] - now else now + length
                if rows.infectious >= 0:
                    _seek_peak(context, v, now, length, own)
                while time < len(times) and times[time] <= end:
                    share = (times[time] - now) / length if length else 0.0
                    _look_at(context, v, now, length, share)
                    methods.write_curves(record, v, 1, first + replica, time)
                    time += 1
                if time == len(times):
                    break
                for k in range(size):
                    work[_START * size + k], work[k] = work[_END * size + k], work[6 * size + k]
                now = end
            length *= min(max(0.9 * power(error, -0.2), 0.2), 5.0) if error < np.inf else 0.2
        own[CLOCK] = times[-1]
    return OK


@helper
def _load(rows: Rows, v: np.ndarray, state: np.ndarray, now: float) -> None:
    """A count that has overshot zero counts as zero."""
    width = rows.outputs - rows.counts
    for group in range(len(v)):
        for k in range(width):
            v[group, rows.counts + k, 0] = max(state[group * width + k], 0.0)
    methods.set_time(v, now, 1)


@helper
def _slopes(context: Context, v: np.ndarray, slopes: np.ndarray) -> bool:
    """False if a rate is negative or not finite."""
    rows, changes = context.rows, context.changes
    methods.mix_groups(context, v, 1)
    width, is_valid = rows.outputs - rows.counts, True
    for k in range(len(slopes)):
        slopes[k] = 0.0
    for group in range(len(v)):
        methods.calculate(context, v[group], 1, RATES)
        for flow in range(len(changes)):
            rate = v[group, rows.rates + flow, 0]
            if not -_NEGLIGIBLE <= rate < np.inf:
                context.report[FLOW], is_valid = flow, False
            for k in range(changes.shape[1]):
                row, change = changes[flow, k, 0], changes[flow, k, 1]
                if change:
                    slopes[group * width + row - rows.counts] += change * rate
    return is_valid


@helper
def _error(work: np.ndarray, size: int, length: float) -> float:
    """A step's largest error, relative to the tolerance."""
    worst = 0.0
    for k in range(size):
        error = 0.0
        for stage in range(7):
            error += _ERROR[stage] * work[stage * size + k]
        scale = max(abs(work[_START * size + k]), abs(work[_END * size + k]), _FLOOR)
        error = abs(length * error) / (TOLERANCE * scale)
        worst = max(worst, error) if error < np.inf else np.inf
    return worst


@helper
def _look_at(context: Context, v: np.ndarray, now: float, length: float, share: float) -> float:
    """Loads the state at a share of the step, and returns the total of I there."""
    rows, work = context.rows, context.work
    size, width = len(work) // 9, rows.outputs - rows.counts
    for k in range(size):
        start, bulge = work[_START * size + k], 0.0
        rise = work[_END * size + k] - start
        for stage in range(7):
            bulge += _DENSE[stage] * work[stage * size + k]
        early = length * work[k] - rise
        late = rise - length * work[6 * size + k] - early
        bend = early + share * (late + (1 - share) * length * bulge)
        value = start + share * (rise + (1 - share) * bend)
        v[k // width, rows.counts + k % width, 0] = max(value, 0.0)
    methods.set_time(v, now + share * length, 1)
    methods.update_outputs(context, v, 1)
    return methods.total_of(v, max(rows.infectious, 0), 0)


@helper
def _seek_peak(context: Context, v: np.ndarray, now: float, length: float, own: np.ndarray) -> None:
    """Looks for the peak of I at the step's ends, and by bisection if I turns in between."""
    low, high = 0.0, 1.0
    for turn in range(_HALVINGS):
        share = 0.0 if turn == 0 else 1.0 - _PROBE if turn == 1 else (low + high) / 2
        here = there = 0.0
        for side in range(2):
            here, there = there, _look_at(context, v, now, length, share + side * _PROBE)
            methods.keep_peak(own, there, now + (share + side * _PROBE) * length)
        if turn == 1 and not (low > 0 and there < here):
            return
        low, high = (max(share, _PROBE), high) if there > here else (low, max(share, _PROBE))

"""Every event of the Markov chain, by Gillespie's direct method.

An event recomputes only its own group and those that mix with it, and a tree of sums picks the
next one's group. Rates that depend on time are thinned: events are proposed at a bound that holds
for a window of time, and accepted in proportion to the rate at their moment.
"""

import numpy as np
from numba import float64, int64, uint64

from episweep.kernels.compartments import methods, program
from episweep.kernels.compartments.methods import CLOCK, DUE, MISSES, PEAK, PEAK_TIME, STRIDE
from episweep.kernels.compartments.program import BOUNDS, MIXED, NOW, OUTPUTS, RATES, UNTIL, Context
from episweep.kernels.random.xoshiro import save_state, seeded, uniform, word
from episweep.kernels.toolkit.compiling import Unsigned, helper, kernel
from episweep.kernels.toolkit.exp_log import log

_MOST_MISSES = 12.0  # rejected proposals, after which the window is halved
_FORGIVEN = 0.25  # what each accepted proposal takes off that count
_SHORTEST_WINDOW, _LONGEST_WINDOW = 1e-13, 1e6  # the shortest is relative to the present time


def work_size(rows: program.Rows, count: int) -> int:
    return 2 * (1 << (count - 1).bit_length()) + rows.mixes - rows.sources


@kernel(methods.SIGNATURE)
def advance(context: Context, job: methods.Job) -> int:
    rows, changes, work = context.rows, context.changes, context.work
    values, streams, progress, times, _, record, first = job
    flows, sources = uint64(len(changes)), rows.mixes - rows.sources
    tree, before = work[: len(work) - sources], work[len(work) - sources :]
    chosen_by = uint64(rows.bounds if rows.is_timed else rows.rates)
    for replica in range(len(values)):
        v, own, rng = values[replica], progress[replica], seeded(streams[replica])
        now, due, time, events = own[CLOCK], own[DUE], 0, int(own[methods.EVENTS_SO_FAR])
        people, lap_began = methods.people_in(rows, v), -np.inf
        if np.isnan(due):
            _mix_all(context, v)
        if not _renew(context, v, tree, own, now, np.isnan(due)):
            return methods.BAD_RATE
        methods.set_time(v, now, 1)
        methods.update_outputs(context, v, 1)
        infectious = uint64(max(rows.infectious, 0))
        level = methods.total_of(v, infectious, 0)
        methods.keep_peak(own, level, now)
        peak, peak_time = own[PEAK], own[PEAK_TIME]
        while True:
            if np.isnan(due):
                rng, bits = word(rng)
                due = now - log(float64(int64(bits >> uint64(11)) | 1) * 2.0**-53) / tree[1]
            moment = min(due, v[0, UNTIL, 0]) if rows.is_timed else due
            while time < len(times) and times[time] < moment:
                methods.set_time(v, times[time], 1)
                methods.update_outputs(context, v, 1)
                methods.write_curves(record, v, 1, first + replica, time)
                time += 1
            if time == len(times):
                break
            now, is_event, due, events = moment, moment == due, np.nan, events + 1
            if events % methods.LAP == 0:
                if methods.is_endless(context, events, people, now - lap_began, times[-1] - now):
                    return methods.fail(context, methods.TOO_MANY_STEPS, now)
                lap_began = now
            if is_event:
                rng, u = uniform(rng)
                group, rest = _pick_group(tree, u * tree[1])
                cells = v[group, :, 0]
                flow = _pick_flow(cells, chosen_by, flows, rest)
                if rows.is_timed:
                    cells[NOW] = now
                    if _sum_of(context, v[group], RATES, uint64(rows.rates), flows) < 0:
                        return methods.fail(context, methods.BAD_RATE, now)
                    rng, u = uniform(rng)
                    is_event = u * cells[chosen_by + flow] < cells[uint64(rows.rates) + flow]
                    own[MISSES] += -_FORGIVEN if is_event else 1.0
                    if not is_event and own[MISSES] < _MOST_MISSES:
                        continue
            if not is_event:  # the window is over, or its bound is too loose
                factor = 0.5 if own[MISSES] >= _MOST_MISSES else 2.0 if own[MISSES] < 2 else 1.0
                own[STRIDE] = min(own[STRIDE] * factor, _LONGEST_WINDOW)
                if not _renew(context, v, tree, own, now, True):
                    return methods.BAD_RATE
                continue
            if rows.infectious >= rows.outputs:
                methods.calculate(context, v[group], 1, OUTPUTS)
            level -= cells[infectious]
            for k in range(changes.shape[1]):
                cells[uint64(changes[flow, k, 0])] += changes[flow, k, 1]
            if rows.infectious >= rows.outputs:
                methods.calculate(context, v[group], 1, OUTPUTS)
            level += cells[infectious]
            peak, peak_time = (level, now) if level > peak else (peak, peak_time)
            is_valid = not sources or _pass_on(context, v, group, tree, before)
            if not (is_valid and _update(context, v, group, tree, -1)):
                return methods.fail(context, methods.BAD_RATE, now)
        own[CLOCK], own[DUE], own[PEAK], own[PEAK_TIME] = times[-1], due, peak, peak_time
        own[methods.EVENTS_SO_FAR] = events
        save_state(rng, streams[replica])
    return methods.OK


@helper
def _pick_group(tree: np.ndarray, rest: float) -> tuple[Unsigned, float]:
    node, leaves = uint64(1), uint64(len(tree) // 2)
    while node < leaves:
        node += node
        if rest >= tree[node] and tree[node + uint64(1)] > 0:
            rest -= tree[node]
            node += uint64(1)
    return node - leaves, rest


@helper
def _pick_flow(cells: np.ndarray, first: int, flows: int, rest: float) -> Unsigned:
    """Picks without a branch, which could not be predicted. It never picks a rate of 0."""
    flow: Unsigned = uint64(0)
    for k in range(flows):
        rate = cells[first + k]
        flow = k if (rest >= 0) & (rate > 0) else flow
        rest -= rate
    return flow


@helper
def _sum_of(context: Context, v: np.ndarray, stage: int, first: int, flows: int) -> float:
    """Recomputes a group's rates or bounds. Returns their sum, or -1 if one is not allowed."""
    methods.calculate(context, v, 1, stage)
    found = 0.0
    for flow in range(flows):
        rate = v[first + flow, 0]
        if not 0 <= rate < np.inf:
            context.report[methods.FLOW] = flow
            return -1.0
        found += rate
    return found


@helper
def _update(context: Context, v: np.ndarray, group: int, tree: np.ndarray, following: int) -> bool:
    """Updates a group's leaf of the tree and the sums above it. Those that it shares with the
    `following` group are left to that one. -1 means that none follows."""
    rows = context.rows
    stage, first = (BOUNDS, rows.bounds) if rows.is_timed else (RATES, rows.rates)
    node, flows = uint64(len(tree) // 2) + uint64(group), uint64(rows.bounds - rows.rates)
    tree[node] = found = _sum_of(context, v[group], stage, uint64(first), flows)
    other = uint64(len(tree) // 2 + following if following >= 0 else 0)
    while node > 1:
        node, other = node >> uint64(1), other >> uint64(1)
        if node == other:
            break
        tree[node] = tree[node + node] + tree[node + node + uint64(1)]
    return found >= 0


@helper
def _renew(
    context: Context,
    v: np.ndarray,
    tree: np.ndarray,
    own: np.ndarray,
    now: float,
    begins_window: bool,
) -> bool:
    """Recomputes the whole tree, and shortens the window until its bounds are finite."""
    rows = context.rows
    context.report[methods.WHEN] = now
    while True:
        is_valid = True
        for group in range(len(v)):
            if begins_window and rows.is_timed:
                own[STRIDE], own[MISSES] = max(own[STRIDE], _SHORTEST_WINDOW * now), 0.0
                v[group, NOW, 0] = v[group, program.FROM, 0] = now
                v[group, UNTIL, 0] = now + own[STRIDE]
                flows = uint64(rows.bounds - rows.rates)
                if _sum_of(context, v[group], RATES, uint64(rows.rates), flows) < 0:
                    return False
            is_valid &= _update(context, v, group, tree, -1)
        if is_valid or not rows.is_timed or own[STRIDE] <= _SHORTEST_WINDOW * max(now, 1.0):
            return is_valid
        own[STRIDE] /= 2


@helper
def _mix_all(context: Context, v: np.ndarray) -> None:
    rows = context.rows
    for group in range(len(v)):
        methods.calculate(context, v[group], 1, MIXED)
        for row in range(rows.mixes, rows.rates):
            v[group, row, 0] = 0.0
    for group in range(len(v)):
        for k in range(rows.mixes - rows.sources):
            _spread(context, v, group, k, 0.0)


@helper
def _spread(context: Context, v: np.ndarray, group: int, k: int, before: float) -> None:
    """Adds a source's change to the groups that meet it. With none left, the sum is exactly 0."""
    rows, (starts, others, weights) = context.rows, context.contacts
    now = v[group, rows.sources + k, 0]
    for entry in range(starts[group], starts[int64(group) + 1]):
        cells = v[others[entry], :, 0]
        cells[rows.contributors + k] += int(now != 0) - int(before != 0)
        mixed = cells[rows.mixes + k] + weights[entry] * (now - before)
        cells[rows.mixes + k] = mixed if cells[rows.contributors + k] else 0.0


@helper
def _pass_on(
    context: Context, v: np.ndarray, group: int, tree: np.ndarray, before: np.ndarray
) -> bool:
    rows = context.rows
    for k in range(len(before)):
        before[k] = v[group, rows.sources + k, 0]
    methods.calculate(context, v[group], 1, MIXED)
    has_changed, is_valid = False, True
    for k in range(len(before)):
        if v[group, rows.sources + k, 0] != before[k]:
            _spread(context, v, group, k, before[k])
            has_changed = True
    starts, others, _ = context.contacts
    last = starts[int64(group) + 1] * has_changed
    for entry in range(starts[group], last):
        following = others[entry + 1] if entry + 1 < last else -1
        is_valid &= _update(context, v, others[entry], tree, following)
    return is_valid

"""Steps in which every site draws from the state before the step.

A step first finds the sites that change, and then changes them. In a bin of small chances it jumps
from one candidate to the next by the geometric law, so its cost follows the events. Where many
sites change, it is quicker to visit all of them in order.
"""

from numba import i8, int64, uint64

from episweep.kernels.compartments.program import NOW
from episweep.kernels.compartments.sites import engines
from episweep.kernels.compartments.sites.engines import (
    EVALUATED,
    TABLED,
    lists,
    recording,
    world,
)
from episweep.kernels.compartments.sites.engines.world import LEG, WORLD, Leg, World, class_of
from episweep.kernels.compartments.sites.rule import CLOCK, INFECTIOUS, RATES
from episweep.kernels.random.lanes import BATCH, draw_exponentials, draw_uniforms, seed_lanes
from episweep.kernels.random.xoshiro import seeded
from episweep.kernels.toolkit.compiling import helper, kernel
from episweep.kernels.toolkit.exp_log import hazard
from episweep.kernels.toolkit.intrinsics import prefetch
from episweep.kernels.toolkit.references import reference_to

MOST_CHANCE = 1 + 1e-9  # chances that are meant to sum to 1 may be rounded above it
_WAITS, _UNIFORMS, _SPARE = range(0, 3 * BATCH, BATCH)  # parts of the plan
_AHEAD = 8
_FAR = 2.0**40


@helper
def run(engine: int, w: World, leg: Leg) -> int:
    v, stop = w.values, leg[4]
    if w.tally[world.USED] == world.UNSEEDED:
        seed_lanes(seeded(w.stream), w.lanes)
        w.tally[world.USED] = BATCH
    now = v[CLOCK]
    status, pause = recording.review(engine, w, now), recording.record(w, leg, now + 0.5)
    while now < stop and not status:
        v[NOW], found, can_change = now, 0, w.is_dense
        if engine == TABLED and w.is_dense:
            found = _visit_everyone(w)
        for bin in range(1, len(w.bounds)):
            if w.ends[bin] > bin * w.stride:
                can_change = True
                if w.bounds[bin] == 1:
                    found = _visit_all(engine, w, bin, found)
                else:
                    found = _visit_some(engine, w, bin, found)
        if not _choose_flows(engine, w, found):
            status = engines.BAD_RATE
            break
        _make_changes(engine, w, found)
        now = now + 1 if can_change else stop
        status = recording.review(engine, w, now) | (engines.LAP if w.tally[world.FUEL] <= 0 else 0)
        if now >= pause:
            pause = recording.record(w, leg, now + 0.5)
    v[CLOCK] = now
    if not status:
        recording.update_outputs(w, now)
    return status


@helper
def _chance_at(engine: int, w: World, site: int, kind: int) -> float:
    if engine == TABLED:
        return w.leaving[kind]
    return lists.rate_at(w, site, int64(w.state_of[kind]), RATES)


@helper
def _visit_everyone(w: World) -> int:
    """Puts the sites that change in `pending`, and returns their number."""
    found, uniforms = 0, w.plan[_SPARE:]
    for first in range(0, len(w.cells), BATCH):
        draw_uniforms(w.lanes, uniforms)
        for i in range(min(BATCH, len(w.cells) - first)):
            w.pending[uint64(found)] = first + i
            found += uniforms[i] < w.leaving[class_of(w.cells[uint64(first + i)])]
    w.tally[world.FUEL] -= len(w.cells) // 4 + 1
    return found


@helper
def _visit_all(engine: int, w: World, bin: int, found: int) -> int:
    """The same for a bin, from which it drops those sites, and those whose rate has left it."""
    start, end, bit, before = bin * w.stride, w.ends[bin], lists.bit_of(bin), found
    kept, uniforms = start, w.plan[_SPARE:]
    for first in range(start, end, BATCH):
        draw_uniforms(w.lanes, uniforms)
        for i in range(min(BATCH, end - first)):
            site = int64(w.members[uint64(first + i)])
            cell = int64(w.cells[site])
            belongs = int64(w.bin_of[class_of(cell)] == bin)
            changes = belongs & int64(uniforms[i] < _chance_at(engine, w, site, class_of(cell)))
            # Written to both lists and counted in one, since a branch here cannot be predicted.
            w.members[uint64(kept)] = w.pending[uint64(found)] = site
            w.cells[site] = cell - bit * (1 - belongs + changes)
            kept, found = kept + belongs - changes, found + changes
    w.ends[bin] = kept
    w.tally[world.FUEL] -= kept - start + found - before
    return found


@helper
def _visit_some(engine: int, w: World, bin: int, found: int) -> int:
    """The same for a bin whose sites are each picked with its bound. It goes from the end, so a
    gap is filled with a site that has had its turn."""
    bound, bit, start, end = w.bounds[bin], lists.bit_of(bin), bin * w.stride, w.ends[bin]
    scale, index, used, visits = 1.0 / hazard(bound), end, w.tally[world.USED], 0
    while True:
        if used == BATCH:
            draw_exponentials(w.lanes, w.plan[_WAITS:])
            draw_uniforms(w.lanes, w.plan[_UNIFORMS:])
            used = 0
        index -= 1 + int(min(w.plan[uint64(_WAITS + used)] * scale, _FAR))
        chance = w.plan[uint64(_UNIFORMS + used)] * bound
        used += 1
        if index < start:
            break
        site = int64(w.members[uint64(index)])
        cell = int64(w.cells[site])
        belongs = int64(w.bin_of[class_of(cell)] == bin)
        changes = belongs & int64(chance < _chance_at(engine, w, site, class_of(cell)))
        leaves = 1 - belongs + changes
        end -= leaves
        w.members[uint64(index)] = w.members[uint64(index + leaves * (end - index))]
        w.cells[site], w.pending[uint64(found)] = cell - bit * leaves, site
        found, visits = found + changes, visits + belongs
    w.ends[bin], w.tally[world.USED] = end, used
    w.tally[world.FUEL] -= visits
    return found


@helper
def _choose_flows(engine: int, w: World, found: int) -> bool:
    """Gives each pending site its channel, unless one has chances that are not allowed."""
    channels, uniforms = w.pending[len(w.pending) // 2 :], w.plan[_SPARE:]
    has_choices = w.rows.end - w.rows.rates > 1
    for i in range(found):
        site = int64(w.pending[i])
        kind = class_of(w.cells[site])
        chance = _chance_at(engine, w, site, kind)
        if chance > MOST_CHANCE:
            w.tally[world.FAULTY] = site
            return False
        if has_choices:
            if i % BATCH == 0:
                draw_uniforms(w.lanes, uniforms)
            channels[i] = lists.channel_at(engine, w, site, kind, chance * uniforms[i % BATCH])
        else:
            channels[i] = w.first[kind if engine == TABLED else int64(w.state_of[kind])]
    return True


@helper
def _make_changes(engine: int, w: World, found: int) -> None:
    channels, prefetches = w.pending[len(w.pending) // 2 :], world.is_scattered(w)
    for i in range(found):
        if prefetches and i + 2 * _AHEAD < found:
            prefetch(w.offsets, int64(w.pending[i + 2 * _AHEAD]))
            prefetch(w.neighbours, int64(w.offsets[w.pending[i + _AHEAD]]))
        site, channel = int64(w.pending[i]), w.channels[channels[i]]
        old, flow = world.state_at(w, site), channel[world.FLOW]
        w.uses[flow] += 1
        # There is no flow if its number was rounded up to the sum of its chances.
        lists.move(engine, w, site, old, channel[world.BECOMES] & 255 if flow >= 0 else old)
    for flow in range(len(w.uses)):
        w.values[INFECTIOUS] += w.uses[flow] * w.gains[flow]
    recording.settle(w)


@kernel(i8(WORLD, LEG))
def _tabled(w: World, leg: Leg) -> int:
    return run(TABLED, reference_to(w), leg)


@kernel(i8(WORLD, LEG))
def _evaluated(w: World, leg: Leg) -> int:
    return run(EVALUATED, reference_to(w), leg)


ADVANCE = {TABLED: _tabled, EVALUATED: _evaluated}

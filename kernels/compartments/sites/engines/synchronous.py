"""Steps in which every site draws from the state before the step.

A step first finds the sites that change, and then changes them. In a bin of small chances it jumps
from one candidate to the next by the geometric law, so its cost follows the events.
"""

from numba import i8, int64, uint64

from episweep.kernels.compartments.program import NOW
from episweep.kernels.compartments.sites import engines
from episweep.kernels.compartments.sites.engines import EVALUATED, TABLED, world
from episweep.kernels.compartments.sites.engines.world import LEG, WORLD, Leg, World, class_of
from episweep.kernels.compartments.sites.rule import CLOCK, RATES
from episweep.kernels.random.xoshiro import State, fill_exponential, save_state, seeded, uniform
from episweep.kernels.toolkit.compiling import helper, kernel
from episweep.kernels.toolkit.exp_log import hazard

MOST_CHANCE = 1 + 1e-9  # chances that are meant to sum to 1 may be rounded above it
_BELOW_ONE = 1 - 2.0**-52
_FAR = 2.0**40


@helper
def run(engine: int, w: World, leg: Leg) -> int:
    v, stop = w.values, leg[4]
    rng, now = seeded(w.stream), v[CLOCK]
    status, pause = world.review(engine, w, now), world.record(w, leg, now + 0.5)
    while now < stop and not status:
        v[NOW], found, listed = now, 0, 0
        for bin in range(1, len(w.bounds)):
            length = w.ends[bin] - bin * w.stride
            if length:
                if w.bounds[bin] == 1:
                    rng, found = _visit_all(engine, w, rng, bin, found)
                else:
                    rng, found = _visit_some(engine, w, rng, bin, found)
                listed += length
        rng, is_allowed = _choose_flows(engine, w, rng, found)
        if not is_allowed:
            status = engines.BAD_RATE
            break
        _make_changes(engine, w, found)
        now = now + 1 if listed else stop
        status = world.review(engine, w, now) | (engines.LAP if w.tally[world.FUEL] <= 0 else 0)
        if now >= pause:
            pause = world.record(w, leg, now + 0.5)
    v[CLOCK] = now
    save_state(rng, w.stream)
    if not status:
        world.update_outputs(w, now)
    return status


@helper
def _chance_at(engine: int, w: World, site: int, kind: int) -> float:
    if engine == TABLED:
        return w.leaving[kind]
    return world.rate_at(w, site, int64(w.state_of[kind]), RATES)


@helper
def _visit_all(engine: int, w: World, rng: State, bin: int, found: int) -> tuple[State, int]:
    """Moves the sites that change to `pending`, and drops those whose rate has left the bin."""
    start, bit, before = bin * w.stride, world.bit_of(bin), found
    kept = start
    for index in range(start, w.ends[bin]):
        site = int64(w.members[uint64(index)])
        cell = int64(w.cells[site])
        belongs = int64(w.bin_of[class_of(cell)] == bin)
        rng, u = uniform(rng)
        changes = belongs & int64(u < _chance_at(engine, w, site, class_of(cell)))
        # Written to both lists and counted in one, since a branch here cannot be predicted.
        w.members[uint64(kept)] = w.pending[uint64(found), 0] = site
        w.cells[site] = cell - bit * (1 - belongs + changes)
        kept, found = kept + belongs - changes, found + changes
    w.ends[bin] = kept
    w.tally[world.FUEL] -= kept - start + found - before
    return rng, found


@helper
def _visit_some(engine: int, w: World, rng: State, bin: int, found: int) -> tuple[State, int]:
    """The same, for a bin whose sites are each picked with its bound. It goes from the end, so a
    gap is filled with a site that has had its turn."""
    bound, bit, start, end = w.bounds[bin], world.bit_of(bin), bin * w.stride, w.ends[bin]
    scale, index, used, visits = 1.0 / hazard(bound), end, w.tally[world.USED], 0
    while True:
        if used == len(w.waits):
            rng, used = fill_exponential(rng, w.waits), 0
        index -= 1 + int(min(w.waits[uint64(used)] * scale, _FAR))
        used += 1
        if index < start:
            break
        site = int64(w.members[uint64(index)])
        cell = int64(w.cells[site])
        belongs = int64(w.bin_of[class_of(cell)] == bin)
        rng, u = uniform(rng)
        changes = belongs & int64(u * bound < _chance_at(engine, w, site, class_of(cell)))
        leaves = 1 - belongs + changes
        end -= leaves
        w.members[uint64(index)] = w.members[uint64(index + leaves * (end - index))]
        w.cells[site], w.pending[uint64(found), 0] = cell - bit * leaves, site
        found, visits = found + changes, visits + belongs
    w.ends[bin], w.tally[world.USED] = end, used
    w.tally[world.FUEL] -= visits
    return rng, found


@helper
def _choose_flows(engine: int, w: World, rng: State, found: int) -> tuple[State, bool]:
    """Gives each pending site its channel, unless one has chances that are not allowed."""
    for i in range(found):
        site = int64(w.pending[i, 0])
        kind = class_of(w.cells[site])
        chance = _chance_at(engine, w, site, kind)
        if chance > MOST_CHANCE:
            w.tally[world.FAULTY] = site
            return rng, False
        if w.rows.end - w.rows.rates > 1:  # some state has several flows
            rng, u = uniform(rng)
            chance *= u * _BELOW_ONE
        else:
            chance = 0.0
        w.pending[i, 1] = world.channel_at(engine, w, site, kind, chance)
    return rng, True


@helper
def _make_changes(engine: int, w: World, found: int) -> None:
    for i in range(found):
        site, channel = int64(w.pending[i, 0]), w.pending[i, 1]
        old, flow = world.state_at(w, site), w.channels[channel, world.FLOW]
        new = w.channels[channel, world.BECOMES] & 255 if flow >= 0 else old  # or lost to rounding
        w.values[uint64(w.rows.flows + flow)] += flow >= 0
        world.change(engine, w, site, old, new)


@kernel(i8(WORLD, LEG))
def _tabled(w: World, leg: Leg) -> int:
    return run(TABLED, w, leg)


@kernel(i8(WORLD, LEG))
def _evaluated(w: World, leg: Leg) -> int:
    return run(EVALUATED, w, leg)


ADVANCE = {TABLED: _tabled, EVALUATED: _evaluated}

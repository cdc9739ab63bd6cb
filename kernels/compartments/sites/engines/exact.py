"""Every event of the Markov chain.

Each bin has a few more slots than sites, and every slot is proposed at the bin's bound. The slots
change only now and then. So the wait and the slot follow from a random number alone, without a sum
of rates, and the processor can work on several events at once.
"""

import numpy as np
from numba import i8, int64, uint64

from episweep.kernels.compartments.program import NOW
from episweep.kernels.compartments.sites import engines
from episweep.kernels.compartments.sites.engines import EVALUATED, PROPOSED, TABLED, world
from episweep.kernels.compartments.sites.engines.world import (
    LEG,
    MISSED,
    WORLD,
    Leg,
    World,
    change,
    channel_at,
    class_of,
    links_of,
    neighbour,
    state_at,
    unlist,
)
from episweep.kernels.compartments.sites.rule import CLOCK, DUE, HIGHEST
from episweep.kernels.random.xoshiro import (
    State,
    below,
    fill_exponential,
    save_state,
    seeded,
    uniform,
)
from episweep.kernels.toolkit.compiling import helper, kernel

AT_ONCE = 1e200
"""The bound of the bin for sites whose rate is not allowed, or above all others."""


@helper
def _run(engine: int, w: World, leg: Leg) -> int:
    v, tally, stop = w.values, w.tally, leg[4]
    rng, used, now, due = seeded(w.stream), tally[world.USED], v[CLOCK], v[DUE]
    total = _count_slots(w) if np.isnan(due) else w.thresholds[len(w.bounds) - 1]
    mean_wait, pause, status = 1.0 / total, -1.0, world.review(engine, w, now)
    is_drawn = not np.isnan(due)
    while not status:
        if not is_drawn:
            if used == len(w.waits):
                if tally[world.FUEL] <= 0:
                    status = engines.LAP
                    break
                rng, used = fill_exponential(rng, w.waits), 0
                tally[world.FUEL] -= len(w.waits)
            due, used = now + w.waits[uint64(used)] * mean_wait, used + 1
        if due > pause:
            pause = world.record(w, leg, due)
            if due > stop:
                now = stop
                break
        now, is_drawn = due, False
        rng, u = uniform(rng)
        rng, room, status = _propose(engine, w, rng, u * total, now)
        if room < 0:
            total = _count_slots(w)
            mean_wait = 1.0 / total
    v[CLOCK], v[DUE], tally[world.USED] = now, np.nan if status else due, used
    save_state(rng, w.stream)
    if not status:
        world.update_outputs(w, now)
    return status


@helper
def _count_slots(w: World) -> float:
    """Returns the rate of all proposals. With √n spare slots, a list seldom outgrows them."""
    total = 0.0
    for bin in range(1, len(w.bounds)):
        length = w.ends[bin] - bin * w.stride
        spare = int64(0.5 * np.sqrt(length))
        w.limits[bin] = w.ends[bin] + spare
        w.thresholds[bin] = total = total + (length + spare) * w.bounds[bin]
    return total


@helper
def _propose(engine: int, w: World, rng: State, x: float, now: float) -> tuple[State, int, int]:
    """Tries the slot at x. Returns `rng`, a negative number if the slots are to be counted again,
    and what needs attention."""
    bin = 1
    for lower in range(1, len(w.bounds) - 1):
        bin += int64(x >= w.thresholds[lower])
    bin &= 255  # so that the compiler knows it is no index from the end
    place = (x - w.thresholds[uint64(bin - 1)]) * w.inverses[bin]
    index, chance = bin * w.stride + int64(place), (place - int64(place)) * w.bounds[bin]
    if index >= w.ends[bin]:
        return rng, -1, 0
    site = int64(w.members[uint64(index)])
    kind = class_of(w.cells[site])
    if w.bin_of[kind] != bin:
        unlist(w, bin, index, site)
        w.tally[world.FUEL] += 1  # no engine would avoid this pick
        return rng, 0, 0
    state, partner = int64(w.state_of[kind]), site
    if engine == PROPOSED:
        kind, partner, chance = _try_link(w, site, state, chance)
    if engine == EVALUATED:
        w.values[NOW], chance = now, np.inf if bin == 1 else chance  # that bin has no true bound
    channel = uint64(channel_at(engine, w, site, kind, chance))
    flow = int64(w.channels[channel, world.FLOW])
    if flow < 0:
        return rng, 0, _why_not(engine, w, site, bin, flow)
    w.values[uint64(w.rows.flows + flow)] += 1
    room, new = 0, w.channels[channel, world.BECOMES] & 255
    was = int64(w.channels[channel, world.PARTNER_IS])
    becomes = int64(w.channels[channel, world.PARTNER_BECOMES])
    if engine != PROPOSED and was != becomes:
        rng, partner = _neighbour_in(w, rng, site, was)
    if new != state:
        unlist(w, bin, index, site)
        room = change(engine, w, site, state, new)
    if was != becomes:
        room |= change(engine, w, partner, was & 255, becomes & 255)
    return rng, room, world.review(engine, w, now)


@helper
def _try_link(w: World, site: int, state: int, chance: float) -> tuple[int, int, float]:
    """A site acts alone, or on one neighbour. Returns the key of its channels, that neighbour, and
    the number that picks among them. For each state, the keys are its partner's state, then none,
    and then a link that it does not have."""
    states = len(w.infectious)
    keys = state * (states + 2)
    if chance < w.leaving[state]:
        return keys + states, site, chance
    along = (chance - w.leaving[state]) * w.link_time[state]
    link, end, base = links_of(w, site)
    if len(w.weights):
        if not along < w.strengths[site]:
            return keys + states + 1, site, 0.0
        end -= 1
        while link < end:
            middle = (link + end) // 2
            link, end = (middle + 1, end) if w.sums[uint64(middle)] <= along else (link, middle)
        chance = 1.0 - (w.sums[uint64(link)] - along) / w.weights[uint64(link)]
    else:
        if not along < end - link:
            return keys + states + 1, site, 0.0
        link, chance = link + int64(along), along - int64(along)
    partner = neighbour(w, link, base)
    return keys + state_at(w, partner), partner, chance


@helper
def _neighbour_in(w: World, rng: State, site: int, state: int) -> tuple[State, int]:
    """One of its neighbours in this state, of which it has some."""
    start, end, base = links_of(w, site)
    while True:
        rng, link = below(rng, end - start)
        other = neighbour(w, start + int64(link), base)
        if state_at(w, other) == state:
            return rng, other


@helper
def _why_not(engine: int, w: World, site: int, bin: int, flow: int) -> int:
    """What a pick without an event calls for: mostly nothing."""
    if engine != PROPOSED and flow != -1 - MISSED:
        w.tally[world.FAULTY] = site
        return engines.BAD_RATE
    if engine == EVALUATED and bin == 1:
        w.values[HIGHEST] = world.rate_at(w, site, state_at(w, site), w.bounding)
        w.tally[world.FAULTY] = site
        return engines.UNBOUNDED
    return 0


@kernel(i8(WORLD, LEG))
def _proposed(w: World, leg: Leg) -> int:
    return _run(PROPOSED, w, leg)


@kernel(i8(WORLD, LEG))
def _tabled(w: World, leg: Leg) -> int:
    return _run(TABLED, w, leg)


@kernel(i8(WORLD, LEG))
def _evaluated(w: World, leg: Leg) -> int:
    return _run(EVALUATED, w, leg)


ADVANCE = {PROPOSED: _proposed, TABLED: _tabled, EVALUATED: _evaluated}

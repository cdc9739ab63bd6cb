"""Every event of the Markov chain."""

import numpy as np
from numba import i8, int64, uint64

from episweep.kernels.compartments.program import NOW
from episweep.kernels.compartments.sites import engines
from episweep.kernels.compartments.sites.engines import (
    EVALUATED,
    PROPOSED,
    TABLED,
    lists,
    plan,
    proposed,
    recording,
    world,
)
from episweep.kernels.compartments.sites.engines.world import LEG, WORLD, Leg, World, state_at
from episweep.kernels.compartments.sites.rule import CLOCK, HIGHEST
from episweep.kernels.random.lanes import BATCH, seed_lanes
from episweep.kernels.random.xoshiro import State, below, save_state, seeded
from episweep.kernels.toolkit.compiling import helper, kernel
from episweep.kernels.toolkit.references import reference_to

AT_ONCE = 1e200
"""The bound of the bin for sites whose rate is not allowed, or above all others."""


@helper
def _run(engine: int, w: World, leg: Leg) -> int:
    rng, now, i, stop = seeded(w.stream), w.values[CLOCK], w.tally[world.USED], leg[4]
    if i == world.UNSEEDED:
        rng, i = seed_lanes(rng, w.lanes), BATCH
    status, room, pause = recording.review(engine, w, now), 0, -1.0
    while not status:
        if i == BATCH or room < 0:
            if i == BATCH:
                if w.tally[world.FUEL] <= 0:
                    status = engines.LAP
                    break
                plan.draw(w)
                i = 0
            plan.make(engine, w, i, now)
        if plan.time_of(w, i) > pause:
            pause = recording.record(w, leg, plan.time_of(w, i))
            if plan.time_of(w, i) > stop:
                now = stop
                break
        end = plan.first_after(w, i, pause)
        if engine == PROPOSED:
            i, room = proposed.follow(w, i, end)
        else:
            rng, i, room, status = _follow(engine, w, rng, i, end)
        now = plan.time_of(w, i - 1)
        status |= recording.review(engine, w, now)
    w.values[CLOCK], w.tally[world.USED] = now, BATCH if status else i
    save_state(rng, w.stream)
    recording.settle(w)
    if not status:
        recording.update_outputs(w, now)
    return status


@helper
def _follow(engine: int, w: World, rng: State, i: int, end: int) -> tuple[State, int, int, int]:
    """Like `proposed.follow`. It also returns `rng`, and what needs attention."""
    room = status = 0
    while i < end and room >= 0 and not status:
        now, (bin, index, chance) = plan.time_of(w, i), plan.pick(w, i)
        i += 1
        if index >= w.ends[bin]:
            room = lists.room_after_spare(w, bin)
            continue
        site = int64(w.members[uint64(index)])
        if lists.is_dropped(w, bin, index, site):
            continue
        kind = world.class_of(w.cells[site])
        if engine == EVALUATED:  # whose first bin has no true bound
            w.values[NOW], chance = now, np.inf if bin == 1 else chance
        number = uint64(lists.channel_at(engine, w, site, kind, chance))
        flow, new, was, becomes = w.channels[number]
        if flow < 0:
            status = _why_not(engine, w, site, bin, number == world.BAD)
            continue
        partner = site
        if was != becomes:
            rng, partner = _neighbour_in(w, rng, site, was)
        w.values[uint64(w.rows.flows + flow)] += 1
        lists.unlist(w, bin, index, site)
        room = lists.change(engine, w, site, int64(w.state_of[kind]), new & 255)
        if was != becomes:
            room |= lists.change(engine, w, partner, was & 255, becomes & 255)
        status = recording.review(engine, w, now)
    return rng, i, room, status


@helper
def _neighbour_in(w: World, rng: State, site: int, state: int) -> tuple[State, int]:
    """One of its neighbours in this state, of which it has some."""
    start, end, base = world.links_of(w, site)
    while True:
        rng, link = below(rng, end - start)
        other = world.neighbour(w, start + int64(link), base)
        if state_at(w, other) == state:
            return rng, other


@helper
def _why_not(engine: int, w: World, site: int, bin: int, is_bad: bool) -> int:
    """What a pick without an event calls for: mostly nothing."""
    if is_bad:
        w.tally[world.FAULTY] = site
        return engines.BAD_RATE
    if engine == EVALUATED and bin == 1:
        w.values[HIGHEST] = lists.rate_at(w, site, state_at(w, site), w.bounding)
        w.tally[world.FAULTY] = site
        return engines.UNBOUNDED
    return 0


@kernel(i8(WORLD, LEG))
def _proposed(w: World, leg: Leg) -> int:
    return _run(PROPOSED, reference_to(w), leg)


@kernel(i8(WORLD, LEG))
def _tabled(w: World, leg: Leg) -> int:
    return _run(TABLED, reference_to(w), leg)


@kernel(i8(WORLD, LEG))
def _evaluated(w: World, leg: Leg) -> int:
    return _run(EVALUATED, reference_to(w), leg)


ADVANCE = {PROPOSED: _proposed, TABLED: _tabled, EVALUATED: _evaluated}

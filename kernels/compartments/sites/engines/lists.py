"""Changes a site, and keeps it and its neighbours in the lists that their rates call for."""

import numpy as np
from numba import int64, uint64

from episweep.kernels.compartments.arithmetic import run_stage
from episweep.kernels.compartments.sites import rule
from episweep.kernels.compartments.sites.engines import (
    EVALUATED,
    TABLED,
)
from episweep.kernels.compartments.sites.engines.world import (
    BAD,
    CLASSES,
    FRONTIER,
    FUEL,
    IS_AT_FRONTIER,
    IS_TRACKED,
    JOURNALLED,
    MISSED,
    World,
    class_of,
    links_of,
    neighbour,
    state_at,
)
from episweep.kernels.compartments.sites.rule import BACKGROUND, COUNTERS, INFECTIOUS, RATES
from episweep.kernels.spaces.lattices import from_centre
from episweep.kernels.toolkit.compiling import helper


@helper
def bit_of(bin: int) -> int:
    """Its bit in a cell. Bin 0 has none."""
    return (CLASSES // 2 << bin) & -CLASSES


@helper
def unlist(w: World, bin: int, index: int, site: int) -> None:
    w.ends[bin] = last = w.ends[bin] - 1
    w.members[uint64(index)] = w.members[uint64(last)]
    w.cells[site] -= bit_of(bin)


@helper
def room_after_spare(w: World, bin: int) -> int:
    """A spare slot was picked. If most are spare, the plan is not worth keeping."""
    return 2 * w.ends[bin] - w.limits[bin] - bin * w.stride


@helper
def is_dropped(w: World, bin: int, index: int, site: int) -> bool:
    """Drops a site that was picked from a bin which its rate has left."""
    if w.bin_of[class_of(w.cells[site])] == bin:
        return False
    unlist(w, bin, index, site)
    w.tally[FUEL] += 1  # no engine would avoid this pick
    return True


@helper
def _enlist(w: World, site: int, cell: int) -> int:
    """Stores a cell, and lists the site if that is due, without a branch to mispredict.

    Like all that list sites, it returns a negative number if a list has passed its limit.
    """
    bin = int64(w.bin_of[class_of(cell)])
    listed, end = cell | bit_of(bin), w.ends[bin]
    w.cells[site], w.members[uint64(end)] = listed, site
    w.ends[bin] = end = end + int64(listed != cell)
    return w.limits[bin] - end


@helper
def relist(engine: int, w: World, site: int, cell: int) -> int:
    if engine == EVALUATED:  # its class is its state and its bin
        state = int64(w.state_of[class_of(cell)])
        bound = rate_at(w, site, state, w.bounding)
        bin = int64(bound > 0)
        for lower in range(2, len(w.bounds)):
            bin += int64(0 < bound <= w.bounds[lower])
        cell += state + len(w.infectious) * bin - class_of(cell)
    return _enlist(w, site, cell)


@helper
def rate_at(w: World, site: int, state: int, stages: int) -> float:
    """Puts a site's rates in their rows. Returns their sum, or infinity if one is not allowed."""
    v, flows = w.values, int64(w.first[state + 1]) - int64(w.first[state]) - 1
    if flows == 0:
        return 0.0
    start, end, _ = links_of(w, site)
    v[rule.LINKS] = end - start
    v[rule.DEGREE] = w.strengths[site] if len(w.strengths) else end - start
    for counter in range(w.counters.shape[1]):
        v[COUNTERS + counter] = w.counters[site, counter]
    run_stage(w.arithmetic, v, 1, stages + state)
    total = 0.0
    for flow in range(flows):
        rate = v[uint64(w.rows.rates + flow)]
        total += rate if rate >= 0 else np.inf
    return total


@helper
def channel_at(engine: int, w: World, site: int, kind: int, chance: float) -> int:
    """The channel that a number from 0 up picks, for a site of the class `kind`."""
    if engine != EVALUATED:
        channel = int64(w.first[uint64(kind)])
        while chance >= w.upto[uint64(channel)]:
            channel += 1
        return channel
    state = int64(w.state_of[kind])
    if rate_at(w, site, state, RATES) == np.inf:
        return BAD
    first = int64(w.first[state])
    for flow in range(int64(w.first[state + 1]) - first - 1):
        chance -= w.values[uint64(w.rows.rates + flow)]
        if chance < 0:
            return first + flow
    return MISSED


@helper
def change(engine: int, w: World, site: int, old: int, new: int) -> int:
    w.values[uint64(w.rows.counts + old)] -= 1
    w.values[uint64(w.rows.counts + new)] += 1
    w.values[INFECTIOUS] += w.infectious[new] - w.infectious[old]
    return move(engine, w, site, old, new)


@helper
def move(engine: int, w: World, site: int, old: int, new: int) -> int:
    """A change that is left out of the totals. At the frontier, there is no room."""
    room = put(engine, w, site, old, new)
    if w.tally[IS_TRACKED]:
        square, reach = from_centre(w.shape, site)
        w.values[rule.SQUARED] += (w.infectious[new] - w.infectious[old]) * square
        if reach >= w.tally[FRONTIER]:
            w.tally[IS_AT_FRONTIER], room = 1, -1
    return room


@helper
def put(engine: int, w: World, site: int, old: int, new: int) -> int:
    """Gives a site another state, and tells its neighbours. The totals are left as they are."""
    cell, length = int64(w.cells[site]), w.tally[JOURNALLED]
    if length < len(w.journal):
        w.journal[uint64(length)] = site
        w.tally[JOURNALLED] = length + int64(old == BACKGROUND)
    room = relist(engine, w, site, cell + new - old)
    if engine == TABLED:
        start, end, base = links_of(w, site)
        increment = w.increments[new] - w.increments[old]
        if w.can_list[old * len(w.increments) + new]:
            for link in range(start, end):
                other = neighbour(w, link, base)
                room |= _enlist(w, other, int64(w.cells[other]) + increment)
        elif increment:
            for link in range(start, end):
                w.cells[neighbour(w, link, base)] += increment
    if engine == EVALUATED:
        start, end, base = links_of(w, site)
        differs = False
        for counter in range(w.counters.shape[1]):
            differs |= w.counted[new, counter] != w.counted[old, counter]
        for link in range(start, end if differs else start):
            other = neighbour(w, link, base)
            weight = w.weights[link] if len(w.weights) else 1.0
            for counter in range(w.counters.shape[1]):
                gain = w.counted[new, counter] - w.counted[old, counter]
                w.counters[other, counter] += gain * weight if w.counted[-1, counter] else gain
            if w.listens[state_at(w, other)]:
                room |= relist(engine, w, other, int64(w.cells[other]))
    return room

"""All that an engine works on, and how it lists, changes and records sites."""

from typing import Annotated, NamedTuple, get_type_hints

import numpy as np
from numba import f8, i4, i8, int64, types, u1, u4, u8, uint64

from episweep.kernels.compartments.arithmetic import ARITHMETIC, Arithmetic, run_stage
from episweep.kernels.compartments.program import NOW
from episweep.kernels.compartments.sites import rule
from episweep.kernels.compartments.sites.engines import (
    AT_FRONTIER,
    EVALUATED,
    PROPOSED,
    SPAN_LEFT,
    TABLED,
)
from episweep.kernels.compartments.sites.rule import BACKGROUND, COUNTERS, INFECTIOUS, RATES, Rows
from episweep.kernels.random.lanes import BATCH
from episweep.kernels.spaces.lattices import Shape, from_centre
from episweep.kernels.toolkit.compiling import helper, kernel
from episweep.kernels.toolkit.intrinsics import either
from episweep.kernels.toolkit.references import reference_to

CLASSES, MOST_BINS = 2**16, 16
"""A cell is a site's class, and above that a bit for each bin that lists the site."""
UNSEEDED = BATCH + 1  # how many numbers of the batch are USED, before a replica has drawn any
_CACHED_SITES = 2**14
# The tally.
JOURNALLED, USED, FUEL, RECORDED, IS_TRACKED, IS_AT_FRONTIER, FRONTIER, FAULTY = range(8)
# A channel: one thing that a picked site can do. Its partner's state is ALONE if it has none.
# If it is PROPOSED, BECOMES and PARTNER_BECOMES are what is added to a state.
FLOW, BECOMES, PARTNER_IS, PARTNER_BECOMES = range(4)
ALONE = -1
MISSED, BAD = 0, 1  # the first two channels, which do nothing. Their FLOW is -1

Reals = Annotated[np.ndarray, f8[::1]]
Integers = Annotated[np.ndarray, i8[::1]]
Words = Annotated[np.ndarray, u4[::1]]
Bytes = Annotated[np.ndarray, u1[::1]]
Matrix = Annotated[np.ndarray, f8[:, ::1]]
FixedWords = Annotated[np.ndarray, types.Array(u4, 1, "C", readonly=True)]


class World(NamedTuple):
    """The fields of the `Links`, of a run's `Memory`, and of an engine's `Tables`."""

    offsets: FixedWords
    neighbours: FixedWords
    """As in a `Graph`. Or if there are `places`, as in a lattice's `Geometry`."""
    places: Annotated[np.ndarray, types.Array(u1, 1, "C", readonly=True)]
    weights: Reals
    """By link, like their running sums within each site's. Empty if all are 1."""
    sums: Reals
    strengths: Reals
    """By site, the sum of its weights. Empty if that is its number of links."""
    shape: Annotated[Shape, types.UniTuple(i8, 4)]

    cells: Words
    blank: Words
    """For each row of `offsets`, the cell of an untouched site. Empty if all are 0."""
    counters: Matrix
    members: Words
    """Each bin's list begins at a multiple of `stride`. Bin 0 is for sites that cannot change, and
    keeps none. A site whose rate has moved stays in its old bin until it is picked there."""
    stride: Annotated[int, i8]
    ends: Integers
    limits: Integers
    """How far each list may grow before `thresholds` must be computed again."""
    thresholds: Reals
    journal: Words
    """The sites that have left the background, so that only those need clearing."""
    pending: Words
    """The sites that change in this step, and in its second half their channels."""
    values: Reals
    tally: Integers
    stream: Annotated[np.ndarray, u8[::1]]
    lanes: Annotated[np.ndarray, u8[::1]]
    plan: Reals
    picks: Integers
    """Random numbers that were drawn in advance, and what the method has made of them."""
    uses: Integers
    """Events that are not yet in the totals, by flow, or if they are PROPOSED by channel."""

    arithmetic: Annotated[Arithmetic, ARITHMETIC]
    rows: Annotated[Rows, types.NamedUniTuple(i8, len(Rows._fields), Rows)]
    bounding: Annotated[int, i8]
    """The first of the stages that decide a site's bin."""
    infectious: Reals
    state_of: Bytes
    bin_of: Bytes
    bounds: Reals
    scales: Matrix
    """By bin: the inverse of its bound, and the factor and the offset that turn a uniform number
    into one that picks a channel."""
    first: Words
    """Where a site's channels begin. It takes the first whose `upto` is above its random number."""
    upto: Reals
    channels: Annotated[np.ndarray, i4[:, ::1]]
    is_plain: Annotated[bool, types.boolean]
    """PROPOSED: links have no weights, and the partner's state alone decides what a try does. That
    changes neither the site itself nor any that is listed."""
    effects: Matrix
    gains: Reals
    """What each of the `uses` adds to each total, and to I."""
    leaving: Reals
    """TABLED: each class's whole rate."""
    increments: Integers
    """TABLED: what a neighbour in each state adds to a cell."""
    can_list: Bytes
    """TABLED: by old and new state, whether that change can bring a neighbour into another bin."""
    is_dense: Annotated[bool, types.boolean]
    """TABLED: whether steps visit every site, and keep no lists."""
    counted: Matrix
    """EVALUATED: by state, 1 for each counter that holds it. The last row marks the weighted."""
    listens: Bytes
    """EVALUATED: by state, whether its rates depend on the neighbours."""


_HINTS = get_type_hints(World, include_extras=True).values()
WORLD = types.NamedTuple([each.__metadata__[0] for each in _HINTS], World)

Leg = tuple[np.ndarray, np.ndarray, np.ndarray, int, float]
"""The times to record, the rows to keep, their array (curve, replica, time), the index there of the
replica, and the time to stop at."""
LEG = types.Tuple((f8[::1], i8[::1], f8[:, :, ::1], i8, f8))


@helper
def links_of(w: World, site: int) -> tuple[int, int, int]:
    """Where its links begin and end, and what `neighbour` needs besides."""
    row = _row_of(w, site)
    return int64(w.offsets[row]), int64(w.offsets[row + 1]), site if len(w.places) else 0


@helper
def _row_of(w: World, site: int) -> int:
    return int64(w.places[site]) if len(w.places) else site


@helper
def neighbour(w: World, link: int, base: int) -> int:
    return (base + int64(w.neighbours[uint64(link)])) & 0xFFFFFFFF


@helper
def is_scattered(w: World) -> bool:
    """Whether neighbours lie far apart in memory, so that it pays to ask for them early."""
    return len(w.cells) > _CACHED_SITES and not len(w.places)


@helper
def class_of(cell: int) -> int:
    return cell & (CLASSES - 1)


@helper
def state_at(w: World, site: int) -> int:
    return int64(w.state_of[class_of(w.cells[site])])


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
    room = _put(engine, w, site, old, new)
    if w.tally[IS_TRACKED]:
        square, reach = from_centre(w.shape, site)
        w.values[rule.SQUARED] += (w.infectious[new] - w.infectious[old]) * square
        if reach >= w.tally[FRONTIER]:
            w.tally[IS_AT_FRONTIER], room = 1, -1
    return room


@helper
def _put(engine: int, w: World, site: int, old: int, new: int) -> int:
    """Gives a site another state, and tells its neighbours. The totals are left as they are."""
    length = w.tally[JOURNALLED]
    if length < len(w.journal):
        w.journal[uint64(length)] = site
        w.tally[JOURNALLED] = length + int64(old == BACKGROUND)
    room = relist(engine, w, site, int64(w.cells[site]) + new - old)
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


@helper
def review(engine: int, w: World, now: float) -> int:
    """Keeps the peak, once an event or a step is complete. Returns what needs attention."""
    v = w.values
    v[rule.PEAK_TIME] = either(v[INFECTIOUS] > v[rule.PEAK], now, v[rule.PEAK_TIME])
    v[rule.PEAK] = max(v[rule.PEAK], v[INFECTIOUS])
    status = AT_FRONTIER * w.tally[IS_AT_FRONTIER]
    if engine == EVALUATED:
        for span in range(w.rows.spans, w.rows.rates, 3):
            status |= 0 if v[span + 1] <= v[int(v[span])] <= v[span + 2] else SPAN_LEFT
    return status


@helper
def record(w: World, leg: Leg, before: float) -> float:
    """Records the times before this one, as far as the stop. Returns the next time to look at."""
    times, kept, curves, replica, stop = leg
    v, index = w.values, w.tally[RECORDED]
    settle(w)
    v[rule.RADIUS] = np.sqrt(max(v[rule.SQUARED], 0.0) / v[INFECTIOUS]) if v[INFECTIOUS] else 0.0
    while index < len(times) and times[index] < before and times[index] <= stop:
        update_outputs(w, times[index])
        for curve in range(len(kept)):
            curves[curve, replica, index] = v[kept[curve]]
        index += 1
    w.tally[RECORDED] = index
    return min(times[index], stop) if index < len(times) else stop


@helper
def settle(w: World) -> None:
    """Adds the `uses` to the totals."""
    for number in range(len(w.uses)):
        for total in range(w.effects.shape[1] if w.uses[number] else 0):
            w.values[uint64(w.rows.counts + total)] += w.uses[number] * w.effects[number, total]
        w.uses[number] = 0


@helper
def update_outputs(w: World, now: float) -> None:
    w.values[NOW] = now
    run_stage(w.arithmetic, w.values, 1, rule.OUTPUTS)


@helper
def _clear(engine: int, w: World) -> None:
    """Puts every site back in the background."""
    if w.tally[JOURNALLED] < len(w.journal):
        for site in w.journal[: w.tally[JOURNALLED]]:
            _clear_site(w, int64(site))
            start, end, base = links_of(w, int64(site))
            for link in range(start, start if engine == PROPOSED else end):
                _clear_site(w, neighbour(w, link, base))
    else:
        for site in range(len(w.cells)):
            if not len(w.blank):
                w.cells[site] = 0
            elif w.cells[site] != w.blank[_row_of(w, site)]:  # an untouched page takes no memory
                w.cells[site] = w.blank[_row_of(w, site)]
        counters = w.counters.reshape(w.counters.size)
        for i in range(len(counters)):
            counters[i] = 0.0
    w.tally[JOURNALLED] = 0


@helper
def _clear_site(w: World, site: int) -> None:
    w.cells[site] = w.blank[_row_of(w, site)] if len(w.blank) else 0
    for counter in range(w.counters.shape[1]):
        w.counters[site, counter] = 0.0


@helper
def _fill(engine: int, w: World, sites: np.ndarray, states: np.ndarray, how: int) -> None:
    if how != MORE:
        _clear(engine, w)
        for bin in range(len(w.ends)):
            w.ends[bin] = w.limits[bin] = bin * w.stride
    for i in range(len(sites)):
        _put(engine, w, int64(sites[i]), BACKGROUND, int64(states[i]))
    if how == EVERYWHERE:
        w.tally[JOURNALLED] = len(w.journal)
        for site in range(len(w.cells)):
            relist(engine, w, site, int64(w.cells[site]))
    w.tally[USED] = max(w.tally[USED], BATCH)  # a wait that was looked at is no longer random


# How to fill: in addition; afresh; or afresh where the background too can change by itself.
MORE, AFRESH, EVERYWHERE = range(3)
_FILL = types.void(WORLD, u4[::1], u1[::1], i8)


@kernel(_FILL)
def _fill_proposed(w: World, sites: np.ndarray, states: np.ndarray, how: int) -> None:
    _fill(PROPOSED, reference_to(w), sites, states, how)


@kernel(_FILL)
def _fill_tabled(w: World, sites: np.ndarray, states: np.ndarray, how: int) -> None:
    _fill(TABLED, reference_to(w), sites, states, how)


@kernel(_FILL)
def _fill_evaluated(w: World, sites: np.ndarray, states: np.ndarray, how: int) -> None:
    _fill(EVALUATED, reference_to(w), sites, states, how)


FILL = {PROPOSED: _fill_proposed, TABLED: _fill_tabled, EVALUATED: _fill_evaluated}
"""For each engine, the kernel that gives sites of the background their states."""

"""Picks where rates are linear in mix: a site acts alone, or on the partner at one of its links."""

import numpy as np
from numba import int64, uint64

from episweep.kernels.compartments.sites.engines import (
    PROPOSED,
    lists,
    plan,
    world,
)
from episweep.kernels.compartments.sites.engines.world import BECOMES, PARTNER_BECOMES, World
from episweep.kernels.compartments.sites.rule import INFECTIOUS, PEAK, PEAK_TIME
from episweep.kernels.toolkit.compiling import Unsigned, helper

NO_PARTNER, PARTNER = range(2)
"""The keys of a bin's channels, from 256 times its number on. PARTNER is for the state 0."""


@helper
def follow(w: World, i: int, end: int) -> tuple[int, int]:
    """Makes the picks from the i-th up to `end` while there is room. Returns the next and that."""
    # Two calls compile to two loops, and most rules can do with the shorter.
    return _follow(w, i, end, True) if w.is_plain else _follow(w, i, end, False)


@helper
def _follow(w: World, i: int, end: int, is_plain: bool) -> tuple[int, int]:
    v, room = w.values, 0
    level, peak = v[INFECTIOUS], v[PEAK]
    while i < end and room >= 0:
        bin, index, chance = plan.pick(w, i)
        i += 1
        if index >= w.ends[bin]:
            room = lists.room_after_spare(w, bin)
            continue
        site = int64(w.members[uint64(index)])
        if not is_plain and lists.is_dropped(w, bin, index, site):
            continue
        if chance < 0:
            number = _channel(w, (bin << 8) + NO_PARTNER, chance, True)
            room = _change_own(w, bin, index, site, w.channels[number, BECOMES])
        else:
            partner, chance = _partner_of(w, site, chance, is_plain)
            if partner < 0:
                continue
            # Whether it hits cannot be predicted, so a miss changes a state to itself.
            old = int64(w.cells[partner]) & 255
            key = (bin << 8) + PARTNER + old
            number = _channel(w, key, chance, not is_plain)
            step = w.steps[key] if is_plain else w.channels[number, PARTNER_BECOMES]
            room = lists.move(PROPOSED, w, partner, old, (old + step) & 255)
            if not is_plain and w.channels[number, BECOMES]:
                room |= _change_own(w, bin, index, site, w.channels[number, BECOMES])
        w.uses[number] += 1
        level += w.gains[number]
        if level > peak:
            peak, v[PEAK_TIME] = level, plan.time_of(w, i - 1)
    v[INFECTIOUS], v[PEAK] = level, peak
    return i, room


@helper
def _channel(w: World, key: int, chance: float, can_choose: bool) -> Unsigned:
    number = uint64(w.first[key])
    while can_choose and chance >= w.upto[number]:
        number += uint64(1)
    return number


@helper
def _change_own(w: World, bin: int, index: int, site: int, step: int) -> int:
    cell = int64(w.cells[site]) - (world.CLASSES // 2 << bin)
    w.ends[bin] = last = w.ends[bin] - 1
    w.members[uint64(index)] = w.members[uint64(last)]
    if not (w.bin_of[world.class_of(cell + step)] or w.tally[world.IS_TRACKED]):
        w.cells[site] = cell + step  # the journal has it already
        return 0
    w.cells[site] = cell
    return lists.move(PROPOSED, w, site, cell & 255, (cell + step) & 255)


@helper
def _partner_of(w: World, site: int, along: float, is_plain: bool) -> tuple[int, float]:
    """The neighbour at so many links from the first, or -1, and how far within its link that is."""
    link, end, base = world.links_of(w, site)
    if not is_plain and len(w.weights):
        link, along = _weighted_link(w, link, end, along)
    else:
        link, along = link + int(along), along - np.floor(along)
    return world.neighbour(w, link, base) if link < end else -1, along


@helper
def _weighted_link(w: World, link: int, end: int, along: float) -> tuple[int, float]:
    """The link at so much weight from the first, or `end`, and how far within it that lies."""
    beyond = end
    while link < beyond:
        middle = (link + beyond) // 2
        link, beyond = (middle + 1, beyond) if w.sums[uint64(middle)] <= along else (link, middle)
    if link == end:
        return end, 0.0
    return link, 1.0 - (w.sums[uint64(link)] - along) / w.weights[uint64(link)]

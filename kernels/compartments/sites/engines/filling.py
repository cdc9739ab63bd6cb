"""Clears the sites, and gives them the states that a replica starts or goes on from."""

import numpy as np
from numba import i8, int64, types, u1, u4

from episweep.kernels.compartments.sites.engines import (
    EVALUATED,
    PROPOSED,
    TABLED,
)
from episweep.kernels.compartments.sites.engines.lists import put, relist
from episweep.kernels.compartments.sites.engines.world import (
    JOURNALLED,
    USED,
    WORLD,
    World,
    links_of,
    neighbour,
    row_of,
)
from episweep.kernels.compartments.sites.rule import BACKGROUND
from episweep.kernels.random.lanes import BATCH
from episweep.kernels.toolkit.compiling import helper, kernel
from episweep.kernels.toolkit.references import reference_to

# How to fill: in addition; afresh; or afresh where the background too can change by itself.
MORE, AFRESH, EVERYWHERE = range(3)
_FILL = types.void(WORLD, u4[::1], u1[::1], i8)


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
            elif w.cells[site] != w.blank[row_of(w, site)]:  # an untouched page takes no memory
                w.cells[site] = w.blank[row_of(w, site)]
        counters = w.counters.reshape(w.counters.size)
        for i in range(len(counters)):
            counters[i] = 0.0
    w.tally[JOURNALLED] = 0


@helper
def _clear_site(w: World, site: int) -> None:
    w.cells[site] = w.blank[row_of(w, site)] if len(w.blank) else 0
    for counter in range(w.counters.shape[1]):
        w.counters[site, counter] = 0.0


@helper
def _fill(engine: int, w: World, sites: np.ndarray, states: np.ndarray, how: int) -> None:
    if how != MORE:
        _clear(engine, w)
        for bin in range(len(w.ends)):
            w.ends[bin] = w.limits[bin] = bin * w.stride
    for i in range(len(sites)):
        put(engine, w, int64(sites[i]), BACKGROUND, int64(states[i]))
    if how == EVERYWHERE:
        w.tally[JOURNALLED] = len(w.journal)
        for site in range(len(w.cells)):
            relist(engine, w, site, int64(w.cells[site]))
    w.tally[USED] = max(w.tally[USED], BATCH)  # a wait that was looked at is no longer random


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

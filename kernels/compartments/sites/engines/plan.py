"""The picks of the exact method, a batch at a time.

Each bin has a few more slots than sites, and every slot is picked at the bin's bound. So the time
and the slot of a pick follow from its random numbers alone, in loops that the compiler vectorises.
The plan is made again only if a list outgrows its slots.
"""

import numpy as np
from numba import int64, uint64

from episweep.kernels.compartments.sites.engines import PROPOSED
from episweep.kernels.compartments.sites.engines.world import FUEL, World, is_scattered, neighbour
from episweep.kernels.random.lanes import BATCH, draw_exponentials, draw_uniforms
from episweep.kernels.toolkit.compiling import helper
from episweep.kernels.toolkit.intrinsics import either, prefetch
from episweep.kernels.toolkit.vectors import view

# Parts of `plan` and of `picks`. With fixed offsets, the compiler can see that they do not overlap.
_WAITED, _UNIFORM, _TIME, _CHANCE, _SLOT, _BIN = range(0, 6 * BATCH, BATCH)
_INDEX, _ITS_BIN, _LINK = range(0, 3 * BATCH, BATCH)


@helper
def draw(w: World) -> None:
    """The random numbers of a batch: a running sum of exponentials, and uniforms."""
    plan = w.plan
    w.tally[FUEL] -= BATCH
    draw_exponentials(w.lanes, plan[_WAITED:])
    draw_uniforms(w.lanes, plan[_UNIFORM:])
    waited = 0.0
    for i in range(BATCH):
        plan[_WAITED + i] = waited = waited + plan[_WAITED + i]


@helper
def make(engine: int, w: World, first: int, now: float) -> None:
    """Counts the slots, and turns the random numbers from the `first` on into picks.

    With about √n spare slots, a list seldom outgrows them before the batch ends.
    """
    plan, picks, total = w.plan, w.picks, 0.0
    for bin in range(1, len(w.bounds)):
        length = w.ends[bin] - bin * w.stride
        spare = min(int64(0.75 * np.sqrt(length)), BATCH)
        w.limits[bin] = w.ends[bin] + spare
        w.thresholds[bin] = total = total + (length + spare) * w.bounds[bin]
    for bin in range(1, len(w.bounds)):
        below, start = w.thresholds[bin - 1], float(bin * w.stride)
        inverse, factor, offset = w.scales[bin, 0], w.scales[bin, 1], w.scales[bin, 2]
        for i in range(BATCH if w.thresholds[bin] > below else 0):
            place = (plan[_UNIFORM + i] * total - below) * inverse
            slot, is_here = np.floor(place), place >= 0  # or in a later bin, which overwrites this
            _set_if(is_here, plan, _CHANCE + i, (place - slot) * factor - offset)
            _set_if(is_here, plan, _SLOT + i, start + slot)
            _set_if(is_here, plan, _BIN + i, float(bin))
    waited, mean_wait = plan[_WAITED + first - 1] if first else 0.0, 1.0 / total
    for i in range(BATCH):
        plan[_TIME + i] = now + (plan[_WAITED + i] - waited) * mean_wait if total else np.inf
        picks[_INDEX + i], picks[_ITS_BIN + i] = _whole(plan[_SLOT + i]), _whole(plan[_BIN + i])
    if total and is_scattered(w):
        _prefetch(engine, w, first & (BATCH - 1))


@helper
def _set_if(test: bool, array: np.ndarray, index: int, value: float) -> None:
    """Adding 0 keeps the compiler from a masked store, which is slow on AMD's processors."""
    array[index] = either(test, value, array[index] + 0.0)


@helper
def _whole(number: float) -> int:
    """As `int`, for a whole number from 0 to 2⁵². Unlike that, it vectorises without AVX-512."""
    return view(number + 2.0**52, np.int64) & 2**52 - 1


@helper
def time_of(w: World, i: int) -> float:
    return w.plan[uint64(_TIME + i)]


@helper
def first_after(w: World, i: int, time: float) -> int:
    """The first pick from the i-th on that is later, or the end of the batch."""
    if time_of(w, BATCH - 1) <= time:
        return BATCH
    while time_of(w, i) <= time:
        i += 1
    return i


@helper
def pick(w: World, i: int) -> tuple[int, int, float]:
    """Its bin, its index in `members`, and the number that chooses its channel."""
    bin, index = w.picks[uint64(_ITS_BIN + i)] & 255, w.picks[uint64(_INDEX + i)]
    return bin, index, w.plan[uint64(_CHANCE + i)]


@helper
def _prefetch(engine: int, w: World, first: int) -> None:
    """On a large graph, each step from a pick to its partner would wait for memory."""
    for i in range(first, BATCH):
        site = int64(w.members[uint64(min(w.picks[_INDEX + i], len(w.members) - 1))])
        is_by_number = engine == PROPOSED and not len(w.weights)
        along = max(w.plan[_CHANCE + i], 0.0) if is_by_number else 0.0
        link = int64(w.offsets[site]) + int(along)
        w.picks[_LINK + i] = link = min(link, len(w.neighbours) - 1)
        prefetch(w.cells, site)
        prefetch(w.neighbours, link)
    for i in range(first, BATCH):
        prefetch(w.cells, neighbour(w, w.picks[_LINK + i], 0))

"""All that an engine works on, and how it finds a site's state and neighbours."""

from typing import Annotated, NamedTuple, get_type_hints

import numpy as np
from numba import f8, i4, i8, int64, types, u1, u4, u8, uint64

from episweep.kernels.compartments.arithmetic import ARITHMETIC, Arithmetic
from episweep.kernels.compartments.sites.rule import Rows
from episweep.kernels.random.lanes import BATCH
from episweep.kernels.spaces.lattices import Shape
from episweep.kernels.toolkit.compiling import helper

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
    steps: Bytes
    """If it `is_plain`: what the channel at each of `first` adds to the partner's state."""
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
    row = row_of(w, site)
    return int64(w.offsets[row]), int64(w.offsets[row + 1]), site if len(w.places) else 0


@helper
def row_of(w: World, site: int) -> int:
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

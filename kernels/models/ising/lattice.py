"""The lattice, one byte a site, with a list of the sites that are likely to change.

A site is *hot* if its chance to change exceeds the current *floor*. Every hot site is listed,
once. A site that has cooled stays listed until it is next picked, so no site needs to know its
place in the list.

An untouched site is 0, so only the *square* round an outbreak is ever cleared or searched.
"""

from functools import lru_cache

import numpy as np
from numba import int64, uint32, uint64

from episweep.kernels.models.ising.table import (
    CHANGE,
    EAST,
    INFECTIOUS,
    JOINS,
    LISTED,
    NORTH,
    RECOVERED,
    SOUTH,
    STORED,
    WEST,
)
from episweep.kernels.toolkit import vectors
from episweep.kernels.toolkit.compiling import (
    Unsigned,
    helper,
    helper_not_inlined,
    helper_used_once,
)
from episweep.kernels.toolkit.intrinsics import count_bits, take_lowest
from episweep.kernels.toolkit.vectors import WIDTH

Lattice = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""`cells`, `listed`, `table` and `offsets`. A whole vector may be written after the list's end."""
Shape = tuple[int, Unsigned]
"""L, and 2⁶⁴/L rounded up, with which one product tells whether a site lies on an edge."""
Neighbours = tuple[Unsigned, Unsigned, Unsigned, Unsigned]
"""West, east, north and south. Unsigned indices save numba's test for negative ones."""


@lru_cache(maxsize=64)
def offsets_of(L: int) -> np.ndarray:
    """For each mask of neighbours, a vector of the steps from a site to those, and then zeros."""
    rows = np.zeros((16, WIDTH), np.int64)
    for mask, row in enumerate(rows):
        steps = [step for side, step in enumerate((-1, 1, -L, L)) if mask >> side & 1]
        row[: len(steps)] = steps
    return rows.astype(np.uint32).ravel()  # a negative step wraps round, and so does its sum


@helper_used_once
def shape_of(L: int) -> Shape:
    return L, ~uint64(0) // uint64(L) + uint64(1)


@helper
def is_on_an_edge(shape: Shape, site: int) -> bool:
    L, inverse = shape
    # The product wraps round to the fraction of east / L, which is below 2/L in the outer columns.
    in_an_outer_column = uint64(site + 1) * inverse < inverse + inverse
    return in_an_outer_column | (uint64(site - L) >= uint64(L * (L - 2)))


@helper
def inner_neighbours(L: int, site: int) -> Neighbours:
    """For a site that is not on an edge."""
    return uint64(site - 1), uint64(site + 1), uint64(site - L), uint64(site + L)


@helper
def neighbours(L: int, site: int) -> Neighbours:
    column = int64(uint32(site) % uint32(L))
    west, east = site - 1 + L * (column == 0), site + 1 - L * (column == L - 1)
    north, south = site - L + L * L * (site < L), site + L - L * L * (site + L >= L * L)
    return uint64(west), uint64(east), uint64(north), uint64(south)


@helper_used_once
def _square(cells: np.ndarray, L: int, anywhere: bool) -> tuple[int, int]:
    """The first row and column of a square that holds all touched sites, and its end.

    Unless they can be `anywhere`, they are connected to the centre, so an untouched ring encloses
    them.
    """
    reach = L if anywhere else 2
    while reach < L // 2 - 1:
        first, last, touched = L // 2 - reach, L // 2 + reach, 0
        for i in range(first, last + 1):
            touched |= cells[uint64(first * L + i)] | cells[uint64(last * L + i)]
            touched |= cells[uint64(i * L + first)] | cells[uint64(i * L + last)]
        if not touched:
            return first + 1, last
        reach += reach // 2 + 2
    return 0, L


@helper_not_inlined
def clear(cells: np.ndarray, L: int, anywhere: bool, kept: int) -> tuple[int, int]:
    """Clear all but the `kept` bits of every cell. Returns the `_square` that it went over."""
    first, stop = _square(cells, L, anywhere)
    for row in range(first, stop):
        for column in range(first, stop):
            cells[uint64(row * L + column)] &= kept
    return first, stop


@helper_used_once
def relist(lattice: Lattice, L: int, anywhere: bool) -> int:
    """List the sites that are hot by a new table, and return their number."""
    cells, listed, table, _ = lattice
    first, stop = clear(cells, L, anywhere, int64(LISTED - 1))
    length = 0
    for row in range(first, stop):
        for base in range(row * L + first, row * L + stop, 64):
            mask = uint64(0)
            for site in range(min(base + 64, row * L + stop) - 1, base - 1, -1):
                mask = mask + mask + uint64(table[JOINS + cells[uint64(site)]])
            while mask:
                mask, place = take_lowest(mask)
                cells[uint64(base + place)] += LISTED
                listed[uint64(length)], length = base + place, length + 1
    return length


@helper_used_once
def census(cells: np.ndarray) -> tuple[Unsigned, Unsigned]:
    """How many sites are infectious, and how many are recovered or immune."""
    infectious = removed = uint32(0)
    for site in range(cells.size):
        infectious = uint32(infectious + (cells[site] & INFECTIOUS > 0))
        removed = uint32(removed + (cells[site] & RECOVERED > 0))
    return infectious, removed


@helper
def squared_distance(L: int, site: int) -> np.int64:
    """A site's squared distance from the centre. No way round the edges is shorter."""
    row = int64(uint32(site) // uint32(L))
    down, across = row - L // 2, site - row * L - L // 2
    return down * down + across * across


@helper_used_once
def sum_of_squares(cells: np.ndarray, L: int) -> int:
    """The sum of all infectious sites' squared distances from the centre."""
    total = 0
    for row in range(L):
        for column in range(L):
            down, across = row - L // 2, column - L // 2
            is_infectious = cells[uint64(row * L + column)] // INFECTIOUS & 1
            total += is_infectious * (down * down + across * across)
    return total


@helper
def tell(cells: np.ndarray, around: Neighbours, change: int) -> None:
    """Add to the count of infectious neighbours in the cells round a site."""
    west, east, north, south = around
    cells[west] += change
    cells[east] += change
    cells[north] += change
    cells[south] += change


@helper_used_once
def flip(lattice: Lattice, length: int, L: int, site: int) -> int:
    """Move a site on from S to I or from I to R, and list the sites that this makes hot.

    Like `unlist` and `flip_inner`, it returns the list's new length.
    """
    cells, listed, table, _ = lattice
    cell = int64(cells[uint64(site)])
    change = table[CHANGE + cell]
    length = _store(cells, listed, table, length, site, cell + INFECTIOUS)
    for other in neighbours(L, site):
        length = _store(cells, listed, table, length, int64(other), cells[other] + change)
    return length


@helper_used_once
def unlist(lattice: Lattice, length: int, slot: Unsigned) -> int:
    """Take the site in a slot off the list if it has cooled.

    The last site fills the gap. One that is still hot has been listed again, and so fills its own.
    """
    cells, listed, table, _ = lattice
    site = int64(listed[slot])
    length = _store(cells, listed, table, length, site, cells[uint64(site)] - LISTED) - 1
    listed[slot] = listed[uint64(length)]
    return length


@helper_used_once
def flip_inner(lattice: Lattice, length: int, L: int, slot: Unsigned, site: int, cell: int) -> int:
    """`flip` and then `unlist`, for a listed site that is not on an edge.

    The next pick has to wait for the length, so that is found first, from all neighbours at once.
    """
    cells, listed, table, offsets = lattice
    west, east, north, south = inner_neighbours(L, site)
    masks = table[WEST + cells[west]] | table[EAST + cells[east]]
    masks |= table[NORTH + cells[north]] | table[SOUTH + cells[south]]
    joining, flipped = masks >> (cell & INFECTIOUS) & 0b1111, cell + INFECTIOUS - LISTED
    shortened = length - 1 + table[uint64(JOINS + flipped)]
    vectors.store(listed, length, vectors.load(offsets, joining * WIDTH) + site)
    length = shortened + count_bits(joining)
    listed[slot] = listed[uint64(length)]
    cells[uint64(site)] = table[uint64(STORED + flipped)]
    stored = STORED + table[CHANGE + cell]
    cells[west] = table[uint64(stored + cells[west])]
    cells[east] = table[uint64(stored + cells[east])]
    cells[north] = table[uint64(stored + cells[north])]
    cells[south] = table[uint64(stored + cells[south])]
    return length


@helper
def _store(
    cells: np.ndarray, listed: np.ndarray, table: np.ndarray, length: int, site: int, cell: int
) -> int:
    """Write a cell, and list its site if that is due, without a branch to mispredict."""
    cells[uint64(site)], listed[uint64(length)] = table[uint64(STORED + cell)], site
    return length + table[uint64(JOINS + cell)]

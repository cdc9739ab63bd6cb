"""The lattice, one byte a site, with a list of the sites that are likely to change.

A site is *hot* if its chance to change exceeds the current *floor*. Every hot site is listed,
once. A site that has cooled stays listed until it is next picked, so no site needs to know its
place in the list.

An untouched site is 0, so only the *square* round an outbreak is ever cleared or searched.
"""

from decimal import Context, Decimal

import numpy as np
from numba import int64, uint32, uint64

from episweep.kernels.toolkit.compiling import Unsigned, helper

# A cell's lowest three bits count its infectious neighbours. Above them:
INFECTIOUS = 8
RECOVERED = 16
LISTED = 32
CELL_VALUES = 64

Lattice = tuple[np.ndarray, np.ndarray, np.ndarray]
"""`cells`, `listed` and `joins`."""
Shape = tuple[int, Unsigned]
"""L, and 2⁶⁴/L rounded up, with which one product tells whether a site lies on an edge."""


def chance_table(T: float, D: float, airborne: bool) -> np.ndarray:
    """The chance that an attempt changes a site, for each value of its cell."""
    chances = np.zeros(LISTED)
    for infectious in range(5):
        energy_of_infection = 4 - infectious - D
        if airborne or infectious:
            chances[infectious] = _metropolis(energy_of_infection / T)
        chances[INFECTIOUS + infectious] = _metropolis(-energy_of_infection / T)
    return np.tile(chances, CELL_VALUES // LISTED)


def _metropolis(cost: float) -> float:
    # Unlike math.exp, decimal rounds alike on every machine.
    return 1.0 if cost <= 0 else float(Context(prec=25, traps=[]).exp(Decimal.from_float(-cost)))


@helper
def shape_of(L: int) -> Shape:
    return L, ~uint64(0) // uint64(L) + uint64(1)


@helper
def square(cells: np.ndarray, L: int, anywhere: bool) -> tuple[int, int]:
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


@helper
def clear(cells: np.ndarray, L: int, anywhere: bool) -> None:
    """Make every site susceptible."""
    first, stop = square(cells, L, anywhere)
    for row in range(first, stop):
        line = cells[row * L + first : row * L + stop]
        for i in range(line.size):
            line[i] = 0


@helper
def relist(lattice: Lattice, L: int, anywhere: bool, chances: np.ndarray, floor: float) -> int:
    """List the sites above a new floor and return their number.

    `joins` becomes the table that is 1 for a cell that is hot but not yet listed.
    """
    cells, listed, joins = lattice
    for cell in range(CELL_VALUES):
        joins[cell] = (chances[cell] > floor) & (cell & LISTED == 0)
    first, stop = square(cells, L, anywhere)
    length = 0
    for row in range(first, stop):
        for site in range(row * L + first, row * L + stop):
            length = _store(cells, listed, joins, length, site, cells[uint64(site)] & ~LISTED)
    return length


@helper
def squared_distance(L: int, site: int) -> int:
    """A site's squared distance from the centre. No way round the edges is shorter."""
    row = int(uint32(site) // uint32(L))
    return (row - L // 2) ** 2 + (site - row * L - L // 2) ** 2


@helper
def sum_of_squares(cells: np.ndarray, L: int) -> int:
    """The sum of all infectious sites' squared distances from the centre."""
    total = 0
    for row in range(L):
        line = cells[row * L : row * L + L]
        for column in range(L):
            total += (line[column] // INFECTIOUS & 1) * (
                (row - L // 2) ** 2 + (column - L // 2) ** 2
            )
    return total


@helper
def flip(
    cells: np.ndarray, listed: np.ndarray, joins: np.ndarray, length: int, shape: Shape, site: int
) -> tuple[int, int]:
    """Move a site on from S to I or from I to R, and list the sites that this makes hot.

    Returns the list's new length, and 1 for a recovery or 0 for an infection.
    """
    cell = int64(cells[uint64(site)])
    recovers = cell // INFECTIOUS & 1
    west, east, north, south = _neighbours(shape, site)
    change = 1 - 2 * recovers
    length = _store(cells, listed, joins, length, site, cell + INFECTIOUS)
    length = _store(cells, listed, joins, length, west, cells[west] + change)
    length = _store(cells, listed, joins, length, east, cells[east] + change)
    length = _store(cells, listed, joins, length, north, cells[north] + change)
    length = _store(cells, listed, joins, length, south, cells[south] + change)
    return length, recovers


@helper
def flip_if(succeeds: int, cells: np.ndarray, shape: Shape, site: int) -> int:
    """Like `flip` if `succeeds` is 1, but with no list and no branch. Returns 1 for a recovery."""
    cell = int64(cells[uint64(site)])
    recovers = cell // INFECTIOUS & succeeds
    west, east, north, south = _neighbours(shape, site)
    change = succeeds - 2 * recovers
    cells[uint64(site)] = cell + succeeds * INFECTIOUS
    cells[west] += change
    cells[east] += change
    cells[north] += change
    cells[south] += change
    return recovers


@helper
def unlist(cells: np.ndarray, listed: np.ndarray, joins: np.ndarray, length: int, slot: int) -> int:
    """Take the site in a slot off the list if it has cooled. Returns the list's new length."""
    site = listed[slot]
    cell = cells[site] - LISTED
    stays = int64(joins[uint64(cell)])
    cells[site] = cell + stays * LISTED
    listed[slot] = listed[uint64(length - 1 + stays * (int64(slot) - length + 1))]
    return length - 1 + stays


@helper
def _neighbours(shape: Shape, site: int) -> tuple[np.uint64, ...]:
    """The four neighbours. Unsigned indices save numba's test for negative ones."""
    L, inverse = shape
    west, east, north, south = site - 1, site + 1, site - L, site + L
    # The product wraps round to the fraction of east / L, which is below 2/L in the outer columns.
    if (uint64(east) * inverse < inverse + inverse) | (uint64(north) >= uint64(L * (L - 2))):
        column = int64(uint64(site) % uint64(L))
        west += L * (column == 0)
        east -= L * (column == L - 1)
        north += L * L * (north < 0)
        south -= L * L * (south >= L * L)
    return uint64(west), uint64(east), uint64(north), uint64(south)


@helper
def _store(
    cells: np.ndarray, listed: np.ndarray, joins: np.ndarray, length: int, site: int, cell: int
) -> int:
    """Write a cell, and list its site if that is due, without a branch to mispredict.

    The slot after the list's end is always written, so `listed` needs one to spare.
    """
    joining = int64(joins[uint64(cell)])
    cells[uint64(site)] = cell + joining * LISTED
    listed[uint64(length)] = site
    return length + joining

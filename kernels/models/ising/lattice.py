"""The lattice, one byte a site, with a list of the sites that are likely to change.

A site is *hot* if its chance to change exceeds the current *floor*. Every hot site is listed,
once. A site that has cooled stays listed until it is next picked, so no site needs to know its
place in the list.
"""

from decimal import Context, Decimal
from functools import lru_cache

import numpy as np
from numba import int64, uint64

from episweep.kernels.toolkit.compiling import helper

# A cell's lowest three bits count its infectious neighbours. Above them:
INFECTIOUS = 8
RECOVERED = 16
LISTED = 32
ON_EDGE = 64
CELL_VALUES = 128


@lru_cache(maxsize=64)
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
def clear(cells: np.ndarray, L: int) -> None:
    """Make every site susceptible."""
    for site in range(cells.size):
        cells[site] = 0
    for i in range(L):
        cells[i] = cells[L * (L - 1) + i] = cells[L * i] = cells[L * i + L - 1] = ON_EDGE


@helper
def relist(
    cells: np.ndarray, listed: np.ndarray, joins: np.ndarray, chances: np.ndarray, floor: float
) -> int:
    """List the sites above a new floor and return their number.

    `joins` becomes the table that is 1 for a cell that is hot but not yet listed.
    """
    for cell in range(CELL_VALUES):
        joins[cell] = (chances[cell] > floor) & (cell & LISTED == 0)
    length = 0
    for site in range(cells.size):
        length = _store(cells, listed, joins, length, site, cells[site] & ~LISTED)
    return length


@helper
def flip(
    cells: np.ndarray, listed: np.ndarray, joins: np.ndarray, length: int, L: int, site: int
) -> tuple[int, int]:
    """Move a site on from S to I or from I to R, and list the sites that this makes hot.

    Returns the list's new length, and 1 for a recovery or 0 for an infection.
    """
    cell = int64(cells[uint64(site)])
    recovers = cell // INFECTIOUS & 1
    west, east, north, south = _neighbours(L, site, cell)
    change = 1 - 2 * recovers
    length = _store(cells, listed, joins, length, site, cell + INFECTIOUS)
    length = _store(cells, listed, joins, length, west, cells[west] + change)
    length = _store(cells, listed, joins, length, east, cells[east] + change)
    length = _store(cells, listed, joins, length, north, cells[north] + change)
    length = _store(cells, listed, joins, length, south, cells[south] + change)
    return length, recovers


@helper
def flip_if(succeeds: int, cells: np.ndarray, L: int, site: int) -> int:
    """Like `flip` if `succeeds` is 1, but with no list and no branch. Returns 1 for a recovery."""
    cell = int64(cells[uint64(site)])
    recovers = cell // INFECTIOUS & succeeds
    west, east, north, south = _neighbours(L, site, cell)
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
def _neighbours(L: int, site: int, cell: int) -> tuple[np.uint64, ...]:
    """Unsigned, like all hot indices here, which saves numba's test for negative ones."""
    west, east, north, south = site - 1, site + 1, site - L, site + L
    if cell & ON_EDGE:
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

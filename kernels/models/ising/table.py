"""A site is one byte, its *cell*. The table has all that the kernel looks up about each value."""

from decimal import Context, Decimal

import numpy as np

from episweep.kernels.random.xoshiro import COIN_SIDES
from episweep.kernels.toolkit.compiling import helper_used_once

# A cell's lowest three bits count its infectious neighbours. Above them:
INFECTIOUS = 8
RECOVERED = 16
LISTED = 32
_VALUES = 64

# The table's parts. In one array, they take only one of the processor's registers.
WINNING = 0 * _VALUES  # the sides of a coin on which the site changes
BOOSTED = 1 * _VALUES  # the same, when a shared slot has led to it
JOINS = 2 * _VALUES  # 1 if the site is hot but not yet listed
STORED = 3 * _VALUES  # the cell, marked as listed if it joins
# Bit k of the k-th part is set if the neighbour on that side joins after an infection, and bit
# INFECTIOUS + k if it does after a recovery.
WEST, EAST, NORTH, SOUTH = range(4 * _VALUES, 8 * _VALUES, _VALUES)
CHANGE = 8 * _VALUES  # what a flip, from S to I or from I to R, adds to the infectious
ROW = 9 * _VALUES  # what it adds to the cells west, here and east, as the bytes of one integer
_MAY_WIN = 10 * _VALUES  # by a coin's top bits, a mask of the cells that it may change
_COINS_ALIKE = 2**24  # so many share their top bits


def chance_table(T: float, D: float, airborne: bool) -> np.ndarray:
    """The chance that an attempt changes a site, for each value of its cell."""
    chances = np.zeros(LISTED)
    for infectious in range(5):
        energy_of_infection = 4 - infectious - D
        if airborne or infectious:
            chances[infectious] = _metropolis(energy_of_infection / T)
        chances[INFECTIOUS + infectious] = _metropolis(-energy_of_infection / T)
    return np.tile(chances, _VALUES // LISTED)


def _metropolis(cost: float) -> float:
    # Unlike math.exp, decimal rounds alike on every machine.
    return 1.0 if cost <= 0 else float(Context(prec=25, traps=[]).exp(Decimal.from_float(-cost)))


def table_of(chances: np.ndarray) -> np.ndarray:
    """The parts that depend on the floor are left to `set_floor`."""
    lowest_coins = np.arange(0, COIN_SIDES, _COINS_ALIKE)
    table = np.zeros(_MAY_WIN + len(lowest_coins), np.int64)
    table[WINNING : WINNING + _VALUES] = winning = (chances * COIN_SIDES).astype(np.int64)
    table[CHANGE : CHANGE + _VALUES] = np.where(np.arange(_VALUES) & INFECTIOUS, -1, 1)
    table[ROW : ROW + _VALUES] = table[CHANGE : CHANGE + _VALUES] * 0x010001 + INFECTIOUS * 0x0100
    masks = np.packbits(lowest_coins[:, None] <= winning, bitorder="little")
    table[_MAY_WIN:] = masks.view("<i8")
    return table


@helper_used_once
def set_floor(table: np.ndarray, chances: np.ndarray, floor: float, boost: float) -> None:
    for cell in range(_VALUES):
        is_unlisted = cell & LISTED == 0
        joins = (chances[cell] > floor) & is_unlisted
        table[JOINS + cell], table[STORED + cell] = joins, cell + joins * LISTED
        table[BOOSTED + cell] = chances[cell] * boost * is_unlisted * COIN_SIDES
    for cell in range(_VALUES):
        more, fewer = (cell + 1) % _VALUES, (cell - 1) % _VALUES
        mask = table[JOINS + more] | table[JOINS + fewer] << INFECTIOUS
        table[WEST + cell], table[EAST + cell] = mask, mask << 1
        table[NORTH + cell], table[SOUTH + cell] = mask << 2, mask << 3


@helper_used_once
def may_win(table: np.ndarray, coin: int, cell: int) -> bool:
    """False only if the toss is lost, and nearly always then.

    The mask is fetched before the cell is known, so a mispredicted branch on this is put right
    sooner than one on the toss.
    """
    return table[_MAY_WIN + coin // _COINS_ALIKE] >> cell & 1 == 1

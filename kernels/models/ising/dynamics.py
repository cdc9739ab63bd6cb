"""The paper's dynamics, exactly, in two forms.

The dense form makes every attempt. The sparse form skips, by the geometric law, attempts that
are sure to fail. The law is the same for both and for every floor, so a run takes whichever is
cheapest at the time. docs/models/ising.md has the argument.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numba import int64, uint64

from episweep.kernels.interface.runs import Which
from episweep.kernels.models.ising import lattice
from episweep.kernels.models.ising.lattice import Lattice, Shape
from episweep.kernels.models.ising.table import (
    BOOSTED,
    CHANGE,
    INFECTIOUS,
    JOINS,
    LISTED,
    RECOVERED,
    ROW,
    WINNING,
    chance_table,
    may_win,
    set_floor,
    table_of,
)
from episweep.kernels.random import xoshiro
from episweep.kernels.random.xoshiro import COIN_SIDES, State, below_and_coin, toss
from episweep.kernels.toolkit.compiling import helper, helper_not_inlined, helper_used_once, kernel
from episweep.kernels.toolkit.exp_log import hazard
from episweep.kernels.toolkit.intrinsics import add_to_bytes, either, rarely
from episweep.kernels.toolkit.spatial import LEG, Leg, Sites, is_at_a_limit, sparse_zeros
from episweep.kernels.toolkit.vectors import WIDTH

DENSE = 1.0  # the floor that stands for the dense form

# These tune the speed. They change the random numbers but not the law. Costs are in dense attempts.
_LISTED_COST = 1.6  # of an attempt on a listed site
_UNLISTED_COST = 2.8  # of an attempt on the rest of the lattice
_FLIP_COST = 1.5  # of a success in the sparse form
_RELIST_COST = 0.4  # for each site
SAMPLE = 128  # sites from which a floor's cost is estimated
WAITS = 128  # exponentials drawn at once

FLIPS, RECOVERIES, IMMUNE, LENGTH, USED, SQUARED = range(6)  # indices in a paused replica's tally

Clock = tuple[np.ndarray, np.ndarray]
"""A stock of exponentials, and by number of slots the factor that makes one a geometric wait.
Those are computed as they are needed, and entry 0 counts them."""


class Outbreak(Sites):
    """Runs the replicas on one lattice, and changes one that is paused."""

    def __init__(
        self,
        p: Any,
        streams: np.ndarray,
        times: np.ndarray,
        airborne: bool,
        radius: bool = False,
        floors: np.ndarray | None = None,
    ) -> None:
        """`floors` are those that it may choose from, by default all useful ones."""
        super().__init__(p, streams, times, radius)
        zeros, sites = np.zeros if airborne else sparse_zeros, p.L**2
        self._airborne, self._floors = airborne, floors
        self._cells = zeros(sites, np.uint8)
        self._listed = zeros(sites + WIDTH, np.uint32)
        clock = np.empty(WAITS), zeros(sites // 2 + 1, float)
        paused = self._tally, self._choice = np.zeros(6, np.int64), np.empty(2)
        self._state = clock, np.empty(SAMPLE), paused, self.streams, self.squares
        self.change(p)

    def start(self) -> None:
        self.change(self.first)
        self.advance(0)

    def spread(self, leg: Leg, replicas: int = 1) -> int:
        return _advance(*self._rules, *self._state, replicas, leg)

    def change(self, p: Any, which: Which | None = None) -> None:
        """The exponentials drawn in advance stay valid, since they are scaled only when used."""
        chances, table, floors = _odds(p.T, p.D, self._airborne)
        floors = floors if self._floors is None else self._floors
        memory = self._cells, self._listed, table.copy(), lattice.offsets_of(p.L)
        self._rules = p.L, self._airborne, chances, floors, memory
        self._list_anew()

    def states(self) -> np.ndarray:
        return (self._cells // INFECTIOUS & 3).reshape(self.first.L, -1)

    def immunise(self, chosen: np.ndarray) -> None:
        self._cells += chosen.ravel() * np.uint8(RECOVERED)
        self._tally[IMMUNE] += np.count_nonzero(chosen)
        self._list_anew()

    def isolate(self, chosen: np.ndarray) -> None:
        L, (rows, columns) = self.first.L, chosen.nonzero()
        cells = self._cells.reshape(L, L)
        cells[rows, columns] += RECOVERED - INFECTIOUS
        for down, across in ((0, 1), (0, -1), (1, 0), (-1, 0)):
            cells[(rows + down) % L, (columns + across) % L] -= 1
        self._tally[[FLIPS, RECOVERIES]] += len(rows)
        self._tally[SQUARED] -= ((rows - L // 2) ** 2 + (columns - L // 2) ** 2).sum()
        self._list_anew()

    def _list_anew(self) -> None:
        """Falls back to the dense form, which needs no list, and forces a new choice of floor."""
        self._choice[0], self._choice[1] = DENSE, np.inf


@lru_cache(maxsize=64)
def _odds(T: float, D: float, airborne: bool) -> tuple[np.ndarray, ...]:
    """The chances by cell, their table, and the floors that are worth choosing from."""
    chances = chance_table(T, D, airborne)
    return chances, table_of(chances), np.array(sorted(set(chances)))


@kernel(
    "i8(i8, b1, f8[::1], f8[::1], Tuple((u1[::1], u4[::1], i8[::1], u4[::1])),"
    f" UniTuple(f8[::1], 2), f8[::1], Tuple((i8[::1], f8[::1])), u8[:, ::1], f8[:, ::1], i8, {LEG})"
)
def _advance(
    L: int,
    airborne: bool,
    chances: np.ndarray,
    floors: np.ndarray,
    memory: Lattice,
    clock: Clock,
    sample: np.ndarray,
    paused: tuple[np.ndarray, np.ndarray],
    streams: np.ndarray,
    squares: np.ndarray,
    count: int,
    leg: Leg,
) -> int:
    """Takes `count` replicas through the leg, whose `start` is negative at first.

    It leaves in `paused` and `streams` what the last one needs to go on from the step returned.
    """
    curves, first, start, stop, limits = leg
    cells, waits = memory[0], clock[0]
    tally, choice = paused
    sites, shape, measures, time = cells.size, lattice.shape_of(L), squares.size > 0, start
    for replica in range(first, first + count):
        rng = xoshiro.seeded(streams[replica])
        if start >= 0:
            flips, recovered, immune = tally[FLIPS], tally[RECOVERIES], tally[IMMUNE]
            length, used, squared = tally[LENGTH], tally[USED], tally[SQUARED]
            floor, regret = choice[0], choice[1]
        else:
            lattice.clear(cells, L, airborne or tally[IMMUNE] > 0, int64(0))
            flips, length, immune, squared = int64(not airborne), int64(0), int64(0), int64(0)
            recovered, centre = int64(0), L // 2 * L + L // 2
            cells[centre] = flips * INFECTIOUS
            lattice.tell(cells, lattice.neighbours(L, centre), flips)
            floor, regret, used = DENSE, np.inf, waits.size  # so that a floor is chosen at once
        for time in range(start + 1, stop + 1):
            over = recovered + immune == sites if airborne else flips == 2 * recovered
            if time > 0 and not over:
                # Change the floor once keeping it has wasted (`regret`) what a change costs.
                if floor + length / sites > 0.25 / SAMPLE:
                    best, saving = _cheapest_floor(cells, chances, floors, floor, sample, time)
                    regret += saving
                    if regret > _RELIST_COST or best == DENSE:
                        floor, regret = best, 0.0
                        if floor != DENSE:
                            set_floor(memory[2], chances, floor, _sharing(floor, sites)[1])
                            length = lattice.relist(memory, L, airborne or immune > 0)
                made = _sparse(rng, used, length, shape, chances, memory, clock, floor, measures)
                rng, used, length, attempts_left, flipped, recoveries, change = made
                flips, recovered = flips + flipped, recovered + recoveries
                squared += change
                if attempts_left > 0:
                    floor = DENSE
                    rng = _dense(rng, attempts_left, shape, chances, memory)
                    infectious, removed = lattice.census(cells)
                    flips, recovered = infectious + 2 * (removed - immune), removed - immune
                    squared = lattice.sum_of_squares(cells, L) if measures else 0
            infected = flips - recovered
            curves[0, replica, time] = sites - infected - immune
            curves[1, replica, time] = infected - recovered
            curves[2, replica, time] = recovered + immune
            curves[3, replica, time] = infected
            if measures:
                squares[replica, time] = squared
            if is_at_a_limit(limits, curves, replica, time):
                break
        tally[FLIPS], tally[RECOVERIES], tally[IMMUNE] = flips, recovered, immune
        tally[LENGTH], tally[USED], tally[SQUARED] = length, used, squared
        choice[0], choice[1] = floor, regret
        xoshiro.save_state(rng, streams[replica])
    return time


@helper_not_inlined
def _dense(rng: State, attempts: int, shape: Shape, chances: np.ndarray, memory: Lattice) -> State:
    """Make attempts one by one, with no list and no branch to mispredict."""
    cells, table = memory[0], memory[2]
    for _attempt in range(attempts):
        rng, site, coin = below_and_coin(rng, cells.size)
        cell = int64(cells[site])
        rng, succeeds = toss(rng, coin, table[WINNING + cell], chances[cell])
        change = either(succeeds, table[ROW + cell], 0)  # its lowest byte is a neighbour's share
        if rarely(lattice.is_on_an_edge(shape, int64(site))):
            cells[site] += succeeds * INFECTIOUS
            lattice.tell(cells, lattice.neighbours(shape[0], int64(site)), change)
        else:
            west, _, north, south = lattice.inner_neighbours(shape[0], int64(site))
            add_to_bytes(cells, west, change)
            cells[north] += change
            cells[south] += change
    return rng


@helper
def _sharing(floor: float, sites: int) -> tuple[np.int64, np.float64]:
    """The slots that the unlisted share, and the boost that makes up for their rarer visits."""
    shared = np.int64(floor * sites) + 1  # so floor · boost < 1
    return shared, sites / shared


@helper_not_inlined
def _sparse(
    rng: State,
    used: int,
    length: int,
    shape: Shape,
    chances: np.ndarray,
    memory: Lattice,
    clock: Clock,
    floor: float,
    measures: bool,
) -> tuple[State, int, int, np.int64, int, int, int]:
    """Make a step's attempts, for as long as few of them can succeed.

    An attempt falls on one of L² slots. A listed site has a slot of its own, the unlisted share
    `shared` slots, and all others are empty. Returns `rng`, `used` and `length`, then the
    attempts left to make, the flips, the recoveries among them, and if it `measures`, the change
    in the sum of squared distances.

    The table settles most attempts. The rest get a `toss`: those on an edge, and those that the
    table leaves open or that change an unlisted site.
    """
    cells, listed, table, _ = memory
    waits, scales = clock
    L, attempts_left = shape[0], float(cells.size)  # a real leaves an integer register free
    shared, boost = _sharing(floor, cells.size)
    scale_by_length, too_long = scales[shared:], int64(scales[0]) - shared
    flips = growth = squared = 0
    while True:
        if rarely(length >= too_long):
            if length + shared >= scales.size:
                break
            too_long = _extend(scales, length + shared, cells.size) - shared
        if rarely(used == WAITS):
            rng, used = xoshiro.fill_exponential(rng, waits), 0
        attempts_left -= np.floor(waits[uint64(used)] * scale_by_length[uint64(length)]) + 1.0
        used += 1
        if rarely(attempts_left < 0):  # the wait has no memory, so the next step draws its own
            break
        rng, slot, coin = below_and_coin(rng, length + shared)
        is_listed, is_plain = int64(slot) < length, False
        if is_listed:
            site = int64(listed[slot])
            cell = int64(cells[uint64(site)])
            if not may_win(table, coin, cell):
                if not table[uint64(JOINS + cell - LISTED)]:  # it has cooled
                    cells[site], length = cell - LISTED, length - 1
                    listed[slot] = listed[uint64(length)]
                continue
            if not rarely((coin >= table[WINNING + cell]) | lattice.is_on_an_edge(shape, site)):
                is_plain = True
        else:
            rng, pick, coin = below_and_coin(rng, cells.size)
            # At floor 0 no unlisted site can change, and reading one would cost a page of memory.
            site = int64(pick) * (floor > 0)
            cell = int64(cells[uint64(site)])
            if not rarely(coin <= table[BOOSTED + cell]):
                continue
        if is_plain:
            length = lattice.flip_inner(memory, length, L, slot, site, cell)
        else:
            chance = chances[cell] * (1.0 if is_listed else boost * (cell & LISTED == 0))
            rng, succeeds = toss(rng, coin, int64(chance * COIN_SIDES), chance)
            if succeeds:
                length = lattice.flip(memory, length, L, site)
            if is_listed:
                length = lattice.unlist(memory, length, slot)
            if not succeeds:
                continue
        flips, growth = flips + 1, growth + table[CHANGE + cell]
        if rarely(measures):
            squared += table[CHANGE + cell] * lattice.squared_distance(L, site)
    return rng, used, length, np.int64(attempts_left), flips, (flips - growth) // 2, squared


@helper_not_inlined
def _extend(scales: np.ndarray, needed: int, sites: int) -> int:
    """Fill in the factors for up to twice as many slots. Returns how many are then known."""
    known = min(2 * needed, scales.size)
    for slots in range(max(int64(scales[0]), 1), known):
        scales[slots] = 1.0 / hazard(slots / sites)
    scales[0] = known
    return known


@helper_used_once
def _cheapest_floor(
    cells: np.ndarray,
    chances: np.ndarray,
    floors: np.ndarray,
    current: float,
    sample: np.ndarray,
    time: int,
) -> tuple[float, float]:
    """The floor that looks cheapest, and what it saves a site and step over the current one."""
    size = min(sample.size, cells.size)
    total = 0.0
    for i in range(size):
        fraction = (time * size + i) * 0x9E3779B9 & 0xFFFFFFFF  # golden ratio: evenly spread
        sample[i] = chances[cells[uint64(fraction * cells.size >> 32)]]
        total += sample[i]
    best, least, current_cost = current, np.inf, np.inf
    for floor in floors:
        hot = 0
        for i in range(size):
            hot += sample[i] > floor
        sparse_cost = _UNLISTED_COST * floor + (_LISTED_COST * hot + _FLIP_COST * total) / size
        cost = 1.0 if floor == DENSE else sparse_cost
        if floor == current:
            current_cost = cost
        if cost < least:
            best, least = floor, cost
    return best, current_cost - least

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
from episweep.kernels.models.ising.lattice import INFECTIOUS, LISTED, RECOVERED, Lattice, Shape
from episweep.kernels.random import xoshiro
from episweep.kernels.random.xoshiro import COIN_SIDES, State, below_and_coin, toss
from episweep.kernels.toolkit.compiling import helper, kernel
from episweep.kernels.toolkit.exp_log import hazard
from episweep.kernels.toolkit.spatial import LEG, Leg, Sites, is_at_a_limit, sparse_zeros

DENSE = 1.0  # the floor that stands for the dense form

# These tune the speed. They change the random numbers but not the law. Costs are in dense attempts.
_LISTED_COST = 1.6  # of an attempt on a listed site
_UNLISTED_COST = 2.8  # of an attempt on the rest of the lattice
_FLIP_COST = 1.5  # of a success in the sparse form
_RELIST_COST = 0.4  # for each site
SAMPLE = 128  # sites from which a floor's cost is estimated
WAITS = 128  # exponentials drawn at once

FLIPS, RECOVERIES, IMMUNE, LENGTH, USED, SQUARED = range(6)  # indices in a paused replica's tally

Odds = tuple[np.ndarray, np.ndarray]
"""By cell: the chance of a change, and the winning sides of a coin."""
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
        memory = self._cells, zeros(sites + 1, np.uint32), np.empty(lattice.CELL_VALUES, np.uint8)
        clock = np.empty(WAITS), zeros(sites // 2 + 1, float)
        paused = self._tally, self._choice = np.zeros(6, np.int64), np.empty(2)
        self._state = memory, clock, np.empty(SAMPLE), paused, self.streams, self.squares
        self.change(p)

    def start(self) -> None:
        self.change(self.first)
        self.advance(0)

    def spread(self, leg: Leg, replicas: int = 1) -> int:
        return _advance(*self._rules, *self._state, replicas, leg)

    def change(self, p: Any, which: Which | None = None) -> None:
        """The exponentials drawn in advance stay valid, since they are scaled only when used."""
        odds, floors = _odds(p.T, p.D, self._airborne)
        self._rules = p.L, self._airborne, odds, floors if self._floors is None else self._floors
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
def _odds(T: float, D: float, airborne: bool) -> tuple[Odds, np.ndarray]:
    """The odds, and the floors that are worth choosing from."""
    chances = lattice.chance_table(T, D, airborne)
    return (chances, (chances * COIN_SIDES).astype(np.int64)), np.unique(chances)


@kernel(
    "i8(i8, b1, Tuple((f8[::1], i8[::1])), f8[::1], Tuple((u1[::1], u4[::1], u1[::1])),"
    f" UniTuple(f8[::1], 2), f8[::1], Tuple((i8[::1], f8[::1])), u8[:, ::1], f8[:, ::1], i8, {LEG})"
)
def _advance(
    L: int,
    airborne: bool,
    odds: Odds,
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
            lattice.clear(cells, L, airborne or tally[IMMUNE] > 0)
            flips, length, immune, squared = int64(not airborne), int64(0), int64(0), int64(0)
            recovered = lattice.flip_if(flips, cells, shape, L // 2 * L + L // 2)
            floor, regret, used = DENSE, np.inf, waits.size  # so that a floor is chosen at once
        for time in range(start + 1, stop + 1):
            over = recovered + immune == sites if airborne else flips == 2 * recovered
            if time > 0 and not over:
                # Change the floor once keeping it has wasted (`regret`) what a change costs.
                if floor + length / sites > 0.25 / SAMPLE:
                    best, saving = _cheapest_floor(cells, odds[0], floors, floor, sample, time)
                    regret += saving
                    if regret > _RELIST_COST or best == DENSE:
                        floor, regret = best, 0.0
                        if floor != DENSE:
                            anywhere = airborne or immune > 0
                            length = lattice.relist(memory, L, anywhere, odds[0], floor)
                # Two calls compile to two loops, so that only one pays for measuring.
                state = rng, used, length, shape, odds, memory, clock, floor
                made = _sparse(*state, True) if measures else _sparse(*state, False)
                rng, used, length, attempts_left, flipped, recoveries, change = made
                flips, recovered = flips + flipped, recovered + recoveries
                squared += change
                if attempts_left > 0:
                    floor = DENSE
                    rng, flipped, recoveries = _dense(rng, attempts_left, shape, odds, cells)
                    flips, recovered = flips + flipped, recovered + recoveries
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


@helper
def _dense(
    rng: State, attempts: int, shape: Shape, odds: Odds, cells: np.ndarray
) -> tuple[State, int, int]:
    """Make attempts one by one. Returns `rng`, the flips, and the recoveries among them."""
    chances, winning = odds
    flips = recoveries = 0
    for _ in range(attempts):
        rng, site, coin = below_and_coin(rng, cells.size)
        rng, succeeds = toss(rng, coin, winning[cells[site]], chances[cells[site]])
        recoveries += lattice.flip_if(int64(succeeds), cells, shape, int64(site))
        flips += succeeds
    return rng, flips, recoveries


@helper
def _sparse(
    rng: State,
    used: int,
    length: int,
    shape: Shape,
    odds: Odds,
    memory: Lattice,
    clock: Clock,
    floor: float,
    measures: bool,
) -> tuple[State, int, int, int, int, int, int]:
    """Make a step's attempts, for as long as few of them can succeed.

    An attempt falls on one of L² slots. A listed site has a slot of its own, the unlisted share
    `shared` slots, and all others are empty. Returns `rng`, `used` and `length`, then the
    attempts left to make, the flips, the recoveries among them, and if it `measures`, the change
    in the sum of squared distances.
    """
    chances, winning = odds
    cells, listed, joins = memory
    waits, scales = clock
    attempts_left = cells.size
    shared = int(floor * cells.size) + 1
    boost = cells.size / shared  # makes up for the rarer visits; floor · boost < 1
    flips = recoveries = change = 0
    known = int64(scales[0])
    while True:
        if length + shared >= known:
            if length + shared >= scales.size:
                break
            known = _extend(scales, length + shared, cells.size)
        if used == waits.size:
            rng, used = xoshiro.fill_exponential(rng, waits), 0
        attempts_left -= int64(waits[uint64(used)] * scales[uint64(length + shared)]) + 1
        used += 1
        if attempts_left < 0:  # the wait has no memory, so the next step draws its own
            break
        rng, slot, coin = below_and_coin(rng, length + shared)
        if int64(slot) < length:
            site = listed[slot]
            cell = cells[site]
            rng, succeeds = toss(rng, coin, winning[cell], chances[cell])
            if succeeds:
                length, recovers = lattice.flip(cells, listed, joins, length, shape, int64(site))
                flips, recoveries = flips + 1, recoveries + recovers
                if measures:
                    change += (1 - 2 * recovers) * lattice.squared_distance(shape[0], int64(site))
            elif joins[uint64(cell - LISTED)]:
                continue
            length = lattice.unlist(cells, listed, joins, length, slot)
        else:
            rng, pick, coin = below_and_coin(rng, cells.size)
            # At floor 0 no unlisted site can change, and reading one would cost a page of memory.
            other = cells[pick * uint64(floor > 0)]
            chance = chances[other] * boost * (other & LISTED == 0)
            rng, succeeds = toss(rng, coin, int64(chance * COIN_SIDES), chance)
            if succeeds:
                length, recovers = lattice.flip(cells, listed, joins, length, shape, int64(pick))
                flips, recoveries = flips + 1, recoveries + recovers
                if measures:
                    change += (1 - 2 * recovers) * lattice.squared_distance(shape[0], int64(pick))
    return rng, used, length, attempts_left, flips, recoveries, change


@helper
def _extend(scales: np.ndarray, needed: int, sites: int) -> int:
    """Fill in the factors for up to twice as many slots. Returns how many are then known."""
    known = min(2 * needed, scales.size)
    for slots in range(max(int(scales[0]), 1), known):
        scales[slots] = 1.0 / hazard(slots / sites)
    scales[0] = known
    return known


@helper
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

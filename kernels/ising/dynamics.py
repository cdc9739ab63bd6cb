"""The paper's dynamics, exactly, without making the attempts that are sure to fail.

An attempt is a uniform site with a uniform height in [0, 1), and succeeds if the height is below
the site's chance. So it can succeed only if the height is below the floor, or the site is listed.
A sparse step skips all other attempts, whose number is geometric. A dense step, at floor 1,
makes them all. The law is the same for every floor, so each step may take the cheapest.
"""

import numpy as np
from numba import int64, uint64

from episweep.kernels.compiling import helper, kernel
from episweep.kernels.ising.lattice import CELL_VALUES, LISTED, chance_table, clear, flip, relist
from episweep.kernels.logarithm import hazard
from episweep.kernels.xoshiro import State, below, fill_exponential, seeded, uniform

# These steer speed and not the law, but they do decide the bits. Costs are in sparse attempts.
_DENSE_COST = 0.5  # of a dense attempt
_RELIST_COST = 0.2  # for each site
_SAMPLE = 128  # sites from which a floor's cost is estimated
_WAITS = 128  # exponentials drawn at once


def simulate(
    T: float,
    D: float,
    L: int,
    airborne: bool,
    streams: np.ndarray,
    steps: int,
    floors: np.ndarray | None = None,
) -> np.ndarray:
    """S, I, R and C by replica and time. `floors` to choose from default to all useful ones."""
    chances = chance_table(T, D, airborne)
    floors = np.unique(chances) if floors is None else floors
    curves = np.empty((4, len(streams), steps + 1), np.int32)
    cells, listed = np.empty(L * L, np.uint8), np.zeros(L * L + 1, np.uint32)
    scratch = np.empty(CELL_VALUES, np.uint8), np.empty(_WAITS), np.empty(_SAMPLE)
    streams = np.require(streams, np.uint64, ["C", "W"])
    _run(L, airborne, chances, floors, streams, curves, cells, listed, *scratch)
    return curves


@kernel(
    "void(i8, b1, f8[::1], f8[::1], u8[:, ::1], i4[:, :, ::1],"
    " u1[::1], u4[::1], u1[::1], f8[::1], f8[::1])"
)
def _run(
    L: int,
    airborne: bool,
    chances: np.ndarray,
    floors: np.ndarray,
    streams: np.ndarray,
    curves: np.ndarray,
    cells: np.ndarray,
    listed: np.ndarray,
    joins: np.ndarray,
    waits: np.ndarray,
    sample: np.ndarray,
) -> None:
    sites = cells.size
    for replica in range(len(streams)):
        rng = seeded(streams[replica])
        clear(cells, joins, L)
        flips = recovered = length = int64(0)
        if not airborne:
            flip(cells, listed, joins, length, L, L // 2 * L + L // 2)
            flips += 1
        floor, regret, used = 1.0, np.inf, waits.size  # endless regret forces a first listing
        for time in range(curves.shape[2]):
            over = recovered == sites if airborne else flips == 2 * recovered
            if time > 0 and not over:
                # Change the floor once keeping it has wasted as much as a change costs.
                if regret == np.inf or floor + length / sites > 1 / _SAMPLE:
                    best, saving = _cheapest_floor(cells, chances, floors, floor, sample, time)
                    regret += saving
                    if regret > _RELIST_COST:
                        floor, regret = best, 0.0
                        length = relist(cells, listed, joins, chances, floor)
                rng, used, length, new_flips, recoveries = _step(
                    rng, waits, used, cells, listed, joins, length, L, chances, floor
                )
                flips += new_flips
                recovered += recoveries
            infected = flips - recovered
            curves[0, replica, time] = sites - infected
            curves[1, replica, time] = infected - recovered
            curves[2, replica, time] = recovered
            curves[3, replica, time] = infected


@helper
def _step(
    rng: State,
    waits: np.ndarray,
    used: int,
    cells: np.ndarray,
    listed: np.ndarray,
    joins: np.ndarray,
    length: int,
    L: int,
    chances: np.ndarray,
    floor: float,
) -> tuple[State, int, int, int, int]:
    """Make L² attempts. Returns `rng`, `used` and `length`, then the flips and the recoveries."""
    sites = cells.size
    flips = recoveries = 0
    if floor == 1.0:
        for _ in range(sites):
            rng, pick = below(rng, sites)
            rng, height = uniform(rng)
            if height < chances[cells[pick]]:
                recoveries += flip(cells, listed, joins, length, L, int64(pick))[1]
                flips += 1
        return rng, used, length, flips, recoveries

    attempts_left = float(sites)
    base = floor * sites  # the area below the floor; each listed site adds 1 − floor above it
    while True:
        area = base + (1.0 - floor) * length
        mean_wait = 1.0 / hazard(area / sites)
        while True:  # until something changes
            if used == waits.size:
                rng, used = fill_exponential(rng, waits), 0
            attempts_left -= np.floor(waits[uint64(used)] * mean_wait) + 1.0
            used += 1
            if attempts_left < 0:  # the wait has no memory, so the next step draws its own
                return rng, used, length, flips, recoveries
            rng, height = uniform(rng)
            height *= area
            # Arithmetic instead of branches: which part was hit cannot be predicted.
            in_list = int64(height >= base) & int64(length > 0)
            width = sites + in_list * (length - sites)
            rng, pick = below(rng, width)
            slot = uint64(in_list * int64(pick))
            site = int64(pick) + in_list * (int64(listed[slot]) - int64(pick))
            chance = chances[cells[uint64(site)]]
            succeeds = height - in_list * base < (chance - in_list * floor) * width
            if succeeds | in_list & (chance <= floor):
                break
        if succeeds:
            length, recovers = flip(cells, listed, joins, length, L, site)
            flips += 1
            recoveries += recovers
        cell = cells[uint64(site)]
        leaves = in_list & (chances[cell] <= floor)
        cells[uint64(site)] = cell - leaves * LISTED
        length -= leaves
        listed[slot] = listed[uint64(int64(slot) + leaves * (length - int64(slot)))]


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
    for i in range(size):
        fraction = (time * size + i) * 0x9E3779B9 & 0xFFFFFFFF  # golden ratio: evenly spread
        sample[i] = chances[cells[uint64(fraction * cells.size >> 32)]]
    best, least, current_cost = current, np.inf, np.inf
    for floor in floors:
        hot = 0
        for i in range(size):
            hot += sample[i] > floor
        cost = _DENSE_COST if floor == 1.0 else floor + (1.0 - floor) * hot / size
        if floor == current:
            current_cost = cost
        if cost < least:
            best, least = floor, cost
    return best, current_cost - least

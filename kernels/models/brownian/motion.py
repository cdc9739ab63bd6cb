"""The mechanics of the discs: placing, moving, reflecting, colliding and turning."""

import numpy as np
from numba import uint64

from episweep.kernels.random.distributions import aim
from episweep.kernels.random.xoshiro import State, uniform
from episweep.kernels.toolkit.cell_list import clear, insert, within
from episweep.kernels.toolkit.compiling import Unsigned, helper

_TRIES = 1_000_000  # for one disc; at the densest packing allowed it needs about a thousand


@helper
def place(
    rng: State,
    L: float,
    diameter: float,
    position: np.ndarray,
    cells: np.ndarray,
    found: np.ndarray,
) -> tuple[State, bool]:
    """Drop each disc uniformly where it overlaps no earlier one. False if one finds no room."""
    clear(cells)
    for agent in range(position.shape[1]):
        for _ in range(_TRIES):
            rng, a = uniform(rng)
            rng, b = uniform(rng)
            x, y = diameter / 2 + a * (L - diameter), diameter / 2 + b * (L - diameter)
            if not within(cells, L, False, position, x, y, diameter, found):
                position[0, agent], position[1, agent] = x, y
                insert(cells, L, position, agent)
                break
        else:
            return rng, False
    return rng, True


@helper
def move(position: np.ndarray, velocity: np.ndarray, dt: float, low: float, high: float) -> None:
    places, speeds = position.flat, velocity.flat
    escaped = 0  # a count is as wide as a coordinate, which spares packing the vector lanes
    for i in range(position.size):
        x, v = places[i] + speeds[i] * dt, speeds[i]
        wall = low if x < low else high
        bounces = (x < low) | (x > high)
        x = 2 * wall - x if bounces else x
        places[i], speeds[i] = x, -v if bounces else v
        escaped += (x < low) | (x > high)
    if escaped:  # a step longer than the arena meets several walls
        width = high - low
        for i in range(position.size):
            if not low <= places[i] <= high:
                folded = (places[i] - low) % (2 * width)
                if folded > width:
                    folded, speeds[i] = 2 * width - folded, -speeds[i]
                places[i] = min(low + folded, high)


@helper
def touches(position: np.ndarray, agent: int, x: float, y: float, diameter: float) -> bool:
    dx, dy = position[0, uint64(agent)] - x, position[1, uint64(agent)] - y
    return dx * dx + dy * dy <= diameter * diameter


@helper
def collide(position: np.ndarray, velocity: np.ndarray, i: Unsigned, j: Unsigned) -> None:
    """If two discs approach, swap their velocity components along the line of centres."""
    i, j = uint64(i), uint64(j)
    dx, dy = position[0, j] - position[0, i], position[1, j] - position[1, i]
    closing = (velocity[0, j] - velocity[0, i]) * dx + (velocity[1, j] - velocity[1, i]) * dy
    if closing < 0:
        share = closing / (dx * dx + dy * dy)
        velocity[0, i] += share * dx
        velocity[1, i] += share * dy
        velocity[0, j] -= share * dx
        velocity[1, j] -= share * dy


@helper
def reorient(rng: State, velocity: np.ndarray) -> State:
    for agent in range(velocity.shape[1]):
        vx, vy = velocity[0, agent], velocity[1, agent]
        rng = aim(rng, velocity, agent, np.sqrt(vx * vx + vy * vy))
    return rng

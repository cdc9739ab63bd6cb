"""The discs: their state, how they are placed, move and collide, and how they infect."""

from typing import NamedTuple

import numpy as np
from numba import uint64

from episweep.kernels.random.distributions import draw_direction
from episweep.kernels.random.xoshiro import State, uniform
from episweep.kernels.toolkit.cell_list import clear, insert, within
from episweep.kernels.toolkit.compiling import Unsigned, helper
from episweep.kernels.toolkit.spatial import CASES, INFECTIOUS, SUSCEPTIBLE

LANES = 64  # agents to a word of bits
_CAUGHT = 4  # the health of a new case until the step ends: it can neither catch nor transmit
CROWD = "Tuple((u8[::1], f8[:, ::1], f8[:, ::1], i1[::1], i8[::1], i8[::1], i8[::1], u8[::1]))"

_TRIES = 1_000_000  # for one disc; at the densest packing allowed it needs about a thousand


class Crowd(NamedTuple):
    """The arrays of `Agents`, and a bit for each agent that is susceptible."""

    words: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    health: np.ndarray
    cases: np.ndarray
    infected_at: np.ndarray
    tally: np.ndarray
    susceptible: np.ndarray


@helper
def meet(crowd: Crowd, i: int, j: int) -> None:
    health = crowd.health
    collide(crowd.position, crowd.velocity, i, j)
    if health[i] + health[j] == SUSCEPTIBLE + INFECTIOUS:  # no other two states have this sum
        _infect(crowd, i if health[i] == SUSCEPTIBLE else j)


@helper
def expose(crowd: Crowd, agent: int, tail: np.ndarray, diameter: float) -> None:
    """Infect a susceptible if it touches any position of the tail."""
    hit = False
    for k in range(len(tail)):
        hit |= touches(crowd.position, agent, tail[k, 0], tail[k, 1], diameter)
    if hit:
        _infect(crowd, agent)


@helper
def bounds(points: np.ndarray) -> tuple[float, float, float, float]:
    """Left, right, bottom and top of one or more points."""
    left = right = points[0, 0]
    bottom = top = points[0, 1]
    for k in range(len(points)):
        x, y = points[k, 0], points[k, 1]
        left, right = x if x < left else left, x if x > right else right
        bottom, top = y if y < bottom else bottom, y if y > top else top
    return left, right, bottom, top


@helper
def toggle(bits: np.ndarray, agent: int) -> None:
    bits[agent // LANES] ^= uint64(1) << uint64(agent % LANES)


@helper
def _infect(crowd: Crowd, agent: int) -> None:
    crowd.health[agent], crowd.cases[crowd.tally[CASES]] = _CAUGHT, agent
    crowd.tally[CASES] += 1
    toggle(crowd.susceptible, agent)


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
    escaped = 0  # a count vectorises better than a flag, since it is as wide as a coordinate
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
        rng = draw_direction(rng, velocity, agent, np.sqrt(vx * vx + vy * vy))
    return rng

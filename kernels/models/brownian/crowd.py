"""The state of the discs, and what happens when a search finds two together or one on a tail."""

from typing import NamedTuple

import numpy as np
from numba import uint64

from episweep.kernels.models.brownian.motion import collide, touches
from episweep.kernels.toolkit.agents import INFECTIOUS, SUSCEPTIBLE
from episweep.kernels.toolkit.compiling import helper

LANES = 64  # agents to a word of bits
ENDED, CASES, DIRECT, INDIRECT, IMMUNE = range(5)  # places in the tally
_CAUGHT = 4  # the health of a new case until the step ends: it can neither catch nor transmit


class Crowd(NamedTuple):
    """Every case lasts equally long, so the infectious are `cases[tally[ENDED]:tally[CASES]]`."""

    words: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    health: np.ndarray
    susceptible: np.ndarray
    """A bit for each agent."""
    cases: np.ndarray
    infected_at: np.ndarray
    """By place in `cases`."""
    tally: np.ndarray


CROWD = "Tuple((u8[::1], f8[:, ::1], f8[:, ::1], i1[::1], u8[::1], i8[::1], i8[::1], i8[::1]))"


def empty_crowd(agents: int) -> Crowd:
    position, velocity = np.empty((2, 2, agents))
    cases, infected_at = np.empty((2, agents), np.int64)
    health, susceptible = np.empty(agents, np.int8), np.empty(-(-agents // LANES), np.uint64)
    words, tally = np.empty(4, np.uint64), np.empty(5, np.int64)
    return Crowd(words, position, velocity, health, susceptible, cases, infected_at, tally)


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

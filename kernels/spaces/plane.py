"""Agents that move straight in a periodic box. Their x and y are the rows of an array."""

import numpy as np

from episweep.kernels.random.distributions import draw_direction
from episweep.kernels.random.xoshiro import State, uniform
from episweep.kernels.toolkit.compiling import helper


@helper
def place(
    rng: State, position: np.ndarray, velocity: np.ndarray, agent: int, L: float, speed: float
) -> State:
    """Gives an agent a uniform place and direction."""
    rng, x = uniform(rng)
    rng, y = uniform(rng)
    position[0, agent], position[1, agent] = x * L, y * L
    return draw_direction(rng, velocity, agent, speed)


@helper
def move(position: np.ndarray, velocity: np.ndarray, pace: float, L: float) -> None:
    for axis in range(2):
        for agent in range(position.shape[1]):
            x = position[axis, agent] + velocity[axis, agent] * pace
            position[axis, agent] = min(max(x - L * np.floor(x / L), 0.0), L)

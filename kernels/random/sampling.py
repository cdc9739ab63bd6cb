"""Uniform choices: of a direction, or of a few among many."""

import numpy as np
from numba import int64

from episweep.kernels.random.xoshiro import State, below, uniform
from episweep.kernels.toolkit.compiling import helper


@helper
def aim(rng: State, velocity: np.ndarray, agent: int, speed: float) -> State:
    """Give an agent a uniform direction. Sine and cosine would differ between machines."""
    while True:
        rng, a = uniform(rng)
        rng, b = uniform(rng)
        x, y = 2 * a - 1, 2 * b - 1
        if 0 < x * x + y * y < 1:
            scale = speed / np.sqrt(x * x + y * y)
            velocity[0, agent], velocity[1, agent] = x * scale, y * scale
            return rng


@helper
def choose(rng: State, agents: np.ndarray, count: int) -> State:
    """Fill `agents` with all their numbers, the first `count` being a uniform choice."""
    for i in range(agents.size):
        agents[i] = i
    for i in range(count):
        rng, offset = below(rng, agents.size - i)
        j = i + int64(offset)
        agents[i], agents[j] = agents[j], agents[i]
    return rng

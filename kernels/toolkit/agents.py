"""What the models of moving agents share: their states, and running in stages."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from episweep.kernels.toolkit.compiling import helper

SUSCEPTIBLE, INFECTIOUS, RECOVERED, DEAD = range(4)


class World(Protocol):
    """One replica at a time. Stopping between steps to look at it does not change its course."""

    def start(self, stream: np.ndarray) -> None: ...

    def advance(self, counts: np.ndarray) -> None:
        """Write the present counts in column 0, and take a step for each further column."""


def curves_of(world: World, curves: int, streams: np.ndarray, times: int) -> tuple[np.ndarray, ...]:
    counts = np.empty((curves, len(streams), times), np.int32)
    one = np.empty((curves, times), np.int32)  # both kernels and callers are quicker without gaps
    for replica, stream in enumerate(streams):
        world.start(stream)
        world.advance(one)
        counts[:, replica] = one
    return tuple(counts)


def follow(world: World, curves: int, stream: np.ndarray) -> Callable[[int], np.ndarray]:
    """Start a replica. The function returned takes it on to a step, and gives the counts there."""
    world.start(stream)
    now = 0

    def counts_at(step: int) -> np.ndarray:
        nonlocal now
        if step < now:
            raise ValueError("a replica can only be continued forwards")
        counts = np.empty((curves, step - now + 1), np.int32)
        world.advance(counts)
        now = step
        return counts[:, -1]

    return counts_at


@helper
def repeat_column(counts: np.ndarray, column: int) -> None:
    """Carry the counts of an epidemic that is over to the end of the curves."""
    for curve in range(len(counts)):
        rest, last = counts[curve, column:], counts[curve, column]
        for i in range(rest.size):
            rest[i] = last

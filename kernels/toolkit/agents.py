"""What the models of moving agents share."""

import numpy as np

from episweep.kernels.toolkit.compiling import helper

SUSCEPTIBLE, INFECTIOUS, RECOVERED, DEAD = range(4)


def pace_of(speed: float, first: float) -> float:
    """What velocities are multiplied by. They are never rescaled, so a halt keeps directions."""
    return speed / speed_to_aim_at(first)


def speed_to_aim_at(first: float) -> float:
    return first or 1.0


def put_first(chosen: np.ndarray, *arrays: np.ndarray) -> int:
    """Move the chosen rows of each array before the others, in their order. Returns how many."""
    order = np.argsort(~chosen, kind="stable")
    for array in arrays:
        array[:] = array[order]
    return int(np.count_nonzero(chosen))


@helper
def repeat_step(counts: np.ndarray, replica: int, step: int, stop: int) -> None:
    """Carry the counts of an epidemic that is over on to the step `stop`."""
    for curve in range(len(counts)):
        rest, last = counts[curve, replica, step : stop + 1], counts[curve, replica, step]
        for i in range(rest.size):
            rest[i] = last

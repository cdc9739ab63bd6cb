"""What the models of individuals share, whether those move or sit on a lattice or a graph."""

import mmap
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

from episweep.kernels.toolkit.compiling import helper

SUSCEPTIBLE, INFECTIOUS, RECOVERED, DEAD = range(4)
_SMALL = 2**20  # bytes; clearing fewer costs less than asking the system for pages

LIMITS = "f8[:, ::1]"


def speed_factor(speed: float, first: float) -> float:
    """The factor on the stored velocities. Those never change, so a halt keeps the directions."""
    return speed / base_speed(first)


def base_speed(first: float) -> float:
    """The speed of the stored velocities. It is never 0, so that every agent has a direction."""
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


def sparse_zeros(size: int, dtype: DTypeLike) -> np.ndarray:
    """np.zeros without Linux's huge pages, with which each value written would cost 2 MB."""
    if (length := size * np.dtype(dtype).itemsize) < _SMALL:
        return np.zeros(size, dtype)
    pages = mmap.mmap(-1, length, access=mmap.ACCESS_COPY)
    if hasattr(mmap, "MADV_NOHUGEPAGE"):
        with suppress(OSError):  # a system without huge pages
            pages.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(pages, dtype)


def with_radius(counts: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, ...]:
    """S, I, R and C, and the radius unless the sums of squared distances are empty."""
    return (*counts, np.sqrt(squares / np.maximum(counts[1], 1))) if squares.size else tuple(counts)


@helper
def is_at_a_limit(limits: np.ndarray, counts: np.ndarray, replica: int, step: int) -> bool:
    """Whether a kernel is to pause, because a count has reached one that a change waits for."""
    for row in range(len(limits)):
        if not limits[row, 1] < counts[int(limits[row, 0]), replica, step] < limits[row, 2]:
            return True
    return False

"""What the models of individuals share, whether those move or sit on a lattice or a graph."""

import mmap
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from episweep.kernels.interface.runs import BEFORE, NO_LIMITS, STATES, Frame, Limits, Removal, Run
from episweep.kernels.toolkit.compiling import helper

SUSCEPTIBLE, INFECTIOUS, RECOVERED, DEAD = range(4)
ENDED, CASES, IMMUNE = range(3)  # the first indices in the tally of `Agents`
_SMALL = 2**20  # bytes; clearing fewer costs less than asking the system for pages

Leg = tuple[np.ndarray, int, int, int, Limits]
"""What a kernel is to do: the counts to fill, the replica, the step that it is at, the step to
stop at, and the limits at which to pause before that. The kernel returns the step reached."""
LEG = "Tuple((i4[:, :, ::1], i8, i8, i8, f8[:, ::1]))"


class Individuals(Run):
    """A run of people who each have a state. Its replicas take turns in the same memory."""

    stops_at_limits = True

    def __init__(self, p: Any, streams: np.ndarray, times: np.ndarray, curves: int = 4) -> None:
        self.first, self.streams = p, np.array(streams, np.uint64, order="C")
        self.counts = np.empty((curves, len(streams), len(times)), np.int32)
        self.replica, self.now = 0, BEFORE

    @abstractmethod
    def start(self) -> None:
        """Takes the present replica to step 0, with the `first` parameters."""

    @abstractmethod
    def spread(self, leg: Leg) -> int:
        """Calls the kernel."""

    @abstractmethod
    def states(self) -> np.ndarray:
        """Each person's state, as an index into `STATES`."""

    @abstractmethod
    def immunise(self, chosen: np.ndarray) -> None:
        """`chosen` is a mask, in the shape of `states`."""

    @abstractmethod
    def isolate(self, chosen: np.ndarray) -> None: ...

    def cohorts(self) -> Iterator[slice]:
        for replica in range(len(self.streams)):
            self.replica, self.now = replica, BEFORE
            self.start()
            yield slice(replica, replica + 1)

    def advance(self, until: int, limits: Limits = NO_LIMITS) -> int:
        self.now = self.spread((self.counts, self.replica, self.now, until, limits))
        return self.now

    def level(self, curve: int) -> np.ndarray:
        return self.counts[curve, self.replica : self.replica + 1, self.now]

    def remove(self, removal: Removal) -> None:
        chosen = removal.pick(self.states() == list(STATES).index(removal.sources[0]))
        if chosen.any():
            (self.immunise if removal.action == "immunise" else self.isolate)(chosen)

    def outputs(self) -> tuple[np.ndarray, ...]:
        return tuple(self.counts)

    def frame(self) -> Frame:
        return Frame(counts=self.counts[:, self.replica, self.now], state=self.states())


class Sites(Individuals):
    """People on a lattice. If the radius is wanted, the kernel also fills `squares`: by replica
    and step, the sum of the infectious' squared distances from the start."""

    def __init__(self, p: Any, streams: np.ndarray, times: np.ndarray, radius: bool) -> None:
        super().__init__(p, streams, times)
        self.squares = np.empty(self.counts.shape[1:] if radius else (0, 0))

    @abstractmethod
    def spread(self, leg: Leg, replicas: int = 1) -> int:
        """Takes this many replicas in turn through the leg."""

    def unchanged(self, end: Any) -> tuple[np.ndarray, ...]:
        """Runs all replicas in one call, since many die out at once and cost less than a call."""
        self.spread((self.counts, 0, BEFORE, end, NO_LIMITS), len(self.streams))
        return self.outputs()

    def outputs(self) -> tuple[np.ndarray, ...]:
        if not self.squares.size:
            return tuple(self.counts)
        return *self.counts, np.sqrt(self.squares / np.maximum(self.counts[1], 1))


class Agents(Individuals):
    """People who move. The infectious are `cases[tally[ENDED]:tally[CASES]]`, since every case
    lasts equally long. `infected_at` has the step of each infection, in the order of `cases`."""

    def __init__(self, p: Any, streams: np.ndarray, times: np.ndarray, curves: int) -> None:
        super().__init__(p, streams, times, curves)
        self.position, self.velocity = np.empty((2, 2, p.N))
        self.health, self.words = np.empty(p.N, np.int8), np.empty(4, np.uint64)
        self.cases, self.infected_at = np.empty((2, p.N), np.int64)
        self.tally = np.empty(5, np.int64)
        motion, illness = (self.position, self.velocity), (self.cases, self.infected_at)
        self.arrays = self.words, *motion, self.health, *illness, self.tally
        # A change of v scales the steps and not the velocities, so a halt keeps the directions.
        self.base_speed = p.v or 1.0

    @property
    def ill(self) -> slice:
        return slice(self.tally[ENDED], self.tally[CASES])

    def states(self) -> np.ndarray:
        return self.health

    def immunise(self, chosen: np.ndarray) -> None:
        self.health[chosen] = RECOVERED
        self.tally[IMMUNE] += np.count_nonzero(chosen)

    def by_case(self) -> tuple[np.ndarray, ...]:
        """The arrays that are in the order of `cases`."""
        return self.cases, self.infected_at

    def isolate(self, chosen: np.ndarray) -> None:
        """Moves the chosen cases to just after those that have ended."""
        order = np.argsort(~chosen[self.cases[self.ill]], kind="stable")
        for array in self.by_case():
            array[self.ill] = array[self.ill][order]
        self.health[chosen] = RECOVERED
        self.tally[ENDED] += np.count_nonzero(chosen)

    def frame(self) -> Frame:
        return super().frame() | {"position": self.position.T, "side": self.first.L}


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


@helper
def is_at_a_limit(limits: np.ndarray, counts: np.ndarray, replica: int, step: int) -> bool:
    """Whether a kernel is to pause, because a count has reached one that a change waits for."""
    for row in range(len(limits)):
        if not limits[row, 1] < counts[np.int64(limits[row, 0]), replica, step] < limits[row, 2]:
            return True
    return False

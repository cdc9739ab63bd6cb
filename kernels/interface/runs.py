"""Replicas as they run: what a kernel offers so that it can be paused, changed, shown and resumed.

A model's function may return a `Run` in place of its outputs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Protocol, Required, TypedDict

import numpy as np

from episweep.kernels.interface.graph import Graph

STATES = {"S": "susceptible", "I": "infectious", "R": "recovered", "dead": "dead"}
"""The curve that counts each state, and its meaning. A state's code is its place here."""


class Frame(TypedDict, total=False):
    """Its arrays may be overwritten when the next frame is taken."""

    counts: Required[np.ndarray]
    """The model's curves at this step."""
    state: Required[np.ndarray]
    """A code for each site (in rows and columns), agent or node."""
    position: np.ndarray
    """x and y for each agent, from 0 to `side`."""
    side: float
    diameter: float
    """Of agents that are discs."""
    reach: float
    """How far a point infects."""
    tail: np.ndarray
    """By agent and age, the x and y that still infect, or NaN."""
    graph: Graph
    m: int
    """For a graph grown by preferential attachment, the links that each node made."""
    changes: list[tuple[str, float, float]]
    """Those so far, each with its start and its end, or else the present."""


FrameSource = Callable[[int], Frame]
"""Gives the frame at a step. The steps asked for never fall."""


Limits = np.ndarray
"""Rows of a curve's place, and the low and the high count at which to pause."""
NO_LIMITS = np.empty((0, 3))
Which = np.ndarray | slice
"""Some replicas of a cohort."""
ALL = slice(None)
BEFORE = -1  # the clock before a replica has started


class Removal(Protocol):
    """An immunisation or an isolation. It has random numbers of its own."""

    action: str
    share: float
    sources: tuple[str, ...]
    target: str

    def pick(self, eligible: np.ndarray) -> np.ndarray:
        """A mask of those individuals of a single replica who are removed."""

    def count(self, people: np.ndarray) -> np.ndarray:
        """How many of these are removed, by replica of the cohort and any groups."""


class Run(ABC):
    """A pause alone never alters a replica's course. The clock counts steps, if there are any."""

    stops_at_limits = False
    is_watched = False
    """If so, it goes on moving when nothing more can be counted."""

    @abstractmethod
    def cohorts(self) -> Iterator[slice]:
        """Starts, in turn, the replicas that advance together. The other methods act on those."""

    @abstractmethod
    def advance(self, until: Any, limits: Limits = NO_LIMITS) -> float:
        """Returns the clock: `until`, or the first step that took a count to one of its limits."""

    @abstractmethod
    def level(self, curve: int) -> np.ndarray:
        """The present value of the curve at this place, by replica."""

    @abstractmethod
    def change(self, p: Any, which: Which) -> None:
        """From now on. Waits that were drawn in advance are drawn again, which is exact."""

    @abstractmethod
    def remove(self, removal: Removal) -> None:
        """The counts that are recorded for the present stay as they are."""

    @abstractmethod
    def outputs(self) -> Any:
        """Those of a batched function, once every cohort has reached the end."""

    def unchanged(self, end: float) -> Any:
        """The outputs of a run without a pause."""
        for _ in self.cohorts():
            self.advance(end)
        return self.outputs()

    def frame(self) -> Frame:
        raise NotImplementedError


class Individuals(Run):
    """One replica after another, in the same memory, of people who each have a state."""

    stops_at_limits = True
    counts: np.ndarray
    """By curve, replica and step."""
    replica = 0
    now = BEFORE

    @abstractmethod
    def start(self) -> None:
        """Takes the present replica to step 0."""

    @abstractmethod
    def states(self) -> np.ndarray:
        """Each one's place in `STATES`."""

    @abstractmethod
    def immunise(self, chosen: np.ndarray) -> None:
        """`chosen` is a mask, in the shape of `states`."""

    @abstractmethod
    def isolate(self, chosen: np.ndarray) -> None: ...

    def cohorts(self) -> Iterator[slice]:
        for replica in range(self.counts.shape[1]):
            self.replica, self.now = replica, BEFORE
            self.start()
            yield slice(replica, replica + 1)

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


class WellMixed(Run):
    """All replicas together, each a row of `state` that holds its counts and its rates."""

    counts: np.ndarray
    """By curve, replica and step."""
    now = BEFORE

    def cohorts(self) -> Iterator[slice]:
        self.advance(0)
        yield ALL

    def level(self, curve: int) -> np.ndarray:
        return self.counts[curve, :, self.now]

    def unchanged(self, end: float) -> Any:
        self.advance(end)
        return self.outputs()


class Particles(Run):
    """One cohort, whose replicas a filter can replace with copies of others."""

    @abstractmethod
    def levels(self, curve: int, group: int | None) -> np.ndarray:
        """As `level`, but for one group if any is given, and as floats without gaps."""

    @abstractmethod
    def resample(self, parents: np.ndarray) -> None:
        """Each replica takes on its parent's state, and keeps its own stream."""

"""Replicas as they run: what a kernel offers so that it can be paused, changed, shown and resumed.

A model's function may return a `Run` in place of its outputs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol, Required, TypedDict

import numpy as np

from episweep.kernels.interface.graph import Graph

STATES = {"S": "susceptible", "I": "infectious", "R": "recovered", "dead": "dead"}
"""The curve that counts each state, and its meaning. A state's code is its index here."""


class Frame(TypedDict, total=False):
    """What a spatial model shows of one replica at one step. The next may overwrite its arrays."""

    counts: Required[np.ndarray]
    """The model's curves at this step."""
    state: Required[np.ndarray]
    """A code for each site (in rows and columns), agent or node."""
    lattice: str
    """Its kind, if it may be other than square."""
    position: np.ndarray
    """x and y for each agent, from 0 to `side`."""
    side: float
    diameter: float
    """The size of agents that are discs."""
    reach: float
    """How far a point infects."""
    tail: np.ndarray
    """By agent and age, the x and y that still infect, or NaN."""
    graph: Graph
    m: int
    """For a graph grown by preferential attachment, the links that each node made."""
    changes: list[tuple[str, float, float]]
    """The name, start and end of each change so far. One that is in force ends at this frame."""


FrameSource = Callable[[Any], Frame]
"""Gives the frame at a step, or without steps at a time. Those that it is asked for never fall."""


Limits = np.ndarray
"""Where a run is to pause. Each row has the index of a curve, a low count and a high count."""
NO_LIMITS = np.empty((0, 3))
Which = np.ndarray | slice
"""Some replicas of a cohort, which is a set of replicas that advance together."""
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
        """How many of these people are removed, by replica and, if there are groups, by group."""


class Run(ABC):
    """A pause alone never changes a result. The clock counts steps, or time if there are none."""

    stops_at_limits = False
    is_watched = False
    """If true, agents keep moving after the epidemic is over, for the sake of the frames."""

    @abstractmethod
    def cohorts(self) -> Iterator[slice]:
        """Starts one cohort after another. The other methods act on the current one."""

    @abstractmethod
    def advance(self, until: Any, limits: Limits = NO_LIMITS) -> float:
        """Returns the clock: `until`, or the first step that took a count to one of its limits."""

    @abstractmethod
    def level(self, curve: int) -> np.ndarray:
        """The present value of the curve with this index, by replica."""

    @abstractmethod
    def change(self, p: Any, which: Which) -> None:
        """Uses `p` from now on. Waits drawn in advance are redrawn, since they have no memory."""

    @abstractmethod
    def remove(self, removal: Removal) -> None:
        """Removes people. The counts that are already recorded for this step stay as they are."""

    @abstractmethod
    def outputs(self) -> Any:
        """What a batched function would return. Call it once every cohort has reached the end."""

    def unchanged(self, end: float) -> Any:
        """The outputs of a run without a pause."""
        for _ in self.cohorts():
            self.advance(end)
        return self.outputs()

    def frame(self) -> Frame:
        raise NotImplementedError


class OneCohort(Run):
    """A run whose replicas all advance together."""

    def cohorts(self) -> Iterator[slice]:
        self.advance(0)
        yield ALL

    def unchanged(self, end: float) -> Any:
        self.advance(end)
        return self.outputs()


class Particles(OneCohort):
    """A run whose replicas the particle filter can replace with copies of others."""

    @abstractmethod
    def level(self, curve: int, group: int | None = None) -> np.ndarray:
        """The present value of a curve, by replica, for one group if that is given."""

    @abstractmethod
    def resample(self, parents: np.ndarray) -> None:
        """Each replica takes on its parent's state, and keeps its own stream."""

    @abstractmethod
    def multiply(self, parameter: str, factors: np.ndarray) -> None:
        """Each replica's present value of a changeable parameter, by its own factor."""

    def biases(self) -> Mapping[str, Any]:
        """What its steps have distorted so far, if they stand for continuous time."""
        return {}

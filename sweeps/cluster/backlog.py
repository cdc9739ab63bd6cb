"""The replicas that wait for an actor, handed out in batches of about equal duration."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from episweep.sweeps.cluster.batches import Batch, Computed

BATCH_SECONDS = 0.25
_SHORTEST = 0.02  # seconds; sharing out less than that costs more than it saves
# Each batch costs the driver a millisecond, so they grow longer beyond this many actors, and, by up
# to a factor, beyond this many seconds of work left for each.
_ACTORS_AT_THAT_PACE, _LONG_WAY, _MOST_STRETCH = 16, 4, 4


@dataclass(frozen=True)
class Task:
    """A batch, with what the driver must remember about it."""

    batch: Batch
    owner: Any = None
    cells: np.ndarray | None = None
    """Where in the owner each row belongs."""
    crashes: int = 0

    def __len__(self) -> int:
        return len(self.batch)

    def __getitem__(self, rows: slice) -> Self:
        cells = None if self.cells is None else self.cells[rows]
        return replace(self, batch=self.batch[rows], cells=cells)


class Backlog:
    def __init__(self) -> None:
        self.replicas = 0
        self.batch_seconds = BATCH_SECONDS
        self._pace: float | None = None  # the latest seconds a replica
        self._ready: deque[Task] = deque()
        self._later: Iterator[Task] = iter(())

    @property
    def batch_size(self) -> int:
        return self._replicas_in(self.batch_seconds)

    @property
    def cpu_seconds(self) -> float:
        return self.replicas * (self._pace or 0)

    def extend(self, tasks: Iterable[Task], replicas: int) -> None:
        """Queue tasks that hold this many replicas. Each is made only when its turn comes."""
        if self.replicas:  # otherwise the earlier tasks are done, and their cube may have grown
            self._ready.extend(self._later)
        self._later = iter(tasks)
        self.replicas += replicas

    def put_first(self, task: Task) -> None:
        if len(task):
            self._ready.appendleft(task)
            self.replicas += len(task)

    def take(self, actors: int) -> Task:
        """The next batch. They shrink towards the end, so that all actors finish together."""
        stretch = min(self.cpu_seconds / actors / _LONG_WAY, _MOST_STRETCH)
        self.batch_seconds = BATCH_SECONDS * max(1, stretch, actors / _ACTORS_AT_THAT_PACE)
        task = self._ready.popleft() if self._ready else next(self._later)
        self.replicas -= len(task)
        share = math.ceil((self.replicas + len(task)) / (2 * actors))
        size = min(self.batch_size, max(share, self._replicas_in(_SHORTEST)))
        if size >= len(task):
            return task
        self.put_first(task[size:])
        return task[:size]

    def learn_from(self, computed: Computed) -> None:
        """Size batches by the latest pace. Where that misleads, an actor hands back the rest."""
        self._pace = max(computed.seconds, 1e-6) / computed.count

    def _replicas_in(self, seconds: float) -> int:
        return max(1, int(seconds / self._pace)) if self._pace else 1

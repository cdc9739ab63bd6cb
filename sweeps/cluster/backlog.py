"""What waits for an actor: replicas, in batches of about equal duration, and an analysis's jobs."""

import logging
import math
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self
from weakref import WeakSet

import numpy as np

from episweep.kernels.interface.calling import Outputs
from episweep.sweeps.cluster.batches import Batch, Computed
from episweep.tracking.cubes.remote import Answer
from episweep.tracking.storage.permits import Sentinel

log = logging.getLogger("episweep")

BATCH_SECONDS = 0.25
_SHORTEST = 0.02  # seconds; sharing out less than that costs more than it saves
_DRIVERS_TURN = 0.005  # seconds that it takes to hand out a part of a task, and to store it
# Each batch costs the driver a millisecond. So batches grow longer with more than 16 actors, and up
# to four times as long while each actor has more than 4 seconds of work left.
_ACTORS_AT_THAT_PACE, _LONG_WAY, _MOST_STRETCH = 16, 4, 4
_LONGEST_WHOLE = 8  # seconds for a task that is packed; it is the work that is lost with its actor
_MOST_IN_A_CALL = 8
_DRIVERS_PACE = 200e6  # bytes a second that it can receive, compress and write


@dataclass(frozen=True)
class Packer:
    """Lets an actor that computes a whole task finish it too, so that the driver need not."""

    nbytes: int
    """Of one replica's outputs."""
    for_node: Callable[[Any, str], Callable[[Outputs, np.ndarray], Any]]
    """Given a task's owner and a node: what turns its outputs and failures into `packed`."""
    delivered: Callable[[Any], Any] = lambda owner: None
    """Given the owner of a lost actor's task: its `packed`, if the actor had finished it."""


@dataclass(frozen=True)
class Task:
    """A batch, with what the driver must remember about it."""

    batch: Batch
    owner: Any = None
    cells: np.ndarray | None = None
    """Where in the owner each row belongs."""
    crashes: int = 0
    packer: Packer | None = None
    """No part of a task has one."""

    def __len__(self) -> int:
        return len(self.batch)

    def __getitem__(self, rows: slice) -> Self:
        if rows.indices(len(self)) == (0, len(self), 1):
            return self
        cells = None if self.cells is None else self.cells[rows]
        return replace(self, batch=self.batch[rows], cells=cells, packer=None)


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
        size = min(self.batch_size, max(share, self._replicas_in(max(_SHORTEST, self._handing))))
        if size >= len(task) or (task.packer and self._stays_whole(task, task.packer, share)):
            return task
        self.put_first(task[size:])
        return task[:size]

    def take_more(self, first: Task, actors: int) -> list[Task]:
        """Whole tasks to go in one call with this one, since a call costs the driver the most."""
        longest = min(self.batch_seconds, _LONGEST_WHOLE)
        room = min(self._replicas_in(longest), self.replicas // (4 * actors)) - len(first)
        found: list[Task] = []
        while _may_travel_together(first) and self.replicas and len(found) < _MOST_IN_A_CALL - 1:
            self._ready.extend([] if self._ready else [next(self._later)])
            if not _may_travel_together(task := self._ready[0]) or (room := room - len(task)) < 0:
                break
            found.append(self._ready.popleft())
            self.replicas -= len(task)
        return found

    def seconds_for(self, tasks: Sequence[Task]) -> float:
        """After which an actor hands back the rest."""
        expected = sum(len(task) for task in tasks if task.packer) * (self._pace or 0)
        return max(2 * self.batch_seconds, min(4 * expected, 1.25 * _LONGEST_WHOLE))

    def learn_from(self, computed: Computed) -> None:
        """Size batches by the latest pace. Where that misleads, an actor hands back the rest."""
        self._pace = max(computed.seconds, 1e-6) / computed.count

    @property
    def _handing(self) -> float:
        """The seconds that the driver needs to hand out the rest, in batches of that duration."""
        return math.sqrt(self.cpu_seconds * _DRIVERS_TURN)

    def _stays_whole(self, task: Task, packer: Packer, share: int) -> bool:
        """Near the end too, if sharing out and storing the rest would take the driver longer than
        the actors would idle, which is for half a task."""
        seconds, left = len(task) * (self._pace or math.inf), self.replicas + len(task)
        sharing = 2 * self._handing + left * packer.nbytes / _DRIVERS_PACE  # as batches shrink
        is_fair = len(task) <= share or seconds / 2 <= sharing
        return is_fair and seconds <= _LONGEST_WHOLE

    def _replicas_in(self, seconds: float) -> int:
        return max(1, int(seconds / self._pace)) if self._pace else 1


def _may_travel_together(task: Task) -> bool:
    """A single replica goes alone, or it could take the blame for another's crash."""
    return bool(task.packer) and len(task) > 1


@dataclass(frozen=True, eq=False)
class Job:
    """A pickled function that reads a stored cube, for an actor on a node that can see it."""

    sentinel: Sentinel | None
    function: bytes
    answer: Answer = field(default_factory=Future)

    def settle(self, answer: bytes | None) -> None:
        with suppress(InvalidStateError):  # it is no longer wanted
            self.answer.set_result(answer)


class JobQueue:
    def __init__(self) -> None:
        self._waiting: deque[Job] = deque()
        self._taken: WeakSet[Job] = WeakSet()
        self._blind: defaultdict[Sentinel | None, set[str]] = defaultdict(set)
        self.is_closed = self._has_said = False

    def __len__(self) -> int:
        return len(self._waiting)

    def submit(self, sentinel: Sentinel | None, function: bytes) -> Answer:
        """Any thread may call this."""
        self._waiting.append(job := Job(sentinel, function))
        if self.is_closed:
            job.settle(None)
        return job.answer

    def take(self, node: str, nodes: Collection[str]) -> Job | None:
        """The next, if this node may see its cube. Those that none of the nodes sees are ended."""
        while self._waiting:
            blind = self._blind[(job := self._waiting[0]).sentinel]
            if not (job.answer.cancelled() or blind.issuperset(nodes)):
                if node in blind:
                    return None
                self._taken.add(job)
                return self._waiting.popleft()
            if not (job.answer.cancelled() or self._has_said):
                self._has_said = True
                log.info("No actor can see the cube as it stands, so it is read on this machine.")
            self._waiting.popleft().settle(None)
        return None

    def hand_back(self, job: Job, blind_node: str = "") -> None:
        self._blind[job.sentinel].add(blind_node)
        self._waiting.appendleft(job)

    def close(self) -> None:
        self.is_closed = True
        while self._waiting:
            self._waiting.popleft().settle(None)
        for job in self._taken:
            job.settle(None)

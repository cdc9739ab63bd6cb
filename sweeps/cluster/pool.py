"""Long-lived actors, kept busy from a backlog as nodes come and go. A loss costs few batches."""

import logging
import math
import pickle
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep.errors import RunFailed, option, size_text, warn
from episweep.kernels.interface.parameters import point_label
from episweep.sweeps.cluster.backlog import Backlog, Job, JobQueue, Task
from episweep.sweeps.cluster.batches import MOST_NOTES, Computed
from episweep.sweeps.cluster.messages import ONE_CPU, Lost
from episweep.sweeps.cluster.session import is_shared
from episweep.sweeps.milestones import reach

if TYPE_CHECKING:
    from episweep.sweeps.cluster.group import ActorGroup

log = logging.getLogger("episweep")

# Seconds between the caller's turns while nothing finishes, and while no actor is idle either.
_TICK, _BUSY_TICK = 0.2, 0.5
_REPORT_EVERY = 10  # seconds between notes about lost actors


@dataclass(eq=False)
class _Actor:
    number: int
    node: str = ""
    host: str = ""
    """Both are known once it has loaded the model."""
    calls: deque[list[Task] | Job | None] = field(default_factory=lambda: deque([None]))
    """Unanswered calls, oldest first. The one without a task loads the model."""


class Pool:
    def __init__(self, group: "ActorGroup", capacity: "Capacity", jobs: JobQueue) -> None:
        self.backlog, self.jobs = Backlog(), jobs
        self.on_loss: Callable[[str], None] = lambda node: None
        """Called before the work of a lost actor on this node goes to another."""
        self.work_by_host: Counter[str] = Counter()
        self._group, self._capacity, self._crashes = group, capacity, Crashes()
        self._actors: dict[int, _Actor] = {}
        self._finished: list[tuple[Task, Computed]] = []
        self._next_report = 0.0
        self._told: set[str] = set()

    def results(self, with_jobs: bool = False) -> Iterator[list[tuple[Task, Computed]]]:
        """Work off the backlog, yielding what has finished, or nothing, several times a second.

        Jobs are run meanwhile, but waited for only if asked.
        """
        kinds = (list, Job) if with_jobs else list
        while (
            self.backlog.replicas
            or (with_jobs and self.jobs)
            or any(isinstance(work, kinds) for each in self._actors.values() for work in each.calls)
        ):
            self._hand_out()
            self._collect()
            self._hand_out()  # before the caller stores anything, so that no actor waits for that
            finished, self._finished = self._finished, []
            self._pass_on([note for _, computed in finished for note in computed.notes])
            yield finished

    def _pass_on(self, notes: list[str]) -> None:
        """Each warning once, up to a number, since their texts may hold each replica's values."""
        for note in notes:
            if note not in self._told and len(self._told) < MOST_NOTES:
                self._told.add(note)
                warn(note)

    def _hand_out(self) -> None:
        ready = [actor for actor in self._actors.values() if actor.node]
        self._capacity.note_actors(any_ready=bool(ready))
        wanted = self._capacity.actors_wanted(self.backlog.cpu_seconds)
        waiting = self.backlog.replicas + len(self.jobs)
        while len(self._actors) < min(wanted, len(ready) + waiting):
            if sum(not actor.calls for actor in ready) >= waiting:
                break
            number = self._group.start(self._capacity.placement)
            self._actors[number] = _Actor(number)
        # A second batch hides the driver's delay, but behind a long replica it would only wait.
        nodes = {actor.node for actor in ready}
        for queued in range(2 if self.backlog.batch_size > 1 else 1):
            for actor in (actor for actor in ready if len(actor.calls) == queued):
                # Nothing is queued behind a job, since none can tell how long that takes.
                is_free = not (queued and isinstance(actor.calls[0], Job))
                if job := self.jobs.take(actor.node, nodes) if is_free else None:
                    # The group's process is to import nothing of the job's.
                    self._group.call(
                        actor.number, "analyse", pickle.dumps(job.sentinel), job.function
                    )
                    actor.calls.append(job)
                elif is_free and (task := self._next_task(len(ready))):
                    self._send(actor, [task, *self.backlog.take_more(task, len(ready))])

    def _send(self, actor: _Actor, tasks: list[Task]) -> None:
        orders = [(t.batch, t.packer and t.packer.for_node(t.owner, actor.node)) for t in tasks]
        pickled = pickle.dumps((orders, self.backlog.seconds_for(tasks)), pickle.HIGHEST_PROTOCOL)
        self._group.call(actor.number, "run", pickled)
        actor.calls.append(tasks)

    def _next_task(self, actors: int) -> Task | None:
        while self.backlog.replicas:
            task = self.backlog.take(actors)
            if not (failure := self._crashes.failure_without_trying(task)):
                return task
            self._finish(task, failure)
        return None

    def _collect(self) -> None:
        if not any(actor.calls for actor in self._actors.values()):
            time.sleep(0 if self._finished else _TICK)
            return
        are_busy = all(actor.calls for actor in self._actors.values())
        for number, answer in self._group.answers(_BUSY_TICK if are_busy else _TICK):
            actor = self._actors[number]
            if isinstance(answer, Lost):
                self._lose(actor, answer.cause)
                continue
            work = actor.calls.popleft()
            if work is None:
                self._admit(actor, answer)
            elif isinstance(work, list):
                self._receive(actor, work, pickle.loads(answer))
            elif answer[0]:
                work.settle(answer[1])
            else:
                self.jobs.hand_back(work, actor.node)

    def _receive(self, actor: _Actor, tasks: list[Task], results: list[Computed]) -> None:
        if not self.work_by_host:
            reach("first result")
        for task in reversed(tasks[len(results) :]):
            self.backlog.put_first(task)
        for task, computed in zip(tasks, results, strict=False):
            self.backlog.learn_from(computed)
            self._crashes.note_success(task[: computed.count])
            self.work_by_host[actor.host] += computed.count
            self._finish(task, computed)

    def _finish(self, task: Task, computed: Computed) -> None:
        if computed.count < len(task):
            self.backlog.put_first(task[computed.count :])
        self._finished.append((task[: computed.count], computed))

    def _admit(self, actor: _Actor, found: dict[str, str]) -> None:
        if "problem" in found:
            self._dismiss(actor)
            self._capacity.refuse(found["node"], f"{found['host']}: {found['problem']}")
        else:
            actor.node, actor.host = found["node"], found["host"]

    def _lose(self, actor: _Actor, cause: str) -> None:
        self._dismiss(actor)
        self.on_loss(actor.node)
        # The oldest call was running, and may be the cause, unless the whole node went.
        running = actor.calls[0] if actor.node in self._group.nodes() else None
        for work in reversed(actor.calls):
            if isinstance(work, Job):
                work.settle(None) if work is running else self.jobs.hand_back(work)
            for task in reversed(work) if isinstance(work, list) else ():
                if task.packer and (packed := task.packer.delivered(task.owner)):
                    self.work_by_host[actor.host] += len(task)
                    self._finish(task, Computed(len(task), {}, packed=packed))
                elif work is not running:
                    self.backlog.put_first(task)
                elif failure := self._crashes.blame(task, self.backlog, cause):
                    self._finish(task, failure)
        if actor.host and time.monotonic() > self._next_report:
            self._next_report = time.monotonic() + _REPORT_EVERY
            log.warning(f"Lost an actor on {actor.host}. Its batches will run again.")

    def _dismiss(self, actor: _Actor) -> None:
        del self._actors[actor.number]
        self._group.kill(actor.number)


_PARTS = 8  # into which a suspect batch is cut; each step of the search costs an actor's start
_ATTEMPTS = 3
_LOST_CAUSE = 4  # crashing replicas in a row, after which the rest of their point is not tried


class Crashes:
    def __init__(self) -> None:
        self._in_a_row: Counter[str] = Counter()

    def blame(self, task: Task, backlog: Backlog, cause: str) -> Computed | None:
        """Queue the task again in smaller parts, or let its one replica fail."""
        if len(task) > 1:
            size = math.ceil(len(task) / _PARTS)
            for start in reversed(range(0, len(task), size)):
                backlog.put_first(task[start : start + size])
        elif task.crashes + 1 < _ATTEMPTS:
            backlog.put_first(replace(task, crashes=task.crashes + 1))
        else:
            self._in_a_row[point_label(task.batch.points[0])] += 1
            return _failed(1, f"its process crashed {_ATTEMPTS} times ({cause})")
        return None

    def note_success(self, task: Task) -> None:
        for values in task.batch.points if self._in_a_row else ():
            self._in_a_row.pop(point_label(values), None)

    def failure_without_trying(self, task: Task) -> Computed | None:
        """For the task's leading replicas, if their point only ever crashes."""
        batch = task.batch
        if (
            not self._in_a_row
            or self._in_a_row[point_label(batch.points[batch.point[0]])] < _LOST_CAUSE
        ):
            return None
        count = int((batch.point == batch.point[0]).cumprod().sum())
        return _failed(count, f"not tried, since {_LOST_CAUSE} replicas in a row crashed here")


def _failed(count: int, message: str) -> Computed:
    return Computed(count, {}, dict.fromkeys(range(count), message), spent=np.zeros(count))


_LOOK_EVERY = 2.0  # seconds
_WORTH_A_NODE = 120  # seconds of remaining work for which an autoscaler is asked for more
_SAY_AFTER = 20  # seconds without an actor
_NEGLIGIBLE_MEMORY = 100e6

Nodes = Callable[[], dict[str, dict[str, float]]]
"""Gives the resources of each living node."""


class Capacity:
    def __init__(
        self, nodes: Nodes, workers: int | None, memory: float, patience: float, can_grow: bool
    ) -> None:
        self._nodes = nodes
        self._workers, self._memory, self._patience = workers, memory, patience
        self._can_grow = can_grow
        self._refused: dict[str, str] = {}
        self._cpus, self._looked = 0, -_LOOK_EVERY
        self._idle_since: float | None = None
        self._has_said = False
        if workers and workers > (cpus := self.cpus):
            later = ", and more if nodes join" if can_grow else ""
            warn(
                f"{workers} workers were asked for, but there are {cpus} CPUs: using {cpus}{later}."
            )

    @property
    def cpus(self) -> int:
        if time.monotonic() >= self._looked + _LOOK_EVERY:
            usable = [each for node, each in self._nodes().items() if node not in self._refused]
            self._cpus = sum(int(resources.get("CPU", 0)) for resources in usable)
            self._looked = time.monotonic()
        return self._cpus

    @property
    def placement(self) -> dict[str, Any]:
        """Ray's options for a new actor."""
        options: dict[str, Any] = dict(ONE_CPU)
        if self._memory > _NEGLIGIBLE_MEMORY:
            options["memory"] = int(self._memory)
        if self._refused:
            options["label_selector"] = {"ray.io/node-id": f"!in({','.join(self._refused)})"}
        return options

    def actors_wanted(self, cpu_seconds_left: float) -> int:
        """Actors that cannot be placed are what asks an autoscaler for nodes; they end with the
        driver, unlike an explicit request. At most as many wait as there are CPUs."""
        cpus = self.cpus
        wants_more = self._workers or cpu_seconds_left >= _WORTH_A_NODE * cpus
        wanted = cpus + max(cpus, 1) if self._can_grow and wants_more else cpus
        return min(wanted, self._workers or wanted)

    def refuse(self, node: str, reason: str) -> None:
        if node in self._refused:
            return
        self._refused[node], self._looked = reason, -_LOOK_EVERY
        if not self.cpus:
            reasons = "".join(f"\n  {reason}" for reason in self._refused.values())
            raise RunFailed(f"No node can run this. Install the same code on all:{reasons}")
        warn(f"Not using the node {reason}.")

    def note_actors(self, any_ready: bool) -> None:
        """Raises once there has been none for too long."""
        now = time.monotonic()
        if any_ready or (is_shared() and not self._can_grow):  # then its turn will come
            self._idle_since, self._has_said = None, False
        elif self._idle_since is None:
            self._idle_since = now
        elif now > self._idle_since + self._patience:
            memory = f" and {size_text(self._memory)}" if self._memory > _NEGLIGIBLE_MEMORY else ""
            raise RunFailed(
                f"Ray had no room for an actor (one CPU{memory}) for {self._patience:g} s. What "
                f"was finished is kept: add a node and run it again, or raise {option('patience')}."
            )
        elif now > self._idle_since + min(_SAY_AFTER, self._patience / 2) and not self._has_said:
            self._has_said = True
            log.warning(f"No actor is running. Waiting up to {self._patience:g} s for a free CPU.")


def largest_node_memory(nodes: Nodes) -> float | None:
    """None while there is no node with a CPU, as in a cluster that scales from zero."""
    resources = nodes().values()
    return max((each.get("memory", 0) for each in resources if each.get("CPU")), default=None)

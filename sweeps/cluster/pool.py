"""Long-lived actors, kept busy from a backlog."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import ray

from episweep.errors import RunFailed, warn
from episweep.sweeps.batches import Computed
from episweep.sweeps.cluster.backlog import BATCH_SECONDS, Backlog, Task
from episweep.sweeps.cluster.worker import Worker
from episweep.sweeps.plugins.parcel import Parcel

_TICK = 0.2  # seconds between the caller's turns while nothing finishes
_NEGLIGIBLE_MEMORY = 100e6


@dataclass(eq=False)
class _Actor:
    handle: Any
    calls: deque[tuple[Any, Task | None]] = field(default_factory=deque)
    """Unanswered calls, oldest first. The one without a task loads the model."""

    @property
    def is_ready(self) -> bool:
        return not self.calls or self.calls[0][1] is not None


class Pool:
    def __init__(self, parcel: Parcel, workers: int | None, memory: float = 0) -> None:
        self.backlog = Backlog()
        self._parcel = ray.put(parcel)
        self._actors: list[_Actor] = []
        needs: dict[str, Any] = {"memory": int(memory)} if memory > _NEGLIGIBLE_MEMORY else {}
        self._actor_class: Any = ray.remote(num_cpus=1, **needs)(Worker)
        cpus = int(ray.cluster_resources().get("CPU", 0))
        if workers and workers > cpus:
            warn(f"{workers} workers were asked for, but there are {cpus} CPUs: using {cpus}.")
        self._size = min(workers or cpus, cpus)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for actor in self._actors:
            ray.kill(actor.handle)

    def results(self) -> Iterator[list[tuple[Task, Computed]]]:
        """Work off the backlog, yielding what has finished, or nothing, several times a second."""
        self._hand_out()
        while self.backlog.replicas or any(a.calls and a.is_ready for a in self._actors):
            finished = self._collect()
            self._hand_out()  # before the caller stores anything, so that no actor waits for that
            yield finished

    def _hand_out(self) -> None:
        while len(self._actors) < min(self._size, self.backlog.replicas):
            handle = self._actor_class.remote()
            self._actors.append(_Actor(handle, deque([(handle.load.remote(self._parcel), None)])))
        # A second batch hides the driver's delay, but behind a long replica it would only wait.
        for queued in range(2 if self.backlog.batch_size > 1 else 1):
            for actor in self._actors:
                if actor.is_ready and len(actor.calls) == queued and self.backlog.replicas:
                    task = self.backlog.take(len(self._actors))
                    actor.calls.append(
                        (actor.handle.run.remote(task.batch, 2 * BATCH_SECONDS), task)
                    )

    def _collect(self) -> list[tuple[Task, Computed]]:
        oldest = {actor.calls[0][0]: actor for actor in self._actors if actor.calls}
        ray.wait(list(oldest), timeout=_TICK)
        answered, _ = ray.wait(list(oldest), num_returns=len(oldest), timeout=0)
        finished = []
        for call in answered:
            _, task = oldest[call].calls.popleft()
            try:
                computed = ray.get(call)
            except ray.exceptions.RayError as error:
                raise RunFailed(f"An actor was lost: {error}") from None
            if task is not None:
                self.backlog.learn_from(computed)
                self.backlog.put_first(task[computed.count :])
                finished.append((task[: computed.count], computed))
        return finished


def largest_node_memory() -> float:
    return max(node["Resources"].get("memory", 0) for node in ray.nodes() if node["Alive"])

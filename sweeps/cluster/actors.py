"""The one way to run work on Ray: batches of replicas, and the jobs of an analysis."""

import logging
import math
import pickle
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from functools import cached_property

import numpy as np

from episweep.common.overrides import replaced
from episweep.errors import RunFailed
from episweep.kernels.compartments.bias import Biases, warn_of
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import Model
from episweep.kernels.interface.replicas import refuse_beyond_memory
from episweep.sweeps.cluster.backlog import JobQueue, Task
from episweep.sweeps.cluster.batches import Batch, Computed, compute
from episweep.sweeps.cluster.messages import Load
from episweep.sweeps.cluster.pool import Capacity, Pool, largest_node_memory
from episweep.sweeps.cluster.session import is_embedded, ray_session
from episweep.sweeps.cluster.worker import installed_code
from episweep.sweeps.milestones import reach
from episweep.sweeps.plugins.serialising import SerialisedModel
from episweep.tracking.cubes.remote import LARGE, VAST, Answer, analysing
from episweep.tracking.storage.permits import Sentinel

log = logging.getLogger("episweep")

Limits = tuple[str | None, int | None, float]
"""Ray's address, the most actors, and the seconds to wait for any."""


class Actors(ExitStack):
    """Those of one run. Ray starts only when there is something for them to do."""

    def __init__(
        self,
        model: Model | None,
        graphs: Mapping[str, Graph],
        memory: float,
        limits: Limits,
        is_quick: bool = False,
    ) -> None:
        """Without a model, they can only analyse.

        Work that `is_quick` takes less time than Ray does to start. It stays in this process,
        with the same results, unless the user has asked for workers or a cluster.
        """
        super().__init__()
        address, workers, _ = self._limits = limits
        self._model, self._graphs, self._memory = model, graphs, memory
        self._stays_here = is_quick and is_embedded(address) and not workers
        self._serialised = (
            SerialisedModel.of(model, graphs) if model and not self._stays_here else None
        )
        self._cube_size: Callable[[], float] = lambda: 0
        self.biases: Biases = {}
        """The worst among the replicas that were stored, for one warning at the end."""
        self.callback(lambda: warn_of(self.biases))
        self.jobs = JobQueue()
        self.callback(self.jobs.close)

    @cached_property
    def pool(self) -> Pool:
        address, workers, patience = self._limits
        can_grow, model = not is_embedded(address), self._serialised
        load = Load(pickle.dumps(model), installed_code(), model.users_code if model else "")
        group = self.enter_context(ray_session(address, workers))(load)
        self.callback(group.close)
        reach("ray up")
        if limit := largest_node_memory(group.nodes):
            refuse_beyond_memory(self._memory, limit, "on Ray's largest node")
        return Pool(
            group, Capacity(group.nodes, workers, self._memory, patience, can_grow), self.jobs
        )

    @property
    def have_started(self) -> bool:
        return "pool" in vars(self)

    def run(
        self, batch: Batch, others: Callable[[Task, Computed], None] | None = None
    ) -> Iterator[tuple[np.ndarray, Computed]]:
        """Parts of the batch as they finish: which rows, and their results.

        It goes before what else is in the backlog, whose results meanwhile go to `others`.
        """
        if self._model and self._stays_here:
            yield np.arange(len(batch)), compute(self._model, self._graphs, batch)
            return
        self.pool.backlog.put_first(Task(batch, self, np.arange(waiting := len(batch))))
        for finished in self.pool.results():
            for task, computed in finished:
                if task.owner is self and task.cells is not None:
                    waiting -= len(task)
                    yield task.cells, computed
                elif others:
                    others(task, computed)
            if not waiting:
                return

    @contextmanager
    def analysing(
        self,
        path: str | None,
        size: Callable[[], float] = lambda: math.inf,
        other: str | None = None,
    ) -> Iterator[None]:
        """Within this they take the jobs of any analysis, if the cube has enough bytes to pay."""
        with replaced(self, "_cube_size", size), analysing(path, self, other):
            yield

    def would_help(self) -> bool:
        least = LARGE if self.have_started else VAST
        return not self.jobs.is_closed and self._cube_size() >= least

    def submit(self, sentinel: Sentinel | None, job: bytes) -> Answer:
        """Any thread may call this. The job is run while replicas are, or during `work`."""
        if self.would_help():
            return self.jobs.submit(sentinel, job)
        (declined := Future[bytes | None]()).set_result(None)
        return declined

    def work(self, until: Answer | None = None) -> None:
        """Until that answer or all have come. If Ray fails, the analysis does without it."""
        if (until and until.done()) or self.jobs.is_closed or not (self.have_started or self.jobs):
            return
        try:
            for _ in self.pool.results(with_jobs=True):
                if until and until.done():
                    return
        except RunFailed as fault:
            log.warning(f"The analysis goes on without actors. {fault}")
            self.jobs.close()

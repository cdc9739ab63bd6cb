"""The actors of one run. Ray starts only when there is something for them to do."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import Model
from episweep.kernels.interface.replicas import refuse_beyond_memory
from episweep.sweeps.cluster.backlog import Task
from episweep.sweeps.cluster.batches import Batch, Computed
from episweep.sweeps.cluster.errands import Errands
from episweep.sweeps.cluster.session import is_embedded, ray_session
from episweep.sweeps.milestones import reach
from episweep.sweeps.plugins.serialising import SerialisedModel

if TYPE_CHECKING:
    from episweep.sweeps.cluster.pool import Pool


Limits = tuple[str | None, int | None, float]
"""Ray's address, the most actors, and the seconds to wait for any."""


class Actors(ExitStack):
    def __init__(
        self, model: Model | None, graphs: Mapping[str, Graph], memory: float, limits: Limits
    ) -> None:
        """Without a model, they can only analyse."""
        super().__init__()
        self._model = SerialisedModel.of(model, graphs) if model else None
        self._memory, self._limits = memory, limits
        self.errands = Errands()
        self.callback(self.errands.close)

    @cached_property
    def pool(self) -> "Pool":
        address, workers, patience = self._limits
        can_grow = not is_embedded(address)
        self.enter_context(ray_session(address, workers))
        reach("ray up")
        from episweep.sweeps.cluster.capacity import Capacity, largest_node_memory
        from episweep.sweeps.cluster.pool import Pool

        if limit := largest_node_memory():
            refuse_beyond_memory(self._memory, limit, "on Ray's largest node")
        capacity = Capacity(workers, self._memory, patience, can_grow)
        return self.enter_context(Pool(self._model, capacity, self.errands))

    @property
    def have_started(self) -> bool:
        return "pool" in vars(self)

    def run(
        self, batch: Batch, others: Callable[[Task, Computed], None] | None = None
    ) -> Iterator[tuple[np.ndarray, Computed]]:
        """Parts of the batch as they finish: which rows, and their results.

        It goes before what else is in the backlog, whose results meanwhile go to `others`.
        """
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

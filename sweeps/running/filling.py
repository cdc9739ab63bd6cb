"""Has the actors compute what a cube lacks, and stores it."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from episweep.errors import RunFailed
from episweep.sweeps.cluster.actors import Actors
from episweep.sweeps.cluster.backlog import Task
from episweep.sweeps.definitions.plan import Plan
from episweep.sweeps.running.failures import Failures
from episweep.sweeps.running.interrupts import deferred_interrupts
from episweep.sweeps.running.progress import Progress
from episweep.tracking.cubes.extension import cube_for
from episweep.tracking.cubes.layout import Layout
from episweep.tracking.cubes.provenance import structure
from episweep.tracking.cubes.writer import Writer

log = logging.getLogger("episweep")


class Filler:
    """Each `prepare` says what is wanted, and `fill` computes it. Needs the cube's lock."""

    def __init__(
        self, plan: Plan, path: str, actors: Actors, marks: Mapping[str, Any] | None = None
    ) -> None:
        self.path, self.failures, self.computed = path, Failures(plan), 0
        self.hosts: Counter[str] = Counter()
        self._plan, self._actors = plan, actors
        self._attrs = plan.attributes | dict(marks or {})
        self._lacking = 0

    @property
    def layout(self) -> Layout:
        return self._writer.layout

    def prepare(self, wanted: Layout, points: np.ndarray | None = None) -> int:
        """Create or grow the cube, and count the replicas that it lacks at these points."""
        cube = cube_for(
            self.path, wanted, self._attrs | structure(wanted), self._plan.model.defaults
        )
        self._writer = Writer(cube, wanted, points)
        self._lacking = self._writer.prepare()
        return self._lacking

    def fill(self, on_saved: Callable[[], None] = lambda: None) -> None:
        lacking, self._lacking = self._lacking, 0
        if not lacking:
            return
        pool, writer, failures = self._actors.pool, self._writer, self.failures
        pool.backlog.extend(tasks_for(self._plan, writer), lacking)
        with deferred_interrupts() as interrupted, Progress(lacking) as progress:
            try:
                for finished in pool.results():
                    for task, computed in finished:
                        failures.note(task, computed, pool.backlog)
                        if task.cells is not None:
                            writer.store(task.owner, task.cells, computed.outputs, computed.failed)
                    progress.advance(
                        sum(len(task) for task, _ in finished if task.cells is not None)
                    )
                    if writer.save():
                        on_saved()
                    if interrupted() or failures.hopeless:
                        break
            except RunFailed:
                writer.save(everything=True)
                raise
            writer.save(everything=True)
            if interrupted():
                log.warning("Stopped. What was finished is saved, and running it again resumes.")
        self.computed += lacking
        self.hosts = pool.work_by_host


def tasks_for(plan: Plan, writer: Writer) -> Iterator[Task]:
    for target in writer.open_regions():
        within = np.unravel_index(target.cells, target.block.status.shape)
        cells = tuple(at + cut.start for at, cut in zip(within, target.block.region, strict=True))
        yield Task(plan.batch(writer.layout, cells), target, target.cells)

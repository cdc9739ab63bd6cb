"""Has the actors compute what a cube lacks, and stores it."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from episweep.errors import RunFailed
from episweep.sweeps.cluster.backlog import Task
from episweep.sweeps.failures import Failures
from episweep.sweeps.interrupts import deferred_interrupts
from episweep.sweeps.plan import Plan
from episweep.sweeps.progress import Progress
from episweep.tracking.writer import Writer

if TYPE_CHECKING:
    from episweep.sweeps.cluster.pool import Pool


def fill(
    plan: Plan,
    writer: Writer,
    lacking: int,
    pool: "Pool",
    on_saved: Callable[[], None] = lambda: None,
) -> Failures:
    failures = Failures(plan)
    pool.backlog.extend(tasks_for(plan, writer), lacking)
    with deferred_interrupts() as interrupted, Progress(lacking) as progress:
        try:
            for finished in pool.results():
                for task, computed in finished:
                    failures.note(task, computed, pool.backlog)
                    if task.cells is not None:
                        writer.store(task.owner, task.cells, computed.outputs, computed.failed)
                progress.advance(sum(len(task) for task, _ in finished if task.cells is not None))
                if writer.save():
                    on_saved()
                if interrupted() or failures.hopeless:
                    break
        except RunFailed:
            writer.save(everything=True)
            raise
        writer.save(everything=True)
    return failures


def tasks_for(plan: Plan, writer: Writer) -> Iterator[Task]:
    for target in writer.open_regions():
        within = np.unravel_index(target.cells, target.block.status.shape)
        cells = tuple(at + cut.start for at, cut in zip(within, target.block.region, strict=True))
        yield Task(plan.batch(writer.layout, cells), target, target.cells)

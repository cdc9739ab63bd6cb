"""Runs a sweep: definition → plan → actors → cube, with MLflow following the cube."""

import logging
import math
import os
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from episweep.errors import RunFailed, warn
from episweep.kernels.parameters import Parameter
from episweep.sweeps.cluster.backlog import Task
from episweep.sweeps.cluster.session import is_embedded, ray_session
from episweep.sweeps.definition import Sweep, load_sweep
from episweep.sweeps.failures import Failures
from episweep.sweeps.files import Source
from episweep.sweeps.interrupts import deferred_interrupts, sigterm_unwinds
from episweep.sweeps.mirror import Mirror
from episweep.sweeps.plan import Plan, plan_sweep
from episweep.sweeps.plugins.parcel import Parcel
from episweep.sweeps.progress import Progress
from episweep.tracking import storage
from episweep.tracking.extension import cube_for
from episweep.tracking.layout import Layout
from episweep.tracking.writer import Writer

if TYPE_CHECKING:
    import xarray as xr

    from episweep.sweeps.cluster.pool import Pool

log = logging.getLogger("episweep")


@dataclass(frozen=True)
class Options:
    """Where a run happens and is kept. None of it changes a result."""

    out: str | os.PathLike[str] = "results"
    workers: int | None = None
    address: str | None = None
    tracking: bool = True
    tracking_uri: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            Parameter(int, 1, low=1).parse("workers", self.workers)

    def cube_path(self, name: str) -> str:
        return f"{storage.normalised(self.out)}/{name}.zarr"


@dataclass(frozen=True)
class Outcome:
    path: str
    computed: int
    link: str | None


def run(
    definition: Source,
    *,
    out: str | os.PathLike[str] = "results",
    workers: int | None = None,
    address: str | None = None,
    tracking: bool = True,
    tracking_uri: str | None = None,
) -> "xr.Dataset":
    """Run, resume or extend a sweep given as a path, a preset's name or a dict; return its cube.

    `workers` limits the number of Ray actors, and `address` joins a running Ray cluster. Runs are
    logged to `tracking_uri`, by default an SQLite store in `out`, unless `tracking` is false.
    """
    from episweep.tracking.reading import open_cube

    options = Options(out, workers, address, tracking, tracking_uri)
    return open_cube(run_plan(plan_for(load_sweep(definition), options), options).path)


def plan_for(sweep: Sweep, options: Options) -> Plan:
    """The plan, with the seed of the stored cube if the sweep gives none."""
    path = options.cube_path(sweep.name)
    with storage.storage_errors(path):
        stored = storage.stored_attributes(storage.current_place(path))
    plan = plan_sweep(sweep, stored["seed"] if stored else None)
    if is_embedded(options.address):
        plan.refuse_beyond_this_machine()
    return plan


def run_plan(plan: Plan, options: Options) -> Outcome:
    path = options.cube_path(plan.sweep.name)
    failures = Failures(plan)
    with sigterm_unwinds(), storage.storage_errors(path), storage.locked(path):
        cube = cube_for(path, plan.layout, plan.attributes, plan.model.defaults)
        writer = Writer(cube, plan.layout)
        lacking = writer.prepare()
        _announce(plan, cube.layout, lacking)
        with Mirror(path, options.tracking_uri) if options.tracking else nullcontext() as mirror:
            if lacking:
                with ray_session(options.address, options.workers), _pool(plan, options) as pool:
                    pool.backlog.extend(tasks_for(plan, cube.layout, writer), lacking)
                    _fill(pool, writer, failures, mirror.nudge if mirror else lambda: None)
            if mirror:
                mirror.failed = bool(failures.count)
    if mirror and mirror.problem:
        warn(mirror.problem)
    if failures.count:
        raise failures.error(path)
    return Outcome(path, lacking, mirror.link if mirror else None)


def _announce(plan: Plan, stored: Layout, lacking: int) -> None:
    wanted = math.prod(plan.layout.shape)
    log.info(
        f"{plan.sweep.name}: {plan.layout.points:,} × {plan.layout.replicas:,} replicas of "
        f"{plan.model.name}, seed {stored.identity.seed}"
        + (f"; {wanted - lacking:,} are done already." if lacking < wanted else ".")
    )
    if math.prod(stored.shape) > wanted:
        log.info("The cube also keeps the points and replicas of earlier runs.")


def _pool(plan: Plan, options: Options) -> "Pool":
    from episweep.sweeps.cluster.pool import Pool, largest_node_memory

    plan.refuse_beyond(largest_node_memory(), "on Ray's largest node")
    return Pool(Parcel.of(plan.model, plan.graphs), options.workers, plan.memory)


def tasks_for(plan: Plan, layout: Layout, writer: Writer) -> Iterator[Task]:
    for target in writer.open_regions():
        within = np.unravel_index(target.cells, target.block.status.shape)
        cells = tuple(at + cut.start for at, cut in zip(within, target.block.region, strict=True))
        yield Task(plan.batch(layout, cells), target, target.cells)


def _fill(pool: "Pool", writer: Writer, failures: Failures, on_saved: Callable[[], None]) -> None:
    with deferred_interrupts() as interrupted, Progress(pool.backlog.replicas) as progress:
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

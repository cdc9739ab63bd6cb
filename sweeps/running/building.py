"""Builds a cube: has the actors compute the replicas that it lacks, and stores them."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np

from episweep.common.interrupts import deferred_interrupts
from episweep.errors import RunFailed
from episweep.kernels.compartments.bias import worst_of
from episweep.kernels.interface.parameters import point_label
from episweep.sweeps.cluster.actors import Actors
from episweep.sweeps.cluster.backlog import Backlog, Packer, Task
from episweep.sweeps.cluster.batches import Batch, Computed
from episweep.sweeps.definitions.plan import Plan
from episweep.sweeps.running.progress import Progress
from episweep.sweeps.running.recheck import Effort, Recheck
from episweep.tracking import storage
from episweep.tracking.cubes.extension import cube_for, stored_layout
from episweep.tracking.cubes.joining import Wanted, wanted_in
from episweep.tracking.cubes.layout import Layout
from episweep.tracking.cubes.provenance import structure
from episweep.tracking.cubes.remote import LARGE
from episweep.tracking.cubes.timings import Timing, Timings
from episweep.tracking.cubes.writer import OpenRegion, Packed, Packing, Unpacked, Writer
from episweep.tracking.storage.permits import Permits

log = logging.getLogger("episweep")

_POINTS_LISTED = 20
_FAILURES_BEFORE_SCOUTING = 8
_SCOUTS = 24


class CubeBuilder:
    """Each `prepare` says what is wanted, and `build` computes it. Needs the cube's lock."""

    def __init__(
        self,
        plan: Plan,
        path: str,
        actors: Actors,
        marks: Mapping[str, Any] | None = None,
        timed: bool = False,
        locked: str | None = None,
    ) -> None:
        """`locked` is the path of the cube whose lock is held, if this one is to replace it."""
        self.path, self.failures, self.computed = path, Failures(plan), 0
        self.hosts: Counter[str] = Counter()
        self._plan, self._actors, self._locked = plan, actors, locked or path
        self._attrs = plan.attributes | dict(marks or {})
        self._lacking, self._is_queued, self._new = 0, False, Effort()
        self._is_timed, self._is_checked = timed, False
        self._times: list[Timing] = []  # those that are not yet in the file
        self._permits: Permits | None = None
        self.on_saved: Callable[[Sequence[int]], None] = lambda points: None
        """Given the flat indices of the points that have been completed, or none if unknown."""

    @property
    def layout(self) -> Layout:
        return self._writer.layout

    def prepare(self, wanted: Layout, points: np.ndarray | Wanted | None = None) -> int:
        """Create or grow the cube, and count the replicas that it lacks at these points."""
        started, attrs = time.monotonic(), self._attrs | structure(wanted)
        size = cache(lambda: max(wanted.nbytes, (stored_layout(self.path) or wanted).nbytes))
        with self._actors.analysing(self.path, size):
            staged = cube_for(self.path, wanted, attrs, self._plan.model.defaults)
            layout = staged.cube.layout
            asked = points if callable(points) else wanted_in(layout, wanted, points)
            self._writer = Writer(staged.cube, asked, self._plan.originals(layout))
            # Checking every stored chunk would make a small growth dear, and a copy has done so.
            is_added_to = staged.cube.path != self.path or (staged.growth and layout.nbytes > LARGE)
            self._lacking = self._writer.prepare(
                not (self._is_checked or is_added_to), staged.marks, staged.is_blank
            )
        self._is_checked, self._is_queued, self._new = True, False, Effort()
        self._timings = Timings(self._locked, staged.attrs["identity"])
        if not self._writer.stored and self._locked == self.path:
            self._timings.forget()
        if self._lacking and self._writer.stored and not self.computed:
            self._queue()  # the other actors get on meanwhile, but nothing is saved
            try:
                run = partial(self._actors.run, others=self._take)
                recheck = Recheck(self._plan, staged.cube, run, self._writer.holding)
                recheck.before_adding(self.path, self._lacking, self._new, started, self._await_one)
            except BaseException:
                storage.settle_draft(self.path)
                raise
        self._writer.cube = staged.commit()
        return self._lacking + self._writer.copies

    def build(self) -> None:
        while True:
            if self._lacking:
                self._compute()
            if self._writer.copy():
                self.on_saved(())
            if self.failures.count or not self._writer.lost:
                return
            self._lacking, self._is_queued = self._writer.prepare(checks_all=False), False
            self._new = Effort()

    def _compute(self) -> None:
        self._queue()
        lacking, self._lacking = self._lacking, 0
        pool = self._actors.pool
        with (
            deferred_interrupts() as interrupted,
            Progress(lacking) as progress,
            self._permitting(),
        ):
            progress.advance(shown := self._new.replicas)
            try:
                for finished in pool.results():
                    for task, computed in finished:
                        self._take(task, computed)
                    progress.advance(self._new.replicas - shown)
                    shown = self._new.replicas
                    self._save()
                    if interrupted() or self.failures.hopeless:
                        break
            except (RunFailed, Warning):  # a program may have made warnings errors
                self._save(everything=True)
                raise
            self._save(everything=True)
            if interrupted():
                log.warning("Stopped. What was finished is saved, and running it again resumes.")
        self.computed += lacking
        self.hosts = pool.work_by_host

    @contextmanager
    def _permitting(self) -> Iterator[None]:
        """Only within this can an actor write to the cube."""
        pool = self._actors.pool
        with Permits(self._locked, self._writer.cube.chunks.packed_all_done()) as self._permits:
            pool.on_loss = self._permits.revoke
            try:
                yield
            finally:
                self._permits, pool.on_loss = None, lambda node: None

    def _queue(self) -> None:
        if not self._is_queued:
            nbytes = self.layout.nbytes // math.prod(self.layout.shape)
            packer = Packer(nbytes, self._packing, self._delivered)
            tasks = tasks_for(self._plan, self._writer, packer)
            self._actors.pool.backlog.extend(tasks, self._lacking)
            self._is_queued = True

    def _packing(self, target: OpenRegion, node: str) -> Packing:
        return self._writer.packing(target, self._permits.for_node(node) if self._permits else None)

    def _delivered(self, target: OpenRegion) -> Packed | None:
        return self._writer.delivered(target) if self._permits else None

    def _take(self, task: Task, computed: Computed) -> None:
        self.failures.note(task, computed, self._actors.pool.backlog)
        if task.cells is None:
            return
        packed: Packed | Unpacked | None = computed.packed
        if packed and packed.failed_permit and self._permits:
            self._permits.bar(packed.failed_permit)
        if isinstance(packed, Packed):
            self._writer.store_packed(task.owner, packed)
        else:
            outputs = packed.outputs if packed else computed.outputs
            self._writer.store(task.owner, task.cells, outputs, computed.failed)
        self._new.add(computed)
        self._actors.biases = worst_of(self._actors.biases, computed.biases)
        if self._is_timed and len(computed.spent):  # a lost actor's times went with it
            self._times += self._by_point(task.batch, computed)

    def _save(self, everything: bool = False) -> None:
        if self._times:
            self._timings.add(self._times)
            self._times = []
        if complete := self._writer.save(everything):
            self.on_saved(complete)

    def _by_point(self, batch: Batch, computed: Computed) -> Iterator[Timing]:
        rows, swept = batch.point[: computed.count], self.layout.swept
        counts, seconds = np.bincount(rows).tolist(), np.bincount(rows, computed.spent).tolist()
        for values, count, spent in zip(batch.points, counts, seconds, strict=False):
            yield {name: values[name] for name in swept}, count, round(spent, 6), computed.is_warm

    def _await_one(self) -> None:
        for finished in self._actors.pool.results():
            for task, computed in finished:
                self._take(task, computed)
            if finished:
                return


def tasks_for(plan: Plan, writer: Writer, packer: Packer | None = None) -> Iterator[Task]:
    for target in writer.open_regions():
        within = np.unravel_index(target.cells, target.status.shape)
        cells = tuple(at + cut.start for at, cut in zip(within, target.region, strict=True))
        yield Task(plan.batch(writer.layout, cells), target, target.cells, packer=packer)


class Failures:
    """Counts the replicas that raised, and tells a bad corner from a sweep that cannot work."""

    def __init__(self, plan: Plan) -> None:
        self.count = 0
        self.hopeless = False
        self._plan = plan
        self._reports: dict[str, str] = {}
        self._any_success = False
        self._scouts_out: int | None = None

    def note(self, task: Task, computed: Computed, backlog: Backlog) -> None:
        """While nothing succeeds, scouts from all over the sweep go first. If all fail, give up."""
        self._any_success |= len(computed.errors) < computed.count
        if task.owner is self:
            self._scouts_out = (self._scouts_out or 0) - computed.count
            self.hopeless = not (self._scouts_out or self._any_success)
            return
        self.count += len(computed.errors)
        for row, message in computed.errors.items():
            self._report(task, row, message)
        is_failing = self.count >= _FAILURES_BEFORE_SCOUTING and not self._any_success
        if is_failing and self._scouts_out is None:
            scouts = Task(self._plan.sample(_SCOUTS), owner=self)
            self._scouts_out = len(scouts)
            backlog.put_first(scouts)

    def error(self, path: str) -> RunFailed:
        outcome = (
            "Every replica that was tried failed, so the sweep stopped early"
            if self.hopeless
            else f"{self.count:,} replicas failed; the others are kept in {path}"
        )
        is_cut = len(self._reports) == _POINTS_LISTED
        which = f"the first {_POINTS_LISTED} points" if is_cut else "each point"
        lines = [f"{outcome}. Running it again retries them. One failure of {which}:"]
        return RunFailed("\n  ".join([*lines, *self._reports.values()]))

    def _report(self, task: Task, row: int, message: str) -> None:
        batch = task.batch
        label = point_label(batch.points[batch.point[row]])
        if label not in self._reports and len(self._reports) < _POINTS_LISTED:
            replica = f"{label}, seed {batch.seed}, replica {batch.replica[row]}".lstrip(", ")
            self._reports[label] = f"{replica}: {message}"
            log.warning(f"Failed: {self._reports[label]}")

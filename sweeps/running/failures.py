"""Keeps count of replicas that raised, and tells a bad corner from a sweep that cannot work."""

import logging

from episweep.errors import RunFailed
from episweep.kernels.interface.parameters import point_label
from episweep.sweeps.cluster.backlog import Backlog, Task
from episweep.sweeps.cluster.batches import Computed
from episweep.sweeps.definitions.plan import Plan

log = logging.getLogger("episweep")

_POINTS_LISTED = 20
_FAILURES_BEFORE_SCOUTING = 8
_SCOUTS = 24


class Failures:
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
        if (
            self.count >= _FAILURES_BEFORE_SCOUTING
            and not self._any_success
            and self._scouts_out is None
        ):
            scouts = Task(self._plan.sample(_SCOUTS), owner=self)
            self._scouts_out = len(scouts)
            backlog.put_first(scouts)

    def error(self, path: str) -> RunFailed:
        outcome = (
            "Every replica that was tried failed, so the sweep stopped early"
            if self.hopeless
            else f"{self.count:,} replicas failed; the others are kept in {path}"
        )
        which = (
            f"the first {_POINTS_LISTED} points"
            if len(self._reports) == _POINTS_LISTED
            else "each point"
        )
        lines = [f"{outcome}. Running it again retries them. One failure of {which}:"]
        return RunFailed("\n  ".join([*lines, *self._reports.values()]))

    def _report(self, task: Task, row: int, message: str) -> None:
        batch = task.batch
        label = point_label(batch.points[batch.point[row]])
        if label not in self._reports and len(self._reports) < _POINTS_LISTED:
            replica = f"{label}, seed {batch.seed}, replica {batch.replica[row]}".lstrip(", ")
            self._reports[label] = f"{replica}: {message}"
            log.warning(f"Failed: {self._reports[label]}")

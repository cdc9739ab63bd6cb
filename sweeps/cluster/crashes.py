"""Tells a replica that kills its process from an actor that died of something else."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from episweep.kernels.interface.parameters import point_label
from episweep.sweeps.cluster.backlog import Backlog, Task
from episweep.sweeps.cluster.batches import Computed

_PARTS = 8  # into which a suspect batch is cut; each step of the search costs an actor's start
_ATTEMPTS = 3
_LOST_CAUSE = 4  # crashing replicas in a row, after which the rest of their point is not tried


class Crashes:
    def __init__(self) -> None:
        self._in_a_row: Counter[str] = Counter()

    def blame(self, task: Task, backlog: Backlog, cause: str) -> Computed | None:
        """Queue the task again in smaller parts, or give the verdict on its one replica."""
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

    def verdict_without_trying(self, task: Task) -> Computed | None:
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

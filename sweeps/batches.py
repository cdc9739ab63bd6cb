"""A batch of replicas, and how one is computed, in an actor or in the caller's own process."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from episweep.kernels.graph import Graph
from episweep.kernels.model import Model
from episweep.kernels.replicas import Outputs, empty_outputs, run_replicas
from episweep.kernels.streams import point_key, replica_streams

_GROWTH = 16  # a few cheap replicas do not prove that the next thousand are cheap


@dataclass(frozen=True)
class Batch:
    """Row i is replica `replica[i]` at the parameter values `points[point[i]]`."""

    points: list[dict[str, Any]]
    point: np.ndarray
    replica: np.ndarray
    times: np.ndarray
    seed: int
    paired: bool

    def __len__(self) -> int:
        return len(self.replica)

    def __getitem__(self, rows: slice) -> Self:
        used, point = np.unique(self.point[rows], return_inverse=True)
        points = [self.points[index] for index in used]
        return replace(self, points=points, point=point, replica=self.replica[rows])


@dataclass
class Computed:
    """The first `count` rows of a batch. The outputs of a row with an error are meaningless."""

    count: int
    outputs: Outputs
    errors: dict[int, str] = field(default_factory=dict)
    seconds: float = 0.0

    @property
    def failed(self) -> np.ndarray:
        mask = np.zeros(self.count, bool)
        mask[list(self.errors)] = True
        return mask


def compute(
    model: Model,
    graphs: Mapping[str, Graph],
    batch: Batch,
    seconds: float = math.inf,
    catch: bool = True,
) -> Computed:
    """Run rows in order until about `seconds` have passed, and always at least one."""
    started = time.perf_counter()
    done = Computed(0, empty_outputs(model, len(batch), len(batch.times)))
    for end in [*(np.flatnonzero(np.diff(batch.point)) + 1).tolist(), len(batch)]:
        values = batch.points[batch.point[done.count]]
        first, p = done.count, model.bind(values, graphs)
        key = point_key(model, values, batch.seed, batch.paired)
        streams = replica_streams(key, batch.replica[first:end])
        group = 1 if seconds < math.inf else end - first
        while done.count < end and done.seconds < seconds:
            _run_group(model, p, streams[done.count - first :][:group], batch.times, done, catch)
            before, done.seconds = done.seconds, time.perf_counter() - started
            affordable = group * (seconds - done.seconds) / max(done.seconds - before, 1e-9)
            group = max(1, int(min(affordable, _GROWTH * group)))
        if done.seconds >= seconds:
            break
    done.outputs = {name: values[: done.count] for name, values in done.outputs.items()}
    return done


def _run_group(
    model: Model, p: Any, streams: np.ndarray, times: np.ndarray, done: Computed, catch: bool
) -> None:
    rows = slice(done.count, done.count + len(streams))
    try:
        run_replicas(model, p, streams, times, {name: v[rows] for name, v in done.outputs.items()})
    except Exception as error:
        if not catch:
            raise
        if len(streams) > 1:  # find out which, so that the others are kept
            for row in range(len(streams)):
                _run_group(model, p, streams[row : row + 1], times, done, catch)
            return
        done.errors[done.count] = f"{type(error).__name__}: {error}"
    done.count = rows.stop

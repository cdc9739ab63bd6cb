"""A batch of replicas, and how one is computed, in an actor or in the caller's own process."""

import math
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from episweep.errors import EpisweepError
from episweep.kernels.compartments.bias import Biases
from episweep.kernels.filtering.observer import Observer
from episweep.kernels.interface.calling import Outputs
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import Model
from episweep.kernels.interface.points import Points, rows_of
from episweep.kernels.interface.replicas import Recorder, recorder_for
from episweep.kernels.random.streams import streams_of

MOST_NOTES = 10
_FOR_PACKING = 1  # seconds for each batch, since its time is reckoned without the wait for S3
_GROWTH = 16  # a few cheap replicas do not prove that the next thousand are cheap


@dataclass(frozen=True)
class Batch:
    """Row i is replica `replica[i]` at the parameter values `points[point[i]]`."""

    points: Points
    point: np.ndarray
    replica: np.ndarray
    times: np.ndarray
    seed: int
    paired: bool
    curves: tuple[str, ...] | None = None
    """Those to keep, if not the model's usual ones."""
    observer: Observer | None = None
    """If given, its outputs take the place of the model's."""

    def __len__(self) -> int:
        return len(self.replica)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        used, point = np.unique(self.point[rows], return_inverse=True)
        return replace(self, points=self.points.take(used), point=point, replica=self.replica[rows])

    def __getstate__(self) -> dict[str, Any]:
        """With narrow indices, since Ray sends a call of over 100 kB through its object store."""
        return vars(self) | {name: _narrowed(getattr(self, name)) for name in ("point", "replica")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, **{n: state[n].astype(np.int64) for n in ("point", "replica")})


def _narrowed(indices: np.ndarray) -> np.ndarray:
    return indices.astype(np.min_scalar_type(indices.max(initial=0)))


@dataclass
class Computed:
    """The first `count` rows of a batch. The outputs of a row with an error are meaningless."""

    count: int
    outputs: Outputs
    errors: dict[int, str] = field(default_factory=dict)
    seconds: float = 0.0
    notes: tuple[str, ...] = ()
    """The warnings that an actor heard."""
    spent: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """By row. Those of a point add up to the seconds that it took."""
    is_warm: bool = True
    """False if those include imports, such as of numba and the kernels."""
    packed: Any = None
    """What stands for the outputs, if the actor has packed them."""
    biases: Biases = field(default_factory=dict)

    @property
    def failed(self) -> np.ndarray:
        mask = np.zeros(self.count, bool)
        mask[list(self.errors)] = True
        return mask


Runner = Callable[[Batch], Iterator[tuple[np.ndarray, Computed]]]
"""Computes a batch, and yields parts of it in any order: which rows, and their results."""


def compute(
    model: Model,
    graphs: Mapping[str, Graph],
    batch: Batch,
    seconds: float = math.inf,
    catch: bool = True,
) -> Computed:
    """Run rows in order until about `seconds` have passed, and always at least one."""
    started = time.perf_counter()
    recorder: Any = (
        batch.observer(model, graphs, len(batch))
        if batch.observer
        else recorder_for(model, batch.times, len(batch), batch.curves)
    )
    points, errors = batch.points, dict[int, str]()
    streams = streams_of(model, points, batch.point, batch.replica, batch.seed, batch.paired)
    row, spent = 0, np.zeros(len(batch))
    used = time.perf_counter() - started
    for stretch in points.stretches(batch.point, () if batch.observer else model.arrayed):
        places, began = batch.point[stretch], used
        p = points[places[0]] if batch.observer else points.bound(model, graphs, places)
        group = 1 if seconds < math.inf else len(places)
        while row < stretch.stop and (used < seconds or not row):
            end, done = min(row + group, stretch.stop), row - stretch.start
            own = p if end - row == len(places) else rows_of(p, slice(done, done + end - row))
            _run(recorder, own, streams[row:end], row, errors if catch else None)
            row, before, used = end, used, time.perf_counter() - started
            affordable = group * (seconds - used) / max(used - before, 1e-9)
            group = max(1, int(min(affordable, _GROWTH * group)))
        if places[0] == places[-1]:
            spent[row - 1] += used - began
        else:
            spent[stretch.start : row] = (used - began) / (row - stretch.start)
        if used >= seconds:
            break
    outputs = {name: values[:row] for name, values in recorder.outputs().items()}
    used = time.perf_counter() - started
    return Computed(row, outputs, errors, used, spent=spent[:row], biases=recorder.biases)


def carry_out(
    model: Model, graphs: Mapping[str, Graph], orders: Sequence[tuple[Batch, Any]], seconds: float
) -> list[Computed]:
    """Batches in turn, each with what packs it if it is whole, until the time is up."""
    deadline, found = time.perf_counter() + seconds, []
    for batch, packing in orders:
        found.append(computed := compute_in_actor(model, graphs, batch, seconds))
        if packing and computed.count == len(batch):
            began = time.perf_counter()
            computed.packed, computed.outputs = packing(computed.outputs, computed.failed), {}
            deadline += min(time.perf_counter() - began, _FOR_PACKING)
        if time.perf_counter() > deadline:
            break
    return found


def compute_in_actor(
    model: Model, graphs: Mapping[str, Graph], batch: Batch, seconds: float
) -> Computed:
    """With the warnings, which no one would see there, and a time without numba's compiling."""
    compiling: list[float] = []
    modules = len(sys.modules)
    with warnings.catch_warnings(record=True) as caught, ExitStack() as timer:
        if "numba" in sys.modules:
            from numba.core.event import install_timer

            timer.enter_context(install_timer("numba:compiler_lock", compiling.append))
        computed = compute(model, graphs, batch, seconds)
    computed.seconds = max(computed.seconds - sum(compiling), 1e-6)
    computed.is_warm = len(sys.modules) == modules
    slowest = computed.spent.argmax()
    computed.spent[slowest] = max(computed.spent[slowest] - sum(compiling), 0)
    computed.spent *= computed.seconds / max(computed.spent.sum(), computed.seconds)
    computed.notes = tuple(dict.fromkeys(map(_note, caught)))[:MOST_NOTES]
    return computed


def _note(warning: warnings.WarningMessage) -> str:
    if issubclass(warning.category, UserWarning):
        return str(warning.message)
    return f"{warning.category.__name__} in the model, line {warning.lineno}: {warning.message}"


def _run(
    recorder: Recorder, p: Any, streams: np.ndarray, row: int, errors: dict[int, str] | None
) -> None:
    try:
        recorder.run(p, streams, row)
    except Exception as error:
        if errors is None:
            raise
        if len(streams) == 1:
            errors[row] = _described(error)
            return
        for k in range(len(streams)):  # find out which, so that the others are kept
            _run(recorder, rows_of(p, one := slice(k, k + 1)), streams[one], row + k, errors)


def _described(error: Exception) -> str:
    is_ours = isinstance(error, EpisweepError)
    return str(error) if is_ours else f"{type(error).__name__}: {error}{_whereabouts(error)}"


def _whereabouts(error: Exception) -> str:
    """The last line that ran in the model's own file, which is the first that is not episweep's."""
    lines = [
        (frame.f_code, number)
        for frame, number in traceback.walk_tb(error.__traceback__)
        if not frame.f_globals.get("__name__", "").startswith(("episweep.kernels", __name__))
    ]
    own = [(code, number) for code, number in lines if code.co_filename == lines[0][0].co_filename]
    return f" (in {own[-1][0].co_name}, line {own[-1][1]})" if own else ""

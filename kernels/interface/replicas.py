"""Runs replicas of any model, keeps the recorded times, and derives the standard summaries."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from episweep.common.memory import memory_limit
from episweep.errors import EpisweepError, size_text, warn
from episweep.kernels.interface.calling import ApplyChanges, Caller, Outputs
from episweep.kernels.interface.model import SIRC, Model, RecordingModel, extra_shape
from episweep.kernels.interface.points import rows_of

MOST_STEPS = 100_000_000  # of one replica
_VALUES_AT_ONCE = 2**17  # values of one curve in a call, so that they stay in cache
_VALUES_HELD = 2**13  # values of one curve; smaller results are gathered and summarised together
_SLACK = 1 + 1e-12  # 0.3 / 0.1 is just below 3


def run_replicas(model: Model, p: Any, streams: np.ndarray, recorded: np.ndarray) -> Outputs:
    """Runs a replica for each stream. Returns the curves at the `recorded` times, and summaries."""
    recorder = recorder_for(model, recorded, len(streams))
    recorder.run(p, streams, 0)
    return recorder.outputs()


def recorder_for(
    model: Model, recorded: np.ndarray, rows: int, curves: Sequence[str] | None = None
) -> "Recorder":
    """`curves` are those to keep: by default all that the model always has."""
    kind = model.function if isinstance(model, RecordingModel) else Recorder
    return kind(model, recorded, rows, list(model.curves if curves is None else curves))


class Recorder:
    """Fills rows of outputs, point after point. Cheap points are summarised many at a time."""

    def __init__(self, model: Model, recorded: np.ndarray, rows: int, curves: list[str]) -> None:
        self._model, self._recorded, self._curves = model, recorded, curves
        self._optional = [name for name in self._curves if name not in model.curves]
        self._outputs = {
            name: np.empty(
                (rows, len(recorded), *extra_shape(model, name)),
                float if name in self._optional else model.dtype,
            )
            for name in self._curves
        } | {name: np.empty(rows) for name in model.all_summaries}
        self._step: float | None = math.nan
        # The rows from `_first` to `_end` wait in `_held`, with every step, to be summarised.
        self._first = self._end = 0
        self._populations: list[float] = []
        self._not_finite: set[str] = set()
        self.biases: Mapping[str, Any] = {}
        """What the steps have distorted. Only a declared model's recorder finds any."""

    def run(
        self, p: Any, streams: np.ndarray, row: int, apply_changes: ApplyChanges | None = None
    ) -> None:
        """Runs a replica for each stream, and stores them from this row on."""
        if (step := step_length(self._model, p)) != self._step:
            self._use_steps(p, step)
        population: Any = self._model.population(p) if self._model.population else 1
        if 2 * len(streams) <= self._room:
            self._hold(self._call(p, streams, apply_changes), row, len(streams), population)
            return
        group = max(1, _VALUES_AT_ONCE // (len(self._times) * (len(self._model.groups) or 1)))
        for start in range(0, len(streams), group):
            some, first = streams[start : start + group], row + start
            own = rows_of(p, part := slice(start, start + group))
            people = population[part] if np.ndim(population) else population
            self._record(
                slice(first, first + len(some)), self._call(own, some, apply_changes), people
            )

    def outputs(self) -> Outputs:
        """Rows that were not run are uninitialised."""
        self._record_held()
        for name in sorted(self._not_finite):
            warn(
                f"{name} is NaN or infinite in some replicas of {self._model.name}. Their "
                "summaries of it are NaN, and a mean over the others may be biased. Check "
                "the model."
            )
        return self._outputs

    def _use_steps(self, p: Any, step: float | None) -> None:
        self._record_held()
        # `_kept` has the last complete step at each recorded time, unless all steps are recorded.
        self._times, self._kept = self._recorded.astype(float), None
        if step is not None:
            kept = steps_at(self._model, p, self._recorded)
            steps = np.arange(kept[-1] + 1)
            self._times = steps * float(step)
            self._kept = None if np.array_equal(kept, steps) else kept
        self._step, self._call = step, Caller(self._model, self._times, self._optional)
        self._room = _VALUES_HELD // len(self._times)
        self._held = self._call.empty(self._room)

    def _hold(self, full: Outputs, row: int, count: int, population: Any) -> None:
        if row != self._end or row + count > self._first + self._room:
            self._record_held()
            self._first = row
        self._end = row + count
        places = slice(row - self._first, self._end - self._first)
        for name, held in self._held.items():
            held[places] = full[name]
        self._populations += (
            list(population) if type(population) is np.ndarray else [population] * count
        )

    def _record_held(self) -> None:
        if count := self._end - self._first:
            full = {name: held[:count] for name, held in self._held.items()}
            self._record(slice(self._first, self._end), full, np.array(self._populations, float))
            self._first, self._populations = self._end, []

    def _record(self, rows: slice, full: Outputs, population: Any) -> None:
        model, kept = self._model, self._kept
        for name in self._curves:
            self._outputs[name][rows] = (
                full[name] if kept is None else full[name].take(kept, axis=1)
            )
        if model.dtype == "float64":
            counts = {*SIRC, *model.active}.intersection(model.curves)
            self._not_finite |= {name for name in counts if not np.isfinite(full[name]).all()}
        for name in model.all_summaries:
            self._outputs[name][rows] = (
                full[name] if name in full else _derive(name, model, population, full, self._times)
            )


def check_point(model: Model, p: Any, t_max: float) -> float:
    """Checks a point before and after each change. Returns the most bytes that a replica needs."""
    most, plain = 0.0, model.plain
    if (
        isinstance(model.step, str)
        and t_max > MOST_STEPS * (step := getattr(p, model.step)) * _SLACK
    ):
        raise ValueError(
            f"{model.step} = {step:g} takes more steps to t_max = {t_max:g} than the limit, "
            f"{MOST_STEPS:,}. Raise {model.step}, or lower t_max."
        )
    if isinstance(plain, RecordingModel) and model.step == 1 and t_max > MOST_STEPS:
        raise ValueError(f"t_max = {t_max:g} is past the limit of {MOST_STEPS:,} steps. Lower it.")
    for changes, setting in model.settings(p, t_max):
        try:
            if plain.check:
                plain.check(setting)
        except ValueError as error:
            raise ValueError(f"With {changes}, {error}") if changes else error from None
        most = max(most, memory_needed(plain, setting, t_max))
    return most


def memory_needed(model: Model, p: Any, t_max: float) -> float:
    """The bytes that one replica takes: its state, and its curves at every step."""
    step = step_length(model, p)
    curves = 0.0
    if step and not isinstance(model.plain, RecordingModel):
        values = 1 + len(model.curves)
        if model.groups:
            values = 1 + sum(math.prod(extra_shape(model, name)) for name in model.curves)
        curves = 8 * values * t_max / step
    return curves + (model.memory(p) if model.memory else 0)


def refuse_beyond_memory(
    needed: float, limit: float | None = None, where: str = "on this machine"
) -> None:
    limit = memory_limit() if limit is None else limit
    if needed > limit:
        raise EpisweepError(
            f"One replica needs about {size_text(needed)} of memory, and the limit "
            f"{where} is {size_text(limit)}. Make the system smaller or the steps fewer."
        )


def steps_at(model: Model, p: Any, times: np.ndarray) -> np.ndarray:
    """The last step completed at each time, for a model that takes steps."""
    return (times / step_length(model, p) * _SLACK).astype(np.intp)


def step_length(model: Model, p: Any) -> float | None:
    return getattr(p, model.step) if isinstance(model.step, str) else model.step


def _derive(
    name: str, model: Model, population: Any, curves: Outputs, times: np.ndarray
) -> np.ndarray:
    """A standard summary. It is NaN wherever the curve that it needs is not finite."""
    if name == "ended":
        last = np.array([curves[active][:, -1] for active in model.active])
        return np.where(np.isfinite(last).all(axis=0), (last == 0).all(axis=0), np.nan)
    if name == "peak_time":
        steps = curves["I"].argmax(axis=1)  # which finds the first NaN, if there is one
        peaks = curves["I"][np.arange(len(steps)), steps]
        return np.where(np.isfinite(peaks), times[steps].round(12), np.nan)
    counts = curves["C"][:, -1] if name == "final_size" else curves["I"].max(axis=1)
    return np.where(np.isfinite(counts), counts / population, np.nan)

"""Runs replicas of any model at one point, and derives the standard summaries."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from episweep.kernels.model import Model

Outputs = dict[str, np.ndarray]

_VALUES_AT_ONCE = 2**17  # of one curve at full resolution, so that a group stays in cache
_SLACK = 1 + 1e-12  # 0.3 / 0.1 is just below 3


def run_replicas(
    model: Model, p: Any, streams: np.ndarray, recorded: np.ndarray, outputs: Outputs | None = None
) -> Outputs:
    """Every output for one replica a stream: curves at the `recorded` times, and summaries."""
    times, kept = _steps(model, p, recorded)
    outputs = outputs or empty_outputs(model, len(streams), len(recorded))
    group = max(1, _VALUES_AT_ONCE // len(times))
    for start in range(0, len(streams), group):
        rows = slice(start, start + group)
        full = _call(model, p, streams[rows], times)
        for name in model.curves:
            outputs[name][rows] = full[name] if kept is None else full[name].take(kept, axis=1)
        for name in model.all_summaries:
            outputs[name][rows] = (
                full[name] if name in full else _derive(name, model, p, full, times)
            )
    return outputs


def empty_outputs(model: Model, replicas: int, times: int) -> Outputs:
    curves = {name: np.empty((replicas, times), model.dtype) for name in model.curves}
    return curves | {name: np.empty(replicas) for name in model.all_summaries}


def memory_needed(model: Model, p: Any, t_max: float) -> float:
    """The bytes that one replica takes: its state, and its curves at every step."""
    step = step_length(model, p)
    curves = 8 * (len(model.curves) + 1) * t_max / step if step else 0
    return curves + (model.memory(p) if model.memory else 0)


def steps_at(model: Model, p: Any, times: np.ndarray) -> np.ndarray:
    """The last step completed at each time, for a model that takes steps."""
    return (times / step_length(model, p) * _SLACK).astype(np.intp)


def step_length(model: Model, p: Any) -> float | None:
    return getattr(p, model.step) if isinstance(model.step, str) else model.step


def _steps(model: Model, p: Any, recorded: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The time of every step, and which step is the last one completed at each recorded time.

    None if those are simply all steps.
    """
    step = step_length(model, p)
    if step is None:
        return recorded.astype(float), None
    times = np.arange(math.floor(recorded[-1] / step * _SLACK) + 1) * float(step)
    kept = steps_at(model, p, recorded)
    return times, None if np.array_equal(kept, np.arange(len(times))) else kept


def _call(model: Model, p: Any, streams: np.ndarray, times: np.ndarray) -> Outputs:
    if model.batched:
        return _checked(model, model.function(p, streams, times), (len(streams),), len(times))
    generators = (np.random.Generator(np.random.PCG64(words)) for words in streams)
    each = [
        _checked(model, model.function(p, rng, times.copy()), (), len(times)) for rng in generators
    ]
    return {name: np.stack([one[name] for one in each]) for name in each[0]}


def _checked(model: Model, returned: Any, leading: tuple[int, ...], steps: int) -> Outputs:
    """What a function returned, by name. Anything that would be stored wrongly is an error."""
    names = [*model.curves, *model.summaries]
    if isinstance(returned, Mapping):
        if set(returned) != set(names):
            raise ValueError(f"it returned {list(returned)}, but declares {names}")
        returned = [returned[name] for name in names]
    elif len(names) == 1 and not isinstance(returned, tuple):
        returned = [returned]
    if not hasattr(returned, "__len__") or len(returned) != len(names):
        raise ValueError(f"it must return its {len(names)} declared outputs, {names}")
    outputs = {}
    for name, value in zip(names, returned, strict=True):
        is_curve = name in model.curves
        shape = (*leading, steps) if is_curve else leading
        value = np.asarray(value)
        if value.shape != shape or value.dtype.kind not in "biuf":
            raise ValueError(
                f"{name} must be numbers of shape {shape}, not {value.dtype} of shape {value.shape}"
            )
        # A function that runs one replica may reuse its arrays for the next.
        stored = value.astype(model.dtype if is_curve else float, copy=not model.batched)
        if stored.dtype.kind == "i" and stored.dtype != value.dtype and (stored != value).any():
            raise ValueError(f"{name} has values that {model.dtype} cannot hold")
        outputs[name] = stored
    return outputs


def _derive(name: str, model: Model, p: Any, curves: Outputs, times: np.ndarray) -> np.ndarray:
    if name == "ended":
        return np.all([curves[active][:, -1] == 0 for active in model.active], axis=0)
    if name == "peak_time":
        return times[curves["I"].argmax(axis=1)].round(12)
    count = curves["C"][:, -1] if name == "final_size" else curves["I"].max(axis=1)
    return count / model.population(p) if model.population else count

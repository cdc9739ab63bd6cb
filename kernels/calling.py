"""Calls a model's function, and refuses whatever it returns that would be stored wrongly."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from episweep.kernels.model import Model

Outputs = dict[str, np.ndarray]

_FLOAT = np.dtype(float)


def call(model: Model, p: Any, streams: np.ndarray, times: np.ndarray, copy: bool) -> Outputs:
    """The declared outputs, a row a stream. Without `copy`, the next call may overwrite them."""
    if model.batched:
        return _checked(model, model.function(p, streams, times), (len(streams),), len(times), copy)
    generators = (np.random.Generator(np.random.PCG64(words)) for words in streams)
    each = [
        _checked(model, model.function(p, rng, times.copy()), (), len(times), copy=True)
        for rng in generators
    ]
    return {name: np.array([one[name] for one in each]) for name in each[0]}


def _checked(
    model: Model, returned: Any, leading: tuple[int, ...], steps: int, copy: bool
) -> Outputs:
    names = [*model.curves, *model.summaries]
    if not isinstance(returned, tuple):
        if isinstance(returned, Mapping):
            if set(returned) != set(names):
                raise ValueError(f"it returned {list(returned)}, but declares {names}")
            returned = [returned[name] for name in names]
        elif len(names) == 1:
            returned = [returned]
    if not hasattr(returned, "__len__") or len(returned) != len(names):
        raise ValueError(f"it must return its {len(names)} declared outputs, {names}")
    curve, summary = ((*leading, steps), np.dtype(model.dtype)), (leading, _FLOAT)
    outputs = {}
    for name, value in zip(names, map(np.asarray, returned), strict=True):
        shape, dtype = curve if name in model.curves else summary
        if value.shape != shape or value.dtype != dtype:
            value = _converted(name, value, shape, dtype)
        outputs[name] = value.copy() if copy else value
    return outputs


def _converted(name: str, value: np.ndarray, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if value.shape != shape or value.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must be numbers of shape {shape}, not {value.dtype} of shape {value.shape}"
        )
    stored = value.astype(dtype)
    if dtype.kind == "i" and (stored != value).any():
        raise ValueError(f"{name} has values that {dtype} cannot hold")
    return stored

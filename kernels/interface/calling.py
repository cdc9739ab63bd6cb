"""Calls a model's function, and refuses whatever it returns that would be stored wrongly."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from episweep.kernels.interface.model import Model, extra_shape, yields
from episweep.kernels.interface.runs import Run
from episweep.kernels.interface.yielding import Yielding, generator_for

Outputs = dict[str, np.ndarray]
Steer = Callable[[Run, np.ndarray], None]
"""Takes a run, given with its streams, through its changes to the end."""


class Caller:
    """For one model and its steps. The checks are laid out once, since a point may take 5 µs."""

    def __init__(self, model: Model, times: np.ndarray, optional: Sequence[str] = ()) -> None:
        self._model, self._times = model, times
        self._yields, self._end = yields(model), len(times) - 1 if model.step else times[-1]
        self._function = partial(model.function, **dict.fromkeys(optional, True))
        curve, summary = ((len(times),), np.dtype(model.dtype)), ((), np.dtype(float))
        self._forms: list[Any] = [
            (name, curve[0] + extra_shape(model, name), curve[1]) for name in model.curves
        ]
        self._forms += [(name, curve[0], np.dtype(float)) for name in optional]
        self._forms += [(name, *summary) for name in model.summaries]

    def empty(self, rows: int) -> Outputs:
        return {name: np.empty((rows, *shape), dtype) for name, shape, dtype in self._forms}

    def __call__(self, p: Any, streams: np.ndarray, steer: Steer | None = None) -> Outputs:
        """The declared outputs, a row a stream. The next call may overwrite them."""
        if self._model.batched or self._yields:
            returned = self.start(p, streams)
            if steer:
                if not isinstance(returned, Run):
                    raise ValueError("it declares changeable, so it must yield each step")
                steer(returned, streams)
                returned = returned.outputs()
            elif type(returned) is not tuple and isinstance(returned, Run):
                returned = returned.unchanged(self._end)
            return self._checked(returned, (len(streams),), self._forms)
        outputs = self.empty(len(streams))
        for row, words in enumerate(streams):
            returned = self._function(p, generator_for(words), self._times.copy())
            for name, value in self._checked(returned, (), self._forms).items():
                outputs[name][row] = value
        return outputs

    def start(self, p: Any, streams: np.ndarray) -> Any:
        """A run, or the outputs of a batched function that cannot pause."""
        if not self._yields:
            return self._function(p, streams, self._times)
        forms = [(name, shape[1:], dtype) for name, shape, dtype in self._forms]
        checked = partial(self._checked, leading=(), forms=forms)
        return Yielding(self._model, p, streams, self._times, self.empty(len(streams)), checked)

    @staticmethod
    def _checked(returned: Any, leading: tuple[int, ...], forms: list[Any]) -> Outputs:
        if type(returned) is not tuple or len(returned) != len(forms):
            returned = _in_order(returned, [name for name, _, _ in forms])
        outputs = {}
        for place, (name, shape, dtype) in enumerate(forms):
            value = returned[place]
            value = value if type(value) is np.ndarray else _as_array(value)
            fits = value.shape == leading + shape and value.dtype is dtype
            outputs[name] = value if fits else _converted(name, value, leading + shape, dtype)
        return outputs


def _as_array(value: Any) -> np.ndarray:
    """What lies under a mask is no result."""
    return np.asarray(value.astype(float).filled(np.nan) if hasattr(value, "filled") else value)


def _in_order(returned: Any, names: list[str]) -> list[Any]:
    if isinstance(returned, Mapping):
        if set(returned) != set(names):
            raise ValueError(f"it returned {list(returned)}, but declares {names}")
        return [returned[name] for name in names]
    if len(names) == 1 and not isinstance(returned, tuple):
        return [returned]
    if not hasattr(returned, "__len__") or len(returned) != len(names):
        raise ValueError(f"it must return its {len(names)} declared outputs, {names}")
    return list(returned)


def _converted(name: str, value: np.ndarray, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if value.shape != shape or value.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must be numbers of shape {shape}, not {value.dtype} of shape {value.shape}"
        )
    stored = value.astype(dtype)
    if dtype.kind == "i" and (stored != value).any():
        raise ValueError(f"{name} has values that {dtype} cannot hold")
    return stored

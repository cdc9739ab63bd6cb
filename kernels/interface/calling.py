"""Calls a model's function, and refuses whatever it returns that would be stored wrongly."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, cast

import numpy as np

from episweep.kernels.interface.model import Model, actions_of, extra_shape, tuple_type, yields
from episweep.kernels.interface.runs import NO_LIMITS, Frame, Limits, Removal, Run, Which

Outputs = dict[str, np.ndarray]
Form = tuple[str, tuple[int, ...], np.dtype]  # an output's name, shape and type
ApplyChanges = Callable[[Run, np.ndarray], None]
"""Given a run and its streams, takes it through its changes to the end."""


class Caller:
    """Calls one model at fixed times. The checks are prepared once, since a point may take 5 µs."""

    def __init__(self, model: Model, times: np.ndarray, optional: Sequence[str] = ()) -> None:
        self.model, self.times = model, times
        self._yields, self._end = yields(model), len(times) - 1 if model.step else times[-1]
        self._function = partial(model.function, **dict.fromkeys(optional, True))
        dtype, real = np.dtype(model.dtype), np.dtype(float)
        self.forms: list[Form] = [
            *((name, (len(times), *extra_shape(model, name)), dtype) for name in model.curves),
            *((name, (len(times),), real) for name in optional),
            *((name, (), real) for name in model.summaries),
        ]

    def empty(self, rows: int) -> Outputs:
        return {name: np.empty((rows, *shape), dtype) for name, shape, dtype in self.forms}

    def __call__(
        self, p: Any, streams: np.ndarray, apply_changes: ApplyChanges | None = None
    ) -> Outputs:
        """The declared outputs, with a row for each stream. The next call may overwrite them."""
        if self.model.batched or self._yields:
            returned = self.start(p, streams)
            if apply_changes:
                if not isinstance(returned, Run):
                    raise ValueError("it declares changeable, so it must yield each step")
                apply_changes(returned, streams)
                returned = returned.outputs()
            elif type(returned) is not tuple and isinstance(returned, Run):
                returned = returned.unchanged(self._end)
            return _checked(returned, self.forms, (len(streams),))
        outputs = self.empty(len(streams))
        for row, words in enumerate(streams):
            returned = self._function(p, generator_for(words), self.times.copy())
            for name, value in _checked(returned, self.forms).items():
                outputs[name][row] = value
        return outputs

    def start(self, p: Any, streams: np.ndarray) -> Any:
        """A run, or the outputs of a batched function that cannot pause."""
        if self._yields:
            return GeneratorRun(self, p, streams)
        return self._function(p, streams, self.times)


def _checked(returned: Any, forms: list[Form], leading: tuple[int, ...] = ()) -> Outputs:
    if type(returned) is not tuple or len(returned) != len(forms):
        returned = _in_order(returned, [name for name, _, _ in forms])
    outputs = {}
    for place, (name, shape, dtype) in enumerate(forms):
        value = returned[place]
        if type(value) is not np.ndarray:
            is_masked = hasattr(value, "filled")
            value = np.asarray(value.astype(float).filled(np.nan) if is_masked else value)
        fits = value.shape == leading + shape and value.dtype is dtype
        outputs[name] = value if fits else _converted(name, value, leading + shape, dtype)
    return outputs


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


def generator_for(stream: np.ndarray) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(stream))


class GeneratorRun(Run):
    """Runs a plug-in that yields. It is sent each step's `p`, with the shares to remove first."""

    stops_at_limits = True

    def __init__(self, caller: Caller, p: Any, streams: np.ndarray) -> None:
        self._model, self._times = caller.model, caller.times
        self._first, self._streams, self._outputs = p, streams, caller.empty(len(streams))
        self._curves = [self._outputs[name] for name in self._model.curves]
        self._forms_of_a_step = [(name, shape[1:], dtype) for name, shape, dtype in caller.forms]

    def cohorts(self) -> Iterator[slice]:
        for row, stream in enumerate(self._streams):
            self._row, self._now = row, 0
            self._shares = dict.fromkeys(actions_of(self._model), 0.0)
            self.change(self._first, slice(None))
            self._steps = self._model.function(self._p, generator_for(stream), self._times.copy())
            if not self._take(None):
                raise ValueError("it must yield its outputs for time 0")
            yield slice(row, row + 1)

    def advance(self, until: int, limits: Limits = NO_LIMITS) -> int:
        while self._now < until:
            self._now += 1
            shares, self._shares = self._shares, dict.fromkeys(self._shares, 0.0)
            if not self._take(self._p._replace(**shares) if any(shares.values()) else self._p):
                for curve in self._curves:  # the function has returned, so its counts stay
                    curve[self._row, self._now :] = curve[self._row, self._now - 1]
                self._now = until
            if any(not low < self.level(int(k))[0] < high for k, low, high in limits.tolist()):
                break
        return self._now

    def level(self, curve: int) -> np.ndarray:
        return self._curves[curve][self._row : self._row + 1, self._now]

    def change(self, p: Any, which: Which) -> None:
        self._p = tuple_type((*p._fields, *self._shares))(*p, *[0.0] * len(self._shares))

    def remove(self, removal: Removal) -> None:
        earlier = self._shares[removal.action]
        self._shares[removal.action] = earlier + (1 - earlier) * removal.share

    def outputs(self) -> Outputs:
        return self._outputs

    def frame(self) -> Frame:
        if "state" not in self._seen:
            raise ValueError("it declares frames, so it must yield a dict with the key state")
        counts = np.array([curve[self._row, self._now] for curve in self._curves])
        return cast(Frame, {**self._seen, "counts": counts})

    def _take(self, answer: Any) -> bool:
        """Sends `answer` and stores the next step's outputs. False if the function has returned."""
        with suppress(StopIteration):
            yielded = self._steps.send(answer)
            self._seen = {}
            if isinstance(yielded, dict) and self._model.frames:
                yielded, shown = dict(yielded), Frame.__optional_keys__ | {"state"}
                self._seen = {k: yielded.pop(k) for k in shown & yielded.keys() - {*self._outputs}}
            for name, value in _checked(yielded, self._forms_of_a_step).items():
                place = (self._row, self._now) if name in self._model.curves else self._row
                self._outputs[name][place] = value
            return True
        return False

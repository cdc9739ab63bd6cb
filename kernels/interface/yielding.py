"""A plug-in that yields its outputs step by step, as a run like any built-in model's."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, cast

import numpy as np

from episweep.kernels.interface.frames import Frame
from episweep.kernels.interface.model import Model, actions_of, tuple_type
from episweep.kernels.interface.runs import NO_LIMITS, Limits, Removal, Run, Which

Outputs = dict[str, np.ndarray]


def generator_for(stream: np.ndarray) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(stream))


class Yielding(Run):
    """Each `yield` answers with the parameters of the next step, and the shares to remove first."""

    heeds_limits = True

    def __init__(
        self,
        model: Model,
        p: Any,
        streams: np.ndarray,
        times: np.ndarray,
        outputs: Outputs,
        checked: Callable[[Any], Outputs],
    ) -> None:
        """`outputs` are to be filled, and `checked` names what one step has yielded."""
        self._model, self._first, self._streams, self._times = model, p, streams, times
        self._outputs, self._checked = outputs, checked
        self._curves = [outputs[name] for name in model.curves]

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
                for curve in self._curves:  # it has returned, so its counts stay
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
        """False if the function has returned."""
        with suppress(StopIteration):
            yielded = self._steps.send(answer)
            self._seen = {}
            if isinstance(yielded, dict) and self._model.frames:
                yielded, shown = dict(yielded), Frame.__optional_keys__ | {"state"}
                self._seen = {k: yielded.pop(k) for k in shown & yielded.keys() - {*self._outputs}}
            for name, value in self._checked(yielded).items():
                place = (self._row, self._now) if name in self._model.curves else self._row
                self._outputs[name][place] = value
            return True
        return False

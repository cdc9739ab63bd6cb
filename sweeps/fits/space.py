"""The parameters that a fit searches, each mapped onto the interval from 0 to 1."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from episweep.errors import EpisweepError
from episweep.kernels.interface.model import Model
from episweep.sweeps.definitions.axes import named
from episweep.sweeps.definitions.rounding import as_typed
from episweep.sweeps.definitions.schema import Bounds

# The names that a fit's own tables use.
_RESERVED = {"loss", "reason", "trial", "sample", "amplitude", "time_scale", "shift"}


@dataclass(frozen=True)
class Dimension:
    """Real or whole numbers within bounds, or else a list of choices."""

    bounds: Bounds | None = None
    whole: bool = False
    choices: tuple[Any, ...] = ()

    def holds(self, value: float) -> bool:
        return self.bounds is not None and self.bounds.low <= value <= self.bounds.high

    def value_at(self, unit: float) -> Any:
        if self.bounds is None:
            return self.choices[min(int(unit * len(self.choices)), len(self.choices) - 1)]
        value = self.bounds.at(np.array([unit]), self.whole)[0]
        return int(value) if self.whole else value

    def values_at(self, units: np.ndarray) -> np.ndarray:
        if self.bounds is None:
            return np.array([self.value_at(each) for each in units.flat]).reshape(units.shape)
        values = self.bounds.at(units.ravel(), self.whole)
        return np.array(values, int if self.whole else float).reshape(units.shape)

    def unit_of(self, value: Any) -> float:
        """0 at the low bound or first choice, and 1 at the high bound or last."""
        if self.bounds is None:
            return self.choices.index(value) / (len(self.choices) - 1)
        low, high = self.bounds.low, self.bounds.high
        if self.bounds.log:
            return math.log(value / low) / math.log(high / low)
        return (value - low) / (high - low)

    def __str__(self) -> str:
        if self.bounds is None:
            return f"one of {list(self.choices)}"
        ends = f"{self.bounds.low:.12g} to {self.bounds.high:.12g}"
        return f"{ends} (log)" if self.bounds.log else ends


Space = dict[str, Dimension]


def split(
    model: Model, parameters: Mapping[str, Any], aligned: Collection[str] = ()
) -> tuple[dict[str, Any], Space]:
    """The fixed parameters, defaults included, and those to search."""
    given, fixed, space = named(model, parameters), {}, {}
    for name, parameter in model.parameters.items():
        spec = given.get(name, parameter.default)
        if isinstance(spec, Mapping):
            if "drift" in spec:
                raise EpisweepError(
                    f"{name} can drift only inside the particle filter. Fit with [observe.cases] "
                    "in place of [data]."
                )
            bounds = Bounds.parse(spec, within=name)
            if parameter.choices or parameter.type not in (int, float):
                raise EpisweepError(f"{name} must be {parameter.allowed}: list the values to try.")
            parameter.parse(name, bounds.low), parameter.parse(name, bounds.high)
            space[name] = Dimension(bounds, whole=parameter.type is int)
        elif isinstance(spec, list | tuple | range) or np.ndim(spec):
            spec = as_typed(np.asarray(spec)) if hasattr(spec, "ndim") else spec
            choices = tuple(dict.fromkeys(parameter.parse(name, value) for value in spec))
            if len(choices) < 2:
                raise EpisweepError(f"{name} = {spec!r} leaves no choice. Give one value, or more.")
            space[name] = Dimension(choices=choices)
        else:
            fixed[name] = parameter.parse(name, spec)
    if not space:
        raise EpisweepError("Nothing to fit: give a parameter as { low = ..., high = ... }.")
    if reserved := space.keys() & _RESERVED - set(aligned):
        raise EpisweepError(f"A fit cannot search a parameter called {min(reserved)}. Rename it.")
    return fixed, space


def values_at(space: Space, units: np.ndarray) -> dict[str, Any]:
    return {name: space[name].value_at(unit) for name, unit in zip(space, units, strict=True)}

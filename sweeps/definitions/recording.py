"""Which times and curves a sweep records, and how they are labelled."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from episweep.errors import EpisweepError, unknown
from episweep.kernels.interface.model import SHARE, Model, optional_curves
from episweep.kernels.interface.parameters import snap
from episweep.kernels.interface.points import COUNTERS
from episweep.sweeps.definitions.rounding import as_typed
from episweep.sweeps.definitions.schema import Count, Number, Table

MOST_TIMES = 1_000_000

Times = tuple[float, ...]


class Spacing(Table):
    per_doubling: Count = Field(le=1000)


class _Listed(Table):
    record_at: list[Annotated[Number, Field(ge=0)]] = Field(min_length=1)


def _spacing_or_times(value: Any) -> Spacing | list[float]:
    """Choose the form here, so that a mistake gets the message of the form that was meant."""
    if isinstance(value, Mapping):
        return Spacing.parse(value, within="record_at")
    if not isinstance(value, list | tuple | range) and not np.ndim(value):
        raise ValueError("it should be a list of times, or { per_doubling = 4 }")
    if len(value[: MOST_TIMES + 1]) > MOST_TIMES:
        raise EpisweepError(f"record_at lists more times than the limit of {MOST_TIMES:,}.")
    times = as_typed(np.asarray(value) if hasattr(value, "ndim") else value)
    return _Listed.parse({"record_at": times}).record_at


RecordAt = Annotated[Spacing | list[float], BeforeValidator(_spacing_or_times)]
Record = Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]


def even_times(model: Model, t_max: float, every: float) -> Times:
    """From 0 in steps of `every`, and t_max itself."""
    _require_whole(model, "t_max", t_max)
    _require_whole(model, "record_every", every)
    if t_max / every > MOST_TIMES:
        raise EpisweepError(
            f"t_max = {t_max:g} with record_every = {every:g} records {t_max / every:,.0f} times; "
            f"the limit is {MOST_TIMES:,}. Raise record_every."
        )
    if model.step == 1:
        return (*range(0, int(t_max), int(every)), int(t_max))
    return (*(snap(k * every) for k in range(math.ceil(t_max / every * (1 - 1e-12)))), t_max)


def uneven_times(model: Model, t_max: float, at: Spacing | list[float], step: float) -> Times:
    """0, the times that `record_at` gives for steps of this length, and t_max."""
    _require_whole(model, "t_max", t_max)
    if isinstance(at, Spacing):
        count = math.ceil((math.log2(t_max / step) + 1) * at.per_doubling)
        every = (snap(round(2 ** (k / at.per_doubling)) * step) for k in range(count))
        at = [time for time in every if time < t_max]
    times = sorted({0.0, *(snap(float(time)) for time in at), t_max})
    if times[-1] > t_max:
        raise EpisweepError(
            f"record_at holds {times[-1]:g}, which is after t_max = {t_max:g}. Raise t_max."
        )
    for time in times:
        _require_whole(model, "record_at", time)
    return tuple(map(int, times) if model.step == 1 else times)


def recorded_curves(model: Model, record: Sequence[str] | None) -> tuple[str, ...]:
    """In the model's order, whatever the order in which they were named."""
    known = [*model.curves, *optional_curves(model)]
    for name in record or ():
        if name == "radius" and name not in known:
            raise EpisweepError(
                f"record = radius is not allowed: {model.name} has no lattice on which an "
                "outbreak starts from one place, as ising-contact and grid have. A declared model "
                "needs a lattice as its space, and a curve named I."
            )
        if name not in known:
            raise unknown(f"curve of {model.name}", name, known)
    return tuple(model.curves if record is None else (name for name in known if name in record))


def labels_of(model: Model) -> dict[str, dict[str, str]]:
    """The meaning and unit of each array of a cube."""
    # Not "units": xarray would turn a time in "days" into time spans.
    meanings = {**model.curves, **optional_curves(model), **model.all_summaries, "time": "time"}
    meanings = COUNTERS | meanings | {name: p.meaning for name, p in model.parameters.items()}
    units = {name: p.unit for name, p in model.parameters.items()}
    units |= dict.fromkeys(("time", "peak_time"), model.time_unit)
    units |= dict.fromkeys(optional_curves(model), "sites")
    if model.population:
        units |= dict.fromkeys(("final_size", "peak"), SHARE)
    return {
        name: {"long_name": meaning} | ({"unit": units[name]} if units.get(name) else {})
        for name, meaning in meanings.items()
    }


def _require_whole(model: Model, name: str, value: float) -> None:
    if model.step == 1 and not value.is_integer():
        raise EpisweepError(f"{name} = {value} is not allowed: {model.name} counts whole steps.")

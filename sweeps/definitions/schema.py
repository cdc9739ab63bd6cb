"""The base of every table in a definition, its kinds of number, and the two kinds of range."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from episweep.analysis.ensembles.designs import Interval, log_scaled
from episweep.errors import EpisweepError, unknown
from episweep.kernels.interface.parameters import plain_number
from episweep.sweeps.definitions.rounding import as_typed


def _plain_number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it should be a number")
    return value.item() if isinstance(value, np.generic) else plain_number(value)


def _as_typed(value: Any) -> Any:
    return _plain_number(as_typed([value])[0])


Number = Annotated[float, BeforeValidator(_plain_number), Field(allow_inf_nan=False)]
Typed = Annotated[float, BeforeValidator(_as_typed), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_plain_number)]
Positive = Annotated[Number, Field(gt=0)]
Duration = Annotated[Typed, Field(gt=0, le=1e100)]
Count = Annotated[Whole, Field(ge=1)]
Seed = Annotated[Whole, Field(ge=0, lt=2**63)]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True)

    @classmethod
    def parse(cls, keys: Any, within: str = "") -> Self:
        """`within` is the table's own key, for messages."""
        try:
            return cls.model_validate(keys)
        except ValidationError as error:
            raise EpisweepError(" ".join(_message(e, within) for e in error.errors())) from None

    @classmethod
    def known_keys(cls) -> list[str]:
        return list(cls.model_fields)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, keys: Any) -> Any:
        for key in keys if isinstance(keys, Mapping) else ():
            if key not in cls.model_fields:
                raise unknown(f"{cls.__name__.lower()} key", key, cls.known_keys())
        return keys


def _message(problem: Any, within: str) -> str:
    field = ".".join(map(str, filter(None, [within, *problem["loc"]])))
    if problem["type"] == "missing":
        return f"The key {field} is missing."
    cure = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    return f"{field} = {problem['input']!r} is not allowed: {cure}." if field else f"{cure}."


class Range(Table):
    """From start to stop inclusive, by `step` or in `num` values."""

    start: Typed
    stop: Typed
    step: Typed | None = None
    num: Count | None = None
    log: bool = False

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        if (self.step is None) == (self.num is None):
            raise ValueError("give either step or num")
        if self.log and (self.num is None or min(self.start, self.stop) <= 0):
            raise ValueError("log = true needs num, and a start and stop above 0")
        if self.step is not None and (not self.step or (self.stop - self.start) * self.step < 0):
            raise ValueError("step must lead from start to stop")
        return self

    @property
    def count(self) -> int:
        if self.step is None:
            return self.num or 1
        steps = (_decimal(self.stop) - _decimal(self.start)) / _decimal(self.step)
        return int(steps + Decimal("1e-9")) + 1  # a step of 1/3 still reaches its stop

    def values(self, whole: bool) -> list[float]:
        """Computed in decimal, so that each equals the number that someone would type."""
        start, count = _decimal(self.start), self.count
        if self.step is not None:
            return [float(start + k * _decimal(self.step)) for k in range(count)]
        if self.log:
            spaced = log_scaled(self.start, self.stop, np.linspace(0, 1, count))
            values = [float(f"{value:.12g}") for value in spaced]
        else:
            span = _decimal(self.stop) - start
            values = [float(start + k * span / max(count - 1, 1)) for k in range(count)]
        return [round(value) for value in values] if whole else values


class Bounds(Table, Interval):
    """An interval as a definition gives it."""

    low: Number
    high: Number

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        if self.low >= self.high:
            raise ValueError("low must be below high")
        if self.log and self.low <= 0:
            raise ValueError("log = true needs a low above 0")
        return self


def range_in(name: str, table: Mapping[str, Any]) -> Range | Bounds:
    return (Bounds if {"low", "high"} & set(table) else Range).parse(table, within=name)


def _decimal(value: float) -> Decimal:
    return Decimal(repr(value))

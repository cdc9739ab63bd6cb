"""The two kinds of range: evenly spaced values, and bounds to draw from."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from episweep.analysis.ensembles.designs import Interval, log_scaled
from episweep.sweeps.definitions.schema import Count, Number, Table, Typed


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

"""What a fit file may say."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from episweep.kernels.interface.parameters import plain_number
from episweep.sweeps.definitions.ranges import Bounds
from episweep.sweeps.definitions.schema import Count, Number, Positive, Table
from episweep.sweeps.definitions.sweep import Definition


class Data(Table):
    """Its other keys are the options of `read_cases`."""

    path: Any = None
    values: Any = None
    match: Literal["I", "C", "incidence"]
    group: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _gather_options(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        own = {key: keys[key] for key in ("path", "values", "match", "group") if key in keys}
        return own | {"options": {key: value for key, value in keys.items() if key not in own}}

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.path is None) == (self.values is None):
            raise ValueError("give either path or values")
        return self


class Target(Table):
    mu: Number | None = None
    nu: Number | None = None
    window: tuple[Positive, Positive] | None = None
    tolerance: Positive = 0.05

    @property
    def exponents(self) -> dict[str, float]:
        return {name: value for name, value in self if name in ("mu", "nu") and value is not None}

    @model_validator(mode="after")
    def _names_an_exponent(self) -> Self:
        if not self.exponents:
            raise ValueError("give mu, nu or both")
        return self


class Align(Table):
    """Each is a number, bounds, or "fit" for no bounds."""

    amplitude: Any = 1.0
    time_scale: Any = 1.0
    shift: Any = 0.0

    @field_validator("*")
    @classmethod
    def _is_sound(cls, value: Any, about: Any) -> Any:
        if isinstance(value := plain_number(value), dict):
            value = Bounds.parse(value, within=f"align.{about.field_name}")
        elif value != "fit" and (type(value) not in (int, float) or value - value != 0):
            raise ValueError('it should be a number, { low = ..., high = ... } or "fit"')
        least = value.low if isinstance(value, Bounds) else value
        if about.field_name != "shift" and least != "fit" and least <= 0:
            raise ValueError("it should be above 0")
        return value


class Uncertainty(Table):
    simulations: Count | None = Field(default=None, ge=120, le=1_000_000)
    replicas: Count | None = None


class FitFile(Definition):
    trials: Count = Field(default=200, le=100_000)
    batch: Count = 10
    replicas: Count = Field(default=50, le=100_000)
    t_max: Positive | None = None
    record_every: Positive | None = None
    loss: Literal["squared", "log", "poisson", "negative-binomial"] = "squared"
    data: Data | None = None
    target: Target | None = None
    align: Align = Align()
    waves: dict[str, Any] | None = None
    uncertainty: Uncertainty = Uncertainty()

    @model_validator(mode="after")
    def _has_one_goal(self) -> Self:
        if (self.data is None) == (self.target is None):
            raise ValueError("A fit needs either a [data] table or a [target] table")
        if self.target and (unused := {"align", "waves", "loss"} & self.model_fields_set):
            raise ValueError(f"{min(unused)} applies to [data], not to [target]")
        return self

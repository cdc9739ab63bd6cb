"""What a fit file may say."""

import math
from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from episweep.errors import EpisweepError
from episweep.kernels.interface.parameters import plain_number
from episweep.sweeps.definitions.schema import Bounds, Count, Number, Positive, Table
from episweep.sweeps.definitions.sweep import GOALS, Definition

MOST_PARTICLES = 1_000_000


class _Source(Table):
    """Its other keys are the options of `read_cases`."""

    path: Any = None
    values: Any = None
    gaps: Literal["covered", "missing"] | None = None
    options: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _gather_options(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        own = {key: keys[key] for key in cls.own_keys() if key in keys}
        return own | {"options": {key: value for key, value in keys.items() if key not in own}}

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.path is None) == (self.values is None):
            raise ValueError("give either path or values")
        return self

    @classmethod
    def own_keys(cls) -> list[str]:
        return [key for key in cls.model_fields if key != "options"]


class Data(_Source):
    match: Literal["I", "C", "incidence"]
    group: str | None = None


class Observe(_Source):
    match: str
    group: str | None = None
    rise: bool | None = None
    fraction: Any = None
    delay: dict[str, Any] | None = None
    noise: Literal["poisson", "negative-binomial", "normal"] = "poisson"
    size: Any = None
    sd: Any = None

    @field_validator("delay", mode="before")
    @classmethod
    def _is_a_delay(cls, delay: Any) -> Any:
        if not isinstance(delay, Mapping) or "mean" not in delay or set(delay) - {"mean", "sd"}:
            raise ValueError("it should be like { mean = 5, sd = 2 }")
        return delay

    @property
    def numbers(self) -> dict[str, Any]:
        numbers = {key: getattr(self, key) for key in ("fraction", "size", "sd")}
        numbers |= {f"delay_{key}": value for key, value in (self.delay or {}).items()}
        return {key: value for key, value in numbers.items() if value is not None}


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
    """Each is a number, bounds, or "fit" for no bounds. The units set the usual time scale."""

    amplitude: Any = 1.0
    time_scale: Any = None
    shift: Any = 0.0

    @field_validator("*")
    @classmethod
    def _is_sound(cls, value: Any, about: Any) -> Any:
        if isinstance(value := plain_number(value), dict):
            value = Bounds.parse(value, within=f"align.{about.field_name}")
        elif value != "fit" and (type(value) not in (int, float) or not math.isfinite(value)):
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
    observe: dict[str, Observe] | None = Field(default=None, min_length=1, max_length=100)
    derived: dict[str, Any] | None = None
    particles: Count | None = Field(default=None, ge=2, le=MOST_PARTICLES)
    target: Target | None = None
    align: Align = Align()
    waves: dict[str, Any] | None = None
    uncertainty: Uncertainty = Uncertainty()

    @property
    def goal_table(self) -> str:
        """The name of the table that says what to match."""
        return next(table for table in GOALS if getattr(self, table) is not None)

    @field_validator("observe", mode="before")
    @classmethod
    def _names_its_series(cls, tables: Any) -> Any:
        if isinstance(tables, Mapping) and not all(isinstance(t, Mapping) for t in tables.values()):
            raise EpisweepError("Each observed series has a name, as in [observe.cases].")
        return tables

    @model_validator(mode="after")
    def _has_one_goal(self) -> Self:
        if sum(getattr(self, table) is not None for table in GOALS) != 1:
            raise ValueError(f"A fit needs either [{'] or ['.join(GOALS)}], and only one of them")
        of_data = {"waves", "loss"} if self.observe else {"align", "waves", "loss"}
        if not self.data and (unused := of_data & self.model_fields_set):
            raise ValueError(f"{min(unused)} applies to [data], not to [{self.goal_table}]")
        if self.particles and not self.observe:
            raise ValueError("particles applies to [observe]")
        for name in self.observe or ():
            if not name.isidentifier() or name in ("time", "quantile", "scenario"):
                raise ValueError(f"A series needs a plain name, such as cases, and not {name!r}")
        return self

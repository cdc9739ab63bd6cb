"""The base of every table in a definition, and the messages for what is wrong with one."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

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

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, keys: Any) -> Any:
        for key in keys if isinstance(keys, Mapping) else ():
            if key not in cls.model_fields:
                raise unknown(f"{cls.__name__.lower()} key", key, cls.model_fields)
        return keys


def _message(problem: Any, within: str) -> str:
    field = ".".join(map(str, filter(None, [within, *problem["loc"]])))
    if problem["type"] == "missing":
        return f"The key {field} is missing."
    cure = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    return f"{field} = {problem['input']!r} is not allowed: {cure}." if field else f"{cure}."

"""What a sweep file may say."""

import re
from collections.abc import Iterable
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, field_validator

from episweep.kernels.model import Model
from episweep.kernels.registry import find_model
from episweep.sweeps.files import Source, read_source, with_settings
from episweep.sweeps.schema import Count, Positive, Seed, Table


def _usable_as_folder(name: str) -> str:
    if re.search(r'[\x00-\x1f/\\:*?"<>|]|^[. ]|[. ]$', name) or not 0 < len(name.encode()) <= 200:
        raise ValueError(
            'it names a folder, so use 1 to 200 characters, none of / \\ : * ? " < > |, '
            "and no dot or space at either end"
        )
    return name


Name = Annotated[str, AfterValidator(_usable_as_folder)]


class Design(Table):
    method: Literal["random", "latin-hypercube", "sobol"]
    points: Count


class Sweep(Table):
    model: Model
    name: Name | None = None
    replicas: Count = 1
    t_max: Positive | None = None
    record_every: Positive | None = None
    seed: Seed | None = None
    paired: bool = False
    parameters: dict[str, Any] = Field(default_factory=dict)
    zip: list[str] | None = Field(default=None, min_length=2)
    points: list[dict[str, Any]] | None = Field(default=None, min_length=1)
    design: Design | None = None
    window: tuple[Positive, Positive] | None = None

    @field_validator("model", mode="plain")
    @classmethod
    def _find_model(cls, model: Any) -> Model:
        return model if isinstance(model, Model) else find_model(str(model))


def load_sweep(source: Source, settings: Iterable[str] = ()) -> Sweep:
    keys, _ = read_source(source)
    return Sweep.parse(with_settings(keys, settings, Sweep.model_fields))

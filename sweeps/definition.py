"""What a sweep file may say."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, Field, InstanceOf

from episweep.errors import EpisweepError, unknown
from episweep.kernels.model import Model
from episweep.kernels.parameters import spelled_out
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
Definition = TypeVar("Definition", bound=Table)


class Design(Table):
    method: Literal["random", "latin-hypercube", "sobol"]
    points: Count


class Sweep(Table):
    model: InstanceOf[Model]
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


def load_sweep(source: Source, settings: Iterable[str] = ()) -> Sweep:
    keys, _ = read_source(source)
    return parse_definition(Sweep, keys, settings)


def parse_definition(
    kind: type[Definition], keys: dict[str, Any], settings: Iterable[str]
) -> Definition:
    """A definition with a model and [parameters], after `--set`."""
    fields = kind.model_fields
    keys = with_settings(keys, settings, fields)
    if "model" in keys:
        model = (
            keys["model"] if isinstance(keys["model"], Model) else find_model(str(keys["model"]))
        )
        _refuse_misplaced_keys(keys, fields, model)
        keys = keys | {"model": model}
    return kind.parse(keys)


def _refuse_misplaced_keys(keys: dict[str, Any], fields: Collection[str], model: Model) -> None:
    for key in keys:
        if key not in fields and spelled_out(str(key)) in model.parameters:
            raise EpisweepError(f"{key} belongs under [parameters].")
    for key in keys["parameters"] if isinstance(keys.get("parameters"), Mapping) else ():
        if spelled_out(str(key)) in model.parameters:
            continue
        if key in fields:
            raise EpisweepError(f"{key} belongs above [parameters], at the top of the file.")
        if difflib.get_close_matches(str(key), fields, cutoff=0.8):
            raise unknown("key", key, fields)

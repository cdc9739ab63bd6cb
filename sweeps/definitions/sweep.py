"""What a sweep file may say."""

import difflib
import re
import sys
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    InstanceOf,
    PrivateAttr,
    field_validator,
    model_validator,
)

from episweep.common.uris import masked
from episweep.errors import EpisweepError, advice, unknown
from episweep.kernels.compartments.declaration import KEYS
from episweep.kernels.compartments.model import DeclaredModel
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import Model
from episweep.kernels.interface.parameters import graph_label, plain_number, spelled_out
from episweep.kernels.registry import model_names
from episweep.sweeps.definitions.changes import with_changes
from episweep.sweeps.definitions.files import Source, read_source, with_settings
from episweep.sweeps.definitions.models import resolve_model, with_groups_spelled_out
from episweep.sweeps.definitions.recording import Record, RecordAt, recorded_curves
from episweep.sweeps.definitions.schema import Count, Duration, Positive, Seed, Table

# Plug-ins may have had parameters of these names before they were keys, and there they still win.
LATER_KEYS = {"record", "record_at", "threshold", "major", "changes", "scenarios"}
LATER_KEYS |= {"observe", "derived", "particles"}


def _usable_as_folder(name: str) -> str:
    if re.search(r'[\x00-\x1f/\\:*?"<>|]|^[. ]|[. ]$', name) or not 0 < len(name.encode()) <= 200:
        raise ValueError(
            'it names a folder, so use 1 to 200 characters, none of / \\ : * ? " < > |, '
            "and no dot or space at either end"
        )
    if name != name.encode(sys.getfilesystemencoding(), "ignore").decode(
        sys.getfilesystemencoding()
    ):
        raise ValueError("this system's locale has no such letters for a folder. Set PYTHONUTF8=1")
    return name


Name = Annotated[str, AfterValidator(_usable_as_folder)]


class Design(Table):
    method: Literal["random", "latin-hypercube", "sobol"]
    points: Count


class Precision(Table):
    quantity: str
    half_width: Positive
    window: tuple[Positive, Positive] | None = None
    max_replicas: Count = 10_000


class Threshold(Table):
    half_width: Positive
    max_replicas: Count = 10_000


class Sensitivity(Table):
    quantity: str = "final_size"
    samples: Count = Field(default=256, ge=16)

    @field_validator("samples")
    @classmethod
    def _is_a_power_of_two(cls, samples: int) -> int:
        if samples.bit_count() > 1:
            raise ValueError(f"it should be a power of two, such as {2 ** samples.bit_length()}")
        return samples


class Definition(Table):
    """What every kind of definition has."""

    model: InstanceOf[Model]
    name: Name
    seed: Seed | None = None
    parameters: dict[str, Any] = Field(default_factory=dict)
    changes: dict[str, Any] | None = None
    scenarios: dict[str, Any] | None = None
    _folder: Path = PrivateAttr(default_factory=Path.cwd)

    @classmethod
    def load(
        cls, source: Source, settings: Sequence[str] = (), defaults: Mapping[str, Any] | None = None
    ) -> Self:
        keys, folder = read_source(source)
        # Which of them are parameters depends on the model, which another may set.
        doubtful = [each for each in settings if re.split("[.=]", each)[0].strip() in LATER_KEYS]
        plain = [each for each in settings if each not in doubtful]
        keys = with_settings({**(defaults or {}), **keys}, plain, cls.model_fields)
        if is_fit(keys) and issubclass(cls, Sweep):
            way = advice(command="`episweep fit`", python="episweep.fit")
            raise EpisweepError(f"This is a fit, with [data], [observe] or [target]. Use {way}.")
        if "flows" in keys:
            raise EpisweepError(
                "This declares a model. To run it, name its file as the model of a sweep, or move "
                "its keys under [model]."
            )
        if "model" not in keys:
            raise EpisweepError(
                f"The key model is missing. Choose from: {', '.join(model_names())}."
            )
        if (
            isinstance(keys["model"], Mapping)
            and "name" in keys
            and not isinstance(source, Mapping)
        ):
            keys["model"] = {"name": Path(source).stem, **keys["model"]}
        model = resolve_model(keys["model"], folder)
        keys = with_settings(keys, doubtful, cls.keys_for(model))
        keys = with_changes(with_groups_spelled_out(model, keys), folder, is_fit(keys))
        _refuse_misplaced_keys(keys, cls.model_fields, keys["model"])
        definition = cls.parse({"name": model.name} | keys)
        definition._folder = folder
        return definition

    @classmethod
    def keys_for(cls, model: Model) -> list[str]:
        """The keys that `--set` may mean. The others are the model's parameters."""
        return [key for key in cls.model_fields if key not in LATER_KEYS & set(model.parameters)]

    @property
    def folder(self) -> Path:
        """What the definition's paths are relative to."""
        return self._folder

    def as_record(self, seed: int) -> dict[str, Any]:
        """The definition as JSON can hold it, with the seed that was used."""
        record = _plain(self) | {"model": self.model.name, "seed": seed}
        if isinstance(model := self.model.plain, DeclaredModel):
            record["model"] = {"name": model.name} | model.declaration.written
        return record


class Sweep(Definition):
    replicas: Count = 1
    t_max: Duration | None = None
    record_every: Duration | None = None
    record_at: RecordAt | None = None
    record: Record | None = None
    paired: bool = False
    zip: list[str] | None = Field(default=None, min_length=2)
    points: list[dict[str, Any]] | None = Field(default=None, min_length=1)
    design: Design | None = None
    window: tuple[Positive, Positive] | None = None
    major: Positive | None = None
    precision: Precision | None = None
    sensitivity: Sensitivity | None = None
    threshold: Threshold | None = None

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, keys: dict[str, Any]) -> dict[str, Any]:
        """The defaults that follow from [precision], [sensitivity] and [threshold]."""
        if isinstance(search := keys.get("threshold"), Mapping):
            most = search.get("max_replicas")
            first = (
                1 if keys["model"].deterministic else min(100, most if type(most) is int else 100)
            )
            times = {} if keys.get("record_every") else {"record_at": {"per_doubling": 4}}
            return {"replicas": max(first, 1), **times} | keys
        if isinstance(precision := keys.get("precision"), Mapping):
            return {"replicas": 30, "window": precision.get("window")} | keys
        if keys.get("sensitivity") is not None and not keys["model"].deterministic:
            return {"replicas": 4} | keys
        return keys

    @model_validator(mode="after")
    def _has_one_time_axis(self) -> Self:
        if self.record_at and self.record_every:
            raise ValueError("record_at and record_every each set the recorded times. Keep one")
        return self

    @model_validator(mode="after")
    def _major_is_possible(self) -> Self:
        if self.major and self.major < 1 and not self.model.population:
            raise ValueError(f"{self.model.name} has no population, so give major in people")
        counts = {"I", "C"} & set(recorded_curves(self.model, self.record))
        if self.major and self.major >= 1 and self.model.population and not counts:
            raise ValueError("major in people needs C in record. Record it, or give a share")
        return self

    @model_validator(mode="after")
    def _precision_is_possible(self) -> Self:
        if not (target := self.precision):
            return self
        curves = {"mu": "I", "nu": "C"}
        known = [
            name for name in curves if curves[name] in recorded_curves(self.model, self.record)
        ]
        if target.quantity not in (known := [*known, *self.model.all_summaries]):
            raise unknown("precision quantity", target.quantity, known)
        if self.model.deterministic:
            raise ValueError(f"{self.model.name} is deterministic, so [precision] has no use")
        if target.max_replicas < self.replicas:
            raise ValueError(f"precision.max_replicas is below the first round's {self.replicas}")
        if target.window not in (None, self.window):
            raise ValueError("window and precision.window differ. Keep one")
        return self

    @model_validator(mode="after")
    def _sensitivity_is_possible(self) -> Self:
        if not self.sensitivity:
            return self
        if self.sensitivity.quantity not in self.model.all_summaries:
            raise unknown("summary", self.sensitivity.quantity, self.model.all_summaries)
        for key in ("paired", "precision"):
            if getattr(self, key):
                raise ValueError(
                    f"[sensitivity] needs equally many independent replicas: drop {key}"
                )
        if self.replicas < 2 and not self.model.deterministic:
            raise ValueError("[sensitivity] needs replicas = 2 or more, to measure their noise")
        return self

    @model_validator(mode="after")
    def _threshold_is_possible(self) -> Self:
        if not self.threshold:
            return self
        for key in ("precision", "sensitivity", "design"):
            if getattr(self, key):
                raise ValueError(f"[threshold] chooses its own values and replicas: drop [{key}]")
        if "I" not in recorded_curves(self.model, self.record):
            raise ValueError("[threshold] needs the curve I, in the model and in record")
        if not self.model.deterministic and not 10 <= self.replicas <= self.threshold.max_replicas:
            raise ValueError("[threshold] needs replicas of at least 10 and at most max_replicas")
        return self

    @property
    def max_replicas(self) -> int | None:
        """At a point, if the sweep adds replicas in rounds."""
        rounds = self.precision or self.threshold
        return rounds.max_replicas if rounds and not self.model.deterministic else None


def load_sweep(source: Source, settings: Sequence[str] = ()) -> Sweep:
    return Sweep.load(source, settings)


def is_fit(keys: Collection[str]) -> bool:
    return any(key in keys for key in ("data", "observe", "target"))


def _refuse_misplaced_keys(keys: dict[str, Any], fields: Collection[str], model: Model) -> None:
    for key in keys:
        if key not in fields and spelled_out(str(key)) in model.parameters:
            raise EpisweepError(f"{key} belongs under [parameters].")
    for key in keys["parameters"] if isinstance(keys.get("parameters"), Mapping) else ():
        if spelled_out(str(key)) in model.parameters:
            continue
        if key not in fields and key in KEYS and isinstance(model.plain, DeclaredModel):
            raise EpisweepError(
                f"{key} belongs to the model's declaration. In a [model] table, it is model.{key}."
            )
        if key in fields:
            raise EpisweepError(f"{key} belongs above [parameters], at the top of the file.")
        if difflib.get_close_matches(str(key), fields, cutoff=0.8):
            raise unknown("key", key, fields)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping | Table):
        return {key: _plain(item) for key, item in dict(value).items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, Graph | Model):
        return graph_label(value) if isinstance(value, Graph) else value.name
    if getattr(value, "ndim", 0):
        return [_plain(item) for item in np.asarray(value)]
    if isinstance(value := plain_number(value), int | float | None):
        return value
    return masked(str(value)) if "://" in str(value) else str(value)

"""What a sweep file may say."""

import difflib
import pkgutil
import re
import sys
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, InstanceOf, PrivateAttr, model_validator

from episweep.common.uris import masked
from episweep.errors import EpisweepError, advice, unknown, warn
from episweep.kernels.changes.model import schedule_of, scheduled
from episweep.kernels.compartments.declaration import KEYS
from episweep.kernels.compartments.model import DeclaredModel
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import Model
from episweep.kernels.interface.parameters import graph_label, plain_number, spelled_out
from episweep.kernels.registry import model_names
from episweep.sweeps.definitions.changes import with_changes
from episweep.sweeps.definitions.files import Source, read_source, with_settings
from episweep.sweeps.definitions.models import (
    map_graphs,
    resolve_model,
    with_declared_graph,
    with_groups_spelled_out,
)
from episweep.sweeps.definitions.posterior import Posterior, read_posterior, with_posterior
from episweep.sweeps.definitions.recording import Record, RecordAt, recorded_curves
from episweep.sweeps.definitions.schema import Bounds, Count, Duration, Positive, Seed, Table
from episweep.tracking.cubes.layout import Layout

SEARCHES = {
    "precision": "episweep.sweeps.searches.precision:Precision",
    "threshold": "episweep.sweeps.searches.threshold:Threshold",
    "scaling": "episweep.sweeps.searches.scaling:ScalingTable",
    "optimum": "episweep.sweeps.searches.optimum.table:Optimum",
}
"""The `SearchTable` of each key. Its module is imported only for a sweep that has that key."""

GOALS = {
    "data": "episweep.sweeps.fits.goals.curve:curve_goals",
    "observe": "episweep.sweeps.fits.goals.observe_tables:observed_goals",
    "target": "episweep.sweeps.fits.goals.exponents:exponent_goals",
}
"""The keys that make a definition a fit. Each function gives a `Goal` by the name of its fit."""

# Plug-ins may have had parameters of these names before they were keys, and there they still win.
LATER_KEYS = {"record", "record_at", "major", "changes", "scenarios", "posterior", "draws"}
LATER_KEYS |= {"observe", "derived", "particles", *SEARCHES.keys() - {"precision"}}


def _usable_as_folder(name: str) -> str:
    if re.search(r'[\x00-\x1f/\\:*?"<>|]|^[. ]|[. ]$', name) or not 0 < len(name.encode()) <= 200:
        raise ValueError(
            'it names a folder, so use 1 to 200 characters, none of / \\ : * ? " < > |, '
            "and no dot or space at either end"
        )
    encoding = sys.getfilesystemencoding()
    if name != name.encode(encoding, "ignore").decode(encoding):
        raise ValueError("this system's locale has no such letters for a folder. Set PYTHONUTF8=1")
    return name


Name = Annotated[str, AfterValidator(_usable_as_folder)]


class Design(Table):
    method: Literal["random", "latin-hypercube", "sobol"]
    points: Count


class SearchTable(Table):
    """A table that makes a sweep go on in rounds. The sweep's own replicas are the first round."""

    max_replicas: Count = 10_000
    is_analysed: ClassVar[bool] = False
    """Whether an analysis shows its conclusion, which the cube's attributes then keep too."""

    def defaults(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        """For the sweep's other keys, given those that it has."""
        return {}

    def check(self, sweep: "Sweep") -> None:
        """Raises EpisweepError for a sweep that cannot be searched."""

    def most_replicas(self, sweep: "Sweep") -> int:
        """That it may run at a point."""
        return self.max_replicas

    def first_values(self, sweep: "Sweep", bounds: Mapping[str, Bounds]) -> dict[str, list[Any]]:
        """In the first round, for the parameters that it chooses. Some have these bounds."""
        return {}

    def first_layout(self, sweep: "Sweep", layout: Layout, graphs: dict[str, Graph]) -> Layout:
        """A search may record other curves than a plain sweep."""
        return layout

    @abstractmethod
    def begin(self, sweep: "Sweep", first: Layout) -> Any:
        """A new `SweepSearch`, as `sweeps/searches/rounds.py` describes it."""


def _power_of_two(samples: int) -> int:
    if samples.bit_count() > 1:
        raise ValueError(f"it should be a power of two, such as {2 ** samples.bit_length()}")
    return samples


class Sensitivity(Table):
    quantity: str = "final_size"
    samples: Annotated[Count, Field(ge=16), AfterValidator(_power_of_two)] = 256


class Definition(Table):
    """What every kind of definition has."""

    model: InstanceOf[Model]
    name: Name
    seed: Seed | None = None
    parameters: dict[str, Any] = Field(default_factory=dict)
    changes: dict[str, Any] | None = None
    scenarios: dict[str, Any] | None = None
    _folder: Path = PrivateAttr(default_factory=Path.cwd)
    _naming_file: Path | None = PrivateAttr(default=None)
    """The file whose stem a declared model has for want of a name."""

    @classmethod
    def load(
        cls, source: Source, settings: Sequence[str] = (), defaults: Mapping[str, Any] | None = None
    ) -> Self:
        keys, folder = read_source(source)
        # Which of them are parameters depends on the model, which another may set.
        ambiguous = [each for each in settings if re.split("[.=]", each)[0].strip() in LATER_KEYS]
        plain = [each for each in settings if each not in ambiguous]
        keys = with_settings({**(defaults or {}), **keys}, plain, cls.known_keys())
        if is_fit(keys) and issubclass(cls, Sweep):
            way = advice(command="`episweep fit`", python="episweep.fit")
            raise EpisweepError(f"This is a fit, with [{min(GOALS.keys() & keys)}]. Use {way}.")
        if "flows" in keys:
            raise EpisweepError(
                "This declares a model. To run it, name its file as the model of a sweep, or move "
                "its keys under [model]."
            )
        if "model" not in keys and issubclass(cls, Sweep):
            keys, ambiguous = _with_fitted_model(keys, ambiguous, folder)
        if "model" not in keys:
            raise EpisweepError(
                f"The key model is missing. Choose from: {', '.join(model_names())}."
            )
        naming_file = _naming_file(keys["model"], source)
        if isinstance(keys["model"], Mapping) and not isinstance(source, Mapping):
            keys["model"] = {"name": Path(source).stem, **keys["model"]}
        model = resolve_model(keys["model"], folder)
        keys = with_settings(keys, ambiguous, cls.keys_for(model))
        keys = with_groups_spelled_out(model, keys)
        if keys.get("posterior") is not None and issubclass(cls, Sweep):
            keys = with_posterior(keys, folder)
        else:
            keys = with_changes(keys, folder, is_fit(keys))
        _refuse_misplaced_keys(keys, cls.known_keys(), keys["model"])
        definition = cls.parse({"name": model.name} | with_declared_graph(model, keys, folder))
        definition._folder, definition._naming_file = folder, naming_file
        return definition

    @classmethod
    def keys_for(cls, model: Model) -> list[str]:
        """The keys that `--set` may mean. The others are the model's parameters."""
        return [key for key in cls.known_keys() if key not in LATER_KEYS & set(model.parameters)]

    @property
    def folder(self) -> Path:
        """What the definition's paths are relative to."""
        return self._folder

    def with_stored_name(self, name: str, version: str) -> Self:
        """With the name that its model had when results were stored, if a file was since renamed.

        The streams derive from that name.
        """
        model, file = self.model.plain, self._naming_file
        is_same = isinstance(model, DeclaredModel) and model.version == version
        if not (is_same and file and model.name == file.stem != name):
            return self
        assert isinstance(model, DeclaredModel)
        warn(
            f"The model keeps the name {name}, which its stored results have. Without them it "
            f"would be named after {file.name}, and draw other random numbers. To prevent that, "
            f'give its declaration name = "{name}".'
        )
        renamed = scheduled(model.renamed(name), schedule_of(self.model))
        return self.model_copy(update={"model": renamed})

    def with_graphs(self) -> tuple[Self, dict[str, Graph]]:
        """With graphs in place of their files, each loaded once, and those by their labels."""
        loaded: dict[Any, Graph] = {}
        weighted = getattr(self.model.plain, "uses_weights", False)

        def graph(value: Any, _: tuple[str, ...]) -> Graph:
            from episweep.analysis.readers.graphs import load_graph

            key = value if isinstance(value, str) else id(value)
            if key not in loaded:
                loaded[key] = load_graph(value, self.folder, weighted)
            return loaded[key]

        update = map_graphs(dict(self), self.model, graph)
        return self.model_copy(update=update), {graph_label(g): g for g in loaded.values()}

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
    posterior: InstanceOf[Posterior] | None = None
    draws: Count | None = None
    window: tuple[Positive, Positive] | None = None
    major: Positive | None = None
    sensitivity: Sensitivity | None = None
    _searches: dict[str, SearchTable] = PrivateAttr(default_factory=dict)

    @classmethod
    def known_keys(cls) -> list[str]:
        return [*cls.model_fields, *SEARCHES]

    @classmethod
    def parse(cls, keys: Any, within: str = "") -> Self:
        """The table of a search is no field, so it is taken out of `keys` and parsed apart."""
        searches = {
            key: pkgutil.resolve_name(place).parse(table, within=key)
            for key, place in SEARCHES.items()
            if (table := keys.pop(key, None)) is not None
        }
        choosing = [*searches, *(["sensitivity"] if keys.get("sensitivity") is not None else [])]
        if len(choosing) > 1:
            raise EpisweepError(f"[{choosing[1]}] chooses its own replicas: drop [{choosing[0]}].")
        if choosing and keys.get("posterior") is not None:
            raise EpisweepError(
                f"[{choosing[0]}] cannot allow for the draws of a posterior. Drop one of the two."
            )
        if choosing == ["sensitivity"] and not keys["model"].deterministic:
            keys = {"replicas": 4} | keys
        for search in searches.values():
            keys = search.defaults(keys) | keys
        sweep = super().parse(keys, within)
        sweep._searches = searches
        if sweep.search:
            sweep.search.check(sweep)
        return sweep

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.record_at and self.record_every:
            raise ValueError("record_at and record_every each set the recorded times. Keep one")
        if self.draws and not self.posterior:
            raise ValueError('draws needs a fit, as in posterior = "results/NAME.fit.nc"')
        if self.major and self.major < 1 and not self.model.population:
            raise ValueError(f"{self.model.name} has no population, so give major in people")
        counts = {"I", "C"} & set(recorded_curves(self.model, self.record))
        if self.major and self.major >= 1 and self.model.population and not counts:
            raise ValueError("major in people needs C in record. Record it, or give a share")
        if not self.sensitivity:
            return self
        if self.sensitivity.quantity not in self.model.all_summaries:
            raise unknown("summary", self.sensitivity.quantity, self.model.all_summaries)
        if self.paired:
            raise ValueError("[sensitivity] needs equally many independent replicas: drop paired")
        if self.replicas < 2 and not self.model.deterministic:
            raise ValueError("[sensitivity] needs replicas = 2 or more, to measure their noise")
        return self

    @property
    def search_key(self) -> str:
        return next(iter(self._searches), "")

    @property
    def search(self) -> SearchTable | None:
        return self._searches.get(self.search_key)

    @property
    def max_replicas(self) -> int | None:
        """At a point, if the sweep adds replicas in rounds."""
        if not self.search or self.model.deterministic:
            return None
        return self.search.most_replicas(self)

    def as_record(self, seed: int) -> dict[str, Any]:
        return super().as_record(seed) | _plain(self._searches)


def load_sweep(source: Source, settings: Sequence[str] = ()) -> Sweep:
    return Sweep.load(source, settings)


def is_fit(keys: Collection[str]) -> bool:
    return any(key in keys for key in GOALS)


def _with_fitted_model(
    keys: dict[str, Any], settings: list[str], folder: Path
) -> tuple[dict[str, Any], list[str]]:
    """The keys with the model of their posterior, if they name one, and the settings left over."""
    naming = [each for each in settings if each.partition("=")[0].strip() == "posterior"]
    keys = with_settings(keys, naming, ["posterior"])
    if keys.get("posterior") is not None:
        posterior = read_posterior(keys["posterior"], folder)
        keys |= {"posterior": posterior, "model": posterior.named_model()}
    return keys, [each for each in settings if each not in naming]


def _naming_file(model: Any, source: Source) -> Path | None:
    if isinstance(model, Mapping):
        return None if isinstance(source, Mapping) or "name" in model else Path(source)
    return Path(model) if isinstance(model, str | Path) else None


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
    if isinstance(value, Posterior):
        return value.source
    if getattr(value, "ndim", 0):
        return [_plain(item) for item in np.asarray(value)]
    if isinstance(value := plain_number(value), int | float | None):
        return value
    return masked(str(value)) if "://" in str(value) else str(value)

"""What episweep asks of a tracker. MLflow's client can do it anywhere, and rows do it in SQLite."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from episweep.tracking.mlflow.store.amending import Amendment
from episweep.tracking.mlflow.store.record import Outcome, Record


class Experiment(NamedTuple):
    id: str
    name: str
    artifacts: str
    is_active: bool
    tags: Mapping[str, str]


class Found(NamedTuple):
    """A run in the store, with its latest metrics."""

    id: str
    status: str
    experiment: str
    artifacts: str
    tags: dict[str, str]
    metrics: dict[str, float]


class Store(Protocol):
    """Keys and texts must be within MLflow's limits. Deleted runs and experiments are read-only."""

    batch: int
    """How many runs to `replace` at a time."""

    def experiment(self, name: str) -> Experiment | None:
        """Also one that was deleted."""

    def create_experiment(
        self, name: str, artifacts: str | None, tags: Mapping[str, str]
    ) -> Experiment:
        """Gives another sweep's experiment, if that has just taken the name."""

    def rename_deleted(self, experiment: Experiment, name: str) -> None: ...

    def tag_experiment(self, experiment: Experiment, key: str, value: str) -> None: ...

    def get(self, run: str) -> Found: ...

    def find(self, experiment: Experiment, key: str, value: str) -> Iterator[Found]:
        """The live runs whose tag has this value, oldest first. Nothing is escaped."""

    def find_anywhere(self, key: str, value: str, likely: Collection[str]) -> list[Found]:
        """Latest first. Where not all experiments can be searched, those named `likely` are."""

    def begin(self, experiment: Experiment, tags: Mapping[str, str]) -> str:
        """The id of a new run, which is RUNNING. One of its tags names it."""

    def resume(self, run: str) -> None: ...

    def end(self, run: str, outcome: Outcome) -> None: ...

    def describe(self, run: str, parameters: Mapping[str, str], tags: Mapping[str, str]) -> None:
        """A parameter that the run has keeps its value."""

    def add_metrics(self, run: str, metrics: Mapping[str, float]) -> None:
        """Ones that the run does not have yet."""

    def replace(
        self, experiment: Experiment, outdated: Sequence[str], records: Sequence[Record]
    ) -> list[str]:
        """Delete some runs, then create others. Returns the new runs' ids."""

    def amend(self, amendments: Sequence[Amendment]) -> list[str]:
        """Returns the runs' ids. Where a metric cannot be deleted, a copy takes its run's place."""

    def attach(self, artifacts: str, file: Path, folder: str | None) -> None: ...

    def detach(self, artifacts: str, names: Collection[str]) -> None:
        """Delete whichever of these files are there."""

"""Any tracker, through MLflow's client."""

import tempfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from episweep.tracking.mlflow.store import record as tag
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.amending import Amendment
from episweep.tracking.mlflow.store.client import connect, forget_databases, with_retries
from episweep.tracking.mlflow.store.interface import Experiment, Found
from episweep.tracking.mlflow.store.record import History, Outcome, Record, as_text, now

if TYPE_CHECKING:
    from mlflow import MlflowClient

_MOST_EXPERIMENTS = 100  # that Databricks searches at once
_THREADS = 4  # hide a server's latency


@contextmanager
def client_store(address: Address) -> Iterator["ClientStore"]:
    try:
        with connect(address) as client:
            yield ClientStore(client)
    finally:
        if address.is_database_server:
            forget_databases()


class ClientStore:
    """A `Store` that takes three requests for a run."""

    batch = 8

    def __init__(self, client: "MlflowClient") -> None:
        self._client = client

    def experiment(self, name: str) -> Experiment | None:
        found = self._client.get_experiment_by_name(name)
        return _experiment(found) if found else None

    def create_experiment(
        self, name: str, artifacts: str | None, tags: Mapping[str, str]
    ) -> Experiment:
        from mlflow.exceptions import MlflowException

        try:
            made = self._client.create_experiment(name, artifacts, dict(tags))
            return _experiment(self._client.get_experiment(made))
        except MlflowException:
            if rival := self.experiment(name):
                return rival
            raise

    def rename_deleted(self, experiment: Experiment, name: str) -> None:
        self._client.restore_experiment(experiment.id)  # only a live one can be renamed
        self._client.rename_experiment(experiment.id, name)
        self._client.delete_experiment(experiment.id)

    def tag_experiment(self, experiment: Experiment, key: str, value: str) -> None:
        self._client.set_experiment_tag(experiment.id, key, value)

    def get(self, run: str) -> Found:
        return _found(self._client.get_run(run))

    def find(self, experiment: Experiment, key: str, value: str) -> Iterator[Found]:
        token = None
        while True:
            page = self._client.search_runs(
                [experiment.id],
                f"tags.`{key}` = '{value}'",
                max_results=500,
                order_by=["attributes.start_time ASC"],
                page_token=token,
            )
            yield from map(_found, page)
            if not (token := page.token):
                return

    def find_anywhere(self, key: str, value: str, likely: Collection[str]) -> list[Found]:
        recent = self._client.search_experiments(max_results=_MOST_EXPERIMENTS - len(likely))
        named = filter(None, map(self._client.get_experiment_by_name, likely))
        ids = {each.experiment_id for each in [*recent, *named]}
        return list(map(_found, self._client.search_runs(list(ids), f"tags.`{key}` = '{value}'")))

    def begin(self, experiment: Experiment, tags: Mapping[str, str]) -> str:
        return self._client.create_run(experiment.id, None, dict(tags)).info.run_id

    def resume(self, run: str) -> None:
        self._client.update_run(run, status="RUNNING")

    def end(self, run: str, outcome: Outcome) -> None:
        self._client.set_terminated(run, outcome)

    def describe(self, run: str, parameters: Mapping[str, str], tags: Mapping[str, str]) -> None:
        from mlflow.entities import Param, RunTag

        known = self._client.get_run(run).data.params if parameters else {}
        self._client.log_batch(
            run,
            params=[Param(*item) for item in parameters.items() if item[0] not in known],
            tags=[RunTag(*item) for item in tags.items()],
        )

    def add_metrics(self, run: str, metrics: Mapping[str, float]) -> None:
        from mlflow.entities import Metric

        self._client.log_batch(run, metrics=[Metric(*item, now(), 0) for item in metrics.items()])

    def replace(
        self, experiment: Experiment, outdated: Sequence[str], records: Sequence[Record]
    ) -> list[str]:
        with ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(self._client.delete_run, outdated))
            return list(pool.map(partial(self._create, experiment), records))

    def amend(self, amendments: Sequence[Amendment]) -> list[str]:
        with ThreadPoolExecutor(_THREADS) as pool:
            return list(pool.map(self._amend, amendments))

    def attach(self, artifacts: str, file: Path, folder: str | None) -> None:
        with_retries(self._repository(artifacts).log_artifact, str(file), folder)

    def detach(self, artifacts: str, names: Collection[str]) -> None:
        repository = self._repository(artifacts)
        for file in with_retries(repository.list_artifacts) if names else ():
            if file.path in names:
                with_retries(repository.delete_artifacts, file.path)

    def copy(self, run: str, without: Collection[str]) -> str:
        """A new run with the tags, parameters and metrics of this one, but for some metrics."""
        from mlflow.entities import Param, RunTag

        old = self._client.get_run(run)
        start = old.info.start_time + 1  # if a crash leaves both, the older one is kept
        new = self._client.create_run(old.info.experiment_id, start, old.data.tags).info.run_id
        kept = [key for key in old.data.metrics if key not in without]
        self._client.log_batch(
            new,
            metrics=[each for key in kept for each in self._client.get_metric_history(run, key)],
            params=[Param(*item) for item in old.data.params.items()],
            tags=[RunTag(tag.ORDER, old.data.tags.get(tag.ORDER, run).replace(run, new))],
        )
        return new

    def copy_artifacts(self, artifacts: str, source: str) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            with_retries(self._repository(source).download_artifacts, "", scratch)
            with_retries(self._repository(artifacts).log_artifacts, scratch)

    def move_nested(self, experiment: Experiment, old: str, new: str) -> None:
        """Put the runs that are nested in one parent under another."""

        def move(run: Found) -> None:
            order = run.tags.get(tag.ORDER, old).replace(old, new)
            self.describe(run.id, {}, {tag.NESTED_IN: new, tag.ORDER: order})

        with ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(move, list(self.find(experiment, tag.NESTED_IN, old))))

    def _repository(self, artifacts: str) -> Any:
        """The client's own calls remember where a run's artifacts lay before the folder moved."""
        from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

        return get_artifact_repository(artifacts, self._client.tracking_uri)

    def _create(self, experiment: Experiment, record: Record) -> str:
        from mlflow.entities import Param

        start, end = record.times(now())
        run = self._client.create_run(experiment.id, start, as_text(record.tags)).info.run_id
        metrics = _metrics(record.finite_metrics, record.finite_histories, start)
        parameters = [Param(*item) for item in as_text(record.parameters).items()]
        self._client.log_batch(run, metrics=metrics, params=parameters)
        self._close(run, record.outcome, end)
        return run

    def _close(self, run: str, outcome: str, end: int | None) -> None:
        if end is None:
            self._client.update_run(run, outcome)
        else:
            self._client.set_terminated(run, outcome, end)

    def _amend(self, amendment: Amendment) -> str:
        """The tags come last, since they say that the run is up to date."""
        run = amendment.run
        if amendment.dropped_metrics:
            old = self._client.get_run(run).info
            run = self.copy(run, without=amendment.dropped_metrics)
            if with_retries(self._repository(old.artifact_uri).list_artifacts):
                self.copy_artifacts(self.get(run).artifacts, old.artifact_uri)
            self._close(run, old.status, old.end_time)
            self._client.delete_run(old.run_id)
        if metrics := _metrics(amendment.metrics, amendment.histories, now()):
            self._client.log_batch(run, metrics=metrics)
        for key in amendment.dropped_tags:
            self._client.delete_tag(run, key)
        if amendment.tags:
            self.describe(run, {}, amendment.tags)
        return run


def _metrics(
    single: Mapping[str, float], histories: Mapping[str, History], moment: int
) -> list[Any]:
    from mlflow.entities import Metric

    steps = [
        Metric(key, value, moment, step)
        for key, history in histories.items()
        for step, value in zip(*history, strict=True)
    ]
    return steps + [Metric(*item, moment, 0) for item in single.items()]


def _experiment(found: Any) -> Experiment:
    is_active = found.lifecycle_stage == "active"
    return Experiment(
        found.experiment_id, found.name, found.artifact_location, is_active, found.tags
    )


def _found(run: Any) -> Found:
    info, data = run.info, run.data
    return Found(
        info.run_id, info.status, info.experiment_id, info.artifact_uri, data.tags, data.metrics
    )

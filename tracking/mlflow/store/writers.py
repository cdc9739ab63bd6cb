"""Two ways to write nested runs, with the same result: MLflow's client, and rows in SQLite."""

import time
import uuid
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from episweep.errors import EpisweepError
from episweep.tracking.mlflow.store import record as tag
from episweep.tracking.mlflow.store.record import Record, as_text
from episweep.tracking.mlflow.store.sqlite import transaction

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment

# The columns that RowWriter knows, in the order in which it fills them.
_COLUMNS = {
    "runs": "run_uuid name user_id status start_time end_time artifact_uri experiment_id"
    " lifecycle_stage source_type source_name entry_point_name source_version deleted_time",
    "params": "run_uuid key value",
    "tags": "run_uuid key value",
    "metrics": "run_uuid key step value timestamp is_nan",
    "latest_metrics": "run_uuid key step value timestamp is_nan",
}


class Found(NamedTuple):
    """A run in the store, with its latest metrics."""

    id: str
    status: str
    tags: dict[str, str]
    metrics: dict[str, float]


class ClientWriter:
    """Works with any tracker, at three requests a run."""

    batch = 8

    def __init__(self, client: "MlflowClient", experiment: "Experiment") -> None:
        self.client, self.experiment = client, experiment
        self.tags: dict[str, str] = {}  # given to every run

    def find(self, name: str, value: str) -> Iterator[Found]:
        """The live runs whose tag of this name has this value, oldest first. Nothing is escaped."""
        token = None
        while True:
            page = self.client.search_runs(
                [self.experiment.experiment_id],
                f"tags.`{name}` = '{value}'",
                max_results=500,
                order_by=["attributes.start_time ASC"],
                page_token=token,
            )
            for run in page:
                yield Found(run.info.run_id, run.info.status, run.data.tags, run.data.metrics)
            if not (token := page.token):
                return

    def replace(self, outdated: Sequence[str], records: Sequence[Record]) -> list[str]:
        """Delete some runs, then create others. Returns the new runs' ids."""
        with ThreadPoolExecutor(self.batch // 2) as pool:  # hides a server's latency
            list(pool.map(self.client.delete_run, outdated))
            return list(pool.map(self._create, records))

    def copy(self, run: str, without: Collection[str]) -> str:
        """A new run with the tags, parameters and metrics of this one, but for some metrics."""
        from mlflow.entities import Param, RunTag

        data = self.client.get_run(run).data
        new = self.client.create_run(self.experiment.experiment_id, tags=data.tags).info.run_id
        kept = [key for key in data.metrics if key not in without]
        self.client.log_batch(
            new,
            metrics=[each for key in kept for each in self.client.get_metric_history(run, key)],
            params=[Param(*item) for item in data.params.items()],
            tags=[RunTag(tag.ORDER, new)],
        )
        return new

    def move_nested(self, old: str, new: str) -> None:
        """Put the runs that are nested in one parent under another."""
        from mlflow.entities import RunTag

        def move(run: Found) -> None:
            order = run.tags.get(tag.ORDER, old).replace(old, new)
            self.client.log_batch(
                run.id, tags=[RunTag(tag.NESTED_IN, new), RunTag(tag.ORDER, order)]
            )

        with ThreadPoolExecutor(self.batch // 2) as pool:
            list(pool.map(move, list(self.find(tag.NESTED_IN, old))))
        self.tags |= {tag.NESTED_IN: new, tag.ORDER: new}

    def _tags(self, record: Record) -> dict[str, str]:
        order = f"{self.tags.get(tag.ORDER, '')} {record.order}"  # sorts just after its parent
        marks = {tag.KEY: record.key, tag.REVISION: record.revision, tag.ORDER: order}
        name = {"mlflow.runName": record.name[: tag.LONGEST_NAME]}
        return as_text({**record.tags, **self.tags, **marks, **name})

    def _create(self, record: Record) -> str:
        from mlflow.entities import Metric, Param

        start, end = record.times(time.time_ns() // 1_000_000)
        run = self.client.create_run(self.experiment.experiment_id, start, self._tags(record)).info
        self.client.log_batch(
            run.run_id,
            metrics=[
                Metric(name, value, run.start_time, step)
                for name, pairs in record.series()
                for step, value in pairs
            ],
            params=[Param(*item) for item in as_text(record.parameters).items()],
        )
        if end is None:
            self.client.update_run(run.run_id, record.outcome)
        else:
            self.client.set_terminated(run.run_id, record.outcome, end)
        return run.run_id


class RowWriter(ClientWriter):
    """Writes a batch to an SQLite store in one transaction, so that no run is ever half there."""

    batch = 128

    def __init__(self, client: "MlflowClient", experiment: "Experiment", database: Path) -> None:
        super().__init__(client, experiment)
        self.database = database

    @staticmethod
    def knows(database: Path) -> bool:
        """Whether the tables are as expected. A later MLflow may change them."""
        with transaction(database) as connection:
            return all(
                {row[1] for row in connection.execute(f"PRAGMA table_info({table})")}
                == set(columns.split())
                for table, columns in _COLUMNS.items()
            )

    def find(self, name: str, value: str) -> Iterator[Found]:
        with transaction(self.database) as connection:
            for run, status in connection.execute(
                "SELECT run_uuid, status FROM runs JOIN tags USING (run_uuid)"
                " WHERE experiment_id = ? AND lifecycle_stage = 'active' AND key = ? AND value = ?"
                " ORDER BY start_time, run_uuid",
                [self.experiment.experiment_id, name, value],
            ):
                query = "SELECT key, value FROM {} WHERE run_uuid = ?"
                tags = dict(connection.execute(query.format("tags"), [run]))
                metrics = dict(connection.execute(query.format("latest_metrics"), [run]))
                yield Found(run, status, tags, metrics)

    def replace(self, outdated: Sequence[str], records: Sequence[Record]) -> list[str]:
        now = time.time_ns() // 1_000_000
        # Rising ids go to the end of each index, which is quicker than all over it.
        ids = sorted(f"{now:012x}{uuid.uuid4().hex[12:]}" for _ in records)
        rows: dict[str, list[tuple[Any, ...]]] = {table: [] for table in _COLUMNS}
        for run, record in zip(ids, records, strict=True):
            self._add_rows(rows, run, record, now)
        with transaction(self.database) as connection:
            query = "SELECT lifecycle_stage FROM experiments WHERE experiment_id = ?"
            if connection.execute(query, [self.experiment.experiment_id]).fetchone() != ("active",):
                fault = f"the experiment {self.experiment.name!r} was deleted"
                raise EpisweepError(f"MLflow at {self.database}: {fault}.")
            connection.executemany(
                "UPDATE runs SET lifecycle_stage = 'deleted', deleted_time = ? WHERE run_uuid = ?",
                [(now, run) for run in outdated],
            )
            for table, columns in _COLUMNS.items():
                names = columns.split()
                slots = ", ".join("?" * len(names))
                insert = f"INSERT INTO {table} ({', '.join(names)}) VALUES ({slots})"
                connection.executemany(insert, rows[table])
        return ids

    def delete_metrics(self, run: str, keys: Collection[str]) -> None:
        """With their histories."""
        with transaction(self.database) as connection:
            for table in ("metrics", "latest_metrics"):
                delete = f"DELETE FROM {table} WHERE run_uuid = ? AND key = ?"
                connection.executemany(delete, [(run, key) for key in keys])

    def _add_rows(self, rows: dict[str, list[Any]], run: str, record: Record, now: int) -> None:
        tags = self._tags(record)
        who = (run, tags["mlflow.runName"], tags.get("mlflow.user", "unknown"))
        artifacts = f"{self.experiment.artifact_location}/{run}/artifacts"
        where = (artifacts, self.experiment.experiment_id, "active")
        rows["runs"].append(
            (*who, record.outcome, *record.times(now), *where, "UNKNOWN", "", "", "", None)
        )
        rows["params"] += [(run, *item) for item in as_text(record.parameters).items()]
        rows["tags"] += [(run, *item) for item in tags.items()]
        for name, pairs in record.series():
            rows["metrics"] += [(run, name, step, value, now, 0) for step, value in pairs]
            rows["latest_metrics"].append((run, name, *max(pairs), now, 0))

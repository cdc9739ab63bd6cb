"""An SQLite store whose tables are known, written as rows. That needs no import of MLflow."""

import os
import secrets
import shutil
import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain
from pathlib import Path
from sqlite3 import Connection
from typing import Any

from episweep.errors import EpisweepError
from episweep.tracking.mlflow.store import record as tag
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.amending import Amendment
from episweep.tracking.mlflow.store.client_store import client_store
from episweep.tracking.mlflow.store.interface import Experiment, Found
from episweep.tracking.mlflow.store.record import History, Outcome, Record, as_text, now
from episweep.tracking.mlflow.store.sqlite import opened, path_of, transaction

_COLUMNS = {
    "experiments": "experiment_id name artifact_location lifecycle_stage creation_time"
    " last_update_time workspace",
    "experiment_tags": "experiment_id key value",
    "runs": "run_uuid name user_id status start_time end_time artifact_uri experiment_id"
    " lifecycle_stage source_type source_name entry_point_name source_version deleted_time",
    "params": "run_uuid key value",
    "tags": "run_uuid key value",
    "metrics": "run_uuid timestamp is_nan key step value",
    "latest_metrics": "run_uuid timestamp is_nan key step value",
}
_MOST_VALUES = 900  # in one statement: SQLite before 3.32 takes 999
_LONGEST_EXPERIMENT = 500  # MLflow's limit for its name
_RUNS = "SELECT run_uuid, status, experiment_id, artifact_uri FROM runs"
_TAGGED = f"{_RUNS} JOIN tags USING (run_uuid) WHERE lifecycle_stage = 'active'"


def has_known_tables(database: Path) -> bool:
    """A later MLflow may change them. Its workspaces are left to the client too."""
    if os.environ.get("MLFLOW_ENABLE_WORKSPACES", "").lower() in ("true", "1"):
        return False
    with opened(database) as connection:
        for table, columns in _COLUMNS.items():
            found = {row[1] for row in connection.execute(f"PRAGMA table_info({table})")}
            if found != set(columns.split()):
                return False
        query = "SELECT 1 FROM experiments WHERE workspace != 'default'"
        return not connection.execute(query).fetchone()


class RowStore:
    """A `Store` in which each call is one transaction, so that no run is ever half there."""

    batch = 256

    def __init__(self, address: Address) -> None:
        assert address.database
        self._address, self._database = address, address.database

    def experiment(self, name: str) -> Experiment | None:
        with opened(self._database) as connection:
            return _experiment(connection, name)

    def create_experiment(
        self, name: str, artifacts: str | None, tags: Mapping[str, str]
    ) -> Experiment:
        if not name.strip() or len(name) > _LONGEST_EXPERIMENT:
            raise self._fault(f"an experiment's name needs 1 to {_LONGEST_EXPERIMENT} characters")
        insert = (
            "INSERT OR IGNORE INTO experiments ({}) VALUES (?, ?, ?, 'active', ?, ?, 'default')"
        )
        insert, times = insert.format(_listed("experiments")), [now()] * 2
        with transaction(self._database) as connection:
            # MLflow adds this one when it opens a store, and cannot open a read-only one without.
            connection.execute(insert, [0, "Default", str(Path("mlruns/0").absolute()), *times])
            made = connection.execute(insert, [None, name, artifacts, *times])
            if made.rowcount:
                _insert(connection, "experiment_tags", [made.lastrowid], _flat(tags.items()))
            found = _experiment(connection, name)
        assert found
        return found

    def rename_deleted(self, experiment: Experiment, name: str) -> None:
        with transaction(self._database) as connection:
            connection.execute(
                "UPDATE experiments SET name = ?, last_update_time = ? WHERE experiment_id = ?",
                [name, now(), experiment.id],
            )

    def tag_experiment(self, experiment: Experiment, key: str, value: str) -> None:
        with self._editing_experiment(experiment) as connection:
            _insert(connection, "experiment_tags", [experiment.id], [key, value], "REPLACE")

    def get(self, run: str) -> Found:
        for found in list(self._select(f"{_RUNS} WHERE run_uuid = ?", [run])):
            return found
        raise self._fault(f"the run {run} was deleted")

    def find(self, experiment: Experiment, key: str, value: str) -> Iterator[Found]:
        return self._select(
            f"{_TAGGED} AND key = ? AND value = ? AND experiment_id = ?"
            " ORDER BY start_time, run_uuid",
            [key, value, experiment.id],
        )

    def find_anywhere(self, key: str, value: str, likely: Collection[str]) -> list[Found]:
        query = f"{_TAGGED} AND key = ? AND value = ? ORDER BY start_time DESC, run_uuid"
        return list(self._select(query, [key, value]))

    def begin(self, experiment: Experiment, tags: Mapping[str, str]) -> str:
        run, start = _new_run()
        with self._editing_experiment(experiment) as connection:
            _add_run(connection, experiment, run, tags, "RUNNING", (start, None))
        return run

    def resume(self, run: str) -> None:
        with self._editing(run) as connection:
            connection.execute("UPDATE runs SET status = 'RUNNING' WHERE run_uuid = ?", [run])

    def end(self, run: str, outcome: Outcome) -> None:
        with self._editing(run) as connection:
            update = "UPDATE runs SET status = ?, end_time = ? WHERE run_uuid = ?"
            connection.execute(update, [outcome, now(), run])

    def describe(self, run: str, parameters: Mapping[str, str], tags: Mapping[str, str]) -> None:
        with self._editing(run) as connection:
            _insert(connection, "params", [run], _flat(parameters.items()), "IGNORE")
            _set_tags(connection, run, tags)

    def add_metrics(self, run: str, metrics: Mapping[str, float]) -> None:
        rows = _flat((key, 0, float(value)) for key, value in metrics.items())
        with self._editing(run) as connection:
            for table in ("metrics", "latest_metrics"):
                _insert(connection, table, [run, now(), 0], rows, "REPLACE")

    def delete_metrics(self, run: str, keys: Collection[str]) -> None:
        """With their histories."""
        with self._editing(run) as connection:
            _delete(connection, ("metrics", "latest_metrics"), run, keys)

    def replace(
        self, experiment: Experiment, outdated: Sequence[str], records: Sequence[Record]
    ) -> list[str]:
        with self._editing_experiment(experiment) as connection:
            connection.executemany(
                "UPDATE runs SET lifecycle_stage = 'deleted', deleted_time = ? WHERE run_uuid = ?",
                [(now(), run) for run in outdated],
            )
            return [_add_record(connection, experiment, record) for record in records]

    def amend(self, amendments: Sequence[Amendment]) -> list[str]:
        with transaction(self._database) as connection:
            for each in amendments:
                outdated = [*each.dropped_metrics, *each.metrics]
                _delete(connection, ("metrics", "latest_metrics"), each.run, outdated)
                _delete(connection, ("tags",), each.run, each.dropped_tags)
                _add_metrics(connection, each.run, now(), each.metrics, each.histories)
                _set_tags(connection, each.run, each.tags)
        return [each.run for each in amendments]

    def attach(self, artifacts: str, file: Path, folder: str | None) -> None:
        if not artifacts.startswith("file:"):  # the user has made this experiment
            with client_store(self._address) as store:
                return store.attach(artifacts, file, folder)
        (place := path_of(artifacts) / (folder or "")).mkdir(parents=True, exist_ok=True)
        draft = Path(shutil.copyfile(file, place / f".{file.name}.part"))
        draft.replace(place / file.name)
        return None

    def detach(self, artifacts: str, names: Collection[str]) -> None:
        if not artifacts.startswith("file:"):
            with client_store(self._address) as store:
                return store.detach(artifacts, names)
        for name in names:
            (path_of(artifacts) / name).unlink(missing_ok=True)
        return None

    def _select(self, query: str, values: Sequence[str]) -> Iterator[Found]:
        with transaction(self._database) as connection:
            for run, status, experiment, artifacts in connection.execute(query, values):
                pairs = "SELECT key, value FROM {} WHERE run_uuid = ?"
                tags = dict(connection.execute(pairs.format("tags"), [run]))
                metrics = dict(connection.execute(pairs.format("latest_metrics"), [run]))
                yield Found(run, status, str(experiment), artifacts, tags, metrics)

    @contextmanager
    def _editing_experiment(self, experiment: Experiment) -> Iterator[Connection]:
        with transaction(self._database) as connection:
            query = "SELECT lifecycle_stage FROM experiments WHERE experiment_id = ?"
            if connection.execute(query, [experiment.id]).fetchone() != ("active",):
                raise self._fault(f"the experiment {experiment.name!r} was deleted")
            yield connection

    @contextmanager
    def _editing(self, run: str) -> Iterator[Connection]:
        with transaction(self._database) as connection:
            query = "SELECT lifecycle_stage FROM runs WHERE run_uuid = ?"
            if connection.execute(query, [run]).fetchone() != ("active",):
                raise self._fault(f"the run {run} was deleted")
            yield connection

    def _fault(self, cause: str) -> EpisweepError:
        return EpisweepError(f"MLflow at {self._database}: {cause}.")


def _experiment(connection: Connection, name: str) -> Experiment | None:
    query = (
        "SELECT experiment_id, artifact_location, lifecycle_stage FROM experiments WHERE name = ?"
    )
    if not (row := connection.execute(query, [name]).fetchone()):
        return None
    number, artifacts, stage = row
    query = "SELECT key, value FROM experiment_tags WHERE experiment_id = ?"
    tags = dict(connection.execute(query, [number]))
    return Experiment(str(number), name, artifacts, stage == "active", tags)


def _new_run() -> tuple[str, int]:
    """Its id and time. Rising ones go to the end of an index, which is quicker than all over it."""
    milliseconds, nanoseconds = divmod(time.time_ns(), 1_000_000)
    return f"{milliseconds:012x}{nanoseconds:06x}{secrets.token_hex(7)}", milliseconds


def _add_record(connection: Connection, experiment: Experiment, record: Record) -> str:
    run, moment = _new_run()
    tags = as_text(record.tags)
    _add_run(connection, experiment, run, tags, record.outcome, record.times(moment))
    _insert(connection, "params", [run], _flat(as_text(record.parameters).items()))
    _add_metrics(connection, run, moment, record.finite_metrics, record.finite_histories)
    return run


def _add_metrics(
    connection: Connection,
    run: str,
    moment: int,
    metrics: Mapping[str, float],
    histories: Mapping[str, History],
) -> None:
    single = _flat((key, 0, value) for key, value in metrics.items())
    _insert(connection, "metrics", [run, moment, 0], single)
    last = []
    for key, (steps, values) in sorted(histories.items()):
        pairs: list[Any] = steps * 2
        pairs[::2], pairs[1::2] = steps, values
        _insert(connection, "metrics", [run, moment, 0, key], pairs)
        last += [key, steps[-1], values[-1]]
    _insert(connection, "latest_metrics", [run, moment, 0], single + last)


def _set_tags(connection: Connection, run: str, tags: Mapping[str, str]) -> None:
    _insert(connection, "tags", [run], _flat(tags.items()), "REPLACE")
    if name := tags.get(tag.NAME):
        connection.execute("UPDATE runs SET name = ? WHERE run_uuid = ?", [name, run])


def _delete(connection: Connection, tables: Sequence[str], run: str, keys: Collection[str]) -> None:
    for table in tables:
        delete = f"DELETE FROM {table} WHERE run_uuid = ? AND key = ?"
        connection.executemany(delete, [(run, key) for key in keys])


def _add_run(
    connection: Connection,
    experiment: Experiment,
    run: str,
    tags: Mapping[str, str],
    status: str,
    times: tuple[int, int | None],
) -> None:
    who = [run, tags[tag.NAME], tags.get(tag.USER, "unknown")]
    where = [f"{experiment.artifacts.rstrip('/')}/{run}/artifacts", experiment.id, "active"]
    _insert(connection, "runs", [], [*who, status, *times, *where, "UNKNOWN", "", "", "", None])
    _insert(connection, "tags", [run], _flat(tags.items()))


def _flat(rows: Iterable[Sequence[Any]]) -> list[Any]:
    return list(chain.from_iterable(rows))


def _insert(
    connection: Connection,
    table: str,
    shared: list[Any],
    values: list[Any],
    on_conflict: str = "ROLLBACK",
) -> None:
    """Rows whose first columns are `shared`. `values` has the others, one row after another.

    One statement for many rows takes half the time. With ROLLBACK it needs no journal of its own.
    """
    width = _COLUMNS[table].count(" ") + 1 - len(shared)
    most = _MOST_VALUES - _MOST_VALUES % width
    for start in range(0, len(values), most):
        part = values[start : start + most]
        statement = _statement(table, len(shared), width, len(part) // width, on_conflict)
        connection.execute(statement, shared + part)


@lru_cache(maxsize=256)
def _statement(table: str, shared: int, width: int, count: int, on_conflict: str) -> str:
    rows = ", ".join([f"({', '.join('?' * width)})"] * count)
    into = f"INSERT OR {on_conflict} INTO {table} ({_listed(table)})"
    return f"{into} SELECT {'?, ' * shared}* FROM (VALUES {rows})"


def _listed(table: str) -> str:
    return _COLUMNS[table].replace(" ", ", ")

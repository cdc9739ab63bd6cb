"""The parent run of a cube or fit, and its nested runs, with at most one live run for each key."""

import getpass
import json
import socket
import sqlite3
import tempfile
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import Timeout

from episweep.common.uris import masked
from episweep.errors import EpisweepError, warn
from episweep.tracking.fits.results import is_fit
from episweep.tracking.mlflow.store import record as tag
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.client import cause_of, connect, open_experiment, with_retries
from episweep.tracking.mlflow.store.record import Outcome, Record, as_text, digest
from episweep.tracking.mlflow.store.views import View
from episweep.tracking.mlflow.store.writers import ClientWriter, Found, RowWriter
from episweep.tracking.storage.disk import user_lock

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment


@dataclass(frozen=True)
class Source:
    """The cube or fit whose runs are logged."""

    identity: str
    place: str
    revisions: Callable[[], Mapping[str, str]] = dict
    """Gives the revision of each of its runs, by the run's key."""
    name: str = ""
    """The name of its parent run. By default it is the experiment's."""
    earlier: Sequence[str] = ()
    """The identities that it had before it gained an axis or a longer time."""

    @property
    def tags(self) -> dict[str, str]:
        return {
            tag.FIT if is_fit(self.place) else tag.CUBE: self.place,
            tag.HOST: socket.gethostname(),
        }

    def own_parents(self, parents: list[Found], runs: Iterable[Found]) -> list[str]:
        """Its own among the parents with its identity, oldest first.

        Cubes of one definition share their identity, as the tasks of a job array do. Their place
        tells them apart, but a cube may also have been moved, or be resumed from another host.
        A crash, or two machines, can leave duplicates.
        """
        if not parents:
            return []
        places = {p.id: p.tags.get(tag.CUBE, p.tags.get(tag.FIT, self.place)) for p in parents}
        host, own = socket.gethostname(), self.revisions()
        local = {p.id for p in parents if p.tags.get(tag.HOST, host) == host}
        held: dict[str, dict[str, str | None]] = {parent: {} for parent in places}
        for found in runs:
            if (parent := found.tags.get(tag.NESTED_IN)) in held:
                held[parent][found.tags.get(tag.KEY, "")] = found.tags.get(tag.REVISION)

        def is_here(run: str) -> bool:
            """The cube has grown, or has been made anew with some of the same points."""
            keys = held[run].keys()
            is_like = keys <= own.keys() or (run in local and own.keys() <= keys)
            return places[run] == self.place and is_like

        def has_moved(run: str) -> bool:
            """Another host's disk cannot be seen, so a cube from there must be the very same."""
            is_gone = "://" not in places[run] and not Path(places[run]).exists()
            is_like = held[run].keys() <= own.keys() if run in local else held[run] == own
            return is_gone and bool(held[run]) and is_like

        return list(filter(is_here, places)) or list(filter(has_moved, places))[:1]


@contextmanager
def open_runs(
    address: Address, name: str, source: Source, *, renew: bool = False, wait: float = 0
) -> Iterator["NestedRuns"]:
    """The source's runs in the experiment `name`, for one writer at a time.

    Waits `wait` seconds for another writer to leave. With `renew`, a deleted experiment is begun
    afresh. The parent is RUNNING until `NestedRuns.end`, or until an exception ends it.
    """
    with connect(address) as client:
        lock = user_lock(digest(str(address), name, source.identity, source.place))
        try:
            turn = lock.acquire(timeout=wait)
        except Timeout:
            raise EpisweepError(
                f"MLflow at {address}: another command is logging {name!r}. Let it end first."
            ) from None
        # An unnamed database spills to disk, so that memory does not grow with the runs.
        with turn, closing(sqlite3.connect("", isolation_level=None)) as ledger:
            experiment = open_experiment(client, address, name, renew=renew)
            runs = NestedRuns(client, address, experiment, source, ledger)
            try:
                runs.load_existing()
                runs.drop_earlier(source)
                yield runs
            except BaseException as fault:
                with suppress(Exception):  # the tracker may be what failed
                    runs.end("FAILED" if isinstance(fault, Exception) else "KILLED")
                raise


class NestedRuns:
    """Made by `open_runs`."""

    def __init__(
        self,
        client: "MlflowClient",
        address: Address,
        experiment: "Experiment",
        source: Source,
        ledger: sqlite3.Connection,
    ) -> None:
        self._client, self._experiment, self._identity = client, experiment, digest(source.identity)
        self._ledger, self._address, self._can_attach = ledger, address, True
        self._attached: set[str] = set()
        self.link = address.link(experiment.experiment_id)
        self._writer = ClientWriter(client, experiment)
        if address.database and RowWriter.knows(address.database):
            self._writer = RowWriter(client, experiment, address.database)
        self.parent = self._open_parent(source)
        self._writer.tags = {tag.NESTED_IN: self.parent, tag.FAMILY: self._identity, **_origin()}
        self._writer.tags[tag.ORDER] = self.parent

    def load_existing(self) -> None:
        """Learn which runs exist, and delete those that a crash left unfinished or doubled."""
        self._ledger.executescript(
            "CREATE TABLE live (key PRIMARY KEY, run, revision, results, kept);"
            "CREATE TABLE stray (run, parent)"
        )
        for run in self._writer.find(tag.FAMILY, self._identity):
            key, parent = run.tags.get(tag.KEY, ""), run.tags.get(tag.NESTED_IN)
            if run.status != "RUNNING" and parent == self.parent and not self._look_up("run", key):
                self._enter(run)
            else:
                self._ledger.execute("INSERT INTO stray VALUES (?, ?)", [run.id, parent])
        # Looked up last, so that another cube's parent is found even if it has only just begun.
        parents = self._writer.find(tag.PARENT, self._identity)
        others = [[each.id] for each in parents if each.id != self.parent]
        self._ledger.executemany("DELETE FROM stray WHERE parent = ?", others)
        self._delete("SELECT run FROM stray")

    def drop_earlier(self, source: Source) -> None:
        """Delete the runs of the cube's earlier identities, which its present runs replace."""
        for identity in map(digest, source.earlier):
            parents = self._writer.find(tag.PARENT, identity)
            own = [each.id for each in parents if each.tags.get(tag.CUBE) == source.place]
            nested = self._writer.find(tag.FAMILY, identity) if own else ()
            runs = [each.id for each in nested if each.tags.get(tag.NESTED_IN) in own] + own
            for start in range(0, len(runs), self._writer.batch):
                self._writer.replace(runs[start : start + self._writer.batch], [])

    def describe(self, parameters: Mapping[str, Any], tags: Mapping[str, Any]) -> None:
        """Log to the parent. MLflow's parameters are immutable, so use tags for what may change."""
        from mlflow.entities import Param, RunTag

        known = self._client.get_run(self.parent).data.params
        self._client.log_batch(
            self.parent,
            params=[Param(*item) for item in as_text(parameters).items() if item[0] not in known],
            tags=[RunTag(*item) for item in as_text(tags).items()],
        )

    def show(self, view: View) -> None:
        """Save the view in the experiment, unless it is there, and let `link` open on it."""
        experiment, (key, value) = self._experiment, view.tag(int(time.time() * 1000))
        self.describe({}, {tag.ORDER: self.parent, tag.VIEW: view.query})
        try:
            if key not in experiment.tags:
                self._client.set_experiment_tag(experiment.experiment_id, key, value)
        except Exception:  # a server may let us log runs, and not edit their experiment
            self.describe({}, {tag.VIEW: ""})
        else:
            self.link = self._address.link(experiment.experiment_id, view.query)

    def conclude(self, metrics: Mapping[str, float], files: Collection[str] = ()) -> None:
        """Make the parent show this result, and nothing of an earlier one. Attach its files first.

        `files` are those that a result of its kind may have. What the user has added stays.
        """
        from mlflow.entities import Metric

        self._with_artifacts(partial(_delete_among, set(files) - self._attached))
        series = Record("", "", "", metrics=metrics).series()
        due = {key: value for key, [(_, value)] in series}
        data = self._client.get_run(self.parent).data
        own = {*data.tags.get(tag.METRICS, "").split(","), *map(tag.legal_key, metrics)}
        known = {key: value for key, value in data.metrics.items() if key in own}
        if outdated := [key for key in known if known[key] != due.get(key)]:
            self._forget(outdated)
        self.describe({}, {tag.METRICS: ",".join(due)})
        now = int(time.time() * 1000)
        new = [Metric(key, value, now, 0) for key, value in due.items() if known.get(key) != value]
        self._client.log_batch(self.parent, metrics=new)

    def attach(self, file: Path, folder: str | None = None) -> None:
        """Store a file among the parent's artifacts."""
        self._attached.add(file.name)
        self._with_artifacts(lambda artifacts: artifacts.log_artifact(str(file), folder))

    def _with_artifacts(self, action: Callable[[Any], object]) -> None:
        """Of the parent. A failure only warns, so the runs go on."""
        from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

        if not self._can_attach:
            return
        # The client's own call remembers where the artifacts lay before the folder moved.
        place = self._client.get_run(self.parent).info.artifact_uri
        try:
            with_retries(action, get_artifact_repository(place, self._client.tracking_uri))
        except Exception as fault:
            self._can_attach = False
            warn(
                f"MLflow's artifacts cannot be written to {masked(place)}: "
                f"{cause_of(fault, self._address)}. The runs are logged, but their figures and "
                "tables may be missing or out of date."
            )

    def _forget(self, metrics: Sequence[str]) -> None:
        """MLflow's client cannot delete a metric, so there a copy takes the parent's place."""
        if isinstance(self._writer, RowWriter):
            self._writer.delete_metrics(self.parent, metrics)
            return
        old = self.parent
        with tempfile.TemporaryDirectory() as scratch:
            self._with_artifacts(lambda artifacts: artifacts.download_artifacts("", scratch))
            self.parent = self._writer.copy(old, without=metrics)
            self._with_artifacts(lambda artifacts: artifacts.log_artifacts(scratch))
        # After a crash here, the next sync keeps the older parent and repairs its nested runs.
        self._writer.move_nested(old, self.parent)
        self._client.delete_run(old)
        self.link = self.link and self.link.replace(old, self.parent)

    def has(self, key: str, revision: str) -> bool:
        return self._look_up("revision", key) == revision

    def results(self, key: str) -> dict[str, Any]:
        """The latest metrics of a key's run, and its reasons for any that it lacks."""
        return json.loads(self._look_up("results", key) or "{}")

    def put(self, records: Iterable[Record]) -> Iterator[int]:
        """Give each record its run, unless it has it. Yields the size of each batch written."""
        due = (record for record in records if not self.has(record.key, record.revision))
        while taken := list(islice(due, self._writer.batch)):
            batch = list({record.key: record for record in taken}.values())
            outdated = [run for record in batch if (run := self._look_up("run", record.key))]
            for record, run in zip(batch, self._writer.replace(outdated, batch), strict=True):
                latest = {name: max(pairs)[1] for name, pairs in record.series()}
                tags = {**record.tags, tag.KEY: record.key, tag.REVISION: record.revision}
                self._enter(Found(run, record.outcome, tags, latest))
            yield len(batch)

    def keep(self, key: str) -> None:
        """Spare a key's run from `drop_unkept`."""
        self._ledger.execute("UPDATE live SET kept = 1 WHERE key = ?", [key])

    def drop_unkept(self) -> None:
        self._delete("SELECT run FROM live WHERE NOT kept")
        self._ledger.execute("DELETE FROM live WHERE NOT kept")

    def end(self, outcome: Outcome) -> None:
        self._client.set_terminated(self.parent, outcome)

    def _open_parent(self, source: Source) -> str:
        from mlflow.entities import RunTag

        parents = list(self._writer.find(tag.PARENT, self._identity))
        own = source.own_parents(parents, self._writer.find(tag.FAMILY, self._identity))
        tags = as_text(source.tags)
        if not own:
            tags = {tag.PARENT: self._identity, **tags, **_origin()}
            name = (source.name or self._experiment.name)[: tag.LONGEST_NAME]
            run = self._client.create_run(self._experiment.experiment_id, None, tags, name)
            return run.info.run_id
        for duplicate in own[1:]:
            self._client.delete_run(duplicate)
        self._client.update_run(own[0], status="RUNNING")
        self._client.log_batch(own[0], tags=[RunTag(*item) for item in tags.items()])
        return own[0]

    def _enter(self, run: Found) -> None:
        tags = run.tags
        remarks = tags.keys() - {tag.FAMILY, tag.KEY, tag.REVISION, tag.ORDER, tag.CHANGES}
        reasons = {n.partition(".")[2]: tags[n] for n in remarks if n.startswith("episweep.")}
        results = json.dumps({**run.metrics, **reasons})
        row = [tags.get(tag.KEY, ""), run.id, tags.get(tag.REVISION, ""), results]
        self._ledger.execute("REPLACE INTO live VALUES (?, ?, ?, ?, 0)", row)

    def _look_up(self, column: str, key: str) -> str | None:
        row = self._ledger.execute(f"SELECT {column} FROM live WHERE key = ?", [key]).fetchone()
        return row[0] if row else None

    def _delete(self, query: str) -> None:
        rows = self._ledger.execute(query)
        while batch := rows.fetchmany(self._writer.batch):
            self._writer.replace([run for (run,) in batch], [])


def _delete_among(names: Collection[str], artifacts: Any) -> None:
    for file in artifacts.list_artifacts() if names else ():
        if file.path in names:
            artifacts.delete_artifacts(file.path)


def _origin() -> dict[str, str]:
    tags = {"mlflow.source.name": "episweep", "mlflow.source.type": "LOCAL"}
    with suppress(KeyError, OSError):  # a container's user may have no name
        tags["mlflow.user"] = getpass.getuser()
    return tags

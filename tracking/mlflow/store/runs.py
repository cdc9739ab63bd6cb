"""The parent run of a cube or fit, and its nested runs, with at most one live run for each key."""

import getpass
import pickle
import sqlite3
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from filelock import Timeout

from episweep.common.uris import masked
from episweep.errors import EpisweepError, warn
from episweep.tracking.mlflow.store import record as tag
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.amending import (
    Amendment,
    amendment_to,
    metrics_to_change,
    with_edition,
    without_edition,
)
from episweep.tracking.mlflow.store.client import cause_of
from episweep.tracking.mlflow.store.client_store import ClientStore
from episweep.tracking.mlflow.store.interface import Experiment, Found
from episweep.tracking.mlflow.store.opening import open_experiment, open_store
from episweep.tracking.mlflow.store.record import Outcome, Record, as_metrics, as_text, digest, now
from episweep.tracking.mlflow.store.row_store import RowStore
from episweep.tracking.mlflow.store.source import Source
from episweep.tracking.mlflow.store.views import View, saved_view
from episweep.tracking.storage.disk import user_lock


@contextmanager
def open_runs(
    address: Address, name: str, source: Source, *, renew: bool = False, wait: float = 0
) -> Iterator["NestedRuns"]:
    """The source's runs in the experiment `name`, for one writer at a time.

    Waits `wait` seconds for another writer to leave. With `renew`, a deleted experiment is begun
    afresh. The parent is RUNNING until `NestedRuns.end`, or until an exception ends it.
    """
    with open_store(address) as store:
        lock = user_lock(digest(str(address), name, source.identity, source.place))
        try:
            turn = lock.acquire(timeout=wait)
        except Timeout:
            raise EpisweepError(
                f"MLflow at {address}: another command is logging {name!r}. Let it end first."
            ) from None
        # An unnamed database spills to disk, so that memory does not grow with the runs.
        with turn, closing(sqlite3.connect("", isolation_level=None)) as ledger:
            experiment = open_experiment(store, address, name, renew=renew)
            runs = NestedRuns(store, address, experiment, source, ledger)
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
        store: RowStore | ClientStore,
        address: Address,
        experiment: Experiment,
        source: Source,
        ledger: sqlite3.Connection,
    ) -> None:
        self._store, self.experiment, self._identity = store, experiment, digest(source.identity)
        self._ledger, self._address, self._can_attach = ledger, address, True
        self._attached: set[str] = set()
        self._origin = _origin()
        self.link = address.link(experiment.id)
        self.amended = 0
        """How many runs of an earlier release it has brought up to date."""
        self.page = address.page(experiment.id)
        """The link from within the UI."""
        self.parent = self._open_parent(source)
        parent = store.get(self.parent)
        self._artifacts, self.earlier_tags = parent.artifacts, parent.tags

    def load_existing(self) -> None:
        """Learn which runs exist, and delete those that a crash left unfinished or doubled."""
        self._ledger.executescript(
            "PRAGMA journal_mode = OFF;"
            "CREATE TABLE live (key PRIMARY KEY, run, revision, name, results);"
            "CREATE TABLE kept (key PRIMARY KEY) WITHOUT ROWID;"
            "CREATE TABLE stray (run, parent);"
            "BEGIN"  # and never commit, which would take longer than the writing
        )
        for run in self._find(tag.FAMILY, self._identity):
            key, parent = run.tags.get(tag.KEY, ""), run.tags.get(tag.NESTED_IN)
            if run.status != "RUNNING" and parent == self.parent and not self._look_up("run", key):
                self._enter(run.id, run.tags, run.metrics)
            else:
                self._ledger.execute("INSERT INTO stray VALUES (?, ?)", [run.id, parent])
        # Looked up last, so that another cube's parent is found even if it has only just begun.
        parents = self._find(tag.PARENT, self._identity)
        others = [[each.id] for each in parents if each.id != self.parent]
        self._ledger.executemany("DELETE FROM stray WHERE parent = ?", others)
        self._delete(run for (run,) in self._ledger.execute("SELECT run FROM stray"))

    def drop_earlier(self, source: Source) -> None:
        """Delete the runs of the cube's earlier identities, which its present runs replace."""
        for identity in map(digest, source.earlier):
            parents = self._find(tag.PARENT, identity)
            own = [each.id for each in parents if each.tags.get(tag.CUBE) == source.place]
            nested = self._find(tag.FAMILY, identity) if own else ()
            self._delete([each.id for each in nested if each.tags.get(tag.NESTED_IN) in own] + own)

    def parents_of(self, identity: str, experiment: str) -> list[Found]:
        """Those of another source, latest first: in any experiment, but likely in this one."""
        likely = {experiment, self.experiment.name}
        return self._store.find_anywhere(tag.PARENT, digest(identity), likely)

    def describe(self, parameters: Mapping[str, Any], tags: Mapping[str, Any]) -> None:
        """Log to the parent. MLflow's parameters are immutable, so use tags for what may change."""
        self._store.describe(self.parent, as_text(parameters), as_text(tags))

    def show(self, view: View) -> None:
        """Make this the experiment's latest view, and let `link` open on it."""
        experiment, (key, value) = self.experiment, view.tag(now())
        self.describe({}, {tag.ORDER: self.parent, tag.VIEW: view.query})
        try:
            if saved_view(experiment.tags)[0] != view.key:
                self._store.tag_experiment(experiment, key, value)
        except Exception:  # a server may let us log runs, and not edit their experiment
            self.describe({}, {tag.VIEW: ""})
        else:
            self.link = self._address.link(experiment.id, view.query)
            self.page = self._address.page(experiment.id, view.query)

    def describe_experiment(self, markdown: str) -> None:
        """Above its table of runs. A user's own description stays."""
        with suppress(Exception):  # as in `show`
            experiment = self._store.experiment(self.experiment.name)
            assert experiment
            held = experiment.tags.get(tag.NOTE, "")
            due = _signed(markdown)
            if held != due and held in ("", _signed(held.rpartition("\n\n")[0])):
                self._store.tag_experiment(experiment, tag.NOTE, due)

    def conclude(self, metrics: Mapping[str, float], files: Collection[str] = ()) -> None:
        """Make the parent show this result, and nothing of an earlier one. Attach its files first.

        `files` are those that a result of its kind may have. What the user has added stays.
        """
        self._with_artifacts(self._store.detach, set(files) - self._attached)
        due, parent = as_metrics(metrics), self._store.get(self.parent)
        own = {*parent.tags.get(tag.METRICS, "").split(","), *map(tag.legal_key, metrics)}
        known = {key: value for key, value in parent.metrics.items() if key in own}
        if outdated := [key for key in known if known[key] != due.get(key)]:
            self._forget(outdated)
        self.describe({}, {tag.METRICS: ",".join(due)})
        if new := {key: value for key, value in due.items() if known.get(key) != value}:
            self._store.add_metrics(self.parent, new)

    def attach(self, file: Path, folder: str | None = None) -> None:
        """Store a file among the parent's artifacts."""
        self._attached.add(file.name)
        self._with_artifacts(self._store.attach, file, folder)

    def _with_artifacts(self, action: Callable[..., None], *arguments: Any) -> None:
        """Of the parent. A failure only warns, so the runs go on."""
        if not self._can_attach:
            return
        try:
            action(self._artifacts, *arguments)
        except Exception as fault:
            self._can_attach = False
            warn(
                f"MLflow's artifacts cannot be written to {masked(self._artifacts)}: "
                f"{cause_of(fault, self._address)}. The runs are logged, but their figures and "
                "tables may be missing or out of date."
            )

    def _forget(self, metrics: Sequence[str]) -> None:
        """MLflow's client cannot delete a metric, so there a copy takes the parent's place."""
        if isinstance(store := self._store, RowStore):
            store.delete_metrics(self.parent, metrics)
            return
        old, old_artifacts = self.parent, self._artifacts
        self.parent = store.copy(old, without=metrics)
        self._artifacts = store.get(self.parent).artifacts
        self._with_artifacts(store.copy_artifacts, old_artifacts)
        # After a crash here, the next sync keeps the older parent and repairs its nested runs.
        store.move_nested(self.experiment, old, self.parent)
        self._delete([old])
        self.link = self.link and self.link.replace(old, self.parent)

    def has(self, key: str, revision: str) -> bool:
        return self._look_up("revision", key) == with_edition(revision)

    def results(self, key: str) -> dict[str, Any]:
        """The latest metrics of a key's run, and its reasons for any that it lacks."""
        stored = self._look_up("results", key)
        return pickle.loads(stored) if stored else {}

    def put(self, records: Iterable[Record]) -> Iterator[int]:
        """Give each record its run, unless it has it. Yields how many each batch has created.

        A run that an earlier release has logged of the same revision is amended.
        """
        due = (record for record in records if not self.has(record.key, record.revision))
        while taken := list(islice(due, self._store.batch)):
            batch = list({record.key: self._with_own_tags(record) for record in taken}.values())
            held = {each.key: run for each in batch if (run := self._look_up("run", each.key))}
            older = [each for each in batch if each.key in held and self._has_data_of(each)]
            self._upgrade({held.pop(each.key): each for each in older})
            batch = [each for each in batch if each not in older]
            runs = self._store.replace(self.experiment, list(held.values()), batch)
            for record, run in zip(batch, runs, strict=True):
                latest = {key: each.values[-1] for key, each in record.finite_histories.items()}
                self._enter(run, record.tags, latest | record.finite_metrics)
            yield len(batch)

    def name(self, key: str) -> str:
        return self._look_up("name", key)

    def adjust(self, changes: Iterable[tuple[str, Mapping[str, str], Mapping[str, float]]]) -> None:
        """By their keys, give runs these tags and metrics. A metric that is NaN is taken away.

        This comes last: `results` does not learn of it.
        """

        def amendments() -> Iterator[Amendment]:
            for key, tags, metrics in changes:
                held = self.results(key)
                changed, dropped = metrics_to_change(metrics, held)
                due = {k: v for k, v in tags.items() if held.get(k.partition(".")[2]) != v}
                if due or changed or dropped:
                    run = self._look_up("run", key)
                    yield Amendment(run, due, changed, dropped_metrics=dropped)

        due = amendments()
        while batch := list(islice(due, self._store.batch)):
            self._store.amend(batch)

    def _has_data_of(self, record: Record) -> bool:
        return without_edition(self._look_up("revision", record.key)) == record.revision

    def _upgrade(self, records: Mapping[str, Record]) -> None:
        """These runs to today's edition."""
        found = map(self._store.get, records)
        due = [amendment_to(records[run.id], run.id, run.tags, run.metrics) for run in found]
        for run in map(self._store.get, self._store.amend(due) if due else ()):
            self._enter(run.id, run.tags, run.metrics)
        self.amended += len(due)

    def keep(self, key: str) -> None:
        """Spare a key's run from `drop_unkept`."""
        self._ledger.execute("INSERT OR IGNORE INTO kept VALUES (?)", [key])

    def drop_unkept(self) -> None:
        unkept = "FROM live WHERE key NOT IN kept"
        self._delete(run for (run,) in self._ledger.execute(f"SELECT run {unkept}"))
        self._ledger.execute(f"DELETE {unkept}")

    def end(self, outcome: Outcome) -> None:
        self._store.end(self.parent, outcome)

    def _open_parent(self, source: Source) -> str:
        parents = list(self._find(tag.PARENT, self._identity))
        own = source.own_parents(parents, self._find(tag.FAMILY, self._identity))
        tags = as_text(source.tags)
        if not own:
            name = (source.name or self.experiment.name)[: tag.LONGEST_NAME]
            tags = {tag.PARENT: self._identity, **tags, **self._origin, tag.NAME: name}
            return self._store.begin(self.experiment, tags)
        self._delete(own[1:])
        self._store.resume(own[0])
        self._store.describe(own[0], {}, tags)
        return own[0]

    def _with_own_tags(self, record: Record) -> Record:
        """Those that name its run, and by which the run is nested, sorted and found again."""
        tags = {
            tag.NESTED_IN: self.parent,
            tag.FAMILY: self._identity,
            tag.KEY: record.key,
            tag.REVISION: with_edition(record.revision),
            tag.ORDER: f"{self.parent} {record.order}",  # sorts just after its parent
            tag.NAME: record.name[: tag.LONGEST_NAME],
        }
        return replace(record, tags={**record.tags, **self._origin, **tags})

    def _find(self, key: str, value: str) -> Iterator[Found]:
        return self._store.find(self.experiment, key, value)

    def _enter(self, run: str, tags: Mapping[str, str], metrics: Mapping[str, float]) -> None:
        remarks = tags.keys() - {tag.FAMILY, tag.KEY, tag.REVISION, tag.ORDER, tag.CHANGES}
        reasons = {n.partition(".")[2]: tags[n] for n in remarks if n.startswith("episweep.")}
        results = pickle.dumps({**metrics, **reasons})
        row = [
            tags.get(tag.KEY, ""),
            run,
            tags.get(tag.REVISION, ""),
            tags.get(tag.NAME, ""),
            results,
        ]
        self._ledger.execute("REPLACE INTO live VALUES (?, ?, ?, ?, ?)", row)

    def _look_up(self, column: str, key: str) -> Any:
        row = self._ledger.execute(f"SELECT {column} FROM live WHERE key = ?", [key]).fetchone()
        return row[0] if row else None

    def _delete(self, runs: Iterable[str]) -> None:
        runs = iter(runs)
        while batch := list(islice(runs, self._store.batch)):
            self._store.replace(self.experiment, batch, [])


def _signed(markdown: str) -> str:
    """With a comment that shows whether anyone has edited it."""
    return f"{markdown}\n\n<!-- episweep {digest(markdown)[:8]} -->"


def _origin() -> dict[str, str]:
    tags = {"mlflow.source.name": "episweep", "mlflow.source.type": "LOCAL"}
    with suppress(KeyError, OSError):  # a container's user may have no name
        tags[tag.USER] = getpass.getuser()
    return tags

"""The SQLite store of a results folder: making it, and following the folder when it moves."""

import os
import shutil
import sqlite3
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from platformdirs import user_cache_path

from episweep.tracking.mlflow.store.record import CUBE, FIT
from episweep.tracking.storage.disk import user_lock

# An experiment's tag: where its artifacts lie, relative to the store.
ARTIFACTS = "episweep.artifacts"


def prepare(database: Path) -> str:
    """Create the store or adapt it to where it now lies. Returns its URI."""
    if not database.exists():
        _create(database)
    # A store that we may only read still opens, and any other fault shows at first use.
    with suppress(sqlite3.OperationalError):
        _follow_move(database)
    return _uri(database)


@contextmanager
def transaction(database: Path) -> Iterator[sqlite3.Connection]:
    """All or nothing. Never creates the file."""
    uri = f"{database.as_uri()}?mode=rw"
    with closing(sqlite3.connect(uri, uri=True, timeout=20)) as connection, connection:
        connection.execute("BEGIN IMMEDIATE")
        yield connection


def _uri(database: Path) -> str:
    from sqlalchemy import URL, make_url

    plain = f"sqlite:///{database}"
    if make_url(plain).database == str(database):
        return plain
    return URL.create("sqlite", database=str(database)).render_as_string()  # escapes % and ?


def _create(database: Path) -> None:
    """Appears whole or not at all: MLflow's own creation survives neither a kill nor a rival."""
    # MLflow runs all its migrations for each new store, which takes seconds. A copy does not.
    template = user_cache_path("episweep") / f"empty-mlflow-{version('mlflow')}.db"
    if _is_sound(template):
        _publish(template, database)
        return
    from mlflow.store.db.utils import _initialize_tables
    from sqlalchemy import create_engine

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        fresh = Path(scratch, "mlflow.db")
        engine = create_engine(_uri(fresh))
        _initialize_tables(engine)
        engine.dispose()
        _publish(fresh, database)
        with suppress(OSError):  # the cache may be read-only
            template.unlink(missing_ok=True)
            _publish(fresh, template)


def _is_sound(database: Path) -> bool:
    try:
        with closing(sqlite3.connect(f"{database.as_uri()}?mode=ro", uri=True)) as connection:
            intact = connection.execute("PRAGMA quick_check").fetchone() == ("ok",)
            return intact and bool(connection.execute("SELECT * FROM alembic_version").fetchone())
    except sqlite3.Error:
        return False


def _publish(source: Path, target: Path) -> None:
    """Copy in one step, unless someone else gets there first."""
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}.db")
    try:
        shutil.copyfile(source, draft)
        try:
            os.link(draft, target)
        except OSError:  # it exists, or this file system has no links
            with user_lock("publish"):
                if not target.exists():
                    draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _follow_move(database: Path) -> None:
    """MLflow keeps absolute paths and has no call to change them."""
    with transaction(database) as connection:
        ours = connection.execute(
            "SELECT experiment_id, artifact_location, value FROM experiments"
            " JOIN experiment_tags USING (experiment_id) WHERE key = ?",
            [ARTIFACTS],
        )
        for experiment, old, relative in ours.fetchall():
            new = (database.parent / relative).as_uri()
            if new == old:
                continue
            connection.execute(
                "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                [new, experiment],
            )
            connection.execute(
                "UPDATE runs SET artifact_uri = ? || '/' || run_uuid || '/artifacts'"
                " WHERE experiment_id = ?",
                [new, experiment],
            )
            was = Path(url2pathname(urlsplit(old.removesuffix(relative)).path))
            connection.execute(
                "UPDATE tags SET value = :new || substr(value, length(:old) + 1)"
                " WHERE key IN (:cube, :fit) AND instr(value, :old) = 1"
                " AND run_uuid IN (SELECT run_uuid FROM runs WHERE experiment_id = :experiment)",
                {
                    "old": f"{was}{os.sep}",
                    "new": f"{database.parent}{os.sep}",
                    "cube": CUBE,
                    "fit": FIT,
                    "experiment": experiment,
                },
            )

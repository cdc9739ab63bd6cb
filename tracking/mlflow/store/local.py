"""An SQLite store: making it ready, and following its folder when that moves."""

import os
import shlex
import sqlite3
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from episweep.tracking.mlflow.store import schema
from episweep.tracking.mlflow.store.record import CUBE, FIT
from episweep.tracking.mlflow.store.sqlite import opened, sqlalchemy_uri, transaction

# An experiment's tag: where its artifacts lie, relative to the store.
ARTIFACTS = "episweep.artifacts"


def prepare(database: Path, is_the_folders: bool) -> str:
    """Create the store, or adapt it to this MLflow and to where it now lies. Returns its URI."""
    if not database.exists():
        schema.create(database)
    elif (revision := schema.revision_of(database)) not in (None, schema.current_revision()):
        if is_the_folders and _began_as_ours(database):
            schema.migrate(database)
        else:
            schema.refuse_other(revision, str(database), shlex.quote(sqlalchemy_uri(database)))
    # A store that we may only read still opens, and any other fault shows at first use.
    with suppress(sqlite3.OperationalError):
        _follow_move(database)
    return sqlalchemy_uri(database)


def _began_as_ours(database: Path) -> bool:
    """MLflow's own default is called mlflow.db too."""
    with opened(database) as connection:
        first = connection.execute(
            "SELECT experiment_id IN (SELECT experiment_id FROM experiment_tags WHERE key = ?)"
            " FROM experiments WHERE experiment_id > 0 ORDER BY experiment_id LIMIT 1",
            [ARTIFACTS],
        ).fetchone()
        return bool(first[0] if first else not connection.execute("SELECT 1 FROM runs").fetchone())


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
            parts = urlsplit(old.removesuffix(relative))  # a network share has a host
            was = Path(url2pathname(f"//{parts.netloc}" * bool(parts.netloc) + parts.path))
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

"""An SQLite store: creates it, migrates it, and follows its folder when that moves.

MLflow opens only a database of its own schema, and changes that schema every few weeks.
"""

import os
import shlex
import shutil
import sqlite3
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from platformdirs import user_cache_path

from episweep.errors import EpisweepError, warn
from episweep.tracking.mlflow.store.library import quiet_mlflow
from episweep.tracking.mlflow.store.record import CUBE, FIT
from episweep.tracking.storage.leases import Lease
from episweep.tracking.storage.sqlite import connect, file_uri

# An experiment's tag: where its artifacts lie, relative to the store.
ARTIFACTS = "episweep.artifacts"
REVISION = "SELECT version_num FROM alembic_version"
# With the usual 2 MB, a batch of runs would wait for the disk, and bar readers, when that is full.
_CACHE_KIB = 2**16


def prepare(database: Path, is_default: bool) -> None:
    """Create the store, or adapt it to this MLflow and to where it now lies."""
    if not database.exists():
        # MLflow's own creation survives neither a kill nor a second process.
        _publish(_empty_store(), database)
    elif (revision := revision_of(database)) not in (None, current_revision()):
        if is_default and _began_as_ours(database):
            migrate(database)
        else:
            refuse_other(revision, str(database), shlex.quote(sqlalchemy_uri(database)))
    # A store that we may only read still opens, and any other fault shows at first use.
    with suppress(sqlite3.OperationalError):
        _follow_move(database)


def _began_as_ours(database: Path) -> bool:
    """Whether episweep made this store. MLflow's own default is called mlflow.db too."""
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
            was, now = path_of(old.removesuffix(relative)), database.parent
            connection.execute(
                "UPDATE tags SET value = :now || substr(value, length(:was) + 1)"
                f" WHERE key IN ('{CUBE}', '{FIT}') AND instr(value, :was) = 1"
                " AND run_uuid IN (SELECT run_uuid FROM runs WHERE experiment_id = :experiment)",
                {"was": f"{was}{os.sep}", "now": f"{now}{os.sep}", "experiment": experiment},
            )


def path_of(uri: str) -> Path:
    """Of a URI that begins with file:."""
    parts = urlsplit(uri)
    is_share = parts.netloc not in ("", "localhost")
    return Path(url2pathname(f"//{parts.netloc}{parts.path}" if is_share else parts.path))


@cache
def current_revision() -> str | None:
    with tempfile.TemporaryDirectory() as scratch:
        _publish(_empty_store(), store := Path(scratch, "mlflow.db"))
        return revision_of(store)


def revision_of(database: Path) -> str | None:
    """The revision of its schema, or None if MLflow has not written to it."""
    with opened(database) as connection:
        query = "SELECT 1 FROM sqlite_master WHERE name = 'alembic_version'"
        row = connection.execute(query).fetchone() and connection.execute(REVISION).fetchone()
    return row[0] if row else None


def refuse_other(revision: str | None, place: str, uri: str) -> None:
    """Refuse someone else's database of another schema, which MLflow might migrate unasked."""
    if revision not in (None, current_revision()):
        raise EpisweepError(
            f"MLflow at {place} was written by another release than the installed one, "
            f"{version('mlflow')}. Others may use it, so it is left as it is. If it is older, back "
            f"it up and have its owner run: mlflow db upgrade {uri}"
        )


def migrate(database: Path) -> None:
    """Keeps the old file. If MLflow cannot migrate it, an empty store is marked to be rebuilt."""
    with Lease(database).acquire(), tempfile.TemporaryDirectory(dir=database.parent) as scratch:
        if (revision := revision_of(database)) == current_revision():
            return  # another command has just done it
        draft = Path(scratch, "mlflow.db")
        backup = database.with_name(f"{database.stem}-{revision}-{uuid.uuid4().hex[:4]}.db")
        with opened(database) as old, opened(draft, "rwc") as new:
            old.backup(new)
        shutil.copyfile(draft, backup)
        try:
            _upgrade(draft)
            outcome = f"was migrated to MLflow {version('mlflow')}"
        except Exception as fault:  # as for the store of a later MLflow
            draft.write_bytes(_empty_store())
            rebuild_mark(database).touch()
            cause = " ".join(str(fault).split())[:100]
            outcome = (
                f"cannot be migrated to MLflow {version('mlflow')} ({cause}), so it is rebuilt "
                "from the cubes, without what you added"
            )
        shutil.copymode(database, draft)
        draft.replace(database)
    warn(f"{database} {outcome}. The old file is kept as {backup.name}.")


def rebuild_mark(database: Path) -> Path:
    """A file that says that the store must be rebuilt from the cubes."""
    return database.with_name(f"{database.name}.rebuild")


def is_sound(database: Path) -> bool:
    try:
        with opened(database) as connection:
            intact = connection.execute("PRAGMA quick_check").fetchone() == ("ok",)
        return intact and bool(revision_of(database))
    except sqlite3.Error:
        return False


@cache
def _empty_store() -> bytes:
    """A cached template, since MLflow takes seconds to run its migrations for each new store."""
    template = user_cache_path("episweep") / f"empty-mlflow-{version('mlflow')}.db"
    if is_sound(template):
        return template.read_bytes()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        _upgrade(fresh := Path(scratch, "mlflow.db"))
        content = fresh.read_bytes()
    with suppress(OSError):  # the cache may be read-only
        template.unlink(missing_ok=True)
        _publish(content, template)
    return content


def _upgrade(database: Path) -> None:
    """The command `mlflow db upgrade`, without the seconds that another process would take."""
    from episweep.tracking.storage.dialect import with_dialect

    with quiet_mlflow():
        from mlflow.db import commands

        commands.main(["upgrade", with_dialect(sqlalchemy_uri(database))], standalone_mode=False)


def _publish(content: bytes, target: Path) -> None:
    """Write a file atomically, unless another process creates it first."""
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}.db")
    try:
        draft.write_bytes(content)
        try:
            os.link(draft, target)
        except OSError:  # it exists, or this file system has no links
            with Lease(target).acquire():
                if not target.exists():
                    draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def transaction(database: Path) -> Iterator[sqlite3.Connection]:
    """All or nothing. Never creates the file."""
    with opened(database) as connection, connection:
        connection.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
        connection.execute("BEGIN IMMEDIATE")
        yield connection
        connection.commit()


def opened(database: Path, mode: str = "rw") -> closing[sqlite3.Connection]:
    """For writing if it may be, since even a reader must first undo a killed writer's work."""
    return closing(connect(database, f"mode={mode}", timeout=20))


def sqlalchemy_uri(database: Path) -> str:
    from sqlalchemy import URL, make_url

    plain = f"sqlite:///{database}"
    if make_url(plain).database == str(database) and "%" not in plain:
        return plain
    escaped = URL.create("sqlite", database=str(database)).render_as_string()
    if make_url(escaped).database == str(database):
        return escaped
    # SQLAlchemy before 2.1 cannot escape a ?, but SQLite can.
    return f"sqlite:///{file_uri(database)}?uri=true"

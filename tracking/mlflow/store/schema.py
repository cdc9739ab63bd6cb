"""MLflow opens only a database of its own schema, and changes that every few weeks."""

import os
import shutil
import sqlite3
import tempfile
import uuid
from contextlib import closing, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

from platformdirs import user_cache_path

from episweep.errors import EpisweepError, warn
from episweep.tracking.mlflow.store.sqlite import opened, sqlalchemy_uri
from episweep.tracking.storage.disk import user_lock

REVISION = "SELECT version_num FROM alembic_version"


def create(database: Path) -> None:
    """Appears whole or not at all: MLflow's own creation survives neither a kill nor a rival."""
    database.parent.mkdir(parents=True, exist_ok=True)
    _publish(_empty_store(), database)


@cache
def current_revision() -> str | None:
    with tempfile.TemporaryDirectory() as scratch:
        create(store := Path(scratch, "mlflow.db"))
        return revision_of(store)


def revision_of(database: Path) -> str | None:
    """None if MLflow has not written to it."""
    with opened(database) as connection:
        query = "SELECT 1 FROM sqlite_master WHERE name = 'alembic_version'"
        row = connection.execute(query).fetchone() and connection.execute(REVISION).fetchone()
    return row[0] if row else None


def refuse_other(revision: str | None, place: str, uri: str) -> None:
    """For someone else's database, which MLflow itself would migrate if it lacks a table."""
    if revision not in (None, current_revision()):
        raise EpisweepError(
            f"MLflow at {place} was written by another release than the installed one, "
            f"{version('mlflow')}. Others may use it, so it is left as it is. If it is older, back "
            f"it up and have its owner run: mlflow db upgrade {uri}"
        )


def migrate(database: Path) -> None:
    """Keeps the old file. If MLflow cannot migrate it, an empty store is marked to be rebuilt."""
    with user_lock("migrate"), tempfile.TemporaryDirectory(dir=database.parent) as scratch:
        if (revision := revision_of(database)) == current_revision():
            return  # another command has just done it
        draft = Path(scratch, "mlflow.db")
        backup = database.with_name(f"{database.stem}-{revision}-{uuid.uuid4().hex[:4]}.db")
        for copy in (backup, draft):
            with opened(database) as old, closing(sqlite3.connect(copy)) as new:
                old.backup(new)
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
    """MLflow runs all its migrations for each new store, which takes seconds. A copy does not."""
    template = user_cache_path("episweep") / f"empty-mlflow-{version('mlflow')}.db"
    if is_sound(template):
        return template.read_bytes()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        _upgrade(fresh := Path(scratch, "mlflow.db"))
        content = fresh.read_bytes()
    with suppress(OSError):  # the cache may be read-only
        template.parent.mkdir(parents=True, exist_ok=True)
        template.unlink(missing_ok=True)
        _publish(content, template)
    return content


def _upgrade(database: Path) -> None:
    """The command `mlflow db upgrade`, without the seconds that another process would take."""
    from mlflow.db import commands

    commands.main(["upgrade", sqlalchemy_uri(database)], standalone_mode=False)


def _publish(content: bytes, target: Path) -> None:
    """Write in one step, unless someone else gets there first."""
    draft = target.with_name(f".{uuid.uuid4().hex}.db")
    try:
        draft.write_bytes(content)
        try:
            os.link(draft, target)
        except OSError:  # it exists, or this file system has no links
            with user_lock("publish"):
                if not target.exists():
                    draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)

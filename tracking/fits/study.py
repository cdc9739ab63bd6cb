"""The stored Optuna study of a fit. It holds finished trials only, so a kill leaves none stale."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import filelock
import optuna
import sqlalchemy
from optuna.storages import RDBStorage

from episweep.common.uris import masked, scrubbed, with_driver
from episweep.errors import EpisweepError, another_name, option
from episweep.tracking.storage.backend import StorageFault
from episweep.tracking.storage.dialect import with_dialect
from episweep.tracking.storage.leases import Lease

FORMAT_VERSION = 1


@contextmanager
def open_study(uri: str | None, folder: str, name: str) -> Iterator[optuna.Study]:
    """The study in the database at the URI, else in the folder's, for this command alone."""
    default = sqlalchemy.URL.create("sqlite", database=str(Path(folder, "optuna.db")))
    url = sqlalchemy.make_url(with_driver(uri)) if uri else default
    place = masked(uri) if uri else default.database
    driver: Any = url.get_dialect()
    faults = (
        driver.import_dbapi().Error,
        sqlalchemy.exc.SQLAlchemyError,
        optuna.exceptions.StorageInternalError,
    )
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        database = _sqlite if url.get_backend_name() == "sqlite" else _postgresql
        with database(url, name) as storage:
            try:
                yield optuna.create_study(storage=storage, study_name=name, load_if_exists=True)
            finally:
                storage.remove_session()
                storage.engine.dispose()
    except faults as error:
        cause = getattr(error.__cause__ or error, "orig", error.__cause__ or error)
        text = " ".join(scrubbed(str(cause), uri or "").split()).rstrip(".")
        raise StorageFault.of(f"use the study in {place}", text) from None
    finally:
        optuna.logging.set_verbosity(verbosity)


@contextmanager
def _sqlite(url: sqlalchemy.URL, name: str) -> Iterator[RDBStorage]:
    file = Path(url.database or "")
    file.parent.mkdir(parents=True, exist_ok=True)
    with Lease(file).acquire():  # two fits may both find the tables missing
        uri = with_dialect(url.render_as_string())
        storage = RDBStorage(uri, {"connect_args": {"timeout": 60}})
    try:
        held = Lease(f"{file.resolve()}.{_lock_number(name):x}").acquire(timeout=0)
    except filelock.Timeout:
        raise _busy(name) from None
    with held:
        yield storage


@contextmanager
def _postgresql(url: sqlalchemy.URL, name: str) -> Iterator[RDBStorage]:
    """The server drops a lock with its connection, so all goes through that one connection."""
    url = url.update_query_dict({"connect_timeout": "10", **url.query})
    engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    pooled = engine.raw_connection()
    connection: Any = pooled.driver_connection
    pooled.detach()
    with closing(connection):
        cursor = connection.cursor()
        # The server notices within half a minute that the holder's host is gone.
        for setting, value in {"idle": 15, "interval": 5, "count": 3}.items():
            cursor.execute(f"SET tcp_keepalives_{setting} = {value}")
        cursor.execute("SELECT pg_try_advisory_lock(%s)", [_lock_number(name)])
        if not cursor.fetchone()[0]:
            raise _busy(name)
        cursor.execute("SELECT pg_advisory_lock(0)")  # two fits may both find the tables missing
        connection.commit()
        only = {"creator": lambda: connection, "poolclass": sqlalchemy.StaticPool}
        storage = RDBStorage(url.render_as_string(), only)
        cursor.execute("SELECT pg_advisory_unlock(0)")
        connection.commit()
        yield storage


def _lock_number(name: str) -> int:
    return int.from_bytes(hashlib.sha256(f"episweep study {name}".encode()).digest()[:7])


def _busy(name: str) -> EpisweepError:
    return EpisweepError(
        f"Another command is adding to the study {name!r}. Wait for it to end, "
        f"or give this fit {another_name()}."
    )


def stored_origin(study: optuna.Study) -> tuple[int | None, str, str]:
    """Its seed, the kernel version, and the hash of the user's code, as far as it has them."""
    stored = study.user_attrs.get("episweep", {})
    identity = stored.get("identity", {})
    return identity.get("seed"), identity.get("kernel_version", ""), stored.get("code_hash", "")


def claim(
    study: optuna.Study, identity: Mapping[str, Any], defaults: Mapping[str, Any], code_hash: str
) -> frozenset[str]:
    """Mark the study as this fit's. If it has trials of another fit, say what differs.

    Returns the keys of the parameters that the model has gained since the study began.
    """
    stored = study.user_attrs.get("episweep", {})
    if stored.get("format_version", 0) > FORMAT_VERSION:
        raise EpisweepError(f"The study {study.study_name!r} needs a later episweep.")
    if not study.get_trials(deepcopy=False):
        marks = {"format_version": FORMAT_VERSION, "identity": identity, "code_hash": code_hash}
        study.set_user_attr("episweep", marks)
        return frozenset()
    # A parameter that the model gained since was at its default.
    before = {f"parameters.{name}": value for name, value in defaults.items()}
    before |= stored.get("identity", {})
    changes = [
        f"{key.removeprefix('parameters.')} was {before.get(key)} and is now {value}"
        for key, value in identity.items()
        if before.get(key) != value and key != "changes"
    ]
    if before.get("changes") != identity.get("changes"):
        changes.append("it has other changes or scenarios")
    if stored.get("code_hash") not in (None, "", code_hash):
        changes.append("the model's code has changed")
    if changes:
        raise EpisweepError(
            f"The study {study.study_name!r} holds another fit: {'; '.join(changes)}. "
            f"Give this one {another_name()}, or another {option('out')} or {option('study_uri')}."
        )
    return frozenset(identity.keys() - stored["identity"].keys())

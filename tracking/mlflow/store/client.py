"""A connection to MLflow that is quiet, gives up quickly, and fails with one plain message."""

import os
import re
import shlex
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from episweep.common.overrides import environment
from episweep.common.uris import masked, with_driver
from episweep.errors import EpisweepError
from episweep.tracking.mlflow.store import sqlite
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.library import quiet_mlflow

if TYPE_CHECKING:
    from mlflow import MlflowClient

# The user's own values win. A request is never repeated, since a repeated "create" doubles a run.
_DEFAULTS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
_RATE_LIMITED = re.compile(
    r"many 429|code 429|429 Client|REQUEST_LIMIT_EXCEEDED|RESOURCE_EXHAUSTED"
)
_PAUSES = (0.25, 0.5, 1, 2, *[4] * 14)  # seconds: a minute in all
# With asynchronous logging, a run could be marked FINISHED before its metrics had arrived.
_SYNCHRONOUS = {"MLFLOW_ENABLE_ASYNC_LOGGING": "false"}


@contextmanager
def connect(address: Address) -> Iterator["MlflowClient"]:
    """Whatever goes wrong inside comes out as an EpisweepError that holds no password."""
    defaults = {name: os.environ.get(name, value) for name, value in _DEFAULTS.items()}
    if address.database:  # whatever the user has chosen for other databases
        defaults["MLFLOW_SQLALCHEMYSTORE_POOLCLASS"] = "NullPool"
    variables = defaults | _SYNCHRONOUS | address.environment()
    with environment(variables), plain_faults(address), quiet_mlflow():
        from mlflow import MlflowClient

        client = MlflowClient(store_uri(address))
        yield client if address.database else cast(MlflowClient, _RetryingClient(client))


@contextmanager
def plain_faults(address: Address) -> Iterator[None]:
    try:
        yield
    except EpisweepError:
        raise
    except Exception as fault:
        raise EpisweepError(f"MLflow at {address}: {cause_of(fault, address)}.") from None


def forget_databases() -> None:
    """MLflow keeps each URI's connections and checks for good, though its database may change."""
    modules: Any = sys.modules
    with suppress(KeyError, AttributeError):  # none was opened, or MLflow keeps them elsewhere
        engines = modules["mlflow.store.tracking.sqlalchemy_store"].SqlAlchemyStore._engine_map
        while engines:
            engines.popitem()[1].dispose()
        registry = modules["mlflow.tracking._tracking_service.registry"].TrackingStoreRegistry
        registry._get_store_with_resolved_uri.cache_clear()


def with_retries(call: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Repeat a call that hit a server's rate limit. Such a request has changed nothing."""
    for pause in _PAUSES:
        try:
            return call(*arguments, **keywords)
        except Exception as fault:
            if not _RATE_LIMITED.search(str(fault)):
                raise
        time.sleep(pause)
    return call(*arguments, **keywords)


class _RetryingClient:
    """A client whose calls wait out a server's rate limit."""

    def __init__(self, client: "MlflowClient") -> None:
        self._client = client

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._client, name)
        return partial(with_retries, found) if callable(found) else found


def store_uri(address: Address) -> str:
    """The URI to hand to MLflow, once the store is known to be ready."""
    from episweep.tracking.storage.dialect import with_dialect

    address.check()
    if address.database:
        sqlite.prepare(address.database, address.is_default)
        return with_dialect(sqlite.sqlalchemy_uri(address.database))
    if address.is_server:
        return address.server
    uri = with_dialect(with_driver(address.uri))
    if address.is_database_server:
        import sqlalchemy

        # MLflow would try an absent database for 100 s.
        with sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool).connect() as connection:
            is_used = sqlalchemy.inspect(connection).has_table("alembic_version")
            revision = connection.scalar(sqlalchemy.text(sqlite.REVISION)) if is_used else None
        sqlite.refuse_other(revision, str(address), shlex.quote(masked(with_driver(address.uri))))
    return uri


def cause_of(fault: BaseException, address: Address) -> str:
    """The innermost message, such as "Connection refused". The outermost can fill a screen."""
    while inner := fault.__cause__ or (not fault.__suppress_context__ and fault.__context__):
        fault = inner
    message = address.scrub(str(fault)) or type(fault).__name__
    return " ".join(message.split())[:300].rstrip(".")

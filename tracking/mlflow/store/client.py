"""A connection to MLflow that is quiet, gives up quickly, and fails with one plain message."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from episweep.errors import EpisweepError
from episweep.tracking.mlflow.store import local
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.record import digest
from episweep.tracking.storage.databases import with_driver

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment

NO_TELEMETRY = {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "true"}

# The user's own values win. A request is never repeated, since a repeated "create" doubles a run.
_DEFAULTS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
# Were it on, a run could be marked FINISHED before its metrics had arrived.
_SYNCHRONOUS = {"MLFLOW_ENABLE_ASYNC_LOGGING": "false"}


@contextmanager
def connect(address: Address) -> Iterator["MlflowClient"]:
    """Whatever goes wrong inside comes out as an EpisweepError that holds no password."""
    defaults = {name: os.environ.get(name, value) for name, value in _DEFAULTS.items()}
    if address.database:  # a pooled connection would outlive a deleted or replaced file
        defaults["MLFLOW_SQLALCHEMYSTORE_POOLCLASS"] = "NullPool"
    with _environment(defaults | NO_TELEMETRY | _SYNCHRONOUS | address.environment()):
        try:
            from mlflow import MlflowClient

            with _silenced("mlflow", "alembic"):
                yield MlflowClient(store_uri(address))
        except EpisweepError:
            raise
        except Exception as fault:
            raise EpisweepError(f"MLflow at {address}: {_cause(fault, address)}.") from None


def store_uri(address: Address) -> str:
    """The URI to hand to MLflow, once the store is known to be ready."""
    address.check()
    if address.database:
        return local.prepare(address.database)
    if address.is_server:
        return address.server
    uri = with_driver(address.uri)
    if address.is_database_server:
        from sqlalchemy import create_engine

        # MLflow would try an absent database for 100 s.
        engine = create_engine(uri)
        engine.connect().close()
        engine.dispose()
    return uri


def open_experiment(
    client: "MlflowClient", address: Address, name: str, *, renew: bool
) -> "Experiment":
    """Find or create an experiment. A deleted one is refused, or with `renew` begun afresh."""
    from mlflow.exceptions import MlflowException

    found = client.get_experiment_by_name(name)
    if found and found.lifecycle_stage != "active":
        if not renew:
            raise EpisweepError(f"MLflow at {address}: the experiment {name!r} was deleted.")
        # A deleted experiment keeps its name, and only a live one can be renamed.
        client.restore_experiment(found.experiment_id)
        client.rename_experiment(found.experiment_id, f"{name} (deleted {time.time_ns()})")
        client.delete_experiment(found.experiment_id)
    elif found:
        return found
    tags = {"mlflow.experimentKind": "custom_model_development"}  # or the UI opens on GenAI
    location = None
    if address.database:
        tags[local.ARTIFACTS] = f"artifacts/{digest(name)[:12]}"
        location = (address.database.parent / tags[local.ARTIFACTS]).as_uri()
    try:
        return client.get_experiment(client.create_experiment(name, location, tags))
    except MlflowException:
        if rival := client.get_experiment_by_name(name):  # another sweep made it just now
            return rival
        raise


def _cause(fault: BaseException, address: Address) -> str:
    """The innermost error says "Connection refused" where the outermost fills a screen."""
    while inner := fault.__cause__ or (not fault.__suppress_context__ and fault.__context__):
        fault = inner
    message = address.scrub(str(fault)) or type(fault).__name__
    return " ".join(message.split())[:300].rstrip(".")


@contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            os.environ.pop(name, None)
        os.environ.update(before)


@contextmanager
def _silenced(*names: str) -> Iterator[None]:
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)

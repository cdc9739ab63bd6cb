"""Opens a tracker in the quickest way that it allows, and an experiment in it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from episweep.errors import EpisweepError
from episweep.tracking.mlflow.store import sqlite
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.client import plain_faults
from episweep.tracking.mlflow.store.client_store import ClientStore, client_store
from episweep.tracking.mlflow.store.interface import Experiment, Store
from episweep.tracking.mlflow.store.library import quiet_mlflow
from episweep.tracking.mlflow.store.record import digest
from episweep.tracking.mlflow.store.row_store import RowStore, has_known_tables


@contextmanager
def open_store(address: Address) -> Iterator[RowStore | ClientStore]:
    """Whatever goes wrong inside comes out as an EpisweepError that holds no password."""
    with plain_faults(address):
        if address.database:
            sqlite.prepare(address.database, address.is_default)
        if address.database and has_known_tables(address.database):
            yield RowStore(address)
        else:
            with client_store(address) as store:
                yield store


def load_libraries(address: Address) -> None:
    """Load what `open_store` will need. It changes no tracker, and calls no server."""
    if database := address.database:
        sqlite.current_revision()
        if not database.exists() or has_known_tables(database):
            return
    with quiet_mlflow():
        pass


def open_experiment(store: Store, address: Address, name: str, *, renew: bool) -> Experiment:
    """Find or create an experiment. A deleted one is refused, or with `renew` begun afresh."""
    found = store.experiment(name)
    if found and found.is_active:
        return found
    if found and not renew:
        raise EpisweepError(f"MLflow at {address}: the experiment {name!r} was deleted.")
    if found:  # a deleted experiment keeps its name
        store.rename_deleted(found, f"{name} (deleted {time.time_ns()})")
    tags = {"mlflow.experimentKind": "custom_model_development"}  # or the UI opens on GenAI
    location, artifacts = None, f"artifacts/{digest(name)[:12]}"
    if address.database:
        tags[sqlite.ARTIFACTS] = artifacts
        location = (address.database.parent / artifacts).as_uri()
    elif address.is_database_server and address.folder:  # or MLflow takes ./mlruns
        location = (address.folder / artifacts).as_uri()
    return store.create_experiment(name, location, tags)

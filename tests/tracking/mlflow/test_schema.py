"""Stores of another MLflow than the installed one. The sample was really written by MLflow 3.12."""

import tarfile

import pytest

from episweep.errors import EpisweepError, EpisweepWarning
from episweep.tracking.mlflow.store import sqlite
from episweep.tracking.mlflow.store.sqlite import transaction
from episweep.tracking.mlflow.sync.live import LiveSync
from episweep.tracking.mlflow.sync.reconcile import sync
from tests.released.old_mlflow import ARCHIVE, NOTE
from tests.tracking.mlflow.test_sync import live_runs, mlflow_client


@pytest.fixture
def results(tmp_path):
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(tmp_path, filter="data")
    assert sqlite.revision_of(tmp_path / "results/mlflow.db") != sqlite.current_revision()
    return tmp_path / "results"


def test_the_folders_store_is_backed_up_and_migrated_with_what_the_user_added(results):
    old = sqlite.revision_of(results / "mlflow.db")
    with pytest.warns(EpisweepWarning, match=f"was migrated.*kept as mlflow-{old}"):
        assert sync(results / "small.zarr").written == 0
    assert [sqlite.revision_of(backup) for backup in results.glob("mlflow-*.db")] == [old]
    assert live_runs(results, "small")[1]["T=0.3"].data.tags["mine"] == NOTE
    client = mlflow_client(results)
    [own] = client.search_runs([client.get_experiment_by_name("own").experiment_id])
    assert own.data.metrics == {"x": 7}


@pytest.mark.parametrize("how", ["sync", pytest.param("run", marks=pytest.mark.system)])
def test_a_store_that_cannot_be_migrated_is_kept_and_rebuilt_from_every_cube(results, how):
    with transaction(results / "mlflow.db") as store:  # an imitation of a later MLflow's
        store.execute("UPDATE alembic_version SET version_num = 'ffffffffffff'")
    if how == "sync":
        with pytest.warns(EpisweepWarning, match="rebuilt from the cubes"):
            sync(results / "small.zarr")
    else:
        with LiveSync(str(results / "small.zarr")) as live:
            pass
        assert "rebuilt from the cubes" in live.problem
    assert [len(live_runs(results, name)[1]) for name in ("small", "other")] == [2, 2]
    [backup] = results.glob("mlflow-*.db")
    assert NOTE.encode() in backup.read_bytes() and not list(results.glob("*.rebuild"))


@pytest.mark.parametrize("whose", ["named", "with options", "begun by its user"])
def test_someone_elses_database_is_never_migrated(results, whose):
    database, uri = results / "mlflow.db", None
    if whose == "begun by its user":
        with transaction(database) as store:
            store.execute("DELETE FROM experiment_tags WHERE experiment_id = 1")
    else:  # with options, it takes the way of a database server
        database = database.rename(results.parent / "team.db")
        uri = f"sqlite:///{database}" + "?timeout=5" * (whose == "with options")
    before = database.read_bytes()
    with pytest.raises(EpisweepError, match=r"mlflow db upgrade '?sqlite:///"):
        sync(results / "small.zarr", uri)
    assert database.read_bytes() == before

"""Writes `old_mlflow.tar.xz`: a results folder whose store the installed, older MLflow wrote.

In an environment with MLflow 3.12: python -m tests.released.old_mlflow
"""

import tarfile
import tempfile
from pathlib import Path

from episweep.tracking.mlflow.store import sqlite
from episweep.tracking.mlflow.store.sqlite import transaction
from episweep.tracking.mlflow.sync.reconcile import sync
from tests.sweeps.small import fill, small
from tests.tracking.mlflow.test_sync import live_runs, mlflow_client

ARCHIVE = Path(__file__).with_suffix(".tar.xz")
NOTE = "Looks wrong: run again"

if __name__ == "__main__":
    from mlflow import MlflowClient

    # That release's `db upgrade` cannot begin with an empty file.
    sqlite._upgrade = lambda file: MlflowClient(f"sqlite:///{file}").search_experiments()
    with tempfile.TemporaryDirectory() as scratch:
        results = Path(scratch, "results")
        for name in ("small", "other"):
            fill(small(name=name), results / f"{name}.zarr")
            sync(results / f"{name}.zarr")
        client, run = mlflow_client(results), live_runs(results, "small")[1]["T=0.3"]
        client.set_tag(run.info.run_id, "mine", NOTE)
        client.log_metric(client.create_run(client.create_experiment("own")).info.run_id, "x", 7)
        with transaction(results / "mlflow.db") as store:  # which would name the working folder
            store.execute(
                "UPDATE experiments SET artifact_location = '' WHERE name IN ('Default', 'own')"
            )
            store.execute("UPDATE runs SET artifact_uri = '' WHERE artifact_uri LIKE '%mlruns%'")
            store.execute("DELETE FROM tags WHERE key = 'episweep.host'")
        with transaction(results / "mlflow.db") as store:
            store.commit()
            store.execute("VACUUM")
        with tarfile.open(ARCHIVE, "w:xz") as archive:
            archive.add(results, "results", filter=lambda f: None if ".png" in f.name else f)

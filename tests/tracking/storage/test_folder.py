"""One results folder, shared by commands that start together, and then moved."""

import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

import episweep
from episweep.tracking.mlflow.sync.reconcile import sync
from tests.sweeps.fits.local import school
from tests.sweeps.fits.test_running import stored_trials


@pytest.mark.system
def test_sweeps_start_together_on_a_new_store_and_the_folder_moves(tmp_path, shared_ray):
    old, new = tmp_path / "results", tmp_path / "moved here"
    run = [sys.executable, "-m", "episweep", "run", "ising-contact", "--set=L=8", "--workers=1"]
    run += ["--set=replicas=2", "--address", shared_ray, "--out", old]
    rivals = [subprocess.Popen([*run, f"--set=name={name}"]) for name in "ab"]
    assert [rival.wait() for rival in rivals] == [0, 0]
    before = episweep.fit(school(), out=old, workers=1)
    trials, cube = stored_trials(old, "school"), episweep.open_cube(old / "a.zarr").load()

    old.rename(new)
    assert [sync(new / name).written for name in ("a.zarr", "b.zarr", "school.fit.nc")] == [0] * 3
    assert episweep.open_cube(new / "a.zarr").equals(cube)
    assert episweep.fit(school(), out=new, workers=1, tracking=False).best == before.best
    assert stored_trials(new, "school") == trials
    with closing(sqlite3.connect(new / "mlflow.db")) as store:
        runs = store.execute("SELECT status, artifact_uri FROM runs").fetchall()
    assert {(status, uri.startswith(new.as_uri())) for status, uri in runs} == {("FINISHED", True)}
    assert len(list(new.glob("artifacts/**/exponents.csv"))) == 2
    assert not old.exists()

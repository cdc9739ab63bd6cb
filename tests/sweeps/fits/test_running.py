"""Fits on the real, shared Ray, with a real study and a real MLflow store."""

import json
import os
import sqlite3
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import optuna
import pytest
import xarray as xr

import episweep
from episweep import EpisweepError
from tests.sweeps.fits.local import between, fit_here, school
from tests.sweeps.small import fill, small

pytestmark = pytest.mark.usefixtures("shared_ray")

EXAMPLE = Path(__file__).parents[3] / "examples/school.toml"
NOISY = """
model = "chain-binomial"
trials = 20
batch = 4
replicas = 5
seed = 4
data = { values = [3, 5, 9, 14, 22, 40, 61, 90, 140, 190, 260, 330], match = "I" }
uncertainty.simulations = 120
parameters.transmission = { low = 0.01, high = 0.1 }
"""


def stored_trials(folder, name):
    return optuna.load_study(study_name=name, storage=f"sqlite:///{folder}/optuna.db").trials


@pytest.mark.system
def test_the_boarding_school_example(cli):
    found = cli("fit", EXAMPLE, "--set=trials=30", "--workers=1", "--json").json
    assert found["best"] == pytest.approx({"beta": 1.6998, "gamma": 0.4469}, abs=1e-4)
    assert found["r2"] == pytest.approx(0.9743, abs=1e-4)
    assert all(low < found["best"][name] < high for name, (low, high) in found["intervals"].items())
    cube = episweep.open_cube("results/school.zarr")
    assert np.allclose(cube["I"][0], episweep.open_fit(found["file"]).curve["fitted"])
    assert len(stored_trials("results", "school")) == 30

    from mlflow import MlflowClient

    client = MlflowClient(f"sqlite:///{Path.cwd()}/results/mlflow.db")
    runs = client.search_runs([client.get_experiment_by_name("school").experiment_id])
    [parent] = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    nested = [run for run in runs if run.data.tags.get("mlflow.parentRunId") == parent.info.run_id]
    logged = {(float(run.data.params["beta"]), run.data.metrics["loss"]) for run in nested}
    assert logged == {(t.params["beta"], t.value) for t in stored_trials("results", "school")}
    assert {run.info.status for run in runs} == {"FINISHED"}
    assert parent.data.metrics["best_beta_low"] == found["intervals"]["beta"][0]
    assert cli("sync", found["file"], "--json").json["written"] == 0
    assert "R² = 0.9743" in cli("fit", EXAMPLE, "--set=trials=30", "--no-tracking").out


@pytest.mark.system
def test_a_fit_stopped_in_mid_batch_and_resumed_equals_an_unbroken_one(tmp_path):
    (file := tmp_path / "noisy.toml").write_text(NOISY.replace("trials = 20", "trials = 26"))
    episweep.fit(file, out=tmp_path, workers=1, tracking=False)
    file.write_text(NOISY.replace("trials = 20", "trials = 36").replace("seed = 4", ""))
    resumed = episweep.fit(file, out=tmp_path, workers=2, tracking=False)
    file.write_text(NOISY.replace("trials = 20", "trials = 36"))
    unbroken = fit_here(file)
    assert resumed.summary() == unbroken.summary()
    xr.testing.assert_equal(resumed.trials, unbroken.trials)
    xr.testing.assert_equal(resumed.samples, unbroken.samples)
    stored = json.loads(episweep.open_cube(tmp_path / "noisy.zarr").attrs["parameters"])
    assert stored["transmission"] == pytest.approx(resumed.best["transmission"], rel=1e-12)

    file.write_text(NOISY.replace("high = 0.1", "high = 0.2").replace("330", "331"))
    with pytest.raises(EpisweepError, match=r"the data was .*transmission was 0.01 to 0.1 and"):
        episweep.fit(file, out=tmp_path, tracking=False)


@pytest.mark.trial
def test_ten_trials_a_kill_and_ten_more_equal_twenty(tmp_path, shared_ray):
    slow = NOISY.replace("replicas = 5", "replicas = 3000") + "uncertainty.replicas = 1"
    (file := tmp_path / "noisy.toml").write_text(slow.replace("batch = 4", "batch = 2"))
    command = [sys.executable, "-m", "episweep", "fit", file, "--out", tmp_path, "--no-tracking"]
    with subprocess.Popen(
        [*command, "--workers=1"], env=os.environ | {"RAY_ADDRESS": shared_ray}
    ) as first:
        done = 0
        while done < 10:
            assert first.poll() is None
            time.sleep(0.02)
            with suppress(sqlite3.Error):
                store = sqlite3.connect(f"file:{tmp_path}/optuna.db?mode=ro", uri=True)
                [(done,)] = store.execute("SELECT count(*) FROM trials")
        first.kill()
    assert 10 <= len(stored_trials(tmp_path, "noisy")) < 20
    resumed, unbroken = episweep.fit(file, out=tmp_path, workers=4, tracking=False), fit_here(file)
    xr.testing.assert_equal(resumed.trials, unbroken.trials)
    assert resumed.summary() == unbroken.summary()


@pytest.mark.system
def test_a_fit_runs_once_a_wave(tmp_path):
    waves = [
        episweep.simulate("sir-ode", beta=beta, gamma=0.3, t_max=50)["I"][0] for beta in (0.7, 1.2)
    ]
    definition = school(
        {"N": 1000, "gamma": 0.3, "beta": between(0.4, 2)},
        data={"values": np.concatenate(waves), "match": "I"},
        waves={"share": 0.05},
        align={"shift": "fit"},
    )
    fits = episweep.fit(definition, out=tmp_path, workers=1, tracking=False)
    assert [found.name for found in fits] == ["school-wave1", "school-wave2"]
    assert [found.best["beta"] for found in fits] == pytest.approx([0.7, 1.2], rel=0.02)


def test_a_fit_never_replaces_a_sweeps_cube(tmp_path):
    fill(small(), tmp_path / "school.zarr")
    with pytest.raises(EpisweepError, match="holds a sweep"):
        episweep.fit(school(), out=tmp_path, tracking=False)


@pytest.mark.system
def test_a_fit_is_found_again_after_its_file_is_renamed(shared_ray, tmp_path):
    (file := tmp_path / "decay.toml").write_text(
        """name = "decay"
        seed = 1
        trials = 5
        data = { values = [100, 81, 68, 54, 45], match = "I" }
        parameters.h = { low = 0.1, high = 0.5 }
        [model]
        method = "ode"
        parameters.h = 0.2
        initial.I = 100
        flows.loss = "I -> : h * I"
        """
    )
    options = {"out": tmp_path, "tracking": False, "workers": 1}
    first = episweep.fit(file, **options)
    with pytest.warns(episweep.EpisweepWarning, match="keeps the name decay"):
        assert episweep.fit(file.rename(tmp_path / "final.toml"), **options).best == first.best

"""A newcomer adds an analysis, a search and a goal to a copy of the source, as the manual says."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import episweep
from tests.docs.tables import ROOT
from tests.tracking.mlflow.test_sync import live_runs, mlflow_client

pytestmark = pytest.mark.system

MODEL = """
import os, time
import episweep

@episweep.model(parameters={"life": episweep.Parameter(float, 1)}, curves=["I"], t_max=20)
def lives(p, rng, times):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return 1 * (times <= rng.exponential(p.life))
"""
SWEEP = 'model = "lives.py"\nseed = 1\nreplicas = 16\nparameters = { life = [2, 8, 30] }\n'


@pytest.fixture
def extended(tmp_path, monkeypatch):
    """Adds a file, replaces one piece of another, and lets the commands run that copy."""
    package = tmp_path / "source/episweep"
    shutil.copytree(ROOT / "episweep", package, ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setenv("PYTHONPATH", str(package.parent))
    monkeypatch.chdir(tmp_path)
    Path("lives.py").write_text(MODEL)

    def extend(folder, file, registry, before, after):
        shutil.copy(Path(__file__).with_name(file), package / folder)
        text = (package / registry).read_text("utf-8")
        assert text.count(before) == 1
        (package / registry).write_text(text.replace(before, after), "utf-8")

    return extend


def command(*words):
    return [sys.executable, "-m", "episweep", *words]


def output_of(*words):
    done = subprocess.run(command(*words), capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_an_analysis_shows_in_the_table_the_export_mlflow_and_the_report(extended):
    registered = "from episweep.analysis.ensembles.duration import Duration\nANALYSES += [Duration]"
    last = "def declared("
    extended(
        "analysis/ensembles", "duration.py", "analysis/registry.py", last, f"{registered}\n{last}"
    )
    Path("lives.toml").write_text(SWEEP)
    printed = output_of("run", "lives.toml", "--workers=1")
    curves = episweep.open_cube("results/lives.zarr")["I"]
    expected = (curves * curves["time"]).max("time").mean("replica").values[0]

    table = printed[printed.index("How long outbreaks last, with 95% intervals") :]
    assert "lasts" in table and f"{expected:.1f}" in table and "some go on past t_max" in table

    output_of("export", "results/lives.zarr", "estimates.csv", "--estimates")
    first, *_, last = pd.read_csv("estimates.csv").to_dict("records")
    assert first["duration_low"] < first["duration"] == expected < first["duration_high"]
    assert np.isnan(last["duration"]) and last["duration_reason"] == "some go on past t_max"

    parent, runs = live_runs(Path("results"), "lives")
    assert runs["life=2"].data.metrics["duration_high"] == pytest.approx(first["duration_high"])
    assert runs["life=30"].data.tags["episweep.duration_reason"] == "some go on past t_max"
    client = mlflow_client(Path("results"))
    logged = pd.read_csv(client.download_artifacts(parent.info.run_id, "duration.csv", "."))
    assert (
        logged["duration"][0] == expected
        and logged["duration_reason"][2] == last["duration_reason"]
    )
    assert "metrics.`duration`" in str(client.get_experiment(parent.info.experiment_id).tags)

    output_of("report", "results/lives.zarr")
    page = Path("results/lives.html").read_text("utf-8")
    assert "<h3>How long outbreaks last" in page and f"<td>{expected:.1f}" in page

    output_of("plot", "results/lives.zarr", "scan.svg", "--quantity=duration")
    assert "time of the last case" in Path("scan.svg").read_text("utf-8")


def test_a_search_resumes_after_a_kill(extended):
    registered = '    "survivors": "episweep.sweeps.searches.survivors:Survivors",\n'
    start = "SEARCHES = {\n"
    extended(
        "sweeps/searches", "survivors.py", "sweeps/definitions/sweep.py", start, start + registered
    )
    Path("lives.toml").write_text(SWEEP + "survivors = { wanted = 6, max_replicas = 256 }")
    arguments = "run", "lives.toml", "--workers=1", "--json"
    whole = json.loads(output_of(*arguments, "--out=whole", "--no-tracking"))
    assert [row["alive"] >= 6 for row in whole["survivors"]] == [False, True, True]

    killed = subprocess.Popen(
        command(*arguments, "--no-tracking"),
        env=os.environ | {"PAUSE": "0.05"},
        stderr=subprocess.PIPE,
        text=True,
    )
    with killed:
        assert any("Up to 128 replicas" in line for line in killed.stderr)
        time.sleep(0.5)
        killed.kill()
    resumed = json.loads(output_of(*arguments))
    assert resumed["survivors"] == whole["survivors"]
    assert 0 < resumed["computed"] <= whole["computed"] - 3 * 16 - 2 * 16 - 32
    cubes = (episweep.open_cube(f"{out}/lives.zarr") for out in ("whole", "results"))
    xr.testing.assert_equal(*cubes)

    parent, runs = live_runs(Path("results"), "lives")
    assert runs["life=2"].data.metrics["replicas"] == 256
    file = mlflow_client(Path("results")).download_artifacts(
        parent.info.run_id, "survivors.csv", "."
    )
    assert pd.read_csv(file)["alive"].tolist() == [row["alive"] for row in whole["survivors"]]
    assert "How [survivors] ended" in output_of(*arguments[:-1], "--no-tracking")


def test_a_goal_is_fitted_logged_reported_and_sent(extended):
    registered = '    "peak": "episweep.sweeps.fits.goals.peak:peak_goals",\n'
    start, fields = "GOALS = {\n", "    target: Target | None = None\n"
    folder = "sweeps/fits/goals"
    extended(folder, "peak.py", "sweeps/definitions/sweep.py", start, start + registered)
    table = "    peak: dict[str, str] | None = None\n"
    extended(folder, "peak.py", "sweeps/fits/definition.py", fields, fields + table)
    Path("peak.txt").write_text("300")
    Path("flu.toml").write_text(
        'model = "sir-ode"\nseed = 1\ntrials = 10\npeak.path = "peak.txt"\n'
        "parameters = { N = 763, initial = 3, gamma = 0.45, beta = { low = 1, high = 3 } }"
    )
    found = json.loads(output_of("fit", "flu.toml", "--workers=1", "--json"))
    assert found["best"]["beta"] == pytest.approx(1.75, abs=0.05)
    assert len(live_runs(Path("results"), "flu")[1]) == 10
    assert "beta" in Path(output_of("report", found["file"]).strip()).read_text("utf-8")
    assert "peak.txt" in output_of("submit", "flu.toml", "--dry-run")

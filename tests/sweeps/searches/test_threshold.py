"""Searches for a threshold on the real, shared Ray."""

import re
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import episweep
from episweep.sweeps.searches import threshold
from tests.analysis.exponents.known import CRITICAL, covers
from tests.analysis.thresholds.local import search, threshold_here
from tests.tracking.mlflow.test_sync import live_runs, mlflow_client


def branching(half_width, **parameters):
    return search("branching", {"R0": {"low": 0.5, "high": 1.6}} | parameters, half_width, t_max=40)


@pytest.mark.system
def test_workers_a_stop_and_tightening_all_give_one_result(shared_ray, tmp_path, monkeypatch):
    def run(folder, half_width, workers):
        definition = branching(half_width, initial=[1, 4])
        return episweep.threshold(
            definition, out=tmp_path / folder, workers=workers, tracking=False
        )

    straight = run("straight", 0.04, 1)
    assert covers(straight, "threshold", 1).all()
    xr.testing.assert_equal(straight, threshold_here(branching(0.04, initial=[1, 4])))

    def interrupted(name, replicas, found):
        if replicas > 100:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(threshold, "_progress", interrupted)
        run("broken", 0.1, 3)
    xr.testing.assert_identical(run("broken", 0.04, 3), straight)
    cubes = (
        episweep.open_cube(tmp_path / name / "branching.zarr") for name in ("straight", "broken")
    )
    xr.testing.assert_equal(*cubes)


@pytest.mark.system
def test_the_command_prints_logs_and_draws_it(shared_ray, cli, tmp_path):
    text = 'model = "branching"\nseed = 1\nthreshold = { half_width = 0.08 }\n'
    Path("r.toml").write_text(text + "parameters.R0 = { low = 0.5, high = 1.6 }\n")
    first = cli("threshold", "r.toml", "--workers=1", "--json")
    report = first.json
    [point] = report["points"]
    assert report["parameter"] == "R0" and point["threshold_low"] < 1 < point["threshold_high"]
    assert cli("threshold", "results/r.zarr", "--json").json["points"] == [point]
    again = cli("run", "r.toml", "--no-tracking")
    assert "threshold of R0" in again.out
    progress = re.compile(r"\d of [\d,]+ replicas")
    assert progress.search(first.err) and not progress.search(again.err)  # nothing is redone

    parent, _ = live_runs(tmp_path / "results", "r")
    assert parent.data.metrics["threshold"] == point["threshold"]
    files = Path(mlflow_client(tmp_path / "results").download_artifacts(parent.info.run_id, ""))
    assert pd.read_csv(files / "thresholds.csv")["threshold"].item() == pytest.approx(
        point["threshold"]
    )
    assert (files / "threshold.png").is_file()
    assert cli("plot", "results/r.zarr").out.strip().endswith("r-threshold.png")
    assert "Thresholds of R0" in Path(cli("report", "results/r.zarr").out.strip()).read_text(
        "utf-8"
    )

    other = cli("threshold", "r.toml", "--set=R0.low=1.4", "--workers=1", "--no-tracking")
    assert "no threshold in this range" in other.out
    for arguments, message in {
        ("grid",): "no [threshold] table",
        ("r.toml", "cap"): "searches R0",
    }.items():
        answer = cli("threshold", *arguments)
        assert (answer.code, message in answer.err) == (2, True)


@pytest.mark.trial
def test_the_ising_model_has_a_critical_point_of_dynamical_percolation(shared_ray, tmp_path):
    found = episweep.threshold("ising-threshold", out=tmp_path, workers=2, tracking=False)
    print(found.to_pandas())
    assert found["threshold_high"] - found["threshold_low"] <= 0.02
    assert all(covers(found, name, truth) for name, truth in CRITICAL.items())

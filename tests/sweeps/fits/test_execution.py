"""Likelihoods, forecasts and backtests are stored, reused, and logged to a real MLflow store."""

import shutil
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import episweep
from episweep import EpisweepError, EpisweepWarning
from episweep.analysis.calibration.result import tree_of
from episweep.sweeps.fits import execution
from episweep.tracking.fits.results import write_result
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.client import connect
from episweep.tracking.mlflow.store.sqlite import rebuild_mark
from tests.sweeps.fits.local import fit_here
from tests.sweeps.fits.surveillance import SIR, weekly_fit, weekly_outbreak

STEADY = """
seed = 1
trials = 5
align.shift = -1
parameters.k = { low = 50, high = 200 }
observe.cases = { values = [95, 104, 99, 110, 93, 101, 97, 100], match = "f", rise = true }
[model]
method = "ode"
parameters = { k = 90 }
initial = { Y = 0 }
flows = { f = " -> Y : k" }
"""
LEVEL = """
import numpy as np
import episweep

@episweep.model(parameters={{}}, t_max=5, curves=["I"], deterministic=True)
def level(p, rng, times):
    return np.full(len(times), {})
"""
HALT = {"halt": {"parameter": "k", "factor": 0.5}}


@pytest.fixture(scope="module")
def steady(tmp_path_factory):
    (file := tmp_path_factory.mktemp("steady") / "steady.toml").write_text(STEADY)
    return fit_here(file)


@pytest.fixture
def stored(cli, steady):
    """In the folder of `cli`: the fit's definition, and its result, which has no run yet."""
    Path("steady.toml").write_text(STEADY)
    write_result(tree_of(steady), "results/steady.fit.nc")
    return "results/steady.fit.nc"


def runs_in(folder):
    """Those that are not nested, by name."""
    with connect(Address.resolve(None, folder)) as client:
        runs = client.search_runs([each.experiment_id for each in client.search_experiments()])
    parents = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    assert len({run.info.run_name for run in parents}) == len(parents)
    return {run.info.run_name: run for run in parents}


def artifacts_of(run):
    return Path(run.info.artifact_uri.removeprefix("file://"))


def test_each_likelihood_gets_its_own_file_and_the_same_one_is_only_read(tmp_path, monkeypatch):
    cases = weekly_outbreak(1)[:4]
    keys = weekly_fit(cases, {"beta": [0.3, 0.35]})
    usual = {"particles": 200, "repeats": 3, "out": tmp_path, "tracking": False}
    other_flows = SIR["flows"] | {"recovery": "I -> R : 1.1 * gamma * I"}
    calls = [
        (keys, usual),
        (keys, usual | {"particles": 201}),
        (keys, usual | {"repeats": 4}),
        (keys | {"seed": 2}, usual),
        (keys | {"seed": None}, usual),
        (keys | {"parameters": {"beta": [0.3, 0.36]}}, usual),
        (keys | {"parameters": {"beta": [0.3, 0.35], "gamma": 0.21}}, usual),
        (keys | {"model": SIR | {"flows": other_flows}}, usual),
        (weekly_fit(cases + 1, keys["parameters"]), usual),
        (weekly_fit(cases, keys["parameters"], size=21), usual),
    ]
    first = [episweep.likelihood(definition, **how) for definition, how in calls]
    assert len(list(tmp_path.glob("sir-*.likelihood.nc"))) == len(calls)
    xr.testing.assert_identical(first[0], episweep.likelihood(keys, particles=200, repeats=3))
    monkeypatch.setattr(execution, "Actors", None)
    for found, (definition, how) in zip(first, calls, strict=True):
        xr.testing.assert_identical(found, episweep.likelihood(definition, **how))


def test_an_edited_plug_in_gets_a_file_of_its_own(tmp_path):
    ill = {"values": [9, 11, 10], "match": "I"}
    keys = {"model": str(tmp_path / "level.py"), "seed": 1, "observe": {"ill": ill}}
    found = []
    for level in (10, 200, 10):
        (tmp_path / "level.py").write_text(LEVEL.format(level))
        found.append(episweep.likelihood(keys, out=tmp_path, tracking=False)["log_likelihood"])
    assert found[1] < found[0] == found[2] and len(list(tmp_path.glob("*.nc"))) == 2


def test_a_likelihood_whose_model_failed_is_computed_again(tmp_path):
    (tmp_path / "level.py").write_text(LEVEL.format(f"np.loadtxt({str(tmp_path / 'n.txt')!r})"))
    ill = {"values": [9, 11, 10], "match": "I"}
    keys = {"model": str(tmp_path / "level.py"), "seed": 1, "observe": {"ill": ill}}
    with pytest.warns(EpisweepWarning, match="No likelihood at 1 of 1 points"):
        episweep.likelihood(keys, out=tmp_path, tracking=False)
    (tmp_path / "n.txt").write_text("10")
    assert episweep.likelihood(keys, out=tmp_path, tracking=False)["log_likelihood"] > -7
    assert len(list(tmp_path.glob("*.nc"))) == 1


def test_refits_without_a_backtest_get_a_warning(cli, stored):
    assert "--refits" not in cli("forecast", stored, "--no-tracking").err
    answer = cli("forecast", stored, "--no-tracking", "--refits=4")
    assert answer.code == 0 and "--refits has no effect without --backtest" in answer.err


def test_each_forecast_gets_its_own_file(stored, steady):
    refitted = fit_here(tomllib.loads(STEADY) | {"name": "steady", "trials": 6})
    halved = {"changes": HALT, "scenarios": {"no": [], "yes": ["halt"]}}
    calls = [
        (stored, {}),
        (stored, {"steps": 2}),
        (stored, {"changes": HALT}),
        (stored, {"changes": {"halt": HALT["halt"] | {"factor": 0.4}}}),
        (stored, {"changes": {"halt": HALT["halt"] | {"start": 8}}}),
        (stored, halved),
        (refitted, {}),
    ]
    found = [episweep.forecast(fit, **how, out="out", tracking=False) for fit, how in calls]
    episweep.forecast(steady, out="out", tracking=False)  # the first one, as an object
    files = list(Path("out").glob("steady-*.forecast.nc"))
    assert len(files) == len(calls)
    xr.testing.assert_identical(found[5], episweep.forecast(stored, **halved))
    with xr.open_dataset(files[0]) as plain:
        assert plain.attrs["format_version"] == 1 and "numba" in plain.attrs["versions"]


def test_nothing_is_stored_or_logged_without_out(stored):
    before = sorted(Path().rglob("*"))
    episweep.forecast(stored)
    assert sorted(Path().rglob("*")) == before
    for keyword in ({"experiment": "a"}, {"tracking_uri": "sqlite:///a.db"}):
        with pytest.raises(EpisweepError, match=f"{min(keyword)}= needs out="):
            episweep.forecast(stored, **keyword)


def test_a_damaged_file_is_computed_again_and_a_stored_one_still_warns(stored):
    late = {"changes": {"halt": HALT["halt"] | {"start": 30}}, "out": "out", "tracking": False}
    for damage in (False, True, False):
        with pytest.warns(EpisweepWarning, match="has no effect"):
            assert episweep.forecast(stored, **late)["cases"].min() > 50
        [file] = Path("out").glob("*.nc")
        if damage:
            file.write_bytes(file.read_bytes()[:999])
    with pytest.raises(EpisweepError, match="is not a fit"):
        episweep.forecast(file)


@pytest.mark.system
def test_a_likelihood_has_one_run_wherever_its_folder_moves(cli, stored):
    command = ["likelihood", "steady.toml", "--set=k=90,100,110"]
    printed = cli(*command, "--json").json
    assert f"Result: {printed['file']}\nMLflow: run `episweep ui" in cli(*command).out
    [(name, run)] = runs_in("results").items()
    assert Path(printed["file"]).name == f"{name}.nc" and run.info.run_id in printed["mlflow"]
    assert run.info.status == "FINISHED" and run.data.params["repeats"] == "1"
    assert run.data.metrics["best_k"] == 100
    assert run.data.metrics["log_likelihood"] == printed["points"][1]["log_likelihood"]
    assert pd.read_csv(artifacts_of(run) / "likelihood.csv")["k"].tolist() == [90, 100, 110]
    shutil.move("results", "moved")
    assert "The likelihood is in MLflow. Its run is FINISHED" in cli("sync", f"moved/{name}.nc").out
    assert [each.info.run_id for each in runs_in("moved").values()] == [run.info.run_id]


@pytest.mark.system
def test_a_forecasts_run_links_to_its_fits_also_in_a_rebuilt_store(cli, stored):
    Path("halt.toml").write_text(
        'changes.halt = { parameter = "k", factor = 0.5 }\nscenarios = { no = [], yes = ["halt"] }'
    )
    printed = cli("forecast", stored, "--changes=halt.toml", "--experiment=other", "--json").json
    [(name, run)] = runs_in("results").items()
    assert run.data.tags["episweep.fit_run"] == "none"
    assert "no run here" in run.data.tags["mlflow.note.content"]
    assert (run.data.params["steps"], run.data.params["scenarios"]) == ("4", "no, yes")
    metrics = run.data.metrics
    assert metrics["cases_yes_last_low"] < 50 < metrics["cases_yes_last_high"] < 70
    assert metrics["cases_no_next"] == pytest.approx(100, abs=2)
    assert {"fan.png", "forecast.csv"} <= {file.name for file in artifacts_of(run).iterdir()}

    def assert_linked():
        runs = runs_in("results")
        fit, tags = runs["steady"].info, runs[name].data.tags
        assert tags["episweep.fit_run"] == fit.run_id
        page = f"](#/experiments/{fit.experiment_id}/runs/{fit.run_id}"
        assert page in tags["mlflow.note.content"] and runs[name].data.metrics == metrics

    assert cli("sync", stored).code == cli("sync", printed["file"], "--experiment=other").code == 0
    assert_linked()
    Path("results/mlflow.db").unlink()
    rebuild_mark(Path("results/mlflow.db").absolute()).touch()
    assert "5 of 5 trials are complete" in cli("sync", stored).out
    assert_linked()


@pytest.mark.system
def test_a_backtest_is_logged_with_its_scores(cli, stored, shared_ray):
    printed = cli("forecast", stored, "--backtest", "--refits=2", "--steps=2", "--json").json
    [run] = runs_in("results").values()
    means = pd.DataFrame(printed["scores"])[["wis", "baseline_wis"]].mean()
    assert run.data.metrics["cases_relative_wis"] == pytest.approx(means.iloc[0] / means.iloc[1])
    assert printed["file"].endswith(".backtest.nc") and run.data.params["refits"] == "2"


@pytest.mark.system
def test_a_tracker_fault_costs_no_result(cli, stored):
    Path("broken.db").write_text("no database" * 100)
    answer = cli("forecast", stored, "--tracking-uri=sqlite:///broken.db", "--json")
    assert f"episweep sync {answer.json['file']}" in answer.err
    assert answer.json["mlflow"] is None and Path(answer.json["file"]).exists()

"""Whole searches for an optimum: in this process, and then on the real, shared Ray."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import episweep
from episweep import EpisweepError
from episweep.analysis.optima import Optima
from episweep.analysis.plots.figures import draw
from episweep.sweeps.jobs.bundle import _toml
from episweep.sweeps.searches.optimum.search import Explorer
from tests.released.results import assert_json_promised, assert_promised, promised_in
from tests.sweeps.fits.local import between
from tests.sweeps.searches.optimum.local import BOTH, lockdown, optimum_here, searched
from tests.sweeps.small import expected, planned
from tests.tracking.mlflow.test_sync import live_runs, mlflow_client

PEAK = {"minimise": "peak", "over": BOTH}
FEW = PEAK | {"trials": 20}


def ode(optimum, **parameters):
    sweep = {"model": "sir-ode", "t_max": 300, "seed": 1, "record": []}
    return sweep | {"parameters": parameters, "optimum": {"trials": 20} | optimum}


def test_without_noise_it_finds_the_best_of_the_grid_with_a_fifth_of_it():
    keys = {"model": "sir-ode", "parameters": {}}
    sweep = lockdown(**keys)
    sweep["changes"]["lockdown"]["parameter"] = "beta"
    grid, found = expected(sweep)["peak"], optimum_here(sweep | {"optimum": PEAK})
    assert found["peak"] == grid.min() == grid.sel({name: found[name] for name in BOTH})
    assert found["simulations"] == 21 * 21 // 5 and "beyond" not in found["note"].item()


def test_the_winners_numbers_are_the_summary_of_replicas_that_no_decision_has_seen():
    cube, rows = searched(lockdown(FEW, replicas=20))
    best, found = rows[0]["point"], Optima(cube).compute()
    alone = lockdown(start=best["lockdown_start"], factor=best["lockdown_factor"], paired=True)
    fresh = episweep.summary(expected(alone | {"replicas": 40}).isel(replica=slice(20, 40)))
    for name in ("peak", "peak_low", "peak_high"):
        assert found[name] == fresh[name] == pytest.approx(found[name.replace("peak", "objective")])
    finalists = cube["peak"].isel(replica=slice(20)).mean("replica", skipna=False)
    assert {name: cube[name][finalists.argmin("point")].item() for name in BOTH} == best
    assert found["simulations"] == (cube["status"] == 1).sum()
    for row in (row for row in rows if row["verdict"] in ("best", "tied")):
        assert all(found[f"{n}_low"] <= row["point"][n] <= found[f"{n}_high"] for n in BOTH)
    assert draw(cube, "optimum").axes[0].patches  # the range
    with pytest.raises(EpisweepError, match="Select only along"):
        episweep.optimum(cube.isel(replica=slice(30)))


def test_each_other_axis_has_its_own_optimum_and_no_forbidden_point_is_run():
    table = {"maximise": "final_size", "constraints": "beta / gamma <= 3"}
    cube, _ = searched(ode(table, beta=between(0.1, 0.6), gamma=[0.1, 0.15]))
    is_run = cube["status"].isel(replica=0) == 1
    assert (cube["beta"] / cube["gamma"]).where(is_run).max() == pytest.approx(3)
    found = episweep.optimum(cube)
    assert found["beta"].values.tolist() == [0.3, 0.45]
    assert episweep.optimum(cube.sel(gamma=0.15))["beta"] == 0.45


def test_the_reproduction_number_may_be_a_constraint():
    table = {"maximise": "final_size", "constraints": "reproduction_number <= 3"}
    found = optimum_here(ode(table | {"trials": 30}, beta=between(0.1, 0.6), gamma=0.1))
    assert (found["beta"], found["reproduction_number"]) == (0.3, 3)


def test_it_chooses_among_whole_numbers_and_words_and_skips_what_the_model_refuses():
    parameters = {"N": 50, "initial": between(1, 80), "sources": ["infectious", "ever-infected"]}
    table = {"maximise": "peak", "over": "sources", "trials": 20}
    sweep = {"model": "chain-binomial", "replicas": 10, "t_max": 20, "seed": 1, "record": []}
    cube, _ = searched(sweep | {"parameters": parameters, "optimum": table})
    found = episweep.optimum(cube)
    assert cube["initial"].dtype.kind == "i" and cube["initial"].max() <= 50
    assert found["initial"] >= 48 and found["sources"].item() in found["sources_range"].item()


def test_a_bound_no_feasible_choice_and_no_value_are_all_said():
    beta = between(0.12, 0.6, log=True)
    found = optimum_here(ode({"minimise": "peak"}, beta=beta))
    assert found["beta"] == 0.12 and "beta is at its lowest value" in found["note"].item()
    found = optimum_here(ode({"minimise": "beta", "constraints": "peak > 0.9"}, beta=beta))
    assert np.isnan(found["beta"]) and np.isnan(found["objective"])
    assert "keeps the constraints. The nearest is beta=0.6," in found["reason"].item()
    assert "nearest is" in episweep.table(found)
    found = optimum_here(ode({"minimise": "sqrt(peak - 0.4)"}, beta=beta))
    assert 0.4 <= found["peak"] < 0.42 and "had no value" in found["note"].item()
    found = optimum_here(ode({"minimise": "log(-peak)"}, beta=beta))
    assert "none of the 20 choices tried has a value" in found["reason"].item()


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ({"over": BOTH}, {}, "either minimise or maximise"),
        (PEAK | {"maximise": "peak"}, {}, "either minimise or maximise"),
        ({"minimise": "peak"}, {}, 'over = ["lockdown_start", "lockdown_factor"]'),
        (PEAK | {"over": ["N"]}, {}, "optimum.over names N, which has no list"),
        (PEAK | {"minimise": "peek"}, {}, "Did you mean 'peak'?"),
        (PEAK | {"minimise": "mix(peak)"}, {}, "mix belongs"),
        (PEAK | {"minimise": "growth_rate"}, {}, "Unknown name"),  # I is not recorded
        (PEAK | {"minimise": "lockdown_start"}, {}, "nor a constraint depends on the epidemic"),
        (PEAK | {"constraints": "lockdown_start"}, {}, "must compare with"),
        (PEAK | {"constraints": "peak == 0.1"}, {}, "must compare with"),
        (PEAK | {"constraints": "lockdown_start < 5"}, {}, "that keeps lockdown_start < 5"),
        (PEAK | {"trials": 5000}, {}, "optimum.trials = 5000 is not allowed"),
        (PEAK | {"max_replicas": 150}, {}, "past max_replicas = 150"),
        (PEAK, {"replicas": 5}, "replicas = 10 or more"),
        (PEAK, {"zip": BOTH}, "drop zip"),
        (PEAK, {"start": [20]}, "lockdown_start leaves no choice"),
        (PEAK, {"parameters": {"N": list(range(100, 200))}}, "ask for 100 optima"),
        (PEAK, {"parameters": {"N": 5, "initial": 9}}, "At lockdown_factor="),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(table, keys, message):
    with pytest.raises(EpisweepError, match=re.escape(message)):
        planned(lockdown(table, **keys))


@pytest.mark.system
def test_workers_a_stop_and_an_earlier_search_all_give_one_result(
    shared_ray, tmp_path, monkeypatch
):
    def run(folder, table, workers):
        sweep = lockdown(table, replicas=12)
        return episweep.optimum(sweep, out=tmp_path / folder, workers=workers, tracking=False)

    straight = run("straight", FEW, 1)
    xr.testing.assert_equal(straight, optimum_here(lockdown(FEW, replicas=12)))
    run("broken", FEW | {"minimise": "final_size", "trials": 10}, 2)

    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Explorer, "_near_the_leader", interrupted)
        run("broken", FEW, 2)
    with pytest.raises(EpisweepError, match="has not ended"):  # and the earlier one is not shown
        episweep.optimum(tmp_path / "broken/chain-binomial.zarr")
    xr.testing.assert_identical(run("broken", FEW, 2), straight)


@pytest.mark.system
def test_the_command_prints_stores_logs_and_draws_it(shared_ray, cli, tmp_path):
    sweep = lockdown(FEW | {"constraints": "final_size <= 0.99"}, replicas=12)
    Path("best.toml").write_text("".join(f"{k} = {_toml(v)}\n" for k, v in sweep.items()))
    first = cli("optimum", "best.toml", "--set=name=best", "--workers=1", "--json")
    [point] = assert_json_promised("optimum", first.json)["points"]
    promised = {each for each in promised_in("promised_results.txt") if "result optimum" in each}
    found = episweep.optimum("results/best.zarr")
    assert_promised({f"result optimum {name}" for name in found}, promised)
    assert point["constraints"] == "kept" and point["peak"] == found["peak"]

    again = cli("run", "best.toml", "--set=name=best", "--no-tracking")
    assert "Lowest peak, with final_size <= 0.99" in again.out and "ended" not in again.out
    progress = re.compile(r"\d of [\d,]+ replicas")
    assert progress.search(first.err) and not progress.search(again.err)  # nothing is redone
    choices = pd.read_csv("results/best.optimum-conclusion.csv")
    assert len(choices) == 20 and choices["verdict"][0] == "best"

    parent, _ = live_runs(tmp_path / "results", "best")
    assert all(parent.data.metrics[name] == point[name] for name in ("objective_high", *BOTH))
    files = Path(mlflow_client(tmp_path / "results").download_artifacts(parent.info.run_id, ""))
    assert all((files / name).is_file() for name in ("optimum.png", "optimum.csv", "optima.csv"))
    assert cli("plot", "results/best.zarr").out.strip().endswith("best-optimum.png")
    assert "Lowest peak" in Path(cli("report", "results/best.zarr").out.strip()).read_text("utf-8")
    assert "no [optimum] table" in cli("optimum", "grid").err

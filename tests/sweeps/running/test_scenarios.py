"""Sweeps with scenarios: stored, resumed, grown, compared, drawn, searched and logged."""

import json
import math

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import episweep
from episweep import EpisweepError
from episweep.analysis.ensembles.sobol import Sensitivity
from episweep.analysis.thresholds.analysis import Thresholds
from episweep.tracking.cubes import layout
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.client import connect
from tests.sweeps.small import assert_holds, expected, fill

LOCKDOWN = {"parameter": "contacts", "factor": 0.4, "start": [4, 8, 12], "duration": 10}
SCENARIOS = {"none": [], "lockdown": ["lockdown"]}


def sweep(scenarios=SCENARIOS, lockdown=None, **changes):
    keys = {"name": "s", "model": "chain-binomial", "replicas": 7, "t_max": 40, "seed": 1}
    changes |= {"lockdown": LOCKDOWN | (lockdown or {})}
    return keys | {"parameters": {"N": [300, 400]}, "changes": changes, "scenarios": scenarios}


GROWN = sweep(SCENARIOS | {"both": ["lockdown", "jab"]}, jab={"immunise": 0.3})


@pytest.mark.parametrize("room", [5, 1000], ids="chunks of {}".format)
def test_like_points_are_computed_once_through_resuming_and_growing(tmp_path, monkeypatch, room):
    monkeypatch.setattr(layout, "VALUES_PER_CHUNK", 41 * room)
    path = tmp_path / "s.zarr"
    assert fill(sweep(), path, at_most=2) + fill(sweep(), path) == 2 * 4 * 7
    assert_holds(path, sweep())
    assert fill(GROWN, path) == 2 * 3 * 7
    assert_holds(path, GROWN)
    wider = GROWN | {"parameters": {"N": [300, 400], "lockdown_start": [2, 4, 8, 12]}}
    assert fill(wider, path) == 2 * 2 * 7
    assert_holds(path, wider)
    assert fill(sweep(), path) == 0 and episweep.open_cube(path).attrs["format_version"] == 2


def test_a_gained_change_may_bring_an_axis(tmp_path):
    fill(sweep(), path := tmp_path / "s.zarr")
    wider = sweep(SCENARIOS | {"jab": ["jab"]}, jab={"immunise": [0.3, 0.6]})
    assert fill(wider, path) == 2 * 2 * 7
    assert_holds(path, wider)


def test_what_a_cube_holds_cannot_be_redefined(tmp_path):
    fill(sweep(), path := tmp_path / "s.zarr")
    fill(GROWN, path)
    without = {key: value for key, value in sweep().items() if key not in ("changes", "scenarios")}
    for other, message in [
        (sweep(lockdown={"factor": 0.5}), "lockdown_factor was 0.4 and is now 0.5"),
        (sweep(lockdown={"parameter": "gamma"}), "the change lockdown has other keys"),
        (sweep({"none": ["lockdown"]}), r"the scenario none was \[\] and is now \[lockdown\]"),
        (sweep({"x": ["jab", "lockdown"]}, jab={"immunise": 0.1}), "jab_immunise was 0.3"),
        (without, "it has scenarios"),
    ]:
        with pytest.raises(EpisweepError, match=message):
            fill(other, path)
    fill(without, plain := tmp_path / "plain.zarr")
    with pytest.raises(EpisweepError, match=r"the changes were \[\] and are now \[jab\]"):
        fill(without | {"changes": {"jab": {"immunise": 0.3}}}, plain)


@pytest.mark.system
def test_a_sweep_on_ray_equals_simulate_and_says_what_was_averted(cli, shared_ray, tmp_path):
    fill(sweep(), "s.zarr", at_most=5)
    cube = episweep.run(GROWN, out=".", workers=2, tracking=False)
    keys = {key: GROWN[key] for key in ("replicas", "t_max", "seed", "changes", "scenarios")}
    xr.testing.assert_equal(cube, episweep.simulate("chain-binomial", N=[300, 400], **keys))

    found = episweep.compare(cube)
    cases = cube["C"].sel(time=40).mean("replica")
    averted = cases.sel(scenario="none", drop=True) - cases
    xr.testing.assert_allclose(
        found["averted"], averted.transpose(*found["averted"].dims).drop_vars("time")
    )
    assert found.attrs["paired"] and not episweep.compare(cube, {"N": 300}).attrs["paired"]
    assert (found["averted_low"] <= found["averted"]).all()
    assert (found["averted_low"].sel(scenario="both") > 0).all()
    table = cli("summary", "s.zarr").out
    assert "none  300               -" in table and "averted" in cli("compare", "s.zarr").out

    assert cli("sync", "s.zarr").code == 0
    with connect(Address.resolve(None, tmp_path)) as client:
        runs = client.search_runs([client.get_experiment_by_name("s").experiment_id])
        [parent] = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
        files = {each.path for each in client.list_artifacts(parent.info.run_id)}
    words = "jab: immunise 0.3 of S, from 0; lockdown: contacts × 0.4, from 8 for 10"
    assert words in {run.data.tags.get("episweep.changes") for run in runs}
    assert {"curves.png", "scenarios.csv"} <= files


def test_spans_are_shaded_and_like_points_drawn_once():
    cube = expected(GROWN).sel(N=300)
    ax = episweep.plots.curves(cube.sel(lockdown_start=8), ax=Figure().subplots())
    assert [(each.get_x(), each.get_width()) for each in ax.patches] == [(8, 10)]
    ax = episweep.plots.curves(cube, ax=Figure().subplots())
    assert [each.get_x() for each in ax.patches] == [4, 4, 8, 8, 12, 12]  # two scenarios have it
    assert [text.get_text() for text in ax.get_legend().texts][:2] == [
        "none",
        "lockdown, start of lockdown = 4 days",
    ]


def test_herd_immunity_begins_at_one_less_the_inverse_of_r0():
    shares = np.arange(0.64, 0.725, 0.01)
    keys = {"N": 10**9, "initial": 10, "gamma": 0.1, "replicas": 1500, "t_max": 400, "seed": 1}
    keys |= {"record_at": {"per_doubling": 4}, "changes": {"jab": {"immunise": shares}}}
    found = Thresholds(episweep.simulate("chain-binomial", **keys), "jab_immunise").compute()
    R0 = 10 * 0.03 / -math.expm1(-0.1)
    assert found["threshold_low"] < 1 - 1 / R0 < found["threshold_high"]
    assert found["threshold_low"] > 1 - 0.1 / 0.3 and found["threshold_high"] < 0.69


def test_sobol_indices_have_independent_noise():
    changes = {"jab": {"immunise": {"low": 0, "high": 0.5}}}
    changes["late"] = {"parameter": "gamma", "factor": {"low": 1, "high": 2}, "start": 39}
    keys = {"model": "chain-binomial", "t_max": 40, "seed": 1, "changes": changes}
    cube = expected(keys | {"parameters": {"initial": 30}, "sensitivity": {"samples": 64}})
    assert not json.loads(cube.attrs["changes"])["shares_streams"]
    early = cube["I"].sel(time=slice(30)).values.reshape(-1, 31)
    assert len(np.unique(early, axis=0)) == len(early)
    total = Sensitivity(cube).compute()["total"]
    assert total.sel(parameter="jab_immunise") > 0.8 > 0.1 > total.sel(parameter="late_factor")

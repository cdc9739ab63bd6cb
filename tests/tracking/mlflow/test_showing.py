"""What a reader finds: names, one baseline, descriptions, and the runs of an earlier edition."""

import json

import pytest

import episweep
from episweep.tracking.mlflow.store import amending
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.record import NOTE, REASON, History, Record
from episweep.tracking.mlflow.store.runs import open_runs
from episweep.tracking.mlflow.store.source import Source
from episweep.tracking.mlflow.store.views import View, saved_view
from episweep.tracking.mlflow.sync.points import Reader
from episweep.tracking.mlflow.sync.reconcile import reconciling, sync
from episweep.tracking.mlflow.sync.target import Target
from tests.sweeps.small import cheap, expected, fill
from tests.tracking.mlflow.test_rows import altered
from tests.tracking.mlflow.test_sync import ids, live_runs, make_cube, mlflow_client, save


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("episweep.tracking.mlflow.sync.parent.overview", lambda *_: [])


def lockdowns(*starts):
    lockdown = {"parameter": "contacts", "factor": 0.2, "start": list(starts), "duration": 10}
    keys = {"changes": {"lockdown": lockdown}, "scenarios": {"none": [], "shut": ["lockdown"]}}
    return cheap(4, **keys) | {"parameters": {"initial": 10}}


@pytest.mark.system
def test_scenarios_show_one_baseline_and_the_cases_averted_as_the_cube_grows(tmp_path):
    fill(lockdowns(4, 8), path := tmp_path / "cheap.zarr")
    sync(path)
    before = ids(live_runs(tmp_path, "cheap")[1])
    fill(lockdowns(1, 4, 8), path)
    assert sync(path).written == 2
    parent, runs = live_runs(tmp_path, "cheap")
    assert ids(runs)["scenario=none, lockdown_start=4"] == before["scenario=none"]
    tags = mlflow_client(tmp_path).get_experiment(parent.info.experiment_id).tags
    only = saved_view(tags)[1]["searchFilter"]
    shown = mlflow_client(tmp_path).search_runs([parent.info.experiment_id], only)
    names = {f"lockdown_start={start}, scenario=shut": start for start in (1, 4, 8)}
    assert sorted(run.info.run_name for run in shown) == ["cheap", *names, "scenario=none"]
    compared = episweep.compare(episweep.open_cube(path)).sel(scenario="shut")
    for name, start in names.items():
        for metric in ("averted", "averted_low", "averted_high"):
            assert runs[name].data.metrics[metric] == compared[metric].sel(lockdown_start=start)
    assert runs["scenario=none"].data.metrics["averted"] == 0


def test_an_experiments_description_follows_the_sweep_until_a_user_edits_it(tmp_path):
    def described(cube):
        sync(save(cube, tmp_path))
        return mlflow_client(tmp_path).get_experiment_by_name("demo").tags[NOTE]

    (cube := make_cube())["status"][1] = 0
    first = described(cube)
    assert first.startswith("[Points] · 1 of 2 points are complete.") and "L = 200" in first
    second = described(make_cube())
    assert "are complete" not in second
    mlflow_client(tmp_path).set_experiment_tag("1", NOTE, f"Mine. {second}")
    assert described(cube) == f"Mine. {second}"


def test_a_sweep_that_is_stopped_at_the_last_moment_has_its_true_count(tmp_path):
    with reconciling(Target(str(save(make_cube(), tmp_path))), stop=lambda: True) as reconciler:
        assert reconciler.finish().status == "KILLED"
    assert live_runs(tmp_path)[0].data.tags[NOTE].startswith("2 of 2 points are complete.")


def test_a_view_is_read_back_by_its_key_or_else_the_latest():
    small = View("a", [("params", ["T"])], ["T"])
    large = View("b", [("metrics", [f"metric_{k}" for k in range(200)])], [])
    tags = dict([large.tag(2), small.tag(1)]) | {"mlflow.sharedViewState.broken": json.dumps([1])}
    assert "deflate;" in large.tag(2)[1]
    assert saved_view(tags, small.key)[1]["selectedColumns"] == ["params.`T`"]
    for unknown in ("", "broken"):
        key, state = saved_view(tags, unknown)
        assert (key, len(state["selectedColumns"])) == (large.key, 200)
    assert saved_view({}) == ("", None)


@pytest.mark.parametrize("way", ["rows", "client"])
def test_an_older_run_gains_changes_and_loses_metrics_but_keeps_a_users(way, tmp_path, monkeypatch):
    address = Address(database=tmp_path / "mlflow.db") if way == "rows" else altered(tmp_path)
    old = Record("a", "1", "T=1", {}, {"mu": 1, "nu": 2}, {}, {REASON: "old"}, seconds=3)
    curve, today = {"time": History([0, 4], [0.0, 1.0])}, {"mu": float("nan"), "nu": 1, "peak": 3}
    with monkeypatch.context() as patch, open_runs(address, "demo", Source("x", "x")) as runs:
        patch.setattr(amending, "EDITION", 1)
        list(runs.put([old]))
    client, run = mlflow_client(tmp_path), live_runs(tmp_path)[1]["T=1"].info.run_id
    client.update_run(run, name="mine")
    client.set_tag(run, NOTE, "Mine.")
    client.log_metric(run, "grade", 5)
    client.log_text(run, "words", "mine.txt")
    for amended in (1, 0):
        with open_runs(address, "demo", Source("x", "x")) as runs:
            assert sum(runs.put([Record("a", "1", "T=1", {}, today, curve, {NOTE: "Ours."})])) == 0
            assert (runs.amended, runs.results("a")["nu"]) == (amended, 1)
    now = live_runs(tmp_path)[1]["mine"]
    assert now.data.metrics == {"nu": 1, "peak": 3, "time": 1, "grade": 5}
    assert (now.data.tags[NOTE], now.data.tags.get(REASON)) == ("Mine.\n\nOurs.", None)
    assert client.list_artifacts(now.info.run_id)[0].path == "mine.txt"
    assert now.info.end_time - now.info.start_time == pytest.approx(3000, abs=1)
    assert (now.info.run_id == run) == (way == "rows")


def test_the_edition_rises_when_a_run_gains_something():
    cube = expected(cheap(3, gamma=[0.1]))
    reader = Reader(cube)
    [(_, record, _)] = reader.analyse(cube, list(reader.points(cube, cube["status"].values, [0])))
    assert (amending.EDITION, len(record.metrics), len(record.histories)) == (2, 74, 4)

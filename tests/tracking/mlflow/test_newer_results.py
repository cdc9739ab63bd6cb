"""A tracker that has seen an earlier result ends up like one that saw only the newer one."""

import math
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import episweep
from episweep.analysis.calibration.result import tree_of
from episweep.analysis.indexing.selection import definition_of
from episweep.tracking.cubes.reading import conclusion_path
from episweep.tracking.fits.results import write_result
from episweep.tracking.mlflow.sync.reconcile import sync
from tests.sweeps.fits.local import between, fit_here, school
from tests.sweeps.small import cheap, fill
from tests.tracking.mlflow.test_sync import live_runs, mlflow_client
from tests.tracking.mlflow.test_trackers import server  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::episweep.EpisweepWarning")


@pytest.fixture(params=["embedded", pytest.param("server", marks=pytest.mark.system)])
def uri(request, tmp_path):
    if request.param == "server":
        return f"http://127.0.0.1:{request.getfixturevalue('server')}"
    return f"sqlite:///{tmp_path}/mlflow.db"


def shown(uri, experiment):
    """All that its runs hold, but for ids."""
    client, (parent, nested) = mlflow_client(uri), live_runs(uri, experiment)

    def of(run):
        histories = {
            key: client.get_metric_history(run.info.run_id, key) for key in run.data.metrics
        }
        tags = {k: v.replace(parent.info.run_id, "") for k, v in run.data.tags.items()}
        tags = {k: v.replace(f"/{parent.info.experiment_id}/", "") for k, v in tags.items()}
        return run.data.params, tags, {k: [m.value for m in each] for k, each in histories.items()}

    files = {file.path for file in client.list_artifacts(parent.info.run_id)}
    runs = {
        name: (run.data.tags["episweep.revision"], run.data.metrics) for name, run in nested.items()
    }
    return parent.info.status, of(parent), files, runs


def assert_like_new(path, uri, experiment):
    before = shown(uri, experiment)
    sync(path, uri, experiment)
    sync(path, uri, fresh := f"{experiment}, afresh")
    assert before != shown(uri, experiment) == shown(uri, fresh)
    kept = live_runs(uri, experiment)[0].info.run_id
    assert sync(path, uri, experiment).written == 0
    assert live_runs(uri, experiment)[0].info.run_id == kept


@pytest.mark.system
def test_a_sweep_that_is_no_longer_a_search_keeps_only_what_the_user_added(uri, tmp_path):
    path = tmp_path / "spread.zarr"
    plain = {"name": "spread", "model": "branching", "seed": 1, "t_max": 32, "replicas": 200}
    plain |= {"record": ["I", "C"]}
    search = plain | {"parameters": {"R0": between(0.2, 2.2)}, "threshold": {"half_width": 0.1}}
    fill(search, path)
    Path(conclusion_path(str(path), "threshold")).write_text("rounds\n1\n")
    sync(path, uri, "search")
    client, (parent, nested) = mlflow_client(uri), live_runs(uri, "search")
    assert "threshold" in parent.data.metrics
    assert {"threshold.png", "threshold.csv", "thresholds.csv"} <= shown(uri, "search")[2]
    for step in range(2):
        client.log_metric(parent.info.run_id, "threshold_seen", step + 5, step=step)
    client.set_tag(parent.info.run_id, "reviewed", "yes")
    client.log_text(parent.info.run_id, "mine", "mine.csv")

    cube = episweep.open_cube(path)
    definition = definition_of(cube) | {"parameters": {"R0": cube["R0"].values.tolist()}}
    fill(definition | {"threshold": None}, path)
    sync(path, uri, "search")
    _, (_, tags, metrics), files, _ = shown(uri, "search")
    assert (metrics, tags["reviewed"]) == ({"threshold_seen": [5, 6]}, "yes")
    assert "mine.csv" in files and not [name for name in files if name.startswith("threshold")]
    later = live_runs(uri, "search")[1]
    assert {run.info.run_id for run in later.values()} == {r.info.run_id for r in nested.values()}


@pytest.mark.system
def test_indices_that_are_no_longer_estimable_are_gone(uri, tmp_path):
    design = {"name": "design", "model": "sir-ode", "seed": 1, "t_max": 30, "record": []}
    design |= {"parameters": {"beta": between(0.2, 0.4)}}
    fill(design | {"sensitivity": {"samples": 16}}, path := tmp_path / "design.zarr")
    sync(path, uri, "design")
    assert "total_beta" in live_runs(uri, "design")[0].data.metrics
    fill(design | {"sensitivity": {"samples": 16, "quantity": "ended"}}, path)
    assert_like_new(path, uri, "design")
    assert not live_runs(uri, "design")[0].data.metrics


@pytest.mark.system
def test_a_cube_begun_afresh_has_no_figures_of_the_old_one(uri, tmp_path):
    fill(cheap(6), path := tmp_path / "cheap.zarr")
    sync(path, uri, "cheap")
    shutil.rmtree(path)
    fill(cheap(6, gamma=[0.05]), path)
    assert_like_new(path, uri, "cheap")


def test_a_fit_loses_the_trials_intervals_and_values_that_it_no_longer_has(uri, tmp_path):
    fit, path = fit_here(school(trials=8)), str(tmp_path / "school.fit.nc")
    write_result(tree_of(replace(fit, notes=["an early note"])), path)
    sync(path, uri, "fit")
    vague = {
        "intervals": {"beta": (1.0, math.inf), "gamma": (math.nan,) * 2},
        "loss": fit.loss / 2,
        "r2": math.nan,
    }
    write_result(tree_of(replace(fit, trials=fit.trials.isel(trial=slice(5)), **vague)), path)
    assert_like_new(path, uri, "fit")

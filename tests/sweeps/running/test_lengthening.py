"""A longer t_max for a stored cube. On the shared Ray."""

from pathlib import Path

import pytest
import xarray as xr

import episweep
from episweep import EpisweepError, EpisweepWarning, Parameter
from episweep.analysis.indexing.status import Status
from episweep.sweeps.definitions.sweep import load_sweep
from episweep.sweeps.running import cost
from episweep.sweeps.running.options import Options
from episweep.sweeps.running.run import plan_for, run_plan
from tests.sweeps.small import assert_holds, cheap, expected, fill, planned, small
from tests.tracking.mlflow.test_sync import live_runs

pytestmark = pytest.mark.usefixtures("shared_ray")


def test_a_longer_time_equals_a_fresh_sweep_and_keeps_earlier_points(run, tmp_path):
    fill(cheap(60, [0.05, 0.1]), path := tmp_path / "cheap.zarr")
    fill(cheap(20, [0.2]), path)
    before = episweep.open_cube(path)["status"].load()
    with pytest.warns(EpisweepWarning, match="the 140 finished replicas are computed again"):
        cube = run(cheap(60, [0.1], t_max=30))
    fresh = expected(cheap(60, [0.05, 0.1, 0.2], t_max=30))
    assert cube["status"].equals(before) and cube.attrs["identity"] == fresh.attrs["identity"]
    xr.testing.assert_equal(cube["I"], fresh["I"].where(before == Status.DONE))
    assert {file.name for file in tmp_path.iterdir()} <= {"cheap.zarr", "cheap.zarr.lock"}


@episweep.model(parameters={"fault": Parameter(str, "")}, curves=["I"], t_max=5)
def brittle(p, rng, times):
    """Half of its long runs fail while that file exists."""
    draw = rng.random()
    if len(times) > 6 and draw < 0.5 and Path(p.fault).exists():
        raise ValueError("not yet")
    return draw + times


@pytest.mark.filterwarnings("ignore:t_max rises", "ignore:No stored replica")
def test_the_old_results_stay_until_the_longer_ones_are_whole(run, tmp_path, cli):
    short = {"model": brittle, "replicas": 200, "seed": 1}
    short["parameters"] = {"fault": str(broken := tmp_path / "fault")}
    fill(short, path := tmp_path / "brittle.zarr")
    broken.touch()
    with pytest.raises(EpisweepError, match="replicas failed"):
        run(short | {"t_max": 9})
    assert_holds(path, short)
    status = cli("status", path)
    assert "t_max 5" in status.out and "unfinished run to t_max = 9" in " ".join(status.err.split())
    broken.unlink()
    options = Options(tmp_path, 2, tracking=False)
    assert (
        70 < run_plan(plan_for(load_sweep(short | {"t_max": 9}), options), options).computed < 130
    )
    assert_holds(path, short | {"t_max": 9})


@pytest.mark.system
@pytest.mark.filterwarnings("ignore:t_max rises")
def test_mlflow_keeps_one_run_a_point_through_a_new_axis_and_a_longer_time(tmp_path):
    wider = {"parameters": {"gamma": [0.05, 0.1], "N": [500, 1000]}}
    for keys, points in [({}, 2), (wider | {"t_max": 25}, 4)]:
        episweep.run(definition := cheap(10, **keys), out=tmp_path, workers=1)
        assert len(live_runs(tmp_path, "cheap")[1]) == points
        assert_holds(tmp_path / "cheap.zarr", definition)


@episweep.model(parameters={"file": Parameter(str, "")}, curves=["I"], t_max=5)
def reader(p, rng, times):
    return rng.random() + times * float(Path(p.file).read_text())


def test_a_longer_time_does_not_replace_the_results_of_other_code(run, tmp_path):
    (file := tmp_path / "rate").write_text("1")
    short = {"model": reader, "replicas": 50, "seed": 1, "parameters": {"file": str(file)}}
    fill(short, path := tmp_path / "reader.zarr")
    file.write_text("2")
    with pytest.raises(EpisweepError, match="now gives another I"):
        run(short | {"t_max": 9})
    file.write_text("1")
    assert_holds(path, short)


def test_the_plan_for_a_longer_time_counts_the_stored_points_too(tmp_path, monkeypatch):
    fill(small({"L": [8, 200], "T": 0.3}, t_max=2), tmp_path / "small.zarr")
    options = Options(tmp_path, tracking=False)
    plan = plan_for(load_sweep(small({"L": [8], "T": 0.3})), options)
    assert plan.memory == planned(small({"L": 200})).memory > planned(small()).memory
    monkeypatch.setattr(cost, "_seconds_per_replica", lambda _: (1.0, False))
    with pytest.warns(EpisweepWarning, match="the 10 finished replicas are computed again"):
        assert cost.estimate(plan, options)["cpu_seconds"] == 10

"""Actors that die, nodes with other code, and a cluster with no room, on the real, shared Ray."""

import os
import signal
from pathlib import Path

import pytest
import ray
import xarray as xr

import episweep
from episweep import EpisweepError, Parameter
from episweep.analysis.indexing.status import Status
from episweep.sweeps.cluster import actors
from tests.sweeps.small import small

pytestmark = pytest.mark.usefixtures("shared_ray")


@episweep.model(
    parameters={"fatal_below": Parameter(float, 0), "fuse": Parameter(str, "")},
    curves=[],
    summaries=["x"],
    t_max=1,
)
def fragile(p, rng, times):
    x = rng.random()
    if x < p.fatal_below and os.getpid() != DRIVER and (not p.fuse or blow(p.fuse)):
        os.kill(os.getpid(), signal.SIGKILL)
    return x


DRIVER = os.getpid()


def blow(fuse):
    """True the first time only."""
    try:
        Path(fuse).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def sweep(replicas, **parameters):
    definition = {"model": fragile, "replicas": replicas, "seed": 1, "paired": True}
    return definition | {"parameters": parameters}, episweep.simulate(**definition, **parameters)


def test_a_dead_actor_costs_no_result(tmp_path):
    definition, expected = sweep(300, fatal_below=0.02, fuse=str(tmp_path / "fuse"))
    cube = episweep.run(definition, out=tmp_path, workers=2, tracking=False)
    assert (tmp_path / "fuse").exists()
    xr.testing.assert_equal(cube, expected)


@pytest.mark.system
def test_a_replica_that_always_crashes_is_isolated_and_the_rest_completes(tmp_path):
    draws = sweep(200)[1]["x"]
    worst = int(draws.argmin("replica"))
    definition, expected = sweep(200, fatal_below=float(draws.min()) + 1e-9)
    with pytest.raises(
        EpisweepError, match=f"seed 1, replica {worst}: its process crashed 3 times"
    ):
        episweep.run(definition, out=tmp_path, workers=2, tracking=False)
    cube = episweep.open_cube(tmp_path / "fragile.zarr")
    assert cube["status"][worst] == Status.FAILED
    xr.testing.assert_equal(cube.drop_sel(replica=worst), expected.drop_sel(replica=worst))


@pytest.mark.system
def test_a_point_that_only_crashes_is_given_up(tmp_path):
    definition, expected = sweep(500, fatal_below=[0, 2])
    with pytest.raises(EpisweepError, match="500 replicas failed"):
        episweep.run(definition, out=tmp_path, workers=2, tracking=False)
    cube = episweep.open_cube(tmp_path / "fragile.zarr")
    xr.testing.assert_equal(cube.sel(fatal_below=0), expected.sel(fatal_below=0))


def test_a_node_with_other_code_is_named_and_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(actors, "installed_code", lambda: "episweep 99")
    with pytest.raises(
        EpisweepError, match=r"\(127.0.0.1\): it has episweep \S+ with code \w+, not episweep 99"
    ):
        episweep.run(small(), out=tmp_path, workers=1, tracking=False)
    assert (episweep.open_cube(tmp_path / "small.zarr")["status"] == Status.PENDING).all()


def test_with_no_room_it_says_so_and_ends(tmp_path, caplog):
    everything = ray.util.placement_group([{"CPU": 4}])
    assert everything.wait(60)
    try:
        with pytest.raises(EpisweepError, match=r"no room for an actor \(one CPU\) for 1 s"):
            episweep.run(small(), out=tmp_path, tracking=False, patience=1)
    finally:
        ray.util.remove_placement_group(everything)
    assert "Waiting up to 1 s" in caplog.text

"""Sweeps on the real, shared Ray."""

import subprocess
import sys
import time

import numpy as np
import pytest
import ray
import xarray as xr

import episweep
from episweep import EpisweepError, EpisweepWarning
from episweep.kernels.interface.model import model
from episweep.kernels.interface.parameters import Parameter
from episweep.tracking.cubes import layout
from tests.sweeps.small import assert_holds, expected, fill, planned, small

pytestmark = pytest.mark.usefixtures("shared_ray")


@pytest.mark.parametrize("workers", [1, 2, 4])
def test_any_number_of_actors_gives_the_cube_of_simulate(tmp_path, workers):
    np.random.seed(5)
    state = np.random.get_state()[1].copy()
    parameters = {"L": [4, 60], "T": [0.2, 0.5, 1]}
    cube = episweep.run(
        small(parameters, replicas=40), out=tmp_path, workers=workers, tracking=False
    )
    here = episweep.simulate("ising-airborne", replicas=40, t_max=8, seed=1, **parameters)
    xr.testing.assert_equal(cube, here)
    assert cube["I"].dtype == here["I"].dtype
    assert np.array_equal(np.random.get_state()[1], state)
    assert ray.is_initialized()


def test_three_actors_share_chunks_of_four(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "VALUES_PER_CHUNK", 4 * 9)
    cube = episweep.run(small(replicas=7), out=tmp_path, workers=3, tracking=False)
    assert cube["I"].encoding["chunks"] == (1, 4, 9)
    assert_holds(tmp_path / "small.zarr", small(replicas=7))


def test_more_workers_than_cpus_are_capped_with_a_note(tmp_path):
    definition = small({"T": 0.3}, replicas=1)
    with pytest.warns(EpisweepWarning, match="8 workers were asked for, but there are 4 CPUs"):
        cube = episweep.run(definition, out=tmp_path, workers=8, tracking=False)
    xr.testing.assert_equal(cube, expected(definition))


def test_a_drawn_seed_is_reused_when_the_sweep_grows(tmp_path):
    seed = episweep.run(small(seed=None), out=tmp_path, workers=1, tracking=False).attrs["seed"]
    episweep.run(small(seed=None, replicas=6), out=tmp_path, workers=1, tracking=False)
    assert_holds(tmp_path / "small.zarr", small(seed=seed, replicas=6))


def test_a_second_command_is_refused_and_a_dead_one_does_not_block(tmp_path):
    path = tmp_path / "small.zarr"
    fill(small(), path)
    holder = "import sys; from episweep.tracking.storage import locked\n"
    holder += "with locked(sys.argv[1]): print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", holder, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as first:
        first.stdout.readline()
        with pytest.raises(EpisweepError, match="Another command is writing"):
            episweep.run(small(), out=tmp_path, tracking=False)
        first.kill()
    assert episweep.run(small(), out=tmp_path, tracking=False).equals(expected(small()))


def test_an_actor_hands_back_what_it_cannot_finish_in_time():
    @model(parameters={"pause": Parameter(float, 0)}, curves={}, summaries={"x": "a draw"})
    def sleeper(p, rng, times):
        time.sleep(p.pause)
        return rng.random()

    plan = planned({"model": sleeper, "replicas": 50, "parameters": {"pause": [0, 1.1]}})
    batch = plan.batch(plan.layout, np.unravel_index(np.arange(100), (2, 50)))
    computed = plan.compute(batch, seconds=1)
    assert computed.count == len(computed.outputs["x"]) == 51

"""A point that is listed more than once."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

import episweep
from episweep import EpisweepError, Parameter
from episweep.kernels.interface.points import Points
from episweep.kernels.random.streams import key_of, point_key, replica_streams, streams_of
from episweep.kernels.registry import find_model
from tests.sweeps.posteriors import DISTANCING
from tests.sweeps.small import assert_holds, distinct_curves, expected, fill


def listed(*gammas, **keys):
    definition = {"model": "chain-binomial", "t_max": 30, "seed": 1, "replicas": 3}
    definition["parameters"] = {"initial": 30}
    return definition | {"points": [{"gamma": gamma} for gamma in gammas]} | keys


def test_the_first_keeps_its_stream_and_each_further_one_has_its_own():
    cube, once = expected(listed(0.1, 0.2, 0.1, 0.1)), expected(listed(0.1, 0.2))
    assert cube["repeat"].values.tolist() == [0, 0, 1, 2] and "repeat" not in once.coords
    xr.testing.assert_equal(cube.isel(point=[0, 1]).drop_vars("repeat"), once)
    assert len(distinct_curves(cube)) == 12
    assert len(distinct_curves(expected(listed(0.1, 0.1, paired=True)))) == 6


def test_scenarios_share_the_streams_of_a_repeat():
    early = expected(listed(0.1, 0.1, **DISTANCING)).sel(time=slice(8))
    assert len(distinct_curves(early)) == len(distinct_curves(early.isel(scenario=0))) == 6


@settings(max_examples=20)
@given(st.lists(st.integers(0, 3), min_size=1, max_size=80), st.booleans())
def test_many_points_at_once_have_the_streams_of_each(numbers, paired):
    model = find_model("chain-binomial")
    rows = [model.defaults | {"gamma": 0.3, "repeat": number} for number in numbers * 2]
    places = np.arange(len(rows))
    keys = [point_key(model, row, 7, paired) for row in rows]
    streams = streams_of(model, Points.of(rows), places, places, 7, paired)
    assert (streams == [replica_streams(keys[k], places[[k]])[0] for k in places]).all()
    assert len(set(keys)) == len(set(numbers))


def test_a_cube_gains_repeats_and_keeps_them(tmp_path):
    path = tmp_path / "cube.zarr"
    assert fill(listed(0.1, 0.2), path) == 6
    assert fill(listed(0.1, 0.2, 0.1), path) == 3
    assert fill(listed(0.2, 0.3), path) == 3
    fixed = listed(points=None, parameters={"initial": 30, "gamma": 0.3})
    assert fill(fixed, path) == 0
    assert_holds(path, listed(0.1, 0.2, 0.1, 0.3))


def test_a_repeat_is_compared_with_the_first_of_its_baseline():
    cube = expected(listed(0.1, 0.2, 0.1, 0.2, 0.2))
    sizes, found = cube["final_size"].mean("replica"), episweep.compare(cube, {"gamma": 0.1})
    np.testing.assert_allclose(found["final_size"], sizes - sizes[0], atol=1e-12)


@pytest.mark.system
def test_a_repeat_is_replayed_on_its_own_stream():
    keys = {"model": "grid", "t_max": 6, "seed": 1, "points": [{"L": 12}] * 2}
    cube = expected(keys).isel(replica=0)
    first, second = (episweep.replay(cube.isel(point=k))["state"].values for k in (0, 1))
    assert (first != second).any()


def test_a_model_keeps_a_parameter_of_that_name():
    @episweep.model(parameters={"repeat": Parameter(int, 0)}, curves=["I"], t_max=1)
    def own(p, rng, times):
        return rng.random(len(times))

    assert point_key(own, {"repeat": 2}, 1) == key_of(1, "own", {"repeat": 2})
    with pytest.raises(EpisweepError, match="own uses the name repeat"):
        expected({"model": own, "points": [{"repeat": 1}] * 2})

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, strategies as st

import episweep
from episweep.kernels.interface.model import Model
from episweep.kernels.interface.parameters import Parameter
from episweep.kernels.random.streams import point_key, replica_streams
from episweep.kernels.registry import find_model
from tests.sweeps.small import distinct_curves, expected, planned, small


def airborne(**keys):
    return episweep.simulate("ising-airborne", **{"L": 16, "t_max": 10, "replicas": 10} | keys)


def test_replicas_differ_repeat_and_are_not_shared_between_seeds():
    first = airborne(seed=1)
    assert len(distinct_curves(first)) == 10
    xr.testing.assert_identical(first, airborne(seed=1))
    assert not distinct_curves(first) & distinct_curves(airborne(seed=2))


def test_a_drawn_seed_is_recorded():
    drawn = airborne()
    assert not drawn.equals(airborne())
    assert drawn.equals(airborne(seed=drawn.attrs["seed"]))


def test_a_replica_is_the_same_alone_or_after_others():
    plan = planned(small(replicas=8))
    alone = plan.compute(plan.batch(plan.layout, (np.array([1]), np.array([5]))))
    assert (alone.outputs["I"][0] == expected(small(replicas=8))["I"].sel(T=0.5, replica=5)).all()


def test_a_point_is_the_same_wherever_it_lies_in_a_grid():
    alone = airborne(seed=1, T=0.4, D=2.5)
    grid = airborne(seed=1, D=[3, 2.5], T=[0.2, 0.4, 1])
    xr.testing.assert_equal(grid.sel(T=0.4, D=2.5, drop=True), alone)


@pytest.mark.parametrize("paired", [False, True])
def test_only_paired_points_share_streams(paired):
    twins = airborne(seed=1, T=[0.4, 0.4 + 1e-9], paired=paired)["I"]
    assert np.array_equal(twins[0], twins[1]) == paired


def test_a_parameter_added_later_shifts_no_stream():
    model = find_model("ising-contact")
    parameters = {**model.parameters, "extra": Parameter(float, 2)}
    later = Model(function=model.function, name=model.name, parameters=parameters)
    assert point_key(later, {"T": 0.2, "extra": 2.0}, 1) == point_key(model, {"T": 0.2}, 1)
    assert point_key(later, {"T": 0.2, "extra": 3.0}, 1) != point_key(model, {"T": 0.2}, 1)


def test_streams_are_pinned_for_all_releases():
    key = point_key(find_model("ising-contact"), {"T": 0.2, "D": 3.0, "L": 50}, seed=1)
    assert replica_streams(key, np.array([0, 7]))[:, 0].tolist() == [
        5991602331593451720,
        16587146659958539252,
    ]


@given(st.integers(0, 2**128 - 1), st.lists(st.integers(0, 300), min_size=1, max_size=9))
def test_a_stream_depends_on_its_index_and_not_on_its_batch(key, replicas):
    everyone = replica_streams(key, np.arange(301))
    assert np.array_equal(replica_streams(key, np.array(replicas)), everyone[replicas])
    assert len(np.unique(everyone)) == everyone.size

import re
import tempfile
from dataclasses import replace
from unittest import mock

import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

import episweep
from episweep import EpisweepError
from episweep.analysis.indexing.status import Status
from episweep.kernels.interface.parameters import Parameter
from episweep.kernels.registry import find_model
from episweep.tracking.cubes import layout
from tests.sweeps.small import assert_holds, expected, fill, small

AIRBORNE = find_model("ising-airborne")
BEFORE, AFTER = small(replicas=8), small({"T": [0.3, 0.4, 0.5]}, replicas=12)
PAIRS = [(3, 0.3), (2, 0.3), (3, 0.5)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "small.zarr"


def test_a_grown_cube_equals_a_fresh_one(path):
    assert [fill(BEFORE, path), fill(AFTER, path)] == [16, 20]
    assert_holds(path, AFTER)
    assert [file.name for file in path.parent.iterdir()] == ["small.zarr"]


def listed(*points, **parameters):
    return small() | {"parameters": {"L": 8} | parameters, "points": list(points)}


@pytest.mark.parametrize(
    ("before", "after", "new"),
    [
        (small(), small({"L": [7, 8]}), 10),
        (small(), small({"D": [3, 4, 5]}, replicas=6), 26),
        (small({"T": 0.3}), small({"T": [0.2, 0.3], "D": [3]}), 5),
        (small({"T": 0.3}), listed({"T": 0.5, "D": 2}, {"T": 0.3, "D": 3}), 5),
        (listed({"T": 0.3}, {"T": 0.5}), listed(*({"D": D, "T": T} for D, T in PAIRS)), 5),
    ],
    ids=range(5),
)
def test_a_fixed_parameter_becomes_an_axis(path, before, after, new):
    fill(before, path)
    assert [fill(after, path), fill(after, path)] == [new, 0]
    assert_holds(path, after)
    found, fresh = episweep.open_cube(path).attrs, expected(after).attrs
    assert found.keys() - fresh.keys() == {"earlier_identities"}
    assert found.items() >= fresh.items()


def test_a_new_axis_keeps_the_value_that_was_fixed(path):
    fill(small(), path)
    assert fill(small({"D": [2, 4]}), path) == 20
    assert_holds(path, small({"D": [2, 3, 4]}))


def test_the_same_values_typed_another_way_add_nothing(path):
    fill(small({"T": {"start": 0.1, "stop": 1.0, "step": 0.1}, "D": [2, 3]}), path)
    before = episweep.open_cube(path).load()
    for T in ([0.3], [1, 0.1 + 0.2], 0.3):
        assert fill(small() | {"parameters": {"D": [3.0, 2], "T": T, "L": 8.0}}, path) == 0
    assert episweep.open_cube(path).equals(before)


def test_points_along_point_grow_too(path):
    fill(listed({"T": 0.3, "D": 2}), path)
    assert fill(listed({"D": 4, "T": 0.1}, {"D": 2, "T": 0.3}), path) == 5
    assert_holds(path, listed({"T": 0.1, "D": 4}, {"T": 0.3, "D": 2}))


GRIDS = st.tuples(
    st.lists(st.sampled_from([0.2, 0.3, 0.5, 1.0]), min_size=1, unique=True),
    st.lists(st.sampled_from([2.0, 3.0, 4.0]), min_size=1, unique=True),
    st.integers(1, 5),
)


@settings(max_examples=8)
@given(st.lists(GRIDS, min_size=2, max_size=3), st.sampled_from([4, 9, 1000]))
def test_any_series_of_sweeps_keeps_all_and_computes_nothing_twice(grids, replicas_per_chunk):
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(layout, "VALUES_PER_CHUNK", 9 * replicas_per_chunk),
    ):
        asked = set()
        for Ts, Ds, replicas in grids:
            cells = {(T, D, r) for T in Ts for D in Ds for r in range(replicas)}
            definition = small({"T": Ts, "D": Ds}, replicas=replicas)
            assert fill(definition, f"{folder}/c.zarr") == len(cells - asked)
            asked |= cells
        cube = episweep.open_cube(f"{folder}/c.zarr").load()
    states = cube["status"].to_series()
    assert set(states[states == Status.DONE].index) == asked
    assert set(states) <= {Status.DONE, Status.SKIPPED}
    whole = small({"T": cube["T"].values, "D": cube["D"].values}, replicas=cube.sizes["replica"])
    xr.testing.assert_equal(cube["C"], expected(whole)["C"].where(cube["status"] == Status.DONE))


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (small({"L": 9}), "L was 8 and is now 9"),
        (small({"D": 2}), "D was 3.0 and is now 2.0"),
        (small({"D": [2, 3]}, zip=["T", "D"]), "T was an axis and is now varied along point"),
        (small(seed=2), "seed was 1 and is now 2"),
        (small(t_max=7), "t_max was 8.0 and is now 7.0, but it can only rise"),
        (small(t_max=10, record_every=2), "experiment: record_every was 1.0 and is now 2.0. "),
        (small(record_every=2), "record_every was 1.0 and is now 2.0"),
        (small(paired=True), "paired was False and is now True"),
        (small(model="ising-contact"), "model was ising-airborne and is now ising-contact"),
        (small(model=replace(AIRBORNE, version=99)), "kernel version was 1 and is now 99"),
    ],
    ids=range(10),
)
def test_another_experiment_is_refused_by_name(path, changed, message):
    fill(small(), path)
    with pytest.raises(EpisweepError, match=re.escape(message)):
        fill(changed, path)
    assert_holds(path, small())


def test_a_cube_grows_after_its_model_gained_a_parameter(path):
    later = replace(AIRBORNE, parameters={**AIRBORNE.parameters, "extra": Parameter(float, 2)})
    fill(small(), path)
    assert fill(small(model=later, replicas=6), path) == 2
    assert_holds(path, small(replicas=6))
    with pytest.raises(EpisweepError, match=r"extra was 2\.0 and is now 3\.0"):
        fill(small({"extra": 3}, model=later), path)


def test_a_cube_opened_before_it_grew_never_shows_another_points_values(path):
    fill(small(), path)
    opened, loaded = episweep.open_cube(path), episweep.open_cube(path).load()
    fill(small({"T": [0.3, 0.4, 0.5]}), path)
    with pytest.raises(EpisweepError, match="since it was opened"):
        opened["I"].sel(T=0.5).load()
    assert loaded.equals(expected(small()))

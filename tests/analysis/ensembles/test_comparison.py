from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import episweep
from episweep import EpisweepError, EpisweepWarning, Parameter, compare, simulate, summary
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.definitions.sweep import load_sweep
from episweep.sweeps.running.simulate import in_memory


@episweep.model(
    parameters={"a": Parameter(float, 0), "delta": Parameter(float, 0)}, curves=[], summaries=["x"]
)
def noisy(p, rng, times):
    return p.a + p.delta * (1 + 0.1 * rng.normal()) + rng.normal()


@cache
def runs(paired=True, replicas=40, seed=1, **parameters):
    parameters = {"a": (0, 10), "delta": (0, 1, 2)} | parameters
    return simulate(noisy, replicas=replicas, seed=seed, paired=paired, **parameters)


def width(found):
    return found["x_high"] - found["x_low"]


def test_along_an_axis_each_point_meets_its_own_baseline_in_pairs():
    found, x = compare(runs(), {"δ": 0}), runs()["x"]
    xr.testing.assert_allclose(found["x"], (x - x.sel(delta=0, drop=True)).mean("replica"))
    assert (width(found).sel(delta=0) == 0).all()
    assert found["is_baseline"].values.tolist() == [[True, False, False]] * 2
    low, high = stats.ttest_rel(x[1, 2], x[1, 0]).confidence_interval()
    assert found["x_low"][1, 2] <= low + 1e-9 and found["x_high"][1, 2] >= high - 1e-9
    assert width(found)[1, 2] < 1.1 * (high - low)
    assert width(compare(runs(False), {"delta": 0}))[1, 2] > 5 * width(found)[1, 2]


def test_pairs_are_found_by_their_number_where_replicas_are_missing():
    cube = runs().copy(deep=True)
    cube["status"][:, 0, 0] = 2
    assert (width(compare(cube, {"delta": 0})).sel(delta=1) < 0.25).all()


def test_two_cubes_meet_on_their_common_points_in_any_order():
    other = runs(a=(10, 20, 0), delta=(2, 1), seed=2).transpose("delta", "a", ...)
    found = compare(runs(), other)
    assert not found.attrs["paired"] and dict(found.sizes) == {"a": 2, "delta": 2}
    xr.testing.assert_allclose(found["x"], summary(runs())["x"] - summary(other)["x"])
    assert compare(runs(), runs(replicas=50)).attrs["paired"]


def test_a_fixed_value_is_a_point_too_and_a_selected_one_serves_all():
    assert compare(runs(), runs(delta=1))["delta"].values.tolist() == [1]
    selected = compare(runs(), runs().sel(delta=0))
    xr.testing.assert_allclose(selected["x"], compare(runs(), {"delta": 0})["x"])
    assert selected.attrs["paired"] and not compare(runs(False), runs(False).sel(a=0)).paired


def test_listed_points_are_matched_by_their_other_values():
    points = [
        {"a": 0, "delta": 0},
        {"a": 5, "delta": 0},
        {"a": 5, "delta": 1},
        {"a": 7, "delta": 1},
    ]
    sweep = {"model": noisy, "points": points, "replicas": 30, "seed": 1, "paired": True}
    found = compare(in_memory(plan_sweep(load_sweep(sweep))), {"delta": 0})
    np.testing.assert_allclose(found["x"], [0, 0, 1, np.nan], atol=0.1)
    assert found["reason"][3] == "the baseline lacks this point"


def test_models_are_compared_in_what_they_share_with_mu_and_nu():
    keys = {"L": 60, "T": [0.1, 0.2], "t_max": 30, "replicas": 30, "seed": 1}
    contact, airborne = (simulate(f"ising-{mode}", **keys) for mode in ("contact", "airborne"))
    found = compare(airborne, contact, window=(4, 12))
    slopes = [episweep.exponents(cube, (4, 12))["nu"] for cube in (airborne, contact)]
    xr.testing.assert_allclose(found["nu"], slopes[0] - slopes[1])
    assert found["nu"].notnull().any() and (found["major_low"] > 0).all()
    with pytest.warns(EpisweepWarning, match="unit of"):
        mixed = compare(contact, simulate("branching", replicas=9, t_max=9, seed=1))
    assert "final_size" not in mixed and "major" in mixed


@pytest.mark.parametrize(
    ("baseline", "message"),
    [
        ({"delta": 7}, "no delta = 7. It has 0.0, 1.0, 2.0"),
        ({"detla": 0}, "Did you mean 'delta'"),
        ({}, "names no value"),
        ("results/a.zarr", "open_cube"),
        (lambda: runs(delta=(5, 6)), "no delta in common"),
        (lambda: runs().expand_dims(other=[1, 2]), "varies in other"),
    ],
)
def test_a_baseline_that_does_not_fit_is_refused(baseline, message):
    with pytest.raises(EpisweepError, match=message):
        compare(runs(), baseline() if callable(baseline) else baseline)


def test_chances_with_different_cuts_are_not_subtracted():
    keys = {"contacts": 8, "gamma": 0.2, "t_max": 400, "replicas": 200, "seed": 1}
    cube = simulate("chain-binomial", initial=[10, 50], **keys)
    apart = compare(cube, {"initial": 10}).sel(initial=50)
    assert np.isnan(apart["major"]) and "set `major`" in apart["reason"].item()
    assert compare(cube, {"initial": 10}, major=0.1)["major_low"].sel(initial=50) > 0

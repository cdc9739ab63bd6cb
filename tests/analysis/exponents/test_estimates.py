import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

from episweep import EpisweepError, exponents
from tests.analysis.exponents.synthetic import (
    TIMES,
    branching,
    cube_of,
    ensemble,
    sir_ode,
    well_mixed,
)

EXACT = {"deterministic": 1}


@pytest.fixture(scope="module")
def point():
    return ensemble(np.random.default_rng(1))


@pytest.fixture(scope="module")
def grid():
    rng = np.random.default_rng(2)
    nested = [[ensemble(rng, mu=mu, replicas=20) for _ in "ab"] for mu in (1, 1.5, 2)]
    cube = xr.combine_nested(nested, ["T", "rule"]).transpose("T", "rule", ...)
    cube["status"] = xr.ones_like(cube["I"].isel(time=0, drop=True), "uint8")
    return cube.assign_coords(T=[0.1, 0.2, 0.3], rule=["a", "b"], D=("T", [3, 4, 5]))


def slope(curves, start=20, end=60):
    times = slice(start, end + 1)
    return np.polyfit(np.log(TIMES[times]), np.log(np.mean(curves, axis=0)[times]), 1)[0]


def assert_not_estimable(fit, why):
    assert np.isnan(
        fit[["mu", "mu_low", "mu_high", "nu", "nu_low", "nu_high"]].to_dataarray()
    ).all()
    assert "not estimable" in fit["reason"].item()
    assert why in fit["reason"].item()


def test_slope_of_the_log_mean_over_the_window_with_its_ends(point):
    fit = exponents(point, (19.5, 60))
    assert fit["mu"] == pytest.approx(slope(point["I"].values))
    assert fit["nu"] == pytest.approx(slope(point["C"].values))
    assert (fit["window_start"], fit["window_end"], fit["replicas"]) == (20, 60, 100)
    assert fit["surviving"] == (point["I"].sel(time=60) > 0).mean()
    assert fit["reason"] == ""


def test_interval_agrees_with_a_bootstrap_of_whole_replicas(point):
    fit = exponents(point, (20, 60))
    draws = np.random.default_rng(0).integers(100, size=(400, 100))
    spread = np.std([slope(point["I"].values[draw]) for draw in draws])
    # 400 draws fix the spread to 3.5%.
    assert fit["mu_high"] - fit["mu"] == pytest.approx(2 * spread, rel=0.12)


def test_survivors_are_those_alive_at_each_time(point):
    cube = point.copy(deep=True)
    cube["I"][:10, 40:] = 0
    cube["I"][30:40, 61:] = 0
    alive = cube["I"].values > 0
    means = {name: (cube[name].values * alive).sum(0) / alive.sum(0).clip(1) for name in "IC"}
    fit = exponents(cube, (20, 60), survivors=True)
    assert fit["mu"] == pytest.approx(slope([means["I"]]))
    assert fit["nu"] == pytest.approx(slope([means["C"]]))
    assert fit["surviving"] == alive[:, 60].mean()
    assert fit["mu"] > exponents(cube, (20, 60))["mu"] + 0.05
    draws = np.random.default_rng(0).integers(100, size=(400, 100))
    I = cube["I"].values
    spread = np.std([slope([I[draw].sum(0) / alive[draw].sum(0).clip(1)]) for draw in draws])
    assert fit["mu_high"] - fit["mu"] == pytest.approx(2 * spread, rel=0.12)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(0.05, 5), st.floats(1e-6, 1e9), st.floats(1e-3, 1e3), st.integers(15, 500))
def test_a_pure_power_law_is_found_in_any_units(power, height, step, count):
    times = np.arange(count) * step
    fit = exponents(cube_of(times, EXACT, I=height * times**power, C=times ** (power + 1)))
    assert fit["mu_low"] == fit["mu_high"] == pytest.approx(power)
    assert fit["nu"] == pytest.approx(power + 1)
    assert fit["mu_drift"] == pytest.approx(0, abs=1e-8)
    np.testing.assert_allclose(fit["mu_local"][1:], power, rtol=1e-5)
    assert "no sampling error" in fit.attrs["interval"]


def test_drift_is_the_change_of_the_local_slope(point):
    x = np.log(np.maximum(TIMES, 1))
    fit = exponents(point.assign(I=point["I"] * np.exp(0.2 * x**2)), (20, 60))
    assert 0 < fit["mu_drift_low"] < 0.4 * np.log(3) < fit["mu_drift_high"]
    assert fit["nu_drift_low"] < 0 < fit["nu_drift_high"]


def test_a_drifting_slope_widens_only_the_automatic_interval():
    cube = ensemble(np.random.default_rng(3), lambda power: (TIMES + 10) ** power, wander=0)
    found = exponents(cube)
    same = exponents(cube, (found["window_start"], found["window_end"]))
    assert found["nu"] == same["nu"]
    assert found["nu_high"] - found["nu"] > 10 * (same["nu_high"] - same["nu"])


def test_window_ends_survive_rounding():
    times = np.arange(20) * 0.1
    fit = exponents(cube_of(times, EXACT, I=times**2), (0.1, 0.3))
    assert fit["window_end"] == times[3] != 0.3


@pytest.mark.parametrize("window", [None, (20, 60)])
def test_a_point_does_not_depend_on_its_cube(grid, window):
    fit = exponents(grid, window)
    assert fit["D"].values.tolist() == [3, 4, 5]
    np.testing.assert_allclose(fit["mu"].mean("rule"), [1, 1.5, 2], atol=0.15)
    alone = exponents(grid.sel(T=0.2, rule="b"), window)
    xr.testing.assert_identical(alone, fit.sel(T=0.2, rule="b"))
    turned = exponents(grid.transpose().copy(deep=True), window)
    xr.testing.assert_identical(turned.transpose("T", "rule", ...), fit)
    assert exponents(grid.isel(T=[]), window)["mu"].shape == (0, 2)


def test_only_finished_replicas_count(grid):
    cube = grid.copy(deep=True)
    cube["status"][0, 0, 12:] = [0, 2, 3, 0] * 2
    cube["status"][0, 1] = 0
    expected = exponents(grid.isel(T=0, rule=0, replica=slice(12)))
    for marked in (cube, cube[["I", "C"]].where(cube["status"] == 1)):
        fit = exponents(marked).isel(T=0)
        xr.testing.assert_identical(fit.isel(rule=0), expected)
        assert_not_estimable(fit.isel(rule=1), "no replica has finished")


def test_one_curve_is_enough(point):
    fit = exponents(point[["C"]], local=False)
    assert fit["nu"] == pytest.approx(2, abs=0.1)
    assert fit["reason"] == "mu not estimable: the cube has no I"
    assert "time" not in fit.dims


def spike(day):
    return np.tile(5.0 * (day == TIMES), (10, 1))


@pytest.mark.parametrize("window", [None, (20, 60)])
@pytest.mark.parametrize(
    ("I", "why"),
    [
        (spike(30), "non-zero at 1 of"),
        (spike(0), "all replicas are extinct"),
        (spike(-1), "all replicas are extinct"),
        (3 * spike(0) + 2 * spike(1) + spike(2), "all replicas are extinct"),
        (np.ones((10, 301)), "never starts"),
        (np.tile(TIMES**2, (2, 1)), "at least 3 finished replicas"),
        (TIMES**2 * (np.arange(10) < 2)[:, None], "fewer than 3 replicas"),
        (np.tile(TIMES**2 - 1, (10, 1)), "negative"),
        (np.tile(np.where(TIMES == 9, np.nan, TIMES), (10, 1)), "missing"),
        (np.tile(np.where(TIMES == 9, np.inf, TIMES), (10, 1)), "infinite"),
    ],
)
def test_data_that_support_no_exponent(I, why, window):
    cube = cube_of(I=I, C=np.maximum.accumulate(I, axis=1))
    assert_not_estimable(exponents(cube, window), why)
    assert np.isnan(exponents(cube, window, survivors=True)["mu"])


@pytest.mark.parametrize("window", [None, (3, 10), (5, 30)])
def test_exponential_growth_is_no_power_law(window):
    rng = np.random.default_rng(4)
    cubes = [branching(rng, r0) for r0 in (1.3, 2, 3)]
    cubes += [well_mixed(rng, beta) for beta in (0.15, 0.3, 0.6)]
    cubes += [sir_ode(beta, step=step) for beta in (0.1, 0.3, 1) for step in (1, 0.1)]
    for cube in cubes:
        assert_not_estimable(exponents(cube, window), "exponential")


def test_a_window_after_saturation_is_refused(point):
    assert_not_estimable(exponents(point, (250, 300)), "saturates before")


@pytest.mark.parametrize(
    ("window", "why"),
    [
        ((60, 20), "before it ends"),
        ((0, 20), "after t = 0"),
        ((20, 301), "outside"),
        ((20, 21.5), "holds 2"),
        *((w, "two finite") for w in [(np.nan, 9), (1, np.inf), (1, 2, 3), 20, "26", (None, 9)]),
    ],
)
def test_bad_windows(point, window, why):
    with pytest.raises(EpisweepError, match=f"window.*{why}"):
        exponents(point, window)


def test_bad_cubes(point):
    for cube, why in [
        (point["I"], "Dataset"),
        (point.rename(I="a", C="b"), "curve I or C"),
        (point.isel(time=3), "time"),
        (point.isel(time=slice(None, None, -1)), "sortby"),
        (point[["C"]], "survivors"),
    ]:
        with pytest.raises(EpisweepError, match=why):
            exponents(cube, survivors=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", ["float32", "int32", "uint64"])
def test_the_stored_type_makes_no_difference(point, dtype):
    xr.testing.assert_identical(exponents(point.astype(dtype)), exponents(point))

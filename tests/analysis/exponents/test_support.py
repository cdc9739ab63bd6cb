"""Exponents that the data do not support, and the advice that comes instead."""

from functools import cache

import networkx
import numpy as np
import pytest
import xarray as xr

import episweep
from episweep import Parameter, exponents
from episweep.analysis.exponents.support import UNKNOWN_CLASS
from episweep.analysis.indexing.settings import SettingsOfPoints
from episweep.analysis.plots.panels.slopes import limit
from tests.analysis.exponents.known import CRITICAL, LONG_RUN, PERCOLATION, covers
from tests.analysis.exponents.synthetic import cube_of
from tests.analysis.exponents.test_limits import assert_limits

TIMES = np.r_[0, 2 ** np.arange(0, 8.1, 0.25)]
LONG_TIMES = np.r_[0, 2 ** np.arange(0, 13.1, 0.25)]
ALL = ["mu", "nu", "mu_limit", "nu_limit", "survival_exponent"]


def lockdown(**keys):
    return {"lockdown": {"parameter": "beta", "factor": 0.5} | keys}


def ring(changes=None, t_max=128):
    keys = PERCOLATION | {"beta": 0.9, "L": 2 * t_max + 150, "t_max": t_max, "changes": changes}
    return episweep.simulate("grid", **keys, replicas=20, seed=1, record=["I", "C"])


def chains(survival, mu, times=TIMES, first=1, replicas=4000):
    """Sums of independent chains, each with this survival and a mean of t^mu."""
    t = np.maximum(times, 1)
    alive = np.random.default_rng(1).random((replicas, first, 1)) < survival(t)
    return cube_of(times, I=(alive * t**mu / survival(t)).sum(axis=1))


@pytest.mark.parametrize("window", [None, (5, 40), (10, 100)])
@pytest.mark.parametrize(
    "changes",
    [
        lockdown(start=[8, 10, 20], factor=[0.22, 0.4, 0.5]),
        lockdown(start=10, duration=30),
        lockdown(start=3, duration=2, every=[5, 20]),
        lockdown(when="I > 30"),
        lockdown(when="R > 5"),
        {"vaccination": {"immunise": 0.5, "start": 10}},
    ],
)
def test_two_exponentials_joined_by_a_change_are_no_power_law(changes, window):
    fit = exponents(episweep.simulate("sir-ode", N=[10**3, 10**6], changes=changes), window)
    assert fit[ALL].to_dataarray().isnull().all()


def test_a_window_across_a_change_is_told_where_to_move():
    cube = ring(lockdown(factor=0.8, start=30))
    reason = exponents(cube, (20, 60))["reason"].item()
    assert "t = 30, within the window: end the window by t = 30, or start it at 240" in reason
    lost = exponents(ring(lockdown(start=[30])).sel(lockdown_start=30, drop=True), (20, 60))
    assert "lost its coordinate 'lockdown_start'" in lost["reason"].item()


def test_before_a_change_the_slopes_are_those_without_it_and_have_no_limit():
    changed, plain = ring(lockdown(start=60)), ring()
    assert exponents(changed, (10, 60))["mu"] == exponents(plain, (10, 60))["mu"]
    fit = exponents(changed)
    assert fit["window_end"] <= 60 and fit["mu"] == pytest.approx(1, abs=0.1)
    assert np.isnan(fit["mu_limit"]) and "raise t_max to 1920" in fit["limit_reason"].item()


def test_long_after_a_change_a_ring_has_its_limits():
    fit = exponents(ring(lockdown(factor=0.8, start=1, duration=2), t_max=256))
    assert fit["window_start"] >= 24 and fit["limit_reason"] == ""
    assert covers(fit, "mu_limit", 1) and covers(fit, "nu_limit", 2)


@pytest.mark.parametrize(
    "change", [{"factor": 1, "start": 30}, {"start": 500}, {"when": "I > 1e6"}]
)
def test_a_change_that_does_nothing_costs_no_exponent(change):
    xr.testing.assert_equal(exponents(ring(lockdown(**change))), exponents(ring()))


def test_a_fit_refuses_a_target_across_a_change(tmp_path):
    definition = {
        "model": "grid",
        "parameters": {"gamma": {"low": 0.1, "high": 0.5}},
        "changes": lockdown(start={"low": 30, "high": 90}),
        "target": {"mu": 1, "window": [20, 60]},
    }
    with pytest.raises(episweep.EpisweepError, match=r"target.window .* end the window by t = 30"):
        episweep.fit(definition, out=tmp_path, tracking=False)


def test_an_epidemic_that_hardly_grows_has_no_slope():
    cube = episweep.simulate("sir-ode", beta=0.051, initial=10, t_max=400)
    assert exponents(cube, (80, 400))["reason"] == "not estimable: the mean of I hardly grows"


@pytest.mark.parametrize("first", [2, 5, 40])
def test_several_first_cases_hide_the_survival_exponent_but_not_the_growth(first):
    cube = chains(lambda t: t**-0.1595, 0.3137, first=first, replicas=1000)
    fit = exponents(cube)
    assert np.isnan(fit["survival_exponent"]) and covers(fit, "mu_limit", 0.3137)
    assert f"from {first} first cases" in fit["limit_reason"].item()
    assert np.isnan(exponents(cube, survivors=True)["mu_limit"])


def test_first_cases_that_the_curves_do_not_show_are_taken_from_the_parameters():
    cube = chains(lambda t: t**-0.1595, 0.3137, first=5, replicas=1000)
    latent = cube.where(cube["time"] > 0, 0).assign_coords(initial=5)
    assert exponents(latent)["limit_reason"].item().endswith("set initial = 1")


def test_several_first_cases_do_no_harm_once_few_outbreaks_are_left():
    cube = episweep.simulate("branching", R0=1, initial=4, t_max=256, replicas=4000, seed=1)
    assert_limits(exponents(cube), {"survival_exponent": 1})


def test_a_few_first_cases_side_by_side_act_as_one():
    keys = PERCOLATION | LONG_RUN | {"initial": 5, "beta": 0.5, "L": 513, "t_max": 256}
    fit = exponents(episweep.simulate("grid", **keys, replicas=1000, seed=1))
    assert covers(fit, "survival_exponent", CRITICAL["survival_exponent"])


def test_fronts_from_scattered_cases_have_limits_only_until_they_meet():
    keys = PERCOLATION | {"start": "random", "edges": "periodic", "initial": 4, "beta": 0.9}
    cube = episweep.simulate("grid", **keys, L=[700, 2000], t_max=128, replicas=10, seed=1)
    crowded, roomy = (exponents(cube.isel(L=k)) for k in range(2))
    assert np.isnan(crowded["mu_limit"]) and "raise L" in crowded["limit_reason"].item()
    assert_limits(roomy, {"mu_limit": 1, "nu_limit": 2, "survival_exponent": 0})


@cache
def logarithmic():
    return chains(lambda t: (1 + np.log(t) / 4) ** -1, 0.3, LONG_TIMES, replicas=10_000)


def test_survival_that_falls_as_a_logarithm_gets_a_caution_in_the_result_and_the_figure():
    assert exponents(logarithmic())["limit_reason"] == UNKNOWN_CLASS
    assert "no known class" in limit(logarithmic(), "survival").get_legend_handles_labels()[1][0]


def test_a_new_power_law_loses_that_caution_once_it_has_held_for_long():
    cube = chains(lambda t: t**-0.25, 0.5, LONG_TIMES, replicas=20_000)
    assert exponents(cube.sel(time=slice(256)))["limit_reason"] == UNKNOWN_CLASS
    fit = exponents(cube)
    assert fit["limit_reason"] == "" and covers(fit, "survival_exponent", 0.25)


@episweep.model(
    parameters={"cases": Parameter(int, 10), "side": Parameter(int, 100)},
    curves=["I"],
    population=lambda p: p.side**2,
)
def square(p, rng, times):
    return np.ones(len(times))


DECLARED = {
    "population": "farms * cows",
    "parameters": {"farms": 10, "cows": 20},
    "initial": {"I": 1, "R": "farms * cows - 1"},
    "flows": {"recovery": "I -> R : I"},
}


@pytest.mark.parametrize(
    ("model", "keys", "population", "advice"),
    [
        ("grid", {"L": 10}, 100, "t_max, L or the replicas"),
        ("sir-ode", {}, 1000, "t_max or N"),
        ("chain-binomial", {}, 1000, "t_max, N or the replicas"),
        ("dots", {}, 500, "t_max, N and L or the replicas"),
        ("branching", {}, np.nan, "t_max or the replicas"),
        ("network", {"graph": networkx.path_graph(30)}, 30, "the size of the graph"),
        (square, {}, 10_000, "t_max, side or the replicas"),
        pytest.param(DECLARED, {}, 200, "t_max, farms and cows", marks=pytest.mark.system),
    ],
)
def test_advice_names_what_the_model_has(model, keys, population, advice):
    cube = episweep.simulate(model, **keys, t_max=1, seed=1)
    assert advice in SettingsOfPoints(cube)[()].to_raise(population)


def test_the_reason_for_a_missing_limit_names_the_population_of_its_own_model():
    cube = episweep.simulate(
        "chain-binomial", contacts=5.1, transmission=0.01, t_max=300, N=3000, replicas=300, seed=1
    )
    assert "raise N," in exponents(cube)["limit_reason"].item()

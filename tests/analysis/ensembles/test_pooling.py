"""Estimates over the draws of a posterior, against what each draw gives by itself."""

from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure

import episweep
from episweep import EpisweepError, EpisweepWarning, plots
from episweep.analysis.indexing.status import Status
from episweep.analysis.interface.estimates import BOUNDS
from tests.sweeps.posteriors import DISTANCING, FIXED, evenly, fit_with
from tests.sweeps.small import expected

ENDS = {"t_max": 120, "record_every": 60, "seed": 1}


@cache
def cube_of(replicas, draws=79):
    fit = fit_with({"transmission": evenly(0.02, 0.06)})
    return expected({"posterior": fit, "replicas": replicas, "draws": draws} | ENDS | DISTANCING)


def estimate_in(result, name):
    return [result[name + end].item() for end in BOUNDS]


def mean_and_bounds(values):
    """The second of 79 from either end leaves 2.5% beyond it."""
    return pytest.approx([values.mean(), *np.sort(values)[[1, -2]]])


@pytest.mark.parametrize("replicas", [1, 4])
def test_the_interval_of_cases_averted_holds_95_percent_of_the_draws(replicas):
    sizes = FIXED["N"] * (cube := cube_of(replicas))["final_size"].mean("replica").values
    found = episweep.compare(cube).sel(scenario="distancing")
    assert estimate_in(found, "averted") == mean_and_bounds(sizes[:, 0] - sizes[:, 1])
    assert (found["draws"], found["replicas"]) == (79, 79 * replicas)
    summary = episweep.summary(cube).sel(scenario="nothing")
    assert estimate_in(summary, "final_size") == mean_and_bounds(sizes[:, 0] / FIXED["N"])


def test_a_deterministic_model_has_the_interval_of_its_parameters_however_many_draws():
    """Size rises with beta, so its bounds are the sizes at beta's bounds, to within a draw."""
    fit = fit_with({"beta": evenly(0.3, 0.5)}, "sir-ode")
    sizes = episweep.simulate("sir-ode", beta=[0.305, 0.495], t_max=120, **FIXED)["final_size"]
    for draws in (50, 200):
        found = episweep.summary(expected({"posterior": fit, "draws": draws} | ENDS))
        assert estimate_in(found, "final_size")[1:] == pytest.approx(
            sizes.values[:, 0], abs=0.8 / draws
        )
    assert "the uncertainty of the parameters." in episweep.table(found)


def test_each_major_outbreak_counts_alike():
    found = episweep.summary(cube := cube_of(4).sel(scenario="distancing"), major=0.3)
    sizes = cube["final_size"].values
    assert found["major"] == pytest.approx((sizes > 0.3).mean())
    assert found["major_final_size"] == pytest.approx(sizes[sizes > 0.3].mean())


def test_a_chance_on_which_all_draws_agree_is_not_certain():
    found = episweep.summary(cube_of(4).sel(scenario="nothing"), major=0.001)
    assert found["major"] == 1 and 0.9 < found["major_low"] < 1 - 3 / 316


def test_each_draw_can_be_seen():
    each = episweep.summary(cube := cube_of(4).isel(draw=slice(3)), pool=False)
    assert each["peak"].values == pytest.approx(cube["peak"].mean("replica").values)
    assert episweep.summary(cube.sel(draw=2)).equals(each.sel(draw=2))
    for baseline in ({"draw": 0}, episweep.simulate("sir-ode")):
        with pytest.raises(EpisweepError, match="lacks some of the draws"):
            episweep.compare(cube.sel(scenario="nothing"), baseline)


def test_too_few_draws_and_draws_without_a_value_give_a_reason():
    cube = cube_of(1).sel(scenario="nothing").copy(deep=True)
    few = episweep.summary(cube.isel(draw=slice(19)))
    assert np.isnan(few["peak"]) and "needs 20 draws" in few["reason"].item()
    assert "only 90% to 95%" in episweep.summary(cube.isel(draw=slice(25)))["note"].item()
    cube["peak"][:3], cube["status"][-9:] = np.nan, Status.PENDING
    found = episweep.summary(cube)
    assert np.isnan(found["peak"]) and "in some draws" in found["reason"].item()
    assert found["final_size"] == pytest.approx(cube["final_size"][:70].mean())
    assert found["draws"] == 70 and "are left out" in found["note"].item()
    uncurved = episweep.compare(cube_of(1).isel(draw=slice(20)).drop_dims("time"))
    assert "record C" in uncurved["reason"][1].item()


def test_listed_points_are_pooled_only_if_asked():
    points = [{"transmission": value} for value in evenly(0.02, 0.06, 40)]
    keys = {"model": "chain-binomial", "points": (points * 2)[:79], "parameters": FIXED}
    cube = expected(keys | ENDS)
    assert episweep.summary(cube.isel(point=[0, 40])).sizes == {"point": 2}
    found = episweep.summary(cube, pool=True)
    assert estimate_in(found, "peak") == mean_and_bounds(cube["peak"].values[:, 0])
    with pytest.warns(EpisweepWarning, match="no draws to pool"):
        episweep.summary(cube.isel(point=0), pool=True)
    with pytest.raises(EpisweepError, match="share their random streams"):
        episweep.summary(expected(keys | ENDS | {"paired": True}), pool=True)


def test_curves_are_drawn_over_all_draws():
    ax = plots.curves(cube := cube_of(4), "C", ax=Figure().add_subplot())
    means = cube["C"].mean(["draw", "replica"]).values
    assert np.array([line.get_ydata() for line in ax.lines]) == pytest.approx(means)
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(cube["C"][:, 0, :, -1].quantile(0.95))

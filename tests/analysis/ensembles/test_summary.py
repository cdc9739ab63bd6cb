from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st
from scipy.integrate import solve_ivp

import episweep
from episweep import EpisweepError, Parameter, simulate, summary
from episweep.analysis.ensembles.point_summary import ONE_GROUP, RUNNING
from episweep.analysis.ensembles.summary import Summary
from episweep.analysis.indexing.chunks import finished_stacks
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.interface.tables import estimated_in


@cache
def village(**changes):
    keys = {"N": 500, "initial": 1, "gamma": 0.2, "contacts": 15, "t_max": 150, "replicas": 200}
    return simulate("chain-binomial", seed=1, **keys | changes)


def test_the_values_are_plain_means_over_all_and_over_the_major_outbreaks():
    cube, found = village(), summary(village())
    assert found["major_cut"] == pytest.approx(500 ** (2 / 3) / 500)
    major = cube["final_size"] > 0.3
    assert found["major"] == major.mean() and 0.5 < found["major"] < 0.9
    for name in ("final_size", "peak", "peak_time"):
        assert found[name].item() == pytest.approx(cube[name].mean().item())
        assert found[f"major_{name}"].item() == pytest.approx(cube[name][major].mean().item())
    assert (found["replicas"], found["reason"], found["note"]) == (200, "", "")


@pytest.mark.parametrize("N", [1e4, 1e9])
def test_the_growth_rate_of_the_equations_is_beta_less_gamma(N):
    cube = simulate("sir-ode", N=N, beta=[0.15, 0.3, 0.9], gamma=[0.05, 0.1], t_max=500)
    found, rate = summary(cube), cube["beta"] - cube["gamma"]
    np.testing.assert_allclose(found["growth_rate"], rate, rtol=1e-4)
    np.testing.assert_allclose(found["doubling_time"], np.log(2) / rate, rtol=1e-4)
    assert ((found["growth_rate_low"] <= rate) & (rate <= found["growth_rate_high"])).all()


def test_a_latent_period_is_waited_out():
    def flows(_, y):
        new = 0.3 * y[0] * y[2] / 1e6
        return [-new, new - 0.2 * y[1], 0.2 * y[1] - 0.1 * y[2]]

    times = np.arange(300.0)
    S, _, I = solve_ivp(flows, (0, 299), [1e6 - 5, 5, 0], t_eval=times, rtol=1e-10, atol=1e-9).y
    curves = {"I": ("time", I), "C": ("time", 1e6 - S)}
    found = summary(xr.Dataset(curves, {"time": times}, {"deterministic": 1}))
    assert found["growth_rate_low"] <= 0.1 <= found["growth_rate_high"] < 0.101


@pytest.mark.parametrize("model", ["ising-contact", "grid"])
def test_a_power_law_has_no_growth_rate(model):
    found = summary(simulate(model, L=80, t_max=60, replicas=40, seed=1))
    assert np.isnan(found["growth_rate"]) and "exponential" in found["growth_reason"].item()


def test_a_valley_is_found_where_major_outbreaks_are_small():
    rng = np.random.default_rng(0)
    sizes = np.concatenate([rng.geometric(0.3, 40), rng.normal(450, 60, 60).round()])
    found = summary(sized(sizes, 10_000))
    assert (found["major"], found["note"]) == (0.6, "") and 30 < 10_000 * found["major_cut"] < 250


def sized(sizes, population):
    @episweep.model(curves=["C"], t_max=1, population=lambda p: population, batched=True)
    def given_sizes(p, streams, times):
        return np.column_stack([np.ones(len(sizes)), sizes])

    return simulate(given_sizes, replicas=len(sizes), seed=0)


def test_it_says_when_sizes_are_one_group_and_when_outbreaks_still_run():
    assert ONE_GROUP in summary(village(contacts=6, replicas=1000))["note"].item()
    early = summary(village(t_max=8))
    assert RUNNING in early["note"].item() and "raise t_max" in early["reason"].item()
    assert np.isnan(early["major"]) and early["ended"] < 0.8


def test_the_cut_may_be_given_as_a_share_or_in_people():
    by_share, by_count = summary(village(), major=0.9), summary(village(), major=450)
    xr.testing.assert_allclose(by_share["major"], (village()["final_size"] > 0.9).mean())
    assert by_count["major"] == by_share["major"] and by_count["major_cut"] == 0.9
    for wrong in (0, -1, "large", True, np.nan):
        with pytest.raises(EpisweepError, match="major = "):
            summary(village(), major=wrong)
    with pytest.raises(EpisweepError, match="no population"):
        summary(simulate("branching", t_max=3, replicas=4, seed=1), major=0.1)


def test_unfinished_replicas_count_for_nothing():
    cube = village().copy(deep=True)
    cube["status"][50:] = 0
    xr.testing.assert_identical(summary(cube), summary(village().isel(replica=slice(50))))
    cube["status"][:] = 0
    assert summary(cube)["reason"] == "no replica has finished"


def test_batches_give_what_a_whole_point_gives():
    outbreaks = Summary(village())
    [(_, together)] = finished_stacks(outbreaks.cube, outbreaks.reads)
    [(_, batches)] = finished_stacks(outbreaks.cube, outbreaks.reads, budget=10**5)
    assert len(list(batches)) > 5
    [whole], [split] = (outbreaks.summarise(b, [Settings()]).points() for b in (together, batches))
    in_batches = split.estimates
    assert in_batches.keys() == whole.estimates.keys() >= {"major", "final_size"}
    for name, each in in_batches.items():
        expected = whole.estimates[name]
        assert (each.low, each.high) == pytest.approx((expected.low, expected.high), nan_ok=True)


def test_a_plug_ins_own_outputs_are_summarised_and_keep_their_names():
    @episweep.model(
        parameters={"growth_rate": Parameter(float, 1)},
        curves=["I", "C", "dead"],
        summaries=["major", "reason"],
        t_max=3,
    )
    def own(p, rng, times):
        return 0 * times, 1 + times, 2 * times, 7 + rng.random(), -3

    found = summary(simulate(own, growth_rate=[1, 2], replicas=5, seed=1))
    assert (found["major"] > 7).all() and (found["reason_summary"] == -3).all()
    assert (found["final_dead"] == 6).all() and found["major"].dims == ("growth_rate_parameter",)


@settings(max_examples=60)
@given(st.lists(st.integers(1, 300), min_size=1, max_size=60), st.sampled_from([300, 10**6]))
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_sizes_give_ordered_bounds_within_0_and_1_or_a_reason(sizes, population):
    found = summary(sized(np.array(sizes), population))
    assert {"major", "final_size"} <= set(estimated_in(found))
    for name in estimated_in(found):
        low, value, high = (found[name + end].item() for end in ("_low", "", "_high"))
        reason = found["reproduction_reason" if name == "reproduction_number" else "reason"]
        assert reason.item() if np.isnan(value) else 0 <= low <= value <= high <= 1


@pytest.mark.parametrize("initial", [1, 30])
def test_the_cut_does_not_depend_on_what_was_recorded(initial):
    whole = village(initial=initial, contacts=6)
    parts = [village(initial=initial, contacts=6, record=each) for each in ((), ("R",))]
    for cube in [*parts, whole.sel(time=slice(20, 40))]:
        assert summary(cube)["major_cut"] == summary(whole)["major_cut"]


def test_values_that_are_missing_or_impossible_are_named():
    cube = village().assign(delay=village()["peak"].where(village()["replica"] > 9))
    assert "no finite delay" in summary(cube)["note"].item()
    with pytest.raises(EpisweepError, match="not below the population"):
        summary(cube, major=5000)
    with pytest.raises(EpisweepError, match="whole curves"):
        summary(cube.isel(time=-1))

"""How often the bounds hold the truth, in 500 independent trials each."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq

import episweep

TRIALS = 500
# Three standard deviations of a share of 500 trials either side of 95%.
FAIR = pytest.approx(0.95, abs=0.0301)
VILLAGE = {"model": "chain-binomial", "N": 500, "initial": 1, "gamma": 0.2, "t_max": 400}
VILLAGE |= {"record": ["C"], "record_at": [0, 400]}


def in_trials(cube, trials=TRIALS):
    """Consecutive replicas as a trial, along an axis of their own."""
    dealt = cube.drop_vars("replica").coarsen(replica=cube.sizes["replica"] // trials)
    return dealt.construct(replica=("trial", "each")).rename(each="replica")


def coverage(found, name, truth):
    holds = (found[f"{name}_low"] <= truth) & (truth <= found[f"{name}_high"])
    print(name, share := holds.mean("trial").values.round(3))
    return share.tolist()


def survival(R0):
    return brentq(lambda p: 1 - p - np.exp(-R0 * p), 1e-6, 1)


@cache
def villages(seed, paired, replicas=100 * TRIALS):
    return episweep.simulate(
        **VILLAGE, contacts=[12, 15], replicas=replicas, seed=seed, paired=paired
    )


@cache
def truth():
    """From four times as many replicas as all trials, by plain means. Few sizes lie near 0.15."""
    sizes = villages(0, False, 200_000)["final_size"]
    major = sizes > 0.15
    means = {"major": major, "final_size": sizes, "major_final_size": sizes.where(major)}
    return xr.Dataset(means).mean("replica")


@pytest.mark.parametrize("R0", [1.2, 2, 4])
@pytest.mark.filterwarnings("ignore:Some replicas reached cap")
def test_major_covers_the_chance_of_survival_of_a_branching_process(R0):
    keys = {"R0": R0, "record": ["C"], "record_at": [0, 30], "seed": 11}
    cube = episweep.simulate("branching", replicas=200 * TRIALS, **keys)
    found = episweep.summary(in_trials(cube))
    assert coverage(found, "major", survival(R0)) == FAIR
    assert coverage(found, "major", survival(R0 * 0.85)) < 0.9
    assert found["major"].mean() == pytest.approx(survival(R0), abs=0.005)  # 3.4 standard errors


def test_the_summary_covers_what_far_more_replicas_give():
    found = episweep.summary(in_trials(villages(12, False)))
    for name in truth():
        assert coverage(found, name, truth()[name]) == [FAIR] * 2
    assert max(coverage(found, "major_final_size", 1.02 * truth()["major_final_size"])) < 0.8


@pytest.mark.parametrize("paired", [True, False])
def test_a_difference_covers_what_far_more_replicas_give(paired):
    trials = in_trials(villages(13, paired))
    found = episweep.compare(trials, {"contacts": 12}).sel(contacts=15)
    assert found.attrs["paired"] == paired
    for name in truth():
        difference = truth()[name].diff("contacts").item()
        assert coverage(found, name, difference) == FAIR
    assert coverage(found, "final_size", 0) < 0.7


@pytest.mark.trial
@pytest.mark.parametrize(
    ("keys", "rate"),
    [
        ({"model": "branching", "R0": 1.2}, np.log(1.2)),
        ({"model": "branching", "R0": 2}, np.log(2)),
        ({"model": "chain-binomial", "N": 10**3, "t_max": 50}, np.log(0.3 + np.exp(-0.05))),
        ({"model": "chain-binomial", "N": 10**6, "t_max": 80}, np.log(0.3 + np.exp(-0.05))),
    ],
)
def test_the_growth_rate_covers_the_true_one_where_it_is_given(keys, rate):
    cube = episweep.simulate(**keys, record=["I", "C"], replicas=200 * TRIALS, seed=14)
    found = episweep.summary(in_trials(cube)).dropna("trial", subset=["growth_rate"])
    print(found.sizes["trial"], "of", TRIALS)
    assert found.sizes["trial"] > 0.75 * TRIALS
    assert coverage(found, "growth_rate", rate) == FAIR


@pytest.mark.trial
def test_a_mean_allows_for_rare_outbreaks_that_die_out():
    """One in 200 does, so a third of the trials see none."""
    cube = episweep.simulate("chain-binomial", t_max=300, record=[], replicas=200 * TRIALS, seed=15)
    assert (
        coverage(episweep.summary(in_trials(cube)), "final_size", cube["final_size"].mean()) > 0.92
    )


@pytest.mark.trial
def test_a_paired_difference_of_exponents_covers():
    keys = {"L": 60, "T": [0.3, 0.4], "t_max": 16, "record": ["I", "C"], "paired": True}
    cube = episweep.simulate("ising-contact", replicas=100 * TRIALS, seed=16, **keys)
    found = episweep.compare(in_trials(cube), {"T": 0.3}, window=(5, 15)).sel(T=0.4)
    whole = episweep.exponents(cube, (5, 15))
    for name in ("mu", "nu"):
        given = found.dropna("trial", subset=[name])
        assert coverage(given, name, whole[name].diff("T").item()) == FAIR

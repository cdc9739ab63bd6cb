"""Thresholds of real kernels, from scans and from searches in this process."""

from functools import cache

import numpy as np
import pytest
import xarray as xr

import episweep
from episweep import EpisweepError, EpisweepWarning, Parameter
from tests.analysis.exponents.known import CRITICAL, PERCOLATION, covers
from tests.analysis.thresholds.local import search, searched_cube, threshold_here
from tests.sweeps.small import planned

pytestmark = [
    pytest.mark.system,
    pytest.mark.filterwarnings("ignore:Some replicas reached cap", "error::RuntimeWarning"),
]


@episweep.model(
    parameters={"x": Parameter(float, 0), "threshold": Parameter(float, 1)},
    curves=["I"],
    t_max=64,
    batched=True,
)
def hill(p, streams, times):
    """Branching with R0 = 1.5 − x²/(2·threshold²), so it spreads between ±threshold."""
    rng, R0 = np.random.default_rng(streams.ravel()), max(1.5 - (p.x / p.threshold) ** 2 / 2, 0)
    I = [np.ones(len(streams), int)]
    for _ in times[1:]:
        I.append(rng.poisson(R0 * I[-1]))
    return np.transpose(I)


def between(low, high):
    return {"low": low, "high": high}


@cache
def scan():
    beta = np.linspace(0.44, 0.56, 13)
    keys = {"L": 257, "t_max": 128, "replicas": 300, "seed": 1, **PERCOLATION}
    return episweep.simulate("grid", beta=beta, **keys, record=["I", "C", "radius"])


def test_a_scan_of_percolation_gives_one_half_and_its_exponents():
    found = episweep.threshold(scan(), "β")
    assert covers(found, "threshold", 0.5) and not covers(found, "threshold", 0.515)
    assert found["threshold_high"] - found["threshold_low"] < 0.025
    assert (found["spreads"], found["finite_size"], found["reason"]) == ("above", False, "")
    assert all(covers(found, name, truth) for name, truth in CRITICAL.items())
    assert (found.attrs["parameter"], found["replicas"]) == ("beta", 13 * 300)


def test_the_order_and_direction_of_a_scan_make_no_difference():
    found = episweep.threshold(scan(), "beta")
    shuffled = scan().isel(beta=np.random.default_rng(0).permutation(13)).transpose()
    xr.testing.assert_allclose(episweep.threshold(shuffled, "beta"), found)
    mirrored = episweep.threshold(scan().assign_coords(beta=1 - scan()["beta"]), "beta")
    assert mirrored["spreads"] == "below"
    assert 1 - mirrored["threshold_high"] == pytest.approx(found["threshold_low"].item(), abs=1e-4)


def test_a_coarse_scan_only_brackets_it():
    found = episweep.threshold(scan().isel(beta=[0, -1]), "beta")
    assert (found["threshold_low"], found["threshold_high"]) == (0.44, 0.56)
    assert "only bracketed" in found["reason"].item()


@pytest.mark.parametrize(("part", "what"), [(slice(3), "die out"), (slice(-3, None), "spread")])
def test_a_range_without_a_threshold_says_so(part, what):
    found = episweep.threshold(scan().isel(beta=part), "beta")
    assert found["threshold"].isnull()
    assert f"no threshold in this range: outbreaks {what}" in found["reason"].item()


def test_two_thresholds_are_both_named_and_a_search_stops():
    found = threshold_here(search(hill, {"x": between(-1.7, 1.5)}, 0.05, replicas=400))
    assert found["threshold"].isnull() and found["replicas"] == 9 * 400
    assert found["reason"].item().count("between") == 2


def test_each_point_of_another_axis_has_its_threshold():
    found = threshold_here(search(hill, {"threshold": [1, 1.3], "x": between(0, 2)}, 0.03))
    truth = found["threshold_parameter"]
    assert covers(found, "threshold", truth).all() and (found["spreads"] == "below").all()
    assert (found["threshold_high"] - found["threshold_low"] <= 0.06).all()


@pytest.mark.parametrize("seed", [1013, 1018])  # whose early growth looks like a power law
def test_a_mixed_population_that_runs_short_does_not_shift_the_threshold(seed):
    parameters = {"N": 300_000, "initial": 1, "gamma": 5, "transmission": between(0.05, 0.2)}
    found = threshold_here(search("chain-binomial", parameters, 0.003, seed, t_max=500))
    assert covers(found, "threshold", -np.expm1(-5) / 10) and found["window_end"] < 50


def test_a_deterministic_model_is_bracketed():
    found = threshold_here(search("sir-ode", {"N": 1e6, "beta": between(0.01, 0.3)}, 0.002))
    assert covers(found, "threshold", 0.05) and found["threshold_high"] < 0.054


def test_a_small_population_has_a_finite_size_threshold_where_sizes_vary_most():
    parameters = {"N": 100, "initial": 1, "gamma": 0.5}
    definition = search("chain-binomial", parameters | {"contacts": between(5, 120)}, 1.5)
    found = threshold_here(definition)
    contacts = np.arange(20, 50)
    sizes = episweep.simulate(
        "chain-binomial", **parameters, contacts=contacts, replicas=8000, seed=2, record=[]
    )
    variance = sizes["final_size"].var("replica")
    peak = np.polynomial.Polynomial.fit(contacts, variance, 4)(fine := np.arange(20, 49, 0.1))
    assert found["finite_size"] and covers(found, "threshold", fine[peak.argmax()])
    assert found["mu_limit"].isnull() and "too small" in found["limit_reason"].item()
    beyond = threshold_here(definition | {"parameters": parameters | {"contacts": between(3, 15)}})
    assert beyond["threshold"].isnull() and "no threshold in this range" in beyond["reason"].item()


def test_whole_numbers_stay_whole():
    cube = searched_cube(search("brownian", {"N": between(20, 160)}, 12, t_max=5, replicas=40))
    assert cube["N"].dtype.kind == "i" and 55 < episweep.threshold(cube)["threshold"] < 95


def test_a_start_that_shifts_the_threshold_is_told():
    with pytest.warns(EpisweepWarning, match='Set start = "centre"'):
        planned(search("grid", {"beta": between(0.3, 0.6), "initial": 1}, 0.01))


def test_a_missed_target_is_told():
    with pytest.warns(EpisweepWarning, match=r"±0.001 is missed.*max_replicas = 300"):
        found = threshold_here(search("branching", {"R0": between(0.5, 2)}, 0.001, 1, 300))
    assert covers(found, "threshold", 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": {"beta": [0.4, 0.6]}}, "one parameter given as .* not none"),
        ({"parameters": {"beta": between(0, 1), "gamma": between(0, 1)}}, "not beta and gamma"),
        ({"parameters": {"beta": between(0, 2)}}, "beta = 2"),
        ({"parameters": {"neighbours": between(4, 8)}}, "no threshold"),
        ({"threshold": {}}, "threshold.half_width is missing"),
        ({"threshold": {"half_width": 0}}, "half_width"),
        ({"replicas": 3}, "at least 10"),
        ({"record": ["C"]}, "needs the curve I"),
        ({"design": {"method": "sobol", "points": 4}}, r"drop \[design\]"),
    ],
)
def test_mistakes_in_a_definition(change, message):
    with pytest.raises(EpisweepError, match=message):
        planned(search("grid", {"beta": between(0.3, 0.6), **PERCOLATION}, 0.01) | change)


def test_mistakes_with_a_cube():
    zipped = (
        scan().rename(beta="point").assign_coords(a=("point", range(13)), b=("point", range(13)))
    )
    for cube, name, message in [
        (scan(), None, "Name the parameter.*beta"),
        (scan(), "bata", "Did you mean 'beta'"),
        (scan().isel(beta=0), "beta", "has none"),
        (scan()[["C"]], "beta", "needs the curve I"),
        (zipped, "a", "varies together with b"),
    ]:
        with pytest.raises(EpisweepError, match=message):
            episweep.threshold(cube, name)

"""Limits at long times, and the slopes that are refused. The kernels are the real ones."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import episweep
from episweep import exponents
from tests.analysis.exponents.known import CRITICAL, LONG_RUN, PERCOLATION, SPREADING, covers
from tests.analysis.exponents.synthetic import TIMES, cube_of


@cache
def percolation(beta=0.5, replicas=1000, L=513, t_max=256):
    keys = {"beta": beta, "replicas": replicas, "L": L, "t_max": t_max, "seed": 1}
    return episweep.simulate("grid", **PERCOLATION, **LONG_RUN, **keys)


def assert_limits(fit, truths):
    """Within one and a half times their margins, which is three standard errors."""
    assert fit["limit_reason"] == ""
    for name, truth in truths.items():
        assert abs(fit[name] - truth) <= 1.5 * (fit[f"{name}_high"] - fit[name]) + 1e-12, name


def assert_no_limit(fit, advice):
    assert fit[[*CRITICAL, "limit_start", "limit_end"]].to_dataarray().isnull().all()
    assert advice in fit["limit_reason"].item()


def test_critical_percolation_has_its_four_exponents_and_not_those_of_a_ring():
    fit = exponents(percolation())
    assert_limits(fit, CRITICAL)
    assert not any(covers(fit, name, truth) for name, truth in SPREADING.items())
    among_survivors = exponents(percolation(), survivors=True)
    assert covers(among_survivors, "mu_limit", CRITICAL["mu_limit"] + CRITICAL["survival_exponent"])


def test_a_ring_has_limits_that_its_slopes_miss():
    fit = exponents(percolation(0.7, replicas=100))
    assert_limits(fit, SPREADING)
    assert not covers(fit, "nu", 2)


@pytest.mark.parametrize("kept", [["I", "C"], ["I"], ["C"]])
def test_the_edge_ends_the_fit_whichever_curves_are_kept(kept):
    cube = percolation(0.7, replicas=40, L=300, t_max=400)
    fit = exponents(cube[[*kept, "final_size", "peak"]])
    assert 100 < fit["limit_end"] <= 165  # the front meets the edge near t = 165
    assert covers(fit, *(("mu_limit", 1) if "I" in kept else ("nu_limit", 2)))


def test_the_hump_of_the_local_slope_gives_a_slope_but_no_limit():
    fit = exponents(episweep.simulate("ising-contact", T=0.4, replicas=50, seed=1))
    assert fit["mu"] == pytest.approx(2, abs=0.1)
    assert_no_limit(fit, "raise L")
    longer = episweep.simulate("ising-contact", T=0.4, L=500, t_max=80, replicas=40, seed=1)
    assert_no_limit(exponents(longer), "still in a transient: raise t_max")


def test_the_reason_says_what_to_raise():
    assert_no_limit(exponents(percolation().sel(time=slice(40))), "raise t_max")
    assert_no_limit(exponents(percolation().isel(replica=slice(15))), "raise the replicas")
    assert_no_limit(exponents(percolation(replicas=200, L=60)), "raise L")
    assert_no_limit(exponents(percolation().sel(time=[0, 2, 8, 32, 128, 256])), "record_at")
    assert_no_limit(exponents(percolation(0.51, replicas=600)), "as near a threshold")


@settings(max_examples=30)
@given(st.floats(0.2, 3), st.floats(-0.9, 3), st.sampled_from([2 / 3, 1, 2]))
def test_the_bounds_hold_a_correction_to_scaling(power, size, fading):
    t = np.maximum(TIMES, 1)
    I = (TIMES > 0) * t**power * (1 + size * t**-fading)
    fit = exponents(cube_of(attrs={"deterministic": 1}, I=I))
    assert fit["mu_limit_low"] - 1e-9 <= power <= fit["mu_limit_high"] + 1e-9
    assert fit["mu_limit_high"] - fit["mu_limit"] < 0.1


@cache
def critical_branching():
    return episweep.simulate("branching", R0=1, t_max=128, replicas=10_000, seed=1)


def test_critical_branching_stays_level_and_is_not_said_to_saturate():
    for window in (None, (20, 60)):
        fit = exponents(critical_branching(), window)
        assert (
            fit["reason"] == "not estimable: the mean of I does not grow beyond its sampling error"
        )
        assert_limits(fit, {"mu_limit": 0, "nu_limit": 1, "survival_exponent": 1})


def test_survivors_of_critical_branching_grow_linearly():
    fit = exponents(critical_branching(), (32, 128), survivors=True)
    assert covers(fit, "mu", 1) and fit["mu_low"] > 0.8  # it was 0.7 among those alive at the end
    assert_limits(fit, {"mu_limit": 1, "nu_limit": 2, "survival_exponent": 1})


def test_a_curve_that_only_falls_is_not_said_to_saturate():
    fit = exponents(episweep.simulate("sir-ode", beta=0.02))
    assert fit["reason"] == "not estimable: growth never starts: I only falls"


@pytest.mark.system
@pytest.mark.parametrize("replicas", [50, 300])
@pytest.mark.parametrize(
    ("model", "keys", "window", "reason"),
    [
        ("ising-contact", {"T": 0.7, "D": 2.75}, (2, 6), "die out"),
        ("ising-contact", {"T": 3}, (2, 6), "die out"),
        ("grid", {"beta": 0.44, **PERCOLATION}, (3, 12), "die out"),
        ("brownian", {"N": 200}, (0.25, 0.7), "exponential"),
        ("chain-binomial", {"contacts": 2}, (20, 80), "exponential|does not grow|no stretch"),
        ("branching", {"R0": 1.05, "t_max": 25}, (5, 25), "exponential|does not grow|no stretch"),
    ],
)
def test_dying_or_briefly_exponential_outbreaks_get_no_exponent(
    model, keys, window, reason, replicas
):
    cube = episweep.simulate(model, **keys, replicas=replicas, seed=1)
    for fit in (exponents(cube), exponents(cube, window)):
        assert fit[["mu", "nu", "mu_limit", "nu_limit"]].to_dataarray().isnull().all()
        assert fit["reason"].astype(str).str.contains(reason)


def test_a_ring_that_has_swept_its_lattice_is_not_said_to_die_out():
    cube = episweep.simulate("ising-contact", T=0.8, L=100, replicas=200, seed=1)
    assert (cube["ended"] == 1).all()
    for known in (cube, cube[["I", "C"]], cube[["I"]]):
        assert exponents(known)["mu"] == pytest.approx(1.05, abs=0.15)

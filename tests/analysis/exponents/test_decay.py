"""Decay from a full lattice, and the thresholds that it shows."""

import numpy as np
import pytest
import xarray as xr

import episweep
from episweep.analysis.exponents.analysis import Exponents
from tests.analysis.exponents.known import covers
from tests.analysis.scaling.known import LOG_TIMES, RATE, chain
from tests.analysis.thresholds.local import search, threshold_here

ALPHA = 0.159464


def falling(law, noise=0.01):
    """Twenty replicas of a million sites, whose density follows this law."""
    times = np.array([0, *2 ** (np.arange(41) / 4)])
    wander = np.random.default_rng(1).normal(0, noise, (20, len(times))) * (times > 0)
    cases = (1e6 * law(times) * (1 + wander)).round()
    return xr.Dataset({"I": (("replica", "time"), cases)}, {"time": times})


def test_a_correction_is_extrapolated_away():
    found = episweep.exponents(falling(lambda t: (1 + t / 8) ** -0.451))
    assert covers(found, "decay_exponent", 0.451) and not covers(found, "decay_exponent", 0.41)
    assert found["limit_reason"].item() == "" and found["mu"].isnull()
    assert "α" in Exponents.tables(found)[0].figures


@pytest.mark.parametrize(
    ("law", "why"),
    [
        (lambda t: (1 + t) ** -0.16 * np.exp(-t / 2000), "no power law"),
        (lambda t: 0.4 + 0.6 * np.exp(-t), "does not decay"),
        (lambda t: (1 + t) ** -0.3, "no known universality class"),
    ],
)
def test_other_curves_say_what_they_are(law, why):
    found = episweep.exponents(falling(law))
    assert why in found["limit_reason"].item()
    assert found["decay_exponent"].isnull() == ("class" not in why)


def test_a_short_run_and_a_single_case_have_none():
    short = episweep.exponents(falling(lambda t: (1 + t) ** -0.16).sel(time=slice(16)))
    assert short["decay_exponent"].isnull() and "raise t_max" in short["limit_reason"].item()
    cube = episweep.simulate("branching", R0=0.9, replicas=100, seed=1)
    assert episweep.exponents(cube)["decay_exponent"].isnull()


def decay_of(L, t_max, seed):
    cube = episweep.simulate(chain(True, L), t_max=t_max, replicas=40, seed=seed, **LOG_TIMES)
    return episweep.exponents(cube)


@pytest.mark.system
def test_the_contact_process_decays_as_directed_percolation():
    assert covers(decay_of(4000, 256, 1), "decay_exponent", ALPHA)
    small = decay_of(20, 256, 1)
    assert small["decay_exponent"].isnull() and "raise L" in small["limit_reason"].item()


@pytest.mark.trial
def test_coverage_of_the_decay_exponent():
    found = xr.concat([decay_of(20_000, 1024, seed) for seed in range(300_000, 300_020)], "set")
    covered = covers(found, "decay_exponent", ALPHA).sum().item()
    widths = found["decay_exponent_high"] - found["decay_exponent"]
    print(f"α: covered {covered} of 20, ±{widths.median():.3f}, at most ±{widths.max():.3f}")
    print(found["decay_exponent"].values.round(3), widths.values.round(3))
    assert covered >= 17 and widths.median() <= 0.02


def threshold_from_full(seed, half_width):
    rates = {"rate": {"low": 2.5, "high": 4.5}}
    return threshold_here(
        search(chain(True, 1000), rates, half_width, seed, t_max=256, replicas=20)
    )


@pytest.mark.system
def test_a_threshold_is_found_from_a_full_lattice():
    found = threshold_from_full(1, 0.08)
    assert covers(found, "threshold", RATE) and covers(found, "decay_exponent", ALPHA)
    assert found["threshold_high"] - found["threshold_low"] <= 0.16
    assert found["spreads"] == "above" and not found["finite_size"]


@pytest.mark.trial
def test_coverage_of_thresholds_from_a_full_lattice():
    found = xr.concat([threshold_from_full(seed, 0.05) for seed in range(300_000, 300_050)], "set")
    covered = covers(found, "threshold", RATE).sum().item()
    width = (found["threshold_high"] - found["threshold_low"]).median().item() / 2
    print(f"covered {covered} of 50, ±{width:.3f}, from {found['replicas'].median():.0f} replicas")
    print(f"α: {covers(found, 'decay_exponent', ALPHA).sum().item()}")
    assert covered >= 44

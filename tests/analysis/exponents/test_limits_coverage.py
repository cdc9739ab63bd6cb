"""How often the limits hold the true exponents, on seeds that had no part in making the method."""

import pytest
import xarray as xr

import episweep
from tests.analysis.exponents.known import CRITICAL, LONG_RUN, PERCOLATION, SPREADING, covers

pytestmark = pytest.mark.trial

FIRST_SEED = 50_000


def fits(model, sets=100, survivors=False, first_seed=FIRST_SEED, **keys):
    seeds = range(first_seed, first_seed + sets)
    cubes = (episweep.simulate(model, seed=seed, **keys) for seed in seeds)
    return xr.concat(
        [episweep.exponents(c, survivors=survivors, local=False) for c in cubes], "set"
    )


def tally(case, fit, name, truth):
    """How many sets give the limit, how many of those cover the truth, and the usual half-width."""
    given, covered = int(fit[name].count()), int(covers(fit, name, truth).sum())
    widths = (fit[f"{name}_high"] - fit[name]).dropna("set")
    usual, widest = (float(widths.median()), float(widths.max())) if given else (0, 0)
    print(f"{case}, {name}: {covered} of {given} given, ±{usual:.3f}, at most ±{widest:.3f}")
    return given, covered, usual


def test_critical_percolation():
    fit = fits("grid", **PERCOLATION, **LONG_RUN, beta=0.5, L=513, t_max=256, replicas=1000)
    widest = {"mu_limit": 0.06, "nu_limit": 0.04, "survival_exponent": 0.03}
    for name, truth in CRITICAL.items():
        _, covered, half_width = tally("critical percolation", fit, name, truth)
        assert covered >= 90 and half_width <= widest.get(name, 1)
        assert covers(fit, name, truth + 2 * half_width).sum() < 10  # the count can fail


@pytest.mark.parametrize("survivors", [False, True])
def test_critical_branching(survivors):
    keys = {"R0": 1, "t_max": 256, "replicas": 10_000, "record_at": LONG_RUN["record_at"]}
    fit = fits("branching", survivors=survivors, **keys)
    truths = {"mu_limit": survivors, "nu_limit": 1 + survivors, "survival_exponent": 1}
    for name, truth in truths.items():
        assert tally(f"branching, survivors={survivors}", fit, name, truth)[1] >= 88


@pytest.mark.parametrize("beta", [0.6, 0.7])
def test_percolation_above_its_threshold(beta):
    fit = fits("grid", **PERCOLATION, **LONG_RUN, beta=beta, L=513, t_max=256, replicas=100)
    for name, truth in SPREADING.items():
        given, covered, _ = tally(f"percolation at {beta}", fit, name, truth)
        assert given > 50 and covered >= 0.88 * given


def test_a_large_ising_lattice():
    fit = fits("ising-contact", 30, **LONG_RUN, T=0.4, L=1600, t_max=400, replicas=50)
    for name in ("mu_limit", "nu_limit"):
        given, covered, _ = tally("Ising, L = 1600", fit, name, SPREADING[name])
        assert given > 15 and given - covered <= 4


@pytest.mark.parametrize("T", [0.4, 0.5, 0.6, 0.7, 0.8])
def test_the_readme_sweep_gives_no_limit_and_says_what_to_raise(T):
    fit = fits("ising-contact", T=T, replicas=50, t_max=300, record=["I", "C"])
    for name in ("mu_limit", "nu_limit"):
        assert tally(f"Ising, L = 200, T = {T}", fit, name, SPREADING[name])[0] == 0
    assert fit["limit_reason"].astype(str).str.contains("raise").all()

"""How often whole searches hold a known threshold, on seeds that had no part in making them."""

import math

import pytest
import xarray as xr

from tests.analysis.exponents.known import CRITICAL, PERCOLATION, covers
from tests.analysis.thresholds.local import search, threshold_here

pytestmark = [pytest.mark.trial, pytest.mark.filterwarnings("ignore:Some replicas reached cap")]

FIRST_SEED = 50_000
CHAIN = -math.expm1(-0.05) / 10  # the transmission at which R₀ = 1, at the other defaults
FLEETING = {"N": 300_000, "initial": 1, "gamma": 5, "transmission": {"low": 0.05, "high": 0.2}}
# The model, its parameters, the truth, the target, t_max, and how many sets must be covered.
CASES = {
    "grid": (
        "grid",
        {"L": 513, "beta": {"low": 0.3, "high": 0.65}, **PERCOLATION},
        0.5,
        0.005,
        256,
        88,
    ),
    "branching": ("branching", {"R0": {"low": 0.5, "high": 1.8}}, 1, 0.02, 128, 88),
    "large population": (
        "chain-binomial",
        {"N": 10**7, "transmission": {"low": 0.002, "high": 0.012}},
        CHAIN,
        0.02 * CHAIN,
        1000,
        88,
    ),
    # The hardest known: immunity shows after some 20 steps, which may be too few for the target.
    "one case among 300,000": ("chain-binomial", FLEETING, -math.expm1(-5) / 10, 0.003, 500, 80),
}


@pytest.mark.parametrize("case", CASES)
def test_coverage(case):
    model, parameters, truth, target, t_max, fewest = CASES[case]
    seeds = range(FIRST_SEED, FIRST_SEED + 100)
    each = (threshold_here(search(model, parameters, target, seed, t_max=t_max)) for seed in seeds)
    found = xr.concat(list(each), "set")
    covered, widths = (
        covers(found, "threshold", truth),
        (found["threshold_high"] - found["threshold_low"]) / 2,
    )
    usual, replicas = widths.median().item(), found["replicas"].median().item()
    print(f"{case}: covered {covered.sum().item()}, ±{usual:.2g}, from {replicas:,.0f} replicas")
    for name, value in CRITICAL.items() if model == "grid" else ():
        print(
            f"  {name}: {covers(found, name, value).sum().item()} of {found[name].count().item()}"
        )
    assert covered.sum() >= fewest
    assert (widths > target).sum() <= (2 if parameters is FLEETING else 0)
    assert covers(found, "threshold", truth + 2 * target).sum() < 10  # the count can fail


def test_the_exponents_at_the_threshold_of_branching():
    keys = {"parameters": {"R0": {"low": 0.5, "high": 1.6}}, "max_replicas": 4000, "t_max": 128}
    searches = (search("branching", half_width=0.01, seed=s, **keys) for s in range(1001, 1101))
    found = xr.concat(list(map(threshold_here, searches)), "set")
    exact = {"threshold": 1, "mu_limit": 0, "nu_limit": 1, "survival_exponent": 1}
    for name, value in exact.items():
        held, given = covers(found, name, value).sum().item(), found[name].count().item()
        print(f"{name}: {held} of {given}")
        assert held >= 0.85 * given > 40
        assert covers(found, name, value + 0.5).sum() < 0.2 * given

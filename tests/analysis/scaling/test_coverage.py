"""How often a collapse holds the truth, on seeds that had no part in choosing the method.

docs/methods/scaling.md has the results.
"""

import numpy as np
import pytest
import xarray as xr

import episweep
from tests.analysis.exponents.contact import DISORDERED, contact
from tests.analysis.exponents.known import covers
from tests.analysis.scaling import known

pytestmark = pytest.mark.trial

SEEDS = range(300_000, 300_100)
DYNAMICAL, DIRECTED = "dynamical percolation", "directed percolation"
CASES = {
    "percolation_sizes": (known.PERCOLATION_SIZES, DYNAMICAL),
    "percolation_times": (known.PERCOLATION_TIMES, DYNAMICAL),
    "contact_level": (known.CONTACT_LEVEL, DIRECTED),
    "contact_spreading": (known.CONTACT_SPREADING, DIRECTED),
    "contact_decay": (known.CONTACT_DECAY, DIRECTED),
}


@pytest.mark.parametrize("case", CASES)
def test_coverage(case):
    truths, own_class = CASES[case]
    # The first seeds have since had a part in choosing ω for the collapse in time.
    seeds = range(310_000, 310_100) if case == "percolation_times" else SEEDS
    found = xr.concat([episweep.scaling(getattr(known, case)(seed)) for seed in seeds], "set")
    covered, widths = {}, {}
    for name, truth in truths.items():
        covered[name] = covers(found, name, truth).sum().item()
        widths[name] = (found[f"{name}_high"] - found[f"{name}_low"]) / 2
        print(
            f"{case}, {name}: covered {covered[name]} of {found[name].count().item()} given, mean "
            f"{found[name].mean().item():.4f}, ±{widths[name].median().item():.2g}, at most "
            f"±{widths[name].max().item():.2g}"
        )
    alone = (found["remaining"] == own_class).sum().item()
    wrong = (~found["remaining"].isin([own_class, ""])).sum().item()
    print(f"{case}: only {own_class} remains in {alone}, and another class in {wrong}")
    assert all(90 <= count <= 99 for count in covered.values())
    assert alone >= 90 and not wrong
    if case == "percolation_sizes":
        assert widths["nu_perp"].max() <= 0.1 and widths["threshold"].max() <= 0.002


@pytest.mark.parametrize(("t_max", "replicas", "most"), [(1024, 3000, 2), (256, 1000, 2)])
def test_frozen_disorder_gets_no_class(t_max, replicas, most):
    run = DISORDERED | {"rate": np.linspace(4.94, 5.54, 7).round(2)} | known.LOG_TIMES
    named = [
        episweep.scaling(
            episweep.simulate(contact, **run, t_max=t_max, replicas=replicas, seed=seed)
        )["remaining"].item()
        for seed in range(310_000, 310_040)
    ]
    print(f"to t = {t_max} with {replicas} replicas: {sum(map(bool, named))} of 40 got a class")
    assert sum(map(bool, named)) <= most

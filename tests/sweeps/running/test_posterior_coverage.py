"""A long trial: whether the intervals of cases averted, from a fit's posterior, hold the truth.

Each outbreak has its own true parameters, drawn from the fit's bounds. It is reported for 20 days,
and then contacts are halved. The truth is the mean of the cases averted at the true parameters, in
4,000 pairs of replicas. For a single outbreak, it is those of one further pair. A fit without a
posterior counts as a miss.
"""

import warnings

import numpy as np
import pandas as pd
import pytest

import episweep
from tests.sweeps.fits.local import between, fit_here
from tests.sweeps.small import expected

pytestmark = pytest.mark.trial

SEEDS = range(2000, 2100)  # none of which served to choose a method
FIXED = {"N": 2000, "initial": 20, "gamma": 0.2}
TRANSMISSION, FRACTION = (0.03, 0.05), (0.4, 0.6)
WHAT_IF = {
    "changes": {"distancing": {"parameter": "contacts", "factor": 0.5, "start": 20}},
    "scenarios": {"nothing": [], "distancing": ["distancing"]},
    "t_max": 150,
    "record_every": 150,
}


def fit_to_an_outbreak(seed, transmission, rng):
    keys = {"t_max": 20, "record_every": 4, "seed": seed}
    C = episweep.simulate("chain-binomial", transmission=transmission, **FIXED, **keys)["C"][0]
    reports = rng.poisson(rng.uniform(*FRACTION) * np.diff(C))
    cases = {"values": pd.Series(reports, range(4, 21, 4)), "match": "C", "rise": True}
    cases["fraction"] = between(*FRACTION)
    keys = {"model": "chain-binomial", "trials": 5, "replicas": 2, "particles": 64, "seed": seed}
    parameters = FIXED | {"transmission": between(*TRANSMISSION)}
    return fit_here(
        keys | {"observe": {"cases": cases}, "align": {"shift": -4}, "parameters": parameters}
    )


def at(transmission, seed):
    given = FIXED | WHAT_IF | {"transmission": transmission}
    return episweep.simulate("chain-binomial", replicas=4000, seed=seed, **given)


def averted_in(cube):
    return FIXED["N"] * -cube["final_size"].diff("scenario").isel(scenario=0)


def bounds_of(cube):
    found = episweep.compare(cube).sel(scenario="distancing")
    return found["averted_low"].item(), found["averted_high"].item()


def one_trial(seed):
    """Whether each kind of interval holds its truth."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    transmission = rng.uniform(*TRANSMISSION)
    fit = fit_to_an_outbreak(seed, transmission, rng)
    if fit.samples is None:
        return {}
    pairs = averted_in(at(transmission, seed + 10_000)).values
    cube = expected(WHAT_IF | {"posterior": fit, "replicas": 20, "seed": seed + 20_000})
    means = averted_in(cube).mean("replica").values
    margin = 1.96 * means.std(ddof=1) / np.sqrt(len(means))
    intervals = {
        "pooled": bounds_of(cube),
        "at the best fit": bounds_of(at(fit.best["transmission"], seed + 30_000)),
        "of the pooled mean": (means.mean() - margin, means.mean() + margin),
    }
    held = {name: low <= pairs.mean() <= high for name, (low, high) in intervals.items()}
    low, high = bounds_of(cube.isel(replica=[0]))
    return held | {"single outbreak": low <= pairs[0] <= high}


def test_intervals_of_cases_averted_hold_the_truth():
    rows = list(map(one_trial, SEEDS))
    counts = {name: sum(bool(row.get(name)) for row in rows) for name in max(rows, key=len)}
    print(f"\nOf {len(rows)} fits, {sum(map(bool, rows))} have a posterior. Held: {counts}")
    assert counts["pooled"] >= 88 and counts["single outbreak"] >= 88
    assert counts["at the best fit"] < 50 and counts["of the pooled mean"] < 50

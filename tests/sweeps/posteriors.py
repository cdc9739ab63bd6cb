"""Fits whose samples are given and not found, so that a sweep of them has known answers."""

import numpy as np
import pandas as pd
import xarray as xr

from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.fits.intervals import of_samples
from episweep.sweeps.fits.problem import Candidate
from episweep.sweeps.fits.run import result_of, sweep_of
from episweep.sweeps.running.simulate import in_memory
from tests.sweeps.fits.local import between, posed

FIXED = {"N": 500, "initial": 10, "gamma": 0.2}
DISTANCING = {
    "changes": {"distancing": {"parameter": "contacts", "factor": 0.5, "start": 8}},
    "scenarios": {"nothing": [], "distancing": ["distancing"]},
}


def fit_with(samples, model="chain-binomial", parameters=FIXED, **keys):
    """Of weekly reports from 7 January 2024. The model starts a week before that."""
    reports = pd.Series([9, 30, 41, 22, 9], pd.date_range("2024-01-07", periods=5, freq="7D"))
    observed = {"values": reports, "match": "C", "rise": True, "fraction": between(0.1, 1)}
    samples = {"cases_fraction": [0.3] * len(next(iter(samples.values())))} | samples
    bounds = {name: between(0.9 * min(each), 1.1 * max(each)) for name, each in samples.items()}
    keys = {"name": "flu", "model": model, "seed": 1, "replicas": 1, "align": {"shift": -7}} | keys
    problem = posed(keys | {"observe": {"cases": observed}, "parameters": bounds | parameters})
    rows = pd.DataFrame(samples).to_dict("records")
    cube = in_memory(plan_sweep(sweep_of(problem, rows[0])))
    found = of_samples(problem.space, rows, "mcmc", "hand")
    trials = xr.Dataset({"reason": ("trial", [""]), "loss": ("trial", [0.0])})
    return result_of(problem, trials, Candidate(rows[0], {}), found, cube)


def evenly(low, high, count=200):
    return np.linspace(low, high, count).round(9).tolist()

"""Models and data with known likelihoods, and synthetic outbreaks as they would be reported."""

import numpy as np
import pandas as pd

import episweep
from tests.shared_data import CHECKS
from tests.sweeps.fits.local import between

CONSETT_BEST = {"beta": 3.629251, "eta": 0.612564, "cases_fraction": 0.0556942}
CONSETT_BOUNDS = {
    "beta": between(1, 80),
    "eta": between(0.01, 1),
    "cases_fraction": between(0.01, 1),
}


def consett(parameters=CONSETT_BEST):
    model = {"name": "consett", "dt": 1 / 7, "time_unit": "weeks"}
    model["parameters"] = {"N": 38_000, "beta": 4, "mu": 2, "eta": 0.5}
    model["initial"] = {"S": "eta * N", "I": 1}
    model["flows"] = {"infection": "S -> I : beta * S * I / N", "recovery": "I -> : mu * I"}
    cases = {"path": str(CHECKS / "consett_1948.csv"), "date_column": "week", "end": 42}
    cases |= {"match": "recovery", "rise": True, "noise": "negative-binomial", "size": 10}
    keys = {"model": model, "seed": 1, "observe": {"cases": cases}, "align": {"shift": -1}}
    return keys | {"parameters": parameters}


def boarding_school():
    model = {"dt": 1 / 12, "parameters": {"beta": 0.00460833, "mu": 2.024707}}
    model["initial"] = {"S": 762, "I": 1, "R1": 0}
    model["flows"] = {"a": "S -> I : beta * I * S", "b": "I -> R1 : mu * I"}
    model["flows"]["c"] = "R1 -> : 512 / 1540 * R1"
    bed = {"path": str(CHECKS / "bsflu.csv"), "column": "B", "match": "R1", "fraction": 0.955797}
    return {"model": model, "seed": 1, "observe": {"bed": bed}, "align": {"shift": -1}}


SIR = {
    "name": "sir",
    "population": "N",
    "parameters": {"N": 20_000, "beta": 0.35, "gamma": 0.2},
    "initial": {"S": "N - 10", "I": 10, "R": 0},
    "flows": {"infection": "S -> I : beta * S * I / N", "recovery": "I -> R : gamma * I"},
    "outputs": {"C": "10 + infection"},
}


def weekly_outbreak(seed, weeks=20, model=SIR, **truth):
    """Reports from the end of the first week: 30% of the infections, with noise of size 20."""
    cube = episweep.simulate(model, t_max=7 * weeks, record_every=7, seed=seed, **truth)
    means, rng = 0.3 * np.diff(cube["C"].values[0]), np.random.default_rng(seed)
    counts = rng.poisson(means * rng.gamma(20, 1 / 20, weeks))
    return pd.Series(counts, pd.date_range("2024-01-06", periods=weeks, freq="7D"))


def weekly_fit(cases, parameters, model=SIR, seed=1, **observed):
    table = {"values": cases, "match": "incidence", "fraction": 0.3}
    table |= {"noise": "negative-binomial", "size": 20} | observed
    keys = {"model": model, "seed": seed, "trials": 10, "observe": {"cases": table}}
    return keys | {"align": {"shift": -7}, "parameters": parameters}

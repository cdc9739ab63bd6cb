"""Small results of every kind, whose truths are known."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import episweep
from episweep.analysis.answers import answer_of_cube
from episweep.analysis.forecasts.scores import LEVELS
from episweep.analysis.overview import PointResults
from tests.analysis.exponents.synthetic import TIMES, cube_of
from tests.analysis.indexing.test_groups import TOWNS
from tests.analysis.scaling.known import percolation_sizes
from tests.analysis.scaling.test_collapse import SMALL
from tests.analysis.thresholds.local import search, searched_cube
from tests.sweeps.posteriors import DISTANCING, evenly, fit_with
from tests.sweeps.running.test_sensitivity import definition as ishigami
from tests.sweeps.searches.optimum.local import searched
from tests.sweeps.small import expected

SIR = {
    "method": "ode",
    "t_max": 200,
    "population": "N",
    "parameters": {"N": 1000, "beta": 0.3, "mu": {"default": 0.1, "meaning": "rate of removal"}},
    "initial": {"S": "N - 1", "I": 1, "R": 0},
    "outputs": {"C": "N - S"},
    "flows": {"infection": "S -> I : beta * S * I / N", "removal": "I -> R : mu * I"},
}


def answer(cube):
    return answer_of_cube(PointResults(cube))


def numbers_after(words, text):
    """The value that follows these words, and the bounds of its interval."""
    rest = text[text.index(words) + len(words) :].replace("95%", "").replace(",", "")
    value, interval = rest[: rest.index(")")].split("(")
    parts = [value.split()[0], *interval.split()[-3::2]]
    return [float(each.rstrip("%")) for each in parts]


def scenarios(factors, replicas=30, **parameters):
    """A scenario for each name, which multiplies the contacts by its factor from the start."""
    changes = {
        name: {"parameter": "contacts", "factor": factor, "start": 0}
        for name, factor in factors.items()
    }
    sweep = {
        "model": "chain-binomial",
        "t_max": 150,
        "seed": 1,
        "replicas": replicas,
        "record": ["C"],
    }
    sweep |= {
        "parameters": {"N": 1000, "initial": 10, "gamma": 0.1} | parameters,
        "record_every": 50,
    }
    named = {"none": []} | {name: [name] for name in changes}
    return expected(sweep | {"changes": changes, "scenarios": named})


def power_law(I):
    return cube_of(attrs={"deterministic": 1}, I=I * (TIMES > 0))


@cache
def threshold(low=0.5, high=1.6, initial=1, t_max=64):
    ranges = {"R0": {"low": low, "high": high}, "initial": np.array(initial).tolist()}
    return searched_cube(search("branching", ranges, 0.06, t_max=t_max))


@cache
def optimum(constraint="beta >= 0.2"):
    table = {"minimise": "peak", "over": ["beta"], "constraints": [constraint], "trials": 10}
    sweep = {"model": "sir-ode", "t_max": 300, "seed": 1, "record": [], "optimum": table}
    return searched(sweep | {"parameters": {"beta": [0.15, 0.2, 0.3, 0.4], "gamma": 0.1}})[0]


@cache
def sobol():
    ranges = {"x2": {"low": -3.14, "high": 3.14}, "dummy": {"low": 0, "high": 1}}
    return expected(ishigami(0.1, 32, ranges))


@cache
def collapse():
    cube = percolation_sizes(2, **SMALL, replicas=1500)
    asked = cube.attrs["definition"].replace("{", '{"scaling": {}, ', 1)
    return cube.assign_attrs(definition=asked)


@cache
def towns():
    return expected({"model": TOWNS | {"method": "ode"}, "seed": 1})


@cache
def fit():
    """The first sample is taken for the best."""
    samples = {"transmission": [0.035, *evenly(0.03, 0.04)], "gamma": [0.2, *evenly(0.19, 0.21)]}
    return fit_with(samples, parameters={"N": 500})


@cache
def posterior():
    found = fit_with({"transmission": evenly(0.04, 0.06)})
    sweep = {"posterior": found, "replicas": 4, "draws": 40, "t_max": 120, "record_every": 60}
    return expected(sweep | {"seed": 1} | DISTANCING)


def weekly(growth):
    counts = (400 * growth ** np.arange(9)).round()
    return pd.Series(counts, pd.date_range("2024-01-06", periods=9, freq="7D"), name="admissions")


def quantiles(median, width):
    """Evenly spread, so that the 95% band is 0.95 of the width."""
    return np.add.outer(median, width * (LEVELS - 0.5))


def forecast_of(cases, **keys):
    with warnings.catch_warnings(action="ignore"):  # steady growth looks like a running total
        return episweep.forecast(cases, tracking=False, **keys)


@episweep.model(
    parameters=dict.fromkeys("ab", episweep.Parameter(float, 0)), curves=[], summaries=["y"]
)
def total(p, rng, times):
    return p.a + p.b + 0.01 * rng.normal()


def sobol_of_equals():
    ranges = {name: {"low": 0, "high": 1} for name in "ab"}
    table = {"quantity": "y", "samples": 32}
    return expected({"model": total, "seed": 1, "parameters": ranges, "sensitivity": table})

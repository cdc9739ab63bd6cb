"""Every model under changes against its plain twin, which a change one step late must fail."""

from functools import partial
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import binom

import episweep
from episweep.kernels.registry import find_model
from tests.kernels.compartments.models import sir
from tests.kernels.harness import Disagreement, assert_exact_law, assert_same_law
from tests.twins import brownian, compartments, dots, grid, ising, mixing, network

pytestmark = pytest.mark.filterwarnings("ignore:.*biases")

START, LENGTH, STEPS, REPLICAS = 4, 4, 12, 2000


def twin_of(model, values, changes):
    p = model.startswith("declared") or find_model(model).bind(values)
    usual = {"seed": 5, "changes": changes}
    match model.partition("-")[0]:
        case "ising":
            return ising.ising(*p, model == "ising-airborne", REPLICAS, STEPS, **usual)
        case "network":
            return network.network(REPLICAS, STEPS, **values, **usual)
        case "declared":
            return compartments.run(REPLICAS, dt=1, t_max=STEPS, **usual)
    twins = {"grid": grid.grid, "dots": dots.dots, "brownian": brownian.brownian}
    twins |= {"branching": mixing.branching, "chain-binomial": mixing.chain_binomial}
    return twins[model](p, REPLICAS, STEPS, **usual)


NETWORK = {"N": 60, "m": 2, "beta": 0.15, "gamma": 0.1, "initial": 4}
DISCS = {"N": 30, "L": 1.0, "diameter": 0.06, "dt": 0.05, "v": 1.0, "tau": 0.4, "delta": 2}
POINTS = {
    "ising-contact": ({"L": 9, "T": 0.4}, {"T": 5.0, "D": 0.0}),
    "ising-airborne": ({"L": 9, "T": 0.25}, {"T": 2.0, "D": 1.0}),
    "grid": ({"L": 12, "beta": 0.2, "gamma": 0.1}, {"beta": 0.0, "gamma": 0.7}),
    "network": (NETWORK, {"beta": 0.6, "gamma": 0.6, "J": 9.0}),
    "network, mixed news": (NETWORK | {"q": 0.5}, {"J": 9.0}),
    "network, SIS": (NETWORK | {"immunity": False, "J": 2.0}, {"beta": 0.6, "J": 0.0}),
    "brownian": (DISCS | {"initial": 4}, {"v": 0.0, "tau": 0.1, "delta": 0}),
    "brownian, longer": (DISCS | {"initial": 4, "tau": 0.25, "delta": 0}, {"tau": 2, "delta": 9}),
    "dots": (
        {"N": 40, "L": 20.0, "radius": 1.0, "duration": 6, "initial": 4, "v": 2.0},
        {"v": 0.0, "radius": 2.5, "duration": 2, "mortality": 0.9},
    ),
    "branching": ({"R0": 1.2, "initial": 3}, {"R0": 0.5}),
    "chain-binomial": ({"N": 60}, {"contacts": 2.0, "transmission": 0.2, "gamma": 0.7}),
    "chain-binomial, as in the paper": ({"N": 60, "sources": "ever-infected"}, {"contacts": 0.0}),
    "declared": ({}, {"beta": 0.0, "death": 1.0}),
}
CASES = [
    (label, name, value)
    for label, (_, changed) in POINTS.items()
    for name, value in (changed | {"immunise": 0.4, "isolate": 0.5}).items()
    if (label, name) != ("branching", "immunise")
]


def ours(model, values, name, value, start):
    step = values.get("dt", 1)
    change = {"parameter": name, "value": value, "duration": LENGTH * step}
    change = ({name: value} if name in ("immunise", "isolate") else change) | {
        "start": start * step
    }
    model = compartments.DECLARATION | {"dt": 1} if model == "declared" else model
    times = {"t_max": STEPS * step, "record_every": step}
    cube = episweep.simulate(
        model, replicas=REPLICAS, seed=3, changes={"it": change}, **times, **values
    )
    return {name: cube[name].values for name in cube}


@pytest.mark.parametrize(("label", "name", "value"), CASES)
@pytest.mark.system
def test_a_change_has_the_twins_law_and_not_one_step_late(label, name, value):
    model, values = label.partition(",")[0], POINTS[label][0]
    steps = [START] if name in ("immunise", "isolate") else range(START, START + LENGTH)
    twin = twin_of(model, values, {name: dict.fromkeys(steps, value)})
    columns = [START, START + 1, START + 2, START + LENGTH + 1, STEPS]
    assert_same_law(ours(model, values, name, value, START), twin, columns)
    with pytest.raises(Disagreement):
        assert_same_law(ours(model, values, name, value, START + 1), twin, columns)


@pytest.mark.parametrize("extra", [{}, {"groups": ["all"]}], ids=["one loop", "groups"])
@pytest.mark.system
def test_the_exact_method_follows_the_master_equation_through_changes(extra):
    N, states = 6, [(S, I) for S in range(7) for I in range(7 - S)]

    def generator(beta):
        rates = np.zeros((len(states), len(states)))
        for k, (S, I) in enumerate(states):
            for to, rate in (((S - 1, I + 1), beta * S * I), ((S, I - 1), 0.2 * I)):
                if rate:
                    rates[k, states.index(to)], rates[k, k] = rate, rates[k, k] - rate
        return rates

    thinning = [[binom.pmf(s, S, 0.7) * (i == I) for s, i in states] for S, I in states]
    law = np.eye(len(states))[states.index((N - 1, 1))] @ expm(generator(0.05) * 1.5)
    law = law @ expm(generator(0.5) * 0.5) @ thinning @ expm(generator(0.5) * 0.5)
    law = law @ expm(generator(0.05) * 0.5)
    model = {"method": "exact", "parameters": {"beta": 0.05}, "initial": {"S": 5, "I": 1, "R": 0}}
    model |= {"flows": {"catch": "S -> I : beta * S * I", "heal": "I -> R : 0.2 * I"}} | extra

    def outcomes(start):
        changes = {"a": {"parameter": "beta", "factor": 10, "start": start, "duration": 1}}
        changes["b"] = {"immunise": 0.3, "start": 2}
        end = episweep.simulate(model, replicas=20_000, t_max=3, seed=1, changes=changes).sel(
            time=3
        )
        found = zip(end["S"].values, end["I"].values, strict=True)
        return {"S and I": (np.array([states.index(each) for each in found]), law.clip(0))}

    assert_exact_law(outcomes(1.5))
    with pytest.raises(Disagreement):
        assert_exact_law(outcomes(1.75))


@pytest.mark.parametrize("model", ["sir-ode", sir("ode")], ids=["sir-ode", "declared"])
def test_equations_match_scipy_piece_by_piece(model):
    changes = {"lockdown": {"parameter": "beta", "factor": 0.3, "start": 12.5, "duration": 30}}
    changes |= {"care": {"parameter": "gamma", "value": 0.12, "start": 30}}
    changes |= {"jab": {"immunise": 0.1, "start": 20}, "test": {"isolate": 0.5, "start": 55.25}}
    values = {"beta": 0.4, "gamma": 0.1}
    cube = episweep.simulate(model, t_max=120, changes=changes, **values).isel(replica=0)
    counts = np.array([cube[name].values[0] for name in "SIRC"])
    N, times, expected, dense = counts[:3].sum(), cube["time"].values, [counts], []

    def slopes(beta, gamma, _, y):
        infections = beta * y[0] * y[1] / N
        return -infections, infections - gamma * y[1], gamma * y[1], infections

    edges = [0, 12.5, 20, 30, 42.5, 55.25, 120]
    for start, end in pairwise(edges):
        moved = 0.1 * counts[0] * (start == 20), 0.5 * counts[1] * (start == 55.25)
        counts = counts + np.array([-moved[0], -moved[1], sum(moved), 0])
        rates = partial(slopes, 0.12 if 12.5 <= start < 42.5 else 0.4, 0.12 if start >= 30 else 0.1)
        piece = solve_ivp(rates, (start, end), counts, "DOP853", dense_output=True, rtol=1e-12).sol
        expected += list(piece(times[(start < times) & (times <= end)]).T)
        counts, fine = piece(end), np.linspace(start, end, 50_001)
        dense += zip(piece(fine)[1], fine, strict=True)
    np.testing.assert_allclose([cube[name] for name in "SIRC"], np.transpose(expected), rtol=1e-6)
    height, time = max(dense)
    assert float(cube["peak"]) == pytest.approx(height / N, rel=1e-6)
    assert float(cube["peak_time"]) == pytest.approx(time, abs=2e-3)

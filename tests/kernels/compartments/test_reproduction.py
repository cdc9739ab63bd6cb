"""Reproduction numbers against the textbooks' formulas, and the reasons where there is none."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from hypothesis.extra.numpy import arrays

import episweep
from episweep.kernels.compartments.reproduction import reproduction_numbers, reproduction_of
from episweep.kernels.registry import find_model
from tests.kernels.compartments.models import in_groups, model_of, sir
from tests.shared_data import CHECKS, needs_data

INFECTION, RECOVERY = "S -> I : b * S * I / N", "I -> R : g * I"
b, g, s, m, N = 0.6, 0.2, 0.5, 0.05, 1000


def declare(*flows, start=None, **keys):
    """Its compartments are those of the flows. All but five cases start in S, unless given."""
    sides = " ".join(flow.partition(":")[0] for flow in flows).split()
    names = dict.fromkeys(filter(str.isalpha, sides), 0)
    first = {name: count for name, count in {"S": "N - 5", "I": 5}.items() if name in names}
    declaration = {
        "parameters": {"b": b, "g": g, "s_": s, "m": m, "N": N},
        "initial": names | first | (start or {}),
        "flows": {f"f{k}": flow for k, flow in enumerate(flows)},
    }
    with warnings.catch_warnings(action="ignore"):  # of carriers that `active` leaves out
        return model_of(declaration | keys)


def with_infection(rate):
    return declare(f"S -> I : {rate}", RECOVERY)


LATENT = "S -> E : b * S * I / N", "E -> I : s_ * E", RECOVERY
LIFE = "-> S : m * (S + E + I + R)", *(f"{name} -> : m * {name}" for name in "SEIR")
HOSTS = "S -> I : b * S * Y / N", RECOVERY, "X -> Y : s_ * X * I / (S + I + R)"
VECTORS = "-> X : m * (X + Y)", "X -> : m * X", "Y -> : m * Y"
SILENT = "E -> I : 0.3 * s_ * E", "E -> A : 0.7 * s_ * E", "A -> R : m * A", RECOVERY
WATER = "S -> I : S * (b * I + m * W) / N", RECOVERY, "-> W : 3 * I", "W -> : s_ * W"
CONTACT = {
    "space": {"kind": "chain", "L": 10},
    "initial": {"S": "rest", "I": 1},
    "flows": {"infection": "S -> I : mix(I)", "recovery": "I -> S : 1"},
}

KNOWN = {
    "SIR": (declare(INFECTION, RECOVERY), b / g),
    "SIS": (declare("S + I -> 2 I : b * S * I / N", "I -> S : g * I"), b / g),
    "SIRS": (declare(INFECTION, RECOVERY, "R -> S : m * R"), b / g),
    "SEIR": (declare(*LATENT), b / g),
    "births and deaths": (declare(*LATENT, *LIFE), b * s / (s + m) / (g + m)),
    "two exits": (declare(INFECTION, RECOVERY, "I -> D : m * I"), b / (g + m)),
    "density": (with_infection("b * S * I"), b * N / g),
    "a counted population": (with_infection("b * S * I / max(S + I + R, 1)"), b / g),
    "saturation": (with_infection("b * S * I / N / (1 + (I / 50)^3)"), b / g),
    "a chance": (with_infection("S * (1 - exp(-b * I / N))"), b / g),
    "Reed and Frost": (with_infection("S * (1 - (1 - b / N)^I)"), -N * np.log1p(-b / N) / g),
    "a first power": (with_infection("b * S * I^(2 * s_) / N"), b / g),
    "a guard": (with_infection("b * S * I / N if I > 0 else 0"), b / g),
    "caution": (with_infection("b * S * I / N * (0.5 if I > 100 else 1)"), b / g),
    "a cap": (with_infection("min(b * S * I / N, 100 * m)"), b / g),
    "imports within": (with_infection("b * S * (I + m) / N"), b / g),
    "imports apart": (declare(INFECTION, RECOVERY, "-> I : 1 + sin(t)"), b / g),
    "spillover": (declare(*LATENT, "S -> I : m * S", "R -> S : m * R"), b / g),
    "treatment": (declare(INFECTION, RECOVERY, "I -> R : min(m * I, N)"), b / (g + m)),
    "tracing": (declare(*LATENT, "E -> R : E * I / N"), b / g),
    "a counter": (declare("S -> I + C : b * S * I / N", RECOVERY), b / g),
    "a campaign": (declare(INFECTION, RECOVERY, "S -> R : 50 * (t > 3)"), b / g),
    "immune": (declare(INFECTION, RECOVERY, start={"S": 595, "R": 400}), 0.6 * b / g),
    "a leaky vaccine": (
        declare(INFECTION, RECOVERY, "V -> I : 0.1 * b * V * I / N", start={"S": 595, "V": 400}),
        (0.6 + 0.04) * b / g,
    ),
    "reinfection": (declare(INFECTION, RECOVERY, "R -> I : b * R * I / N"), b / g),
    "relapse": (declare(INFECTION, RECOVERY, "R -> I : s_ * R", "R -> : s_ * R"), 2 * b / g),
    "asymptomatic": (
        declare("S -> E : b * S * (I + A / 2) / (S + E + I + A + R)", *SILENT),
        b * (0.3 / g + 0.7 / 2 / m),
    ),
    "a dead end": (declare(INFECTION, "I -> H : g * I", active=["I", "H"]), b / g),
    "vectors": (declare(*HOSTS, *VECTORS, start={"X": 4000}), (b / m * s * 4 / g) ** 0.5),
    "water": (declare(*WATER), (b + m * 3 / s) / g),
    "water that is active": (declare(*WATER, active=["I", "W"]), (b + m * 3 / s) / g),
    "at birth": (declare(INFECTION, RECOVERY, "-> I : m * I"), (b + m) / g),
    "no susceptibles": (declare("-> E : b * I", *LATENT[1:]), b / g),
    "two strains": (
        declare(
            *("S -> A : b * S * A / N", "S -> Z : S * Z / N", "A -> : g * A", "Z -> : s_ * Z"),
            start={"A": 2, "Z": 3},
            outputs={"I": "A + Z"},
        ),
        b / g,
    ),
}
UNKNOWN = {
    "depend on the time": with_infection("b * (1 + sin(t)) * S * I / N"),
    "no flow infects": with_infection("b * S * I^2 / N"),
    "no flow infects in": declare(RECOVERY),
    "not in proportion to the cases": with_infection("b * S * I^0.97 / N"),
    "not in proportion to": with_infection("b * S * sqrt(I) / N"),
    "not in proportion": declare("S -> E : b * S * max(I, A) / N", *SILENT),
    "is negative": with_infection("-b * S * I / N"),
    "f0 goes on without cases, and is not linear": with_infection("b * S * (I > 0)"),
    "a flow of their own": with_infection("b * S * (I + m) / (S + I + R)"),
    "through f0": with_infection("b * S * (I + f0) / N"),
    "through R: if that is infected, name it in active": declare(
        INFECTION, RECOVERY, "R -> I : m * R", "R -> I : b * R * I / N"
    ),
    "f2 does not take cases at a rate": declare(INFECTION, RECOVERY, "I -> R : 5"),
    "f3 does not take cases at a rate": declare(*LATENT, "I -> R : E"),
    "never stop": declare(INFECTION),
    "never stop being": declare(INFECTION, RECOVERY, "R -> I : m * R"),
    "whether the flow f2 infects": declare(LATENT[0], "E -> : E", "-> I : E", RECOVERY),
    "whether the flow f1 infects": declare("E -> I : E", "I -> 2 E : I"),
    "no active says": declare("S -> X : b * S * X / N", "X -> : g * X"),
    "in a space": model_of(CONTACT),
    "no formula": find_model("grid"),
}


@pytest.mark.parametrize("name", KNOWN)
def test_it_is_the_formula_of_the_textbooks(name):
    model, expected = KNOWN[name]
    assert reproduction_numbers(model, {}) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("reason", UNKNOWN)
def test_where_it_cannot_be_derived_the_reason_is_given(reason):
    with pytest.raises(ValueError, match=reason):
        reproduction_numbers(UNKNOWN[reason], {})


@needs_data
def test_it_is_the_eigenvalue_for_three_ages():
    table = pd.read_csv(file := CHECKS / "polymod_uk_3.csv")
    groups, people, beta = list(table["group"]), table["population"].values, [0.3, 0.15, 0.15]
    ages = in_groups("ode", str(file), groups, N=people, beta=beta)
    ages["flows"]["infection"] = "S -> I : beta * S * mix(I)"
    matrix = (beta * people)[:, None] * table[groups].values / 0.2
    expected = max(np.linalg.eigvals(matrix).real)
    assert reproduction_numbers(model_of(ages), {}) == pytest.approx(expected, rel=1e-10)


@given(arrays(float, (5, 3), elements=st.integers(1, 50)))
@settings(max_examples=25)
def test_groups_give_the_eigenvalue_of_any_matrix(numbers):
    contacts, people, gamma = numbers[:3] - 1, 100 * numbers[3], numbers[4] / 50
    model = model_of(in_groups("ode", contacts, ["a", "b", "c"], N=people, gamma=gamma))
    found = reproduction_numbers(model, {"beta": 0.5, "beta_b": np.array([0.5, 0, 2])})
    for number, beta in zip(found, (0.5, 0, 2), strict=True):
        matrix = (people * [0.5, beta, 0.5])[:, None] * contacts / (people * gamma)
        assert number == pytest.approx(abs(np.linalg.eigvals(matrix)).max(), rel=1e-7, abs=1e-7)


def test_a_group_of_no_people_adds_nothing_and_a_journey_is_no_infection():
    ages = in_groups("ode", N=[600, 0], first=[10, 0])
    assert reproduction_numbers(model_of(ages), {}) == 0.1 * 4 / 0.2
    ages["flows"] |= {"leaving": "I -> : I", "arriving": "-> I : mix(I) / 5"}
    with pytest.raises(ValueError, match="whether the flow arriving infects"):
        reproduction_numbers(model_of(ages), {})


@pytest.mark.parametrize("name", ["births and deaths", "asymptomatic", "vectors", "water"])
def test_the_equations_grow_just_above_one_and_decline_just_below(name):
    model = KNOWN[name][0]
    rates = np.geomspace(1e-4, 10, 20_001)
    numbers = reproduction_numbers(model, {"b": rates, "m": 0.01})
    near = rates[numbers.searchsorted([0.98, 1.02])]
    few = {"method": "ode", "active": ["I"]}
    few["initial"] = model.declaration.written["initial"] | {"S": "N", "I": 1e-4}
    runs = episweep.simulate(model.declaration.written | few, b=near, m=0.01, t_max=1000)
    below, above = (runs["I"].sel(time=1000) / runs["I"].sel(time=800)).values.ravel()
    assert below < 1 < above


def test_values_are_broadcast_and_a_set_without_a_number_has_its_own_reason():
    model = model_of(sir("binomial"))
    wider = replace(model, parameters={**model.parameters, "noise": episweep.Parameter(float, 1)})
    values = {"beta": np.array([[0.3], [0.6]]), "gamma": np.array([0.1, 0, 0.2]), "noise": 3.0}
    found = reproduction_numbers(wider, values)
    np.testing.assert_array_equal(found, [[3, np.nan, 1.5], [6, np.nan, 3]])
    assert (reproduction_of(model, values).reasons.astype(bool) == np.isnan(found)).all()
    assert reproduction_numbers(model, {"noise": np.ones(4)}).tolist() == [2.5] * 4


def test_it_says_if_the_start_is_not_steady():
    model = declare(*LATENT, *LIFE, "S -> R : (b - 0.6) * S")
    steady, unsteady = reproduction_of(model, {"b": np.array([0.6, 0.7])}).reasons
    assert not steady and "at the start only" in unsteady


def test_the_built_in_models_with_a_formula():
    def number(name, **values):
        return reproduction_numbers(find_model(name), values)

    assert number("sir-ode") == 6 and number("branching", R0=np.arange(3)).tolist() == [0, 1, 2]
    assert number("chain-binomial", dt=2) == pytest.approx(0.6 / (1 - np.exp(-0.1)), rel=1e-10)
    with pytest.raises(ValueError, match="never stop"):
        number("chain-binomial", sources="ever-infected")

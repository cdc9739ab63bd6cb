"""Each method against exact laws, published values, a plain twin and the other methods."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad, solve_ivp

from episweep import likelihood, simulate
from tests.kernels.compartments.models import METHODS, in_groups, model_of, sir
from tests.kernels.harness import Disagreement, assert_exact_law, assert_same_law, sample
from tests.shared_data import CHECKS, needs_data
from tests.twins import compartments as twin

LINEAR = {"method": "binomial-linear"}
SUITE = [1, 3, 4, 5, 7, 20, 21, 23, 30, 31, 37, 38, 39]


def from_the_suite(case):
    """Its models are in a shorthand for SBML."""
    text = (CHECKS / f"dsmts/{case:05}.mod").read_text()
    head, _, reactions = text.partition("@reactions")
    found = re.findall(r"@r=(\w+)\s*\n(.*)\n(.*)", reactions)
    values = re.findall(r"^ *(\w+)=([\d.]+)\s*$", head.partition("@parameters")[2], re.M)
    return {
        "method": "exact",
        "t_max": 50,
        "initial": {name: int(count) for name, count in re.findall(r"Cell:(\w+)=(\d+)", head)},
        "parameters": {name: float(value) for name, value in values},
        "flows": {name: f"{sides} : {rate}" for name, sides, rate in found},
    }


def assert_passes_the_suite(case, declaration):
    """The suite allows an occasional mean beyond 3 standard errors. None here may pass 4."""
    n = 200 if case in (5, 23) else 4000
    exact = pd.read_csv(CHECKS / f"dsmts/{case:05}-results.csv")[1:]
    runs = simulate(declaration, replicas=n, seed=case, record=list(declaration["initial"]))
    for name in declaration["initial"]:
        counts, mean, sd = runs[name].values[:, 1:], exact[f"{name}-mean"], exact[f"{name}-sd"]
        if (abs(counts.mean(axis=0) - mean) / sd).max() * n**0.5 > 4:
            raise Disagreement(f"the mean of {name}")
        spread = ((counts - mean.values) ** 2).mean(axis=0) / sd**2 - 1
        if case != 3 and abs(spread).max() * (n / 2) ** 0.5 > 5:  # whose law is too skewed for this
            raise Disagreement(f"the variance of {name}")


@needs_data
@pytest.mark.parametrize("case", SUITE)
def test_the_stochastic_test_suite_and_a_rate_that_is_a_tenth_off(case):
    assert_passes_the_suite(case, declaration := from_the_suite(case))
    declaration["parameters"][next(iter(declaration["parameters"]))] *= 1.1
    with pytest.raises(Disagreement):
        assert_passes_the_suite(case, declaration)


def test_the_final_size_has_its_exact_law():
    law = pd.read_csv(Path(__file__).parents[2] / "reference/markov_sir_final_size.csv")

    def check(beta):
        keys = {"N": 100, "first": 1, "gamma": 1, "beta": beta, "record": []}
        sizes = simulate(sir("exact"), replicas=40_000, seed=1, **keys)["final_size"].values
        assert_exact_law({"size": (np.rint(100 * sizes).astype(int), np.r_[0, law["probability"]])})

    check(2)
    with pytest.raises(Disagreement):
        check(2.2)


@pytest.mark.filterwarnings("ignore:dt = ")
def test_competing_flows_births_and_pairs_agree_with_the_twin():
    model, plain = model_of(twin.DECLARATION), twin.run(8000)
    assert_same_law(sample(model, 8000, 12), plain, [1, 4, 12])
    with pytest.raises(Disagreement):
        assert_same_law(sample(model, 8000, 12, death=0.11), plain, [1, 4, 12])


@pytest.mark.filterwarnings("ignore:dt = ")
@pytest.mark.parametrize(
    ("n", "hazard"), [(3, 4), (40, 0.01), (470, 0.1), (490, 0.1), (10**9, 3e-8)]
)
def test_a_step_is_binomial_on_both_sides_of_each_sampler(n, hazard):
    decay = {
        "parameters": {"n": n, "h": hazard},
        "initial": {"X": "n"},
        "flows": {"f": "X -> : h * X"},
    }
    gone = simulate(decay, t_max=1, replicas=50_000, seed=2)["f"].values[:, 1].astype(int)
    assert_exact_law({"gone": (gone, stats.binom.pmf(np.arange(200), n, -np.expm1(-hazard)))})


@pytest.mark.filterwarnings("ignore:dt = ")
def test_the_linear_step_agrees_with_its_twin_and_the_exponential_step_does_not():
    model, plain = model_of(twin.DECLARATION | LINEAR), twin.run(8000, linear=True)
    assert_same_law(sample(model, 8000, 12), plain, [1, 4, 12])
    with pytest.raises(Disagreement):
        assert_same_law(sample(model_of(twin.DECLARATION), 8000, 12), plain, [1, 4, 12])


@pytest.mark.filterwarnings("ignore:dt = ")
@pytest.mark.parametrize(("n", "rate"), [(3, 0.999), (40, 0.2), (150, 0.6), (7, 1), (7, 30)])
def test_a_linear_step_has_the_chance_h_dt_or_else_takes_everyone(n, rate):
    def check(keys):
        decay = {"parameters": {"n": n, "h": rate}, "initial": {"X": "n"}}
        decay |= {"flows": {"f": "X -> : h * X"}, **keys}
        gone = simulate(decay, t_max=1, replicas=50_000, seed=2)["f"].values[:, 1].astype(int)
        assert_exact_law({"gone": (gone, stats.binom.pmf(np.arange(n + 1), n, min(rate, 1)))})

    check(LINEAR)
    if rate <= 1:
        with pytest.raises(Disagreement):
            check({})


def test_the_linear_step_keeps_the_size_of_a_subcritical_outbreak_and_a_fixed_amount():
    """50 cases at R0 = 0.8 lead to 250 in all. Both tolerances are four standard errors."""
    model = sir("binomial-linear", dt=1, t_max=400)
    model["initial"] |= {"U": 4000, "V": 0}
    model["flows"]["doses"] = "U -> V : 300 if t < 12 else 0"
    runs = simulate(model, N=10**8, first=50, beta=0.32, gamma=0.4, replicas=4000, seed=1)
    means = runs.isel(time=-1).mean("replica")
    assert means["C"] == pytest.approx(250, abs=5.5) and means["V"] == pytest.approx(3600, abs=3.5)


@pytest.mark.filterwarnings("ignore:dt = ")
def test_the_filter_gives_the_exact_likelihood_of_the_linear_step():
    reports, counts = [58, 37, 20, 15, 6, 5], np.arange(61)
    law, exact = 1.0 * (counts == 60), 0.0
    for report in reports:  # the forward algorithm
        law *= stats.poisson.pmf(report, counts + 1e-6)
        exact += np.log(law.sum())
        law = stats.binom.pmf(counts[:, None], counts, 0.6) @ law / law.sum()

    def estimate(method):
        model = {"method": method, "initial": {"X": 60}, "flows": {"f": "X -> : 0.4 * X"}}
        keys = {"model": model, "observe": {"left": {"values": reports, "match": "X"}}, "seed": 1}
        return likelihood(keys)["log_likelihood"].item()

    assert estimate("binomial-linear") == pytest.approx(exact, abs=0.03)  # about five errors
    assert estimate("binomial") != pytest.approx(exact, abs=0.3)


TIMED = {
    "2 + 2 * sin(3 * t)": lambda t: 2 + 2 * np.sin(3 * t),
    "5000 * exp(-((t - 7) / 0.001)^2)": lambda t: 5000 * np.exp(-(((t - 7) / 0.001) ** 2)),
    "t^1.5 / (1 + t) if 2 < t % 4 < 3 else 0": lambda t: (2 < t % 4 < 3) * t**1.5 / (1 + t),
}


def test_the_exact_method_misses_no_event_where_rates_depend_on_time():
    flows = {f"f{k}": f"-> X : {rate}" for k, rate in enumerate(TIMED)}
    flows["fall"] = "Y -> : Y * t / 50"
    timed = {"method": "exact", "initial": {"X": 0, "Y": 30}, "flows": flows}
    runs = simulate(timed, t_max=10, replicas=10_000, seed=3).isel(time=-1).astype(int)

    def check(factor):
        counts, kinks = np.arange(100), [2, 3, 6, 6.99, 7, 7.01]
        means = [factor * quad(rate, 0, 10, points=kinks, limit=200)[0] for rate in TIMED.values()]
        cases = {
            k: (runs[f"f{k}"].values, stats.poisson.pmf(counts, m)) for k, m in enumerate(means)
        }
        assert_exact_law(cases | {"Y": (runs["Y"].values, stats.binom.pmf(counts, 30, np.exp(-1)))})

    check(1)
    with pytest.raises(Disagreement):
        check(1.02)


def test_the_equations_match_the_built_in_ones_with_their_peak():
    ours = simulate(sir("ode"), beta=[0.1, 0.5, 3], t_max=100)
    exact = simulate("sir-ode", beta=[0.1, 0.5, 3], gamma=0.2, initial=10)
    for name in exact:
        np.testing.assert_allclose(ours[name], exact[name], rtol=1e-6, atol=1e-6)


@pytest.mark.filterwarnings("ignore:dt = ")
def test_steps_tend_to_the_chain_as_dt_falls_and_both_to_the_equations_as_n_grows():
    def cases(method, N, replicas, **keys):
        runs = simulate(
            sir(method), N=N, first=N / 100, t_max=12, replicas=replicas, seed=4, **keys
        )
        return runs["C"].isel(time=-1).mean("replica").values / N

    chain, equations = cases("exact", 300, 40_000), cases("ode", 300, 1)
    gaps = abs(cases("binomial", 300, 40_000, dt=[1, 0.25, 1 / 64]) - chain)
    assert gaps[0] > 2.5 * gaps[1] > 0.01 and gaps[2] < 0.003  # which is three standard errors
    assert abs(chain - equations) > 0.01
    assert cases("exact", 10**5, 100) == pytest.approx(equations, abs=0.002)
    assert cases("binomial", 10**7, 20, dt=1 / 256) == pytest.approx(equations, abs=0.001)


@needs_data
@pytest.mark.parametrize(("method", "tolerance"), [("ode", 1e-5), ("binomial", 3e-3)])
def test_the_final_sizes_of_three_age_groups(method, tolerance):
    table = pd.read_csv(file := CHECKS / "polymod_uk_3.csv")
    keys = {"N": table["population"].values, "beta": [0.3, 0.15, 0.15]}
    ages = in_groups(method, str(file), list(table["group"]), **keys)
    ages["flows"]["infection"] = "S -> I : beta * S * mix(I)"
    stepped = {"dt": 0.01, "replicas": 4} if method == "binomial" else {}
    runs = simulate(ages, t_max=1500, record_at=[1500], seed=1, **stepped)
    sizes = runs["C_by_group"].isel(time=-1).mean("replica") / table["population"].values
    np.testing.assert_allclose(sizes, [0.328500, 0.105325, 0.069952], atol=tolerance)


@pytest.mark.parametrize("method", METHODS)
def test_a_row_of_the_matrix_holds_the_contacts_of_its_own_group(method):
    matrix, N = np.array([[3, 0, 0.5], [6, 1, 0], [0, 0.2, 2]]), np.array([3e4, 1e4, 2e4])

    def solved(contacts):
        def slopes(_, y):
            new = 0.1 * y[:3] * (contacts @ (y[3:] / N))
            return np.r_[-new, new - 0.2 * y[3:]]

        return solve_ivp(slopes, (0, 15), np.r_[N - 300, [300] * 3], rtol=1e-10).y[3:, -1]

    keys = {"ode": {}, "exact": {"replicas": 40}, "binomial": {"replicas": 40, "dt": 0.01}}[method]
    model = in_groups(method, matrix, ["a", "b", "c"], N=N, first=300)
    runs = simulate(model, t_max=15, seed=5, **keys)
    ours = runs["I_by_group"].isel(time=-1).mean("replica")
    np.testing.assert_allclose(ours, solved(matrix), rtol=1e-6 if method == "ode" else 0.04)
    assert not np.allclose(ours, solved(matrix.T), rtol=0.3)
    np.testing.assert_allclose(runs["I"], runs["I_by_group"].sum("group"), rtol=1e-14)

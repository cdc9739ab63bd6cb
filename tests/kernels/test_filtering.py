"""The particle filter against exact sums, and the weights that turn curves into reports."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy import integrate, stats
from scipy.linalg import expm

import episweep
from episweep.kernels.filtering.observer import has_filter
from episweep.kernels.filtering.series import Series
from episweep.kernels.models.chain_binomial import chain_binomial
from tests.sweeps.fits.local import between, posed

pytestmark = pytest.mark.filterwarnings("ignore:.*biases")

N, BETA, GAMMA, REPORTS = 7, 0.9, 0.3, [1, 0, 2, 1]
STATES = [(S, I) for S in range(N + 1) for I in range(N + 1 - S)]
DECLARED = {
    "parameters": {"beta": BETA},
    "initial": {"S": N - 2, "I": 2},
    "flows": {"infection": f"S -> I : beta * S * I / {N}", "recovery": f"I -> : {GAMMA} * I"},
}
CHAIN = {"N": N, "initial": 2, "gamma": GAMMA, "transmission": 1}
MODELS = {
    "chain-binomial": ("chain-binomial", CHAIN, "contacts", "C"),
    "binomial": (DECLARED, {}, "beta", "infection"),
    "exact": (DECLARED | {"method": "exact"}, {}, "beta", "infection"),
    "exact, groups": (DECLARED | {"method": "exact", "groups": ["all"]}, {}, "beta", "infection"),
}


def transitions(beta, is_exact):
    table = np.zeros((len(STATES),) * 2)
    for (k, (S, I)), (j, (s, i)) in product(enumerate(STATES), repeat=2):
        if is_exact:
            table[k, j] = {(1, -1): beta * S * I / N, (0, 1): GAMMA * I}.get((S - s, I - i), 0)
        else:
            infected = stats.binom.pmf(S - s, S, -np.expm1(-beta * I / N))
            table[k, j] = infected * stats.binom.pmf(I + S - s - i, I, -np.expm1(-GAMMA))
    return expm(table - np.diag(table.sum(axis=1))) if is_exact else table


def summed_exactly(is_exact, beta=BETA):
    """With a brake that halves beta for good once I has been 4 or more."""
    S, I = np.transpose(STATES)
    free, braked = np.eye(len(STATES))[STATES.index((N - 2, 2))], np.zeros(len(STATES))
    fast, slow = transitions(beta, is_exact), transitions(beta / 2, is_exact)
    for report in REPORTS:
        free, braked = free * (I < 4), braked + free * (I >= 4)
        seen = stats.poisson.pmf(report, 0.7 * (S[:, None] - S).clip(0) + 1e-6)
        free, braked = free @ (fast * seen), braked @ (slow * seen)
    return free.sum() + braked.sum()


@pytest.mark.parametrize("label", MODELS)
def test_the_filter_is_unbiased_even_with_four_particles(label):
    model, fixed, rate, curve = MODELS[label]
    cases = {"values": REPORTS, "match": curve, "rise": True, "fraction": 0.7}
    keys = {"model": model, "seed": 1, "observe": {"cases": cases}, "align": {"shift": -1}}
    keys["changes"] = {"brake": {"parameter": rate, "factor": 0.5, "when": "I >= 4"}}
    problem = posed(keys | {"parameters": fixed | {rate: between(0, 2)}})
    found, _ = problem.goal.observe(problem, [{rate: BETA}], seed=1, particles=4, repeats=2500)
    estimates = np.exp(found["log_likelihood"][0])
    error = estimates.std() / np.sqrt(len(estimates))
    is_exact = label.startswith("exact")
    assert abs(estimates.mean() - summed_exactly(is_exact)) < 3.5 * error
    assert abs(estimates.mean() - summed_exactly(is_exact, 0.6 * BETA)) > 3.5 * error
    assert np.log(estimates).mean() < np.log(summed_exactly(is_exact)) - 0.1  # so few that it shows


@pytest.mark.parametrize("changes", [{}, {"late": {"immunise": 0.5, "start": 9}}])
def test_a_plug_in_is_not_taken_for_the_built_in_model_of_its_name(changes):
    @episweep.model(
        name="chain-binomial",
        parameters={"contacts": episweep.Parameter(float, 1.0)},
        changeable=["immunise"],
    )
    def namesake(p, rng, times):
        for _ in times:
            yield 0, p.contacts, 0, 0

    keys = {"observe": {"cases": {"values": REPORTS, "match": "I"}}, "changes": changes}
    keys["parameters"] = {"contacts": between(0, 2)}
    assert has_filter(posed(keys | {"model": "chain-binomial"}).model)
    problem = posed(keys | {"model": namesake})
    assert not has_filter(problem.model)
    found, _ = problem.goal.observe(problem, [{"contacts": 1.5}], seed=1)
    exact = stats.poisson.logpmf(REPORTS, 1.5).sum()
    assert found["log_likelihood"].item() == pytest.approx(exact, abs=1e-4)


def test_a_model_keeps_its_filter_under_another_name():
    assert has_filter(replace(chain_binomial, name="renamed"))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.floats(0, 12), st.floats(0.3, 1), st.sampled_from([None, 0.25, 1]), st.floats(-9, 3))
def test_a_delay_is_a_gamma_convolution(mean, relative_sd, step, shift):
    days, sd = np.array([0.0, 7, 10, 24, 31, 38]), mean * relative_sd * (mean > 2)
    series = Series("x", "C", None, "poisson", days, days, 7, np.diff(days, prepend=-7))
    terms = series.terms((mean, sd), 1, shift, step)

    def curve(t):
        return 1000 * stats.norm.cdf(t, 30, 6)

    def delayed(t):
        if not sd:
            return curve(t - mean)
        law = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
        return integrate.fixed_quad(lambda u: curve(t - law.ppf(u)), 0, 1, n=200)[0]

    found = np.bincount(terms.observation, terms.weight * curve(terms.clock * (step or 1)), 6)
    expected = np.diff([delayed(t) for t in np.append(-7, days) - shift])
    np.testing.assert_allclose(found, expected, rtol=0.02, atol=8)


@pytest.mark.parametrize("step", [None, 1])
def test_a_wide_delay_keeps_weekly_reports_of_fast_growth_right(step):
    days, (mean, sd), rate = np.array([210.0, 217]), (20, 15), 0.15
    series = Series("x", "C", None, "poisson", days, days, 7, None)
    terms = series.terms((mean, sd), 1, 0, step)
    found = np.bincount(terms.observation, terms.weight * np.exp(rate * terms.clock))
    expected = np.exp(rate * days) * (1 + rate * sd**2 / mean) ** -((mean / sd) ** 2)
    np.testing.assert_allclose(found, expected, rtol=0.005)


@pytest.mark.parametrize(
    ("noise", "chance"),
    [
        ({"noise": "poisson"}, stats.poisson.logpmf),
        (
            {"noise": "negative-binomial", "size": 4},
            lambda y, m: stats.nbinom.logpmf(y, 4, 4 / (4 + m)),
        ),
        ({"noise": "normal", "sd": 9}, lambda y, m: stats.norm.logpdf(y, m, 9)),
    ],
    ids=["poisson", "negative-binomial", "normal"],
)
@pytest.mark.parametrize("method", ["ode", "binomial"])
def test_several_series_with_gaps_and_groups_have_their_likelihood(noise, chance, method):
    """The stepped model draws nothing that is uncertain, so that its filter is exact too."""
    model = {"method": method, "groups": ["a", "b"], "initial": {"X": [10, 30]}}
    model |= {"flows": {"never": "X -> : 0"}, "outputs": {"Y": "X * (1 + t)"}}
    level, rises = pd.Series([25, 40, 120], [1, 2, 7]), pd.Series([22, 17, 70, 19], [0, 1, 4, 5])
    observe = {"level": {"values": level, "match": "Y", "group": "b", "fraction": 0.5} | noise}
    observe["rises"] = {"values": rises, "match": "Y", "rise": True, "fraction": [0.5, 1]} | noise
    found = episweep.likelihood({"model": model, "observe": observe}, particles=40)
    expected = (
        chance(level, 15 * (1 + level.index)).sum()
        + chance(rises, np.array([20, 20, 60, 20])).sum()
    )
    assert found["log_likelihood"].sel(rises_fraction=0.5) == pytest.approx(expected, abs=1e-4)
    assert found["log_likelihood_high"][0] - found["log_likelihood_low"][0] < 1e-9

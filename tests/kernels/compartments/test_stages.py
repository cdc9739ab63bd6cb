"""Stages against the Erlang law, branching theory and a twin, and with all that a model can do."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import optimize, stats

import episweep
from episweep import simulate
from episweep.errors import EpisweepError
from episweep.kernels.compartments.description import describe_declaration
from tests.kernels.compartments.models import in_groups, model_of, sir
from tests.kernels.harness import Disagreement, assert_exact_law, assert_same_law, sample
from tests.twins import compartments as twin

pytestmark = pytest.mark.filterwarnings("ignore:dt = ")
METHODS = ("binomial", "binomial-linear", "exact", "ode")


def ward(method, stages=3, **keys):
    """A mean stay of 4, after which one in five dies."""
    flows = {"recovery": "I -> R : 0.2 * I", "dying": "I -> : I / 20"}
    model = {"method": method, "dt": 0.5, "initial": {"I": 20, "R": 0}, "flows": flows}
    return model | {"stages": {"I": stages}} | keys


def still_there(method, stages, time):
    """The Erlang law, or in steps its like: fewer than so many moves by then."""
    if method in ("exact", "ode"):
        return stats.gamma.sf(time, stages, scale=4 / stages)
    hazard = stages * 0.25 * 0.5
    chance = hazard if method == "binomial-linear" else -np.expm1(-hazard)
    return stats.binom.cdf(stages - 1, 2 * time, chance)


@pytest.mark.parametrize("method", METHODS[:3])
def test_the_stay_has_its_law_and_the_exits_keep_their_shares(method):
    runs = sample(model_of(ward(method)), 5000, 60)

    def check(stages):
        chances = {("I", t): still_there(method, stages, t) for t in (1, 4, 8)}
        assert_exact_law(
            {
                (name, t): (runs[name][:, t].astype(int), stats.binom.pmf(np.arange(21), 20, p))
                for (name, t), p in (chances | {("dying", 60): 0.2}).items()
            }
        )

    check(3)
    with pytest.raises(Disagreement):
        check(4)


@pytest.mark.parametrize("stages", [3, pytest.param(50, marks=pytest.mark.system)])
def test_the_equations_give_the_erlang_law_on_a_clock_that_may_change_its_pace(stages):
    runs = simulate(ward("ode", stages), t_max=12).isel(replica=0)
    there = still_there("ode", stages, runs["time"])
    np.testing.assert_allclose([runs["I"], runs["dying"]], [20 * there, 4 - 4 * there], atol=1e-6)
    faster = ward("ode", stages, flows={"recovery": "I -> R : (t if I < 21 else 0) * I / 8"})
    there = still_there("ode", stages, runs["time"] ** 2 / 4)
    np.testing.assert_allclose(simulate(faster, t_max=12)["I"][0], 20 * there, atol=1e-6)


def test_an_epidemic_has_the_law_of_a_twin_with_gamma_stays():
    plain = twin.staged(2000)
    assert_same_law(sample(model_of(twin.STAGED), 8000, 12), plain, [2, 5, 12])
    with pytest.raises(Disagreement):
        wrong = model_of(twin.STAGED | {"stages": {"I": 3}})
        assert_same_law(sample(wrong, 8000, 12), plain, [2, 5, 12])


@pytest.mark.parametrize("stages", [3, pytest.param(10, marks=pytest.mark.trial)])
def test_the_chance_of_an_outbreak_is_that_of_branching_theory(stages):
    """Offspring are negative binomial. Infection stops at 60 cases, past which few die out."""

    def check(k):
        q = optimize.brentq(lambda q: (1 + 2 * (1 - q) / k) ** -k - q, 0, 0.999)
        assert_exact_law({"took off": (took_off.astype(int), np.array([q, 1 - q]))})

    model = sir("exact", stages={"I": stages})
    model["flows"]["infection"] += " * (C < 60)"
    keys = {"N": 10**12, "first": 1, "beta": 2, "gamma": 1, "record_at": [60]}
    took_off = simulate(model, replicas=20_000, seed=1, **keys)["C"].values[:, -1] == 60
    check(stages)
    with pytest.raises(Disagreement):
        check(stages / 2)


@pytest.mark.parametrize("stages", [3, pytest.param(40, marks=pytest.mark.system)])
def test_the_peak_is_that_of_the_total_whether_compiled_or_interpreted(stages):
    model = sir("exact", stages={"I": stages})
    runs = simulate(model, N=30, first=3, t_max=20, record_every=2e-4, replicas=8, seed=1)
    np.testing.assert_allclose(30 * runs["peak"], runs["I"].max("time"))
    np.testing.assert_allclose(runs["peak_time"], runs["I"].idxmax("time"), atol=2e-4)


@pytest.mark.system
@given(st.sampled_from(METHODS), st.integers(0, 2**32))
@settings(max_examples=12)
def test_groups_see_only_totals_and_lose_nobody(method, seed):
    model = in_groups(method) | {"stages": {"I": 3}}
    runs = simulate(model, t_max=8, replicas=1 if method == "ode" else 5, seed=seed)
    assert list(runs) == list(simulate(in_groups(method), t_max=1))
    S, I, R, C, gone = (runs[f"{name}_by_group"] for name in ("S", "I", "R", "C", "recovery"))
    assert abs(S + I + R - [600, 400]).max() + abs(I + R - C).max() + abs(R - gone).max() < 1e-6
    assert (I.isel(time=0) == 10).all() and (runs["I"].max("time") <= 1000.001 * runs["peak"]).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_change_sees_the_total_takes_from_every_stage_and_delivers_to_the_first(method):
    model = ward(method, initial={"I": 10**4, "R": 0, "Q": 0}, stages=3)
    model["stages"]["Q"], model["flows"]["release"] = 2, "Q -> R : Q / 4"
    changes = {"tracing": {"isolate": 0.5, "to": "Q", "when": "I < 7500", "review": 3}}
    runs = simulate(model, changes=changes, t_max=6, seed=1).isel(replica=0, time=-1)
    expected = still_there(method, 3, 6), still_there(method, 3, 3) * still_there(method, 2, 3)
    tolerance = 1e-3 if method == "ode" else 180  # four standard deviations
    np.testing.assert_allclose([runs["I"], runs["Q"]], 5000 * np.array(expected), atol=tolerance)


@pytest.mark.system
def test_the_filter_gives_the_exact_likelihood():
    """One person, whose stay is all that is hidden."""
    reports, steps = [1, 2, 1, 0, 1, 0], np.arange(8)
    means = 0.2 + (steps[1:, None] > steps[:6])
    likelihoods = stats.poisson.pmf(reports, means).prod(axis=1)

    def exact(stages):
        return np.log(-np.diff([*still_there("exact", stages, steps[:7]), 0]) @ likelihoods)

    model = ward("exact", initial={"I": 1, "R": 0}, outputs={"seen": "I + 0.2"})
    keys = {"model": model, "observe": {"ill": {"values": reports, "match": "seen"}}, "seed": 1}
    found = episweep.likelihood(keys)["log_likelihood"].item()
    assert found == pytest.approx(exact(3), abs=0.03) and abs(found - exact(1)) > 0.1


def test_the_warning_of_a_coarse_step_speaks_of_the_whole_stay_once():
    with warnings.catch_warnings(record=True, action="always") as caught:
        simulate(ward("binomial-linear"), dt=1, seed=1)
        simulate(ward("binomial-linear"), dt=2, record_every=2, seed=1)
    [message] = (str(each.message) for each in caught)
    assert message.startswith("dt = 2 lengthens the mean stay in I by up to 50.0% (from 4 to 6).")


def test_a_declaration_without_stages_keeps_its_version():
    versions = [model_of(sir("exact", stages={"I": k})).version for k in (1, 2, 3)]
    assert versions[0] == model_of(sir("exact")).version == "1-c28cab620faf"
    assert len(set(versions)) == 3
    assert "Stages: 2 in E, 3 in I" in describe_declaration(model_of(twin.STAGED).declaration)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"stages": 3}, "must be a table"),
        ({"stages": {"C": 3}}, "compartment in stages"),
        *(({"stages": {"I": k}}, "stages.I = ") for k in (0, 2.5, 51, "gamma", True)),
        ({"stages": {"R": 2}}, "No flow leaves R"),
        ({"stages": {"S": 2}}, "The flow infection does not"),
        ({"stages": {"I": 2}, "flows": {"infection": "I -> R : 5"}}, "does not: I -> R : 5"),
        ({"stages": {"I": 2}, "flows": {"infection": "2 I -> R : I"}}, "must take one person"),
        ({"stages": {"I": 2}, "space": {"kind": "chain"}}, "space has no stages"),
    ],
)
def test_what_has_no_meaning_is_refused(keys, message):
    with pytest.raises(EpisweepError, match=message):
        model_of(sir("exact") | keys)


def test_stages_count_as_compartments_and_a_bad_rate_names_its_flow():
    many = {"initial": dict.fromkeys("ABCDE", 1), "stages": dict.fromkeys("ABCDE", 41)}
    with pytest.raises(EpisweepError, match="205 compartments; the limit is 200"):
        model_of(many | {"flows": {f"f{name}": f"{name} -> : {name}" for name in "ABCDE"}})
    with pytest.raises(EpisweepError, match=r"flow recovery .*negative.*I -> R : gamma \* I"):
        simulate(sir("exact", stages={"I": 3}), gamma=-1)

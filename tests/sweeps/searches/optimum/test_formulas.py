"""Formulas with intervals, constraints, and the test that tells choices apart."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from episweep.analysis.ensembles.point_summary import PointSummary
from episweep.analysis.interface.estimates import mean_of, share_of
from episweep.analysis.optima import WORSE
from episweep.sweeps.searches.optimum.choices import Choices, Dimension
from episweep.sweeps.searches.optimum.conclusion import _state, rows_of
from episweep.sweeps.searches.optimum.contest import Contest, Stage
from episweep.sweeps.searches.optimum.formulas import Criteria
from tests.sweeps.small import planned


def criteria(objective="a", *constraints, goal="minimise"):
    return Criteria(goal, objective, constraints, ["x", "y"], ["a", "b"])


def ends(found):
    return found.value, found.low, found.high


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.floats(-5, 5).filter(lambda k: abs(k) > 0.01), st.floats(-9, 9))
def test_a_line_in_one_quantity_has_that_quantitys_interval(seed, slope, x):
    a = mean_of(np.random.default_rng(seed).exponential(size=20))
    found = criteria(f"{slope} * a + x").objective.estimate({"a": a}, {"x": x})
    value, *bounds = (slope * each + x for each in ends(a))
    assert ends(found) == pytest.approx((value, *sorted(bounds)))


def test_a_ratio_of_correlated_means_is_covered_95_times_in_100():
    """Of 400 sets, so within 3 points. Taken as independent, they would be covered always."""
    rng, formula, held = np.random.default_rng(1), criteria("a / b").objective, []
    for _ in range(400):
        b = rng.normal(5, 1, 60)
        means = {"a": mean_of(2 * b + rng.normal(0, 0.5, 60)), "b": mean_of(b)}
        found = formula.estimate(means, {})
        held.append(found.low <= 2 <= found.high)
    assert 0.92 <= np.mean(held) <= 0.98


def test_a_formula_that_turns_or_jumps_within_an_interval_still_has_a_width():
    a = mean_of(np.array([-1.0, 1, -2, 2.1]))
    assert criteria("abs(a)").objective.estimate({"a": a}, {}).high == pytest.approx(a.high)
    assert ends(criteria("a > 0").objective.estimate({"a": a}, {})) == pytest.approx((1, 0, 1))
    assert np.isnan(criteria("log(a)").objective.estimate({"a": a}, {}).value)


@pytest.mark.parametrize(
    ("text", "allowed"),
    [
        ("3 * x <= 0.3", [1, 1, 0]),
        ("3 * x < 0.3", [1, 0, 0]),
        ("x + y == 0.3", [0, 1, 0]),
        ("0 < x <= y and x < 0.2", [0, 1, 0]),
        ("x == 0 or x > 0.1", [1, 0, 1]),
        ("x != 0.1", [1, 0, 1]),
        ("not x > 0", [1, 0, 0]),
        ("1 / x <= 5", [0, 0, 1]),
    ],
)
def test_constraints_on_parameters_hold_as_typed(text, allowed):
    values = {"x": np.array([0, 0.1, 0.2]), "y": 0.2}
    each = [constraint.allows(values) for constraint in criteria("a", text).on_parameters]
    assert np.all(each, axis=0).tolist() == allowed


def test_a_constraint_is_kept_only_if_its_whole_interval_is():
    a = mean_of(np.array([0.9, 1, 1.1]))
    for text, state in {"a <= 2": "kept", "a <= 1.1": "uncertain", "a >= 2": "broken"}.items():
        [constraint] = criteria("x", text).on_quantities
        assert _state(constraint, constraint.estimate({"a": a}, {})) == state


def contest_of(samples, *formulas, estimate=mean_of, stages=(Stage.SCREENING, Stage.FINAL)):
    contest = Contest(criteria(*formulas), {}, samples.shape[1])
    for k, values in enumerate(samples):
        summary = PointSummary(np.arange(len(values)), {"a": estimate(values)})
        for stage in stages:
            contest.enter(stage, (k,), {"x": k}, summary)
    return contest


def test_the_truly_best_is_rarely_called_worse_than_a_lucky_winner():
    """Twenty equal choices, so 1.25% is allowed at this stage. A plain test at 2.5% fails often."""
    rng, wrong, plainly = np.random.default_rng(2), 0, 0
    for _ in range(100):
        contest = contest_of(rng.normal(size=(20, 10)))
        wrong += contest.verdict((0,), winner := contest.winner()) == WORSE
        plainly += contest.is_worse(Stage.FINAL, (0,), winner, 0.025)
    assert wrong <= 3 and plainly >= 10


def test_paired_replicas_tell_a_small_difference_from_large_noise():
    rng = np.random.default_rng(3)
    shared = rng.normal(size=30) + rng.normal(0, 0.01, (2, 30)) + [[0], [0.05]]
    assert contest_of(shared).verdict((1,), (0,)) == WORSE
    assert contest_of(rng.permuted(shared, axis=1)).verdict((1,), (0,)) != WORSE


def test_shares_that_agree_in_every_replica_do_not_prove_a_small_cost_worse():
    def share(values):
        return share_of(values == 1, values >= 0)

    contest = contest_of(np.zeros((2, 10)), "a + x / 100", estimate=share)
    assert contest.winner() == (0,) and contest.verdict((1,), (0,)) != WORSE


def test_a_choice_that_surely_keeps_a_limit_beats_a_better_one_that_only_seems_to():
    samples = np.array([-1.0, 1] * 10) + np.array([[0], [0.9], [2]])
    assert contest_of(samples, "-x", "a <= 1").winner() == (0,)
    assert contest_of(samples[1:], "-x", "a <= 1").winner() == (0,)
    assert contest_of(samples[2:], "-x", "a <= 1").winner() is None


@pytest.mark.parametrize(
    ("fresh", "said", "has_range"),
    [
        ([0, 0.1], "a <= 1 holds, with", True),
        ([0.5, 0], "beta=0.2 did better on fresh replicas", True),
        ([2, 2], "the winner breaks a constraint on fresh replicas", False),
        ([np.nan, 0], "fresh replicas give the winner no value", False),
    ],
)
def test_fresh_replicas_can_speak_against_the_winner_but_never_replace_it(fresh, said, has_range):
    noise = np.random.default_rng(4).normal(0, 0.1, (2, 20))
    contest = contest_of(noise + np.array([[0], [0.5]]), "a", "a <= 1")
    for k, values in enumerate(noise + np.transpose([fresh])):
        contest.enter(Stage.FRESH, (k,), {}, PointSummary(np.arange(20), {"a": mean_of(values)}))
    plan = planned({"model": "sir-ode"})
    contest.case = plan.layout.identity.parameters
    choices = Choices([Dimension("beta", (0.1, 0.2), True)], [], plan.model, {}, plan.layout)
    first = rows_of(contest, choices, {}, dict.fromkeys(Stage, 20))[0]
    assert first["point"] == {"beta": 0.1} and ("beta_low" in first) == has_range
    assert said in first["note"] + first.get("reason", "")

"""A scenario is called best only by a named measure, and only if the replicas bear that out."""

import numpy as np
import pytest
import xarray as xr

from episweep.analysis.answers import answer_of_cube, glossary
from episweep.analysis.ensembles import ranking
from episweep.analysis.ensembles.comparison import Comparison
from episweep.analysis.indexing.status import Status
from episweep.analysis.overview import PointResults
from tests.analysis.answers.results import SIR, answer, numbers_after, posterior, scenarios
from tests.sweeps.small import expected


def averted(cube, scenario, baseline="none"):
    sizes = cube["final_size"].mean("replica")
    return 1000 * (sizes.sel(scenario=baseline) - sizes.sel(scenario=scenario)).item()


def test_the_hardest_lockdown_averts_the_most():
    text = answer(cube := scenarios({"mild": 0.8, "hard": 0.2})).text
    value, low, high = numbers_after("Compared with “none”, “hard” averts the most cases: ", text)
    assert value == round(averted(cube, "hard")) and low < value < high
    assert "clearly ahead of “mild”" in text


def test_scenarios_whose_intervals_overlap_are_compared_in_pairs():
    text = answer(cube := scenarios({"a": 0.5, "b": 0.51})).text
    assert numbers_after("most cases: ", text)[1] < numbers_after("“b” at ", text)[2]
    _, low, high = numbers_after("with a gap of ", text)
    assert 0 < low < averted(cube, "a", baseline="b") < high


def test_equal_scenarios_tie():
    assert "“a” ties for best with “b”" in answer(scenarios({"a": 0.5, "b": 0.5})).text


def test_scenarios_that_differ_only_by_chance_seldom_have_a_winner():
    cube, rng = scenarios(dict.fromkeys("abcde", 0.5)).copy(deep=True), np.random.default_rng(1)
    sizes, texts = cube["final_size"].values.copy(), []
    for _ in range(12):
        cube["final_size"][1:] = np.array([rng.permutation(each) for each in sizes[1:]])
        cube["final_size"][1:] += rng.normal(0, 0.05, sizes[1:].shape)
        cube["C"][..., -1] = 1000 * cube["final_size"]
        texts.append(answer(cube).text)
    assert sum("averts the most" in text for text in texts) <= 1
    assert sum("cannot be told from" in text for text in texts) >= 10


def test_a_scenario_that_does_harm_is_not_called_best():
    text = answer(scenarios({"a": 1.5, "b": 2})).text
    assert "no scenario is shown to avert cases" in text and "worse than the baseline" in text


def test_the_numbers_of_a_change_are_choices_and_count_once_for_other_scenarios():
    text = answer(scenarios({"a": [0.5, 0.7], "b": 0.2})).text
    assert "“b” averts the most" in text and "the next, “a” with a_factor = 0.5 at" in text


def test_a_selection_is_named():
    cube = scenarios({"a": [0.5, 0.7]})
    for part in (cube.sel(a_factor=0.7), cube.sel(a_factor=[0.7])):
        assert answer(part).text.startswith("With a_factor = 0.7, compared with “none”, “a” averts")


def test_other_parameters_are_settings_within_which_scenarios_are_ranked():
    text = answer(scenarios({"mild": 0.8, "hard": 0.2}, gamma=[0.1, 0.15])).text
    assert "“hard” clearly averts the most cases at each of the 2 settings of gamma" in text


def test_the_winner_may_depend_on_the_setting():
    changes = {
        "fixed": {"parameter": "beta", "value": 0.14, "start": 0},
        "halved": {"parameter": "beta", "factor": 0.5, "start": 0},
    }
    named = {"none": [], "fixed": ["fixed"], "halved": ["halved"]}
    sweep = {"model": SIR, "changes": changes, "scenarios": named}
    text = answer(expected(sweep | {"parameters": {"beta": [0.24, 0.4, 0.5]}})).text
    assert "“fixed” clearly averts the most cases at 2 of the 3 settings of beta, and " in text
    assert "“halved” at 1." in text and "interval" not in text


def test_a_winner_that_loses_where_its_rivals_tie_is_not_offered_as_the_best():
    cube = scenarios({"a": 0.5, "b": 0.5, "hard": 0.2}, gamma=[0.1, 0.15]).copy(deep=True)
    for name in ("final_size", "C"):
        useless = cube[name].sel(scenario="none", gamma=0.15).values
        cube[name].loc[{"scenario": "hard", "gamma": 0.15}] = useless
    found = answer(cube)
    assert found.text.startswith("No one choice is best throughout") and "“hard”" in found.text
    assert "at 1 of the 2 settings of gamma, namely gamma = 0.1." in found.text
    assert "At 1 of the 2 settings of gamma, there is no clear winner." in found.trust


def test_without_a_count_of_cases_the_peak_is_the_measure():
    model = {key: each for key, each in SIR.items() if key != "outputs"}
    model |= {"initial": {"S": "N - 1", "I": 1}}
    model["flows"] = SIR["flows"] | {"removal": "I -> : mu * I"}
    changes = {"less": {"parameter": "beta", "factor": 0.5, "start": 0}}
    cube = expected({"model": model, "changes": changes, "scenarios": {"a": [], "b": ["less"]}})
    fall = -100 * cube["peak"].diff("scenario").item()
    assert f"“b” lowers the peak by {fall:.4g}% of the population." in answer(cube).text


def test_a_posteriors_scenario_has_the_range_of_its_draws():
    known = PointResults(posterior())
    text, found = answer_of_cube(known).text, known[Comparison].sel(scenario="distancing")
    _, low, high = numbers_after("“distancing” averts ", text)
    assert (
        "95% of the draws" in text and low <= found["averted_low"] < found["averted_high"] <= high
    )


def test_a_noisy_leader_does_not_hide_a_scenario_that_surely_helps():
    cube = scenarios({"sure": 0.8, "noisy": 1.0}).copy(deep=True)
    cube["final_size"][2, :2] = 0.01
    cube["C"][2, :2] = 10
    assert averted(cube, "noisy") > averted(cube, "sure")
    text = answer(cube).text
    assert "“noisy” has the best estimate" in text and "cannot be told from “sure”" in text


def test_settings_are_judged_in_pairs_and_a_scenario_is_not_its_own_rival(monkeypatch):
    cube = scenarios({"a": [0.5, 0.5001], "b": 0.52}, gamma=[0.1, 0.101])
    result = Comparison(cube).compute()
    assert (result["averted_high"].sel(scenario="b") > result["averted_low"][1]).all()
    text = answer(cube).text
    assert "“a” clearly averts the most cases at each of the 2 settings" in text
    assert "by “a” with a_factor = 0.5" in text
    monkeypatch.setattr(ranking, "_MOST_PAIRS_IN_ALL", 1)
    assert "at 1 or more of the 2 settings" in answer(cube).text
    monkeypatch.setattr(ranking, "_MOST_PAIRS_IN_ALL", 0)
    found = answer(cube)
    assert "no scenario" not in found.text and "not compared in pairs" in " ".join(found.trust)


def test_an_unfinished_sweep_uses_the_baseline_that_was_run_and_counts_no_copy():
    whole = scenarios({"a": [0.7, 0.5, 0.3]})
    cube = whole.copy(deep=True)
    cube["status"][0, 1:] = cube["status"][1, 2] = Status.PENDING
    found, complete = (Comparison(each).compute()["averted"] for each in (cube, whole))
    xr.testing.assert_identical(found[:, :2], complete[:, :2])
    said = answer(cube)
    assert said.text.startswith("Among the choices that have a value, compared with “none”, “a” ")
    assert "with a_factor = 0.5 averts the most" in said.text
    assert "30 of the 120 replicas" in said.trust[0] and "At 1 of the 4 points" in said.trust[1]


def test_a_baseline_that_was_asked_for_fewer_replicas_keeps_its_own():
    cube = scenarios({"a": [0.7, 0.5]}).copy(deep=True)
    cube["status"][:, 1, 10:] = Status.SKIPPED
    found = Comparison(cube).compute()["averted"][1, 1].item()
    assert found == pytest.approx(averted(cube.isel(a_factor=1, replica=slice(10)), "a"))


def test_a_slight_lead_is_not_called_clear_and_the_baseline_gives_the_scale():
    changes = {"less": {"parameter": "beta", "factor": [0.5, 0.50001], "start": 0}}
    cube = expected({"model": SIR, "changes": changes, "scenarios": {"a": [], "b": ["less"]}})
    text, sizes = answer(cube).text, 1000 * cube["final_size"].values[..., 0]
    assert "only just ahead" in text and f"a gap of {sizes[1, 1] - sizes[1, 0]:.4g}." in text
    assert text.endswith(f"The baseline has {sizes[0, 0]:.4g} cases, in a population of 1,000.")
    assert "minus the baseline's" in glossary(cube, ["peak"])["peak"]


def test_single_runs_of_scenarios_are_compared_and_nothing_is_called_clear():
    cube = scenarios({"a": [0.7, 0.3]}, replicas=1)
    found, sizes = answer(cube), 100 * cube["final_size"].values[..., 0]
    assert found.text.startswith(
        "In one run of each, compared with “none”, “a” with a_factor = 0.3 lowers the final size "
        f"most: {sizes[0, 0] - sizes[1, 1]:.4g}% of the population."
    )
    assert "clearly" not in found.text and "single random run" in found.trust[0]
    assert "a_factor" not in answer(cube.sel(scenario=["none"])).text

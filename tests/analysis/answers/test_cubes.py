"""The answers of sweeps whose truths are known."""

import numpy as np
import pytest
from scipy.optimize import brentq

import episweep
from episweep.analysis.answers import answer_of_cube, cubes
from episweep.analysis.ensembles.answers import summary_answer
from episweep.analysis.ensembles.summary import Summary
from episweep.analysis.exponents.analysis import Exponents
from episweep.analysis.indexing.selection import selected
from episweep.analysis.indexing.status import Status
from episweep.analysis.overview import PointResults, overview_tables
from episweep.common.numbers import plural
from tests.analysis.answers import results
from tests.analysis.answers.results import answer, numbers_after, power_law
from tests.analysis.exponents.synthetic import TIMES, ensemble
from tests.analysis.exponents.test_decay import falling
from tests.extending.duration import Duration
from tests.sweeps.small import expected


def holds(truth, words, text):
    _, low, high = numbers_after(words, text)
    return low <= truth <= high


def branching(**keys):
    return episweep.simulate("branching", **{"replicas": 300, "t_max": 20, "seed": 1} | keys)


def test_one_point_gives_the_chance_of_a_major_outbreak():
    found, truth = answer(branching(R0=2)), brentq(lambda p: 1 - np.exp(-2 * p) - p, 0.1, 1)
    assert holds(100 * truth, "The chance of a major outbreak is ", found.text)
    assert "sampling error of 300 replicas" in found.trust[-1]


def test_outbreaks_that_died_out_are_not_averaged_with_those_that_took_off():
    cube = episweep.simulate("chain-binomial", initial=1, replicas=60, t_max=300, seed=1)
    sizes = cube["final_size"].values
    assert sizes.min() < 0.1
    mean = 100 * sizes[sizes > 0.5].mean()
    assert holds(mean, "final size of a major outbreak is ", answer(cube).text)


def test_a_scan_gives_its_range_and_where_the_ends_are():
    text = answer(branching(R0=[0.5, 1.5, 2, 3])).text
    assert text.startswith("The chance of a major outbreak rises from 0.0% (95% interval 0.0% to")
    assert holds(94.05, "at R0 = 0.5 to ", text) and ") at R0 = 3." in text


def test_a_quantity_that_most_points_lack_gives_way():
    cube = episweep.simulate("chain-binomial", gamma=[0.1, 0.2], replicas=10, t_max=200, seed=1)
    result = Summary(cube).compute()
    assert "major outbreak" in summary_answer(result, ["major_peak"]).text
    result["major_peak"][1] = np.nan
    assert "major outbreak" not in summary_answer(result, ["major_peak"]).text


def test_a_deterministic_model_claims_no_interval():
    found = answer(expected({"model": results.SIR, "parameters": {"mu": [0.05, 0.1, 0.15, 0.2]}}))
    size = brentq(lambda z: 1 - 0.999 * np.exp(-6 * z) - z, 0.1, 1)
    assert found.text.startswith(f"The final size falls from {size:.2%} of the population at mu =")
    assert "(" not in found.text and "deterministic" in found.trust[-1]


def test_sizes_that_are_cut_short_say_so():
    found = answer(episweep.simulate("sir-ode", t_max=10))
    assert found.text.startswith("Up to t_max = 10, the final size is")
    assert "still running" in found.trust[0]


def test_single_runs_are_given_as_they_are():
    cube = branching(R0=[0.5, 0.9], replicas=1)
    found, [size, _] = answer(cube), cube["final_size"].values.ravel()
    assert found.text.startswith(f"The final size is {plural(int(size), 'case')} at R0 = 0.5")
    assert "single random run" in found.trust[0]


def test_single_runs_that_were_cut_short_say_so():
    cube = branching(R0=[0, 5], replicas=1)
    assert cube["ended"].values.ravel().tolist() == [1, 0]
    found = answer(cube)
    assert found.text.startswith("Up to t_max = 20, the final size is 1 case at R0 = 0")
    assert found.trust[1].startswith("At 1 of the 2 points, some outbreaks were still running")


def test_a_selection_from_a_search_has_the_answer_of_its_points():
    parts = {
        "threshold": selected(results.threshold(), ["R0=1.6"]),
        "optimum": selected(results.optimum(), ["beta=0.2"]),
        "sensitivity": results.sobol().isel(point=[0, 1]),
    }
    for table, part in parts.items():
        found = answer(part)
        assert "no answer" not in found.text and "No threshold" not in found.text
        assert f"a selection from a sweep that was run for its [{table}]" in found.trust[0]
    assert "the final size is" in answer(parts["optimum"]).text


def test_a_group_is_named_and_everybody_is_told_from_it():
    everybody, old = answer(results.towns()), answer(selected(results.towns(), ["group=65+"]))
    share = results.towns()["C_by_group"].sel(group="65+").max().item() / 500
    assert old.text.startswith(f"With group = 65+, the final size is {share:.2%} of the group.")
    assert "all groups together" in everybody.trust[0] and "together" not in " ".join(old.trust)


def test_a_posterior_has_the_range_of_its_draws():
    text = answer(selected(results.posterior(), ["scenario=nothing"])).text
    assert "(95% of the draws: " in text and "95% interval" not in text


def test_unfinished_and_failed_replicas_come_first_in_the_trust():
    cube = branching(R0=2).copy(deep=True)
    cube["status"][:100], cube["status"][100:107] = Status.PENDING, Status.FAILED
    unfinished, failed, *_ = answer(cube).trust
    assert "100 of the 300 replicas" in unfinished and failed.startswith("7 of the 300 replicas")
    cube["status"][:] = Status.PENDING
    assert answer(cube).text == "Nothing can be estimated. No replica has finished."


def test_a_large_cube_is_sampled_unless_it_is_analysed_already(monkeypatch):
    cube = branching(R0=np.linspace(0.1, 0.9, 20), replicas=250)
    monkeypatch.setattr(cubes, "_MOST_BYTES", cube.nbytes // 2)
    known = PointResults(cube)
    text = answer_of_cube(known).text
    assert "an even sample of 12 of the 20 points and the first 200 of 250 replicas" in text
    assert not known.computed
    known[Summary], known[Exponents]
    assert "sample" not in answer_of_cube(known).text


def test_a_new_analysis_has_an_answer_without_writing_one():
    cube = branching(R0=[0.2, 0.5, 2], replicas=50)
    result = Duration(cube).compute()
    found = Duration.answer(result, cube)
    assert holds(result["duration"][0], "The time of the last case is ", found.text)
    assert "At 1 of the 3 points, some go on past t_max." in found.trust


def test_a_law_is_called_a_law():
    text = answer(power_law(TIMES**1.5)).text
    assert "the exponent μ∞ is 1.5," in text and "so this is a law" in text


def test_a_slope_that_bends_is_called_a_transient():
    found = answer(power_law(TIMES**2 * np.exp(-TIMES / 80)))
    assert found.text.endswith("so it is a transient and not a law.")
    assert found.trust[0].startswith("No limit at long times was found.")


def test_a_slope_without_a_limit_is_not_called_a_law():
    text = answer(ensemble(np.random.default_rng(1))).text
    assert holds(1.5, "the slope μ is ", text) and "not shown to be a law" in text


@pytest.mark.parametrize(
    ("alpha", "verdict"), [(0.451, "only right at a threshold"), (0.3, "may not be a law")]
)
def test_decay_is_a_law_only_in_a_known_class(alpha, verdict):
    text = answer(falling(lambda t: (1 + t / 8) ** -alpha)).text
    assert holds(alpha, "the exponent α is ", text) and text.endswith(f"{verdict}.")


def test_critical_branching_has_its_limits_and_its_table_does_not_deny_them():
    cube = branching(R0=1, t_max=128, replicas=4000)
    text = answer(cube).text
    assert holds(0, "μ∞ is ", text) and holds(1, "ν∞ = ", text) and holds(1, "δ = ", text)
    notes = " ".join(Exponents.tables(episweep.exponents(cube))[0].notes)
    assert "no slope: " in notes and "not estimable" not in notes


def test_a_threshold_search_gives_its_threshold_and_misses_no_skipped_replica():
    cube = results.threshold()
    found = answer(cube)
    assert holds(1, "The threshold of R0 is ", found.text) and "spread above it" in found.text
    assert (cube["status"] == Status.SKIPPED).any()
    assert not {"skipped", "unfinished"} & set(" ".join([found.text, *found.trust]).split())
    notes = [note for each in overview_tables(cube, lambda c: c, False) for note in each.notes]
    assert "no limits" not in " ".join(notes)
    assert any("the exponents at the threshold itself are not known" in note for note in notes)


def test_equal_thresholds_are_not_said_to_differ():
    found = answer(results.threshold(initial=(1, 4)))
    assert holds(1, "at initial = 1, and ", found.text)
    assert any(
        "too wide to show that the threshold of R0 depends on initial" in t for t in found.trust
    )


def test_without_a_threshold_the_answer_is_why():
    assert answer(results.threshold(1.5, 3, t_max=24)).text == (
        "No threshold of R0 was found in this range. Outbreaks spread from R0 = 1.5 to 3."
    )


@pytest.mark.system
def test_a_collapse_names_its_threshold_and_its_class():
    text = answer(results.collapse()).text
    assert holds(0.5, "The threshold of beta is ", text) and holds(4 / 3, "ν⊥ = ", text)
    assert "agree with dynamical percolation, and exclude directed percolation and mean" in text
    assert answer(results.collapse().isel(beta=[0, 1])).text.startswith("No threshold of beta")


def test_an_optimum_is_the_best_choice_within_its_constraints():
    peak = episweep.simulate("sir-ode", beta=0.2, gamma=0.1, t_max=300)["peak"].item()
    assert answer(results.optimum()).text.startswith(
        "Of the 3 choices tried, the one with beta = 0.2 gives the lowest peak "
        f"(subject to beta >= 0.2): {100 * peak:.4g}% of the population."
    )
    text = answer(results.optimum("peak >= 0.9")).text
    assert "has no winner" in text and "The nearest is beta=0.4" in text


def test_a_search_that_has_not_ended_has_no_answer():
    text = answer(results.optimum().assign_attrs(conclusion="{}")).text
    assert text.startswith("This sweep has no answer") and "has not ended" in text


def test_sobol_indices_name_the_parameter_that_matters():
    found = answer(results.sobol())
    assert found.text.startswith("x2 has the largest part in the variance of the mean y")
    assert holds(1, "index of ", found.text) and found.trust[-1].endswith("for dummy.")


def test_equal_sobol_indices_have_no_order():
    text = answer(results.sobol_of_equals()).text
    assert "largest estimated part" in text and text.endswith("their order is not sure.")

"""The answer of a fit."""

import math
from dataclasses import replace

from episweep.analysis.answers import answer_of_fit
from episweep.sweeps.fits.diagnostics import poor_match
from tests.analysis.answers.results import fit, numbers_after


def test_the_values_have_their_units_and_intervals():
    found = answer_of_fit(fit())
    assert "transmission = 0.0350 (95% interval " in found.text
    assert "gamma = 0.200 per day (0.190 to 0.210)" in found.text
    _, low, high = numbers_after("a reproduction number of ", found.text)
    assert low <= fit().reproduction_number_low < fit().reproduction_number_high <= high
    assert set(fit().notes) <= set(found.trust)


def test_a_value_that_the_data_leave_open_is_not_given():
    text = answer_of_fit(replace(fit(), unidentified=["gamma"])).text
    assert "gamma =" not in text and "the data do not determine gamma" in text


def test_a_value_at_a_bound_is_marked():
    assert (
        "0.210), at an end of its range" in answer_of_fit(replace(fit(), on_bound=["gamma"])).text
    )


def test_chains_that_did_not_converge_are_part_of_the_answer():
    nothing = dict.fromkeys(fit().best, (math.nan, math.nan))
    failed = replace(fit(), intervals=nothing, diagnostics={"converged": False})
    found = answer_of_fit(replace(failed, reproduction_number_low=math.nan))
    assert "did not converge" in found.text and "did not converge" in found.trust[0]
    assert "nan" not in found.text and "interval" not in found.text


def test_a_poor_match_is_part_of_the_answer_and_comes_first_in_the_trust():
    found = answer_of_fit(replace(fit(), r2=0.1, notes=[*fit().notes, *poor_match(0.1)]))
    assert found.text.endswith("but it matches the data poorly.")
    assert [found.trust[0]] == poor_match(0.1)


def test_a_good_match_is_given_by_its_r2():
    assert answer_of_fit(replace(fit(), r2=0.9743)).text.endswith("with R² = 0.974.")

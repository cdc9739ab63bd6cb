"""The phrases that answers are built from claim no more than their intervals support."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

from episweep.analysis.interface.answers import Intervals, Wording, sentence
from episweep.analysis.interface.estimates import Estimate, mean_of
from tests.analysis.answers.results import numbers_after


def scan(values, low, high, a=None, replicas=100):
    arrays = {"x": values, "x_low": low, "x_high": high, "replicas": [replicas] * len(values)}
    coords = {"a": np.arange(len(values)) if a is None else a}
    return Wording(xr.Dataset({n: ("a", np.array(v)) for n, v in arrays.items()}, coords))


@settings(max_examples=50, derandomize=True)
@given(st.floats(-1e5, 1e5), st.floats(1e-3, 1e3), st.floats(1e-3, 1e3))
def test_a_written_interval_holds_the_true_one(value, below, above):
    text = Intervals()(Estimate(value, value - below, value + above), "days")
    shown, low, high = numbers_after("", text)
    assert low <= value - below + 1e-6 and value + above - 1e-6 <= high
    assert abs(shown - value) <= (below + above) / 10 + 0.5 and " days (95% interval " in text


def test_only_the_first_estimate_names_its_interval_and_its_whole():
    written, share = Intervals(), Estimate(0.5, 0.45, 0.55)
    assert written(Estimate.exactly(12345.6)) == "12,346"
    assert written(share, "% of the group") == "50% of the group (95% interval 45% to 55%)"
    assert written(share, "% of the group") == "50% (45% to 55%)"
    assert Intervals("")(Estimate(2, 1, 3)) == "2.0 (between 1.0 and 3.0)"


@pytest.mark.parametrize(("points", "replicas"), [(2, 50), (30, 50), (30, 3)])
def test_points_that_differ_only_by_chance_are_seldom_said_to_differ(points, replicas):
    rng, claims = np.random.default_rng(1), 0
    for _ in range(100):
        found = mean_of(rng.normal(size=(points, replicas)))
        say = scan(found.value, found.low, found.high, replicas=replicas)
        text = say.across("x", "x")
        is_denied = any("too wide to show that x depends on a" in each for each in say.trust)
        claims += not is_denied
        assert not (is_denied and ("rises" in text or "falls" in text))
    assert claims <= 8


@pytest.mark.parametrize(
    ("values", "a", "expected"),
    [
        ([1, 2, 3, 4], [0, 1, 2, 3], "x rises from 1 at a = 0 to 4 at a = 3"),
        ([1, 2, 3, 4], [3, 2, 1, 0], "x falls from 4 at a = 0 to 1 at a = 3"),
        ([1, 4, 3, 2], [0, 1, 2, 3], "x ranges from 1 at a = 0 to 4 at a = 1"),
        ([1, 2, 3, 4], list("pqrs"), "x ranges from 1 at a = p to 4 at a = s"),
        ([2, 2, 2, 2], [0, 1, 2, 3], "x is 2 at all 4 points"),
        ([np.nan, 2, np.nan, 3], [0, 1, 2, 3], "x is 2 at a = 1, and 3 at a = 3"),
        ([1, 2], [0.3000001, 0.3000002], "x is 1 at a = 0.3000001, and 2 at a = 0.3000002"),
    ],
)
def test_a_trend_needs_an_order_and_extremes_at_its_ends(values, a, expected):
    say = scan(*[np.array(values, float)] * 3, a)
    assert (say.across("x", "x"), say.trust) == (expected, [])


def test_an_extreme_that_has_rivals_is_said_to_be_uncertain():
    values = np.array([0, 5, 9.9, 10, 9.8])
    say = scan(values, values - 0.5, values + 0.5)
    say.across("x", "x")
    [warning] = say.trust
    assert warning.startswith("It is uncertain where x is highest:")


def test_names_and_symbols_keep_their_case():
    assert sentence("beta is high", {"beta"}) == "beta is high."
    assert sentence("μ is high") == "μ is high."
    assert sentence("final_size is high") == "final_size is high."
    assert sentence("set `major`") == "Set major."

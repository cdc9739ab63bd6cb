"""The `dots` kernel follows its rules. Tolerances are those of the harness."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

from episweep.kernels.models.dots import dots
from episweep.kernels.models.dots.dynamics import Box
from tests.kernels import harness
from tests.kernels.models.agents import advanced, assert_sound, started
from tests.twins import dots as twin

SMALL = {"N": 80, "L": 40.0, "quarantined": 30, "mortality": 0.3}

points = st.fixed_dictionaries(
    {
        "N": st.integers(3, 150),
        "L": st.sampled_from([1.0, 5.0, 6.1, 40.0]),
        "radius": st.sampled_from([0.1, 2.0]),
        "v": st.sampled_from([0.0, 1.0, 130.0]),
        "duration": st.integers(1, 20),
        "mortality": st.sampled_from([0.0, 0.3, 1.0]),
        "quarantined": st.integers(0, 3),
        "initial": st.integers(0, 3),
    }
)


@cache
def plain(replicas):
    return twin.dots(dots.bind(SMALL), replicas, 60, 2)


def assert_twins(replicas, **wrong):
    ours = harness.sample(dots, replicas, 60, **SMALL | wrong)
    harness.assert_same_law(ours, plain(replicas), [1, 14, 30, 60])


@pytest.mark.parametrize("replicas", [1500, pytest.param(20_000, marks=pytest.mark.trial)])
def test_same_law_as_the_twin(replicas):
    assert_twins(replicas)


@pytest.mark.parametrize("wrong", [{"radius": 2.2}, {"quarantined": 15}, {"mortality": 0.36}])
def test_twin_rejects_wrong_rules(wrong):
    with pytest.raises(harness.Disagreement):
        assert_twins(1500, **wrong)


def test_first_infections_and_deaths_are_binomial():
    point = {"N": 20, "L": 10.0, "initial": 1, "duration": 1, "mortality": 0.3}
    outputs = harness.sample(dots, 5000, 1, **point)
    caught = stats.binom.pmf(np.arange(20), 19, np.pi * 2**2 / 10**2)
    harness.assert_exact_law(
        {"I": (outputs["I"][:, 1], caught), "dead": (outputs["dead"][:, 1], np.array([0.7, 0.3]))}
    )


@settings(derandomize=True, deadline=None, max_examples=100)
@given(points, st.integers(0, 2**32))
def test_one_start_gives_one_course_in_the_twin_and_when_watched(point, seed):
    p = dots.bind(point)
    whole, start = started(Box, p, seed, 50)
    plain = twin.dots(p, 1, 50, 0, start)
    watched, (position, *_) = started(Box, p, seed, 50, watched=True)
    curves = advanced(whole, dots, 50)
    assert_sound(curves, p)
    np.testing.assert_equal([curves["I"], curves["C"]], [plain["I"][0], plain["C"][0]])
    np.testing.assert_equal(advanced(watched, dots, 1, 0, 20, 29), curves)
    assert (watched.position == position).all(axis=0).sum() == (p.quarantined if p.v else p.N)


@pytest.mark.parametrize("name", ["initial", "quarantined"])
def test_more_than_the_population_is_refused_by_name(name):
    with pytest.raises(ValueError, match=f"^{name} = 501"):
        dots.check(dots.bind({name: 501}))


def test_the_defaults_give_a_clear_epidemic_that_ends():
    outputs = harness.sample(dots, 100, dots.t_max)
    assert outputs["ended"].all()
    assert outputs["final_size"].mean() > 0.8


def test_a_seed_gives_the_same_numbers_for_any_t_max():
    short, long = (harness.sample(dots, 4, t_max) for t_max in (40, 300))
    np.testing.assert_equal(short["dead"], long["dead"][:, :41])
    assert [long[name][:, -1].tolist() for name in ("C", "dead")] == [
        [468, 451, 462, 427],
        [22, 27, 21, 17],
    ]

"""The `brownian` kernel follows its rules. Tolerances are those of the harness."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy.spatial.distance import pdist

from episweep.errors import EpisweepError
from episweep.kernels.models.brownian import brownian
from episweep.kernels.models.brownian.dynamics import Arena
from episweep.kernels.models.brownian.formulas import infection_probability, survival_distance
from tests.kernels import harness
from tests.kernels.models.agents import advanced, assert_sound, started
from tests.twins import brownian as twin

REFERENCE = pd.read_csv(Path(__file__).parents[2] / "reference" / "brownian_final_size.csv")
TRIAL = pytest.mark.trial

points = st.fixed_dictionaries(
    {
        "N": st.sampled_from([3, 20, 63, 64, 65, 70, 128, 200]),
        "delta": st.sampled_from([0, 1, 8, 100]),
        "tau": st.sampled_from([0.005, 0.1, 0.5]),
        "v": st.sampled_from([0.0, 0.5, 1.0, 4.0, 30.0]),
        "diameter": st.sampled_from([0.002, 0.036, 0.07]),
        "initial": st.integers(0, 3),
    }
)


def assert_reference(rows, replicas, tau_factor=1):
    cases = {}
    for row in rows.itertuples():
        point = {"N": row.N, "tau": row.tau * tau_factor, "v": row.v, "delta": row.delta}
        outputs = harness.sample(brownian, replicas, brownian.t_max, **point)
        assert outputs["ended"].all()
        for name in ("final_size", "peak"):
            mean, deviation = getattr(row, f"{name}_mean"), getattr(row, f"{name}_sd")
            cases[f"{name} at {point}"] = outputs[name], mean, deviation, row.replicas
    harness.assert_reference_means(cases, rounding=5e-5)


@cache
def plain(p, replicas):
    return {name: c[:, ::6] for name, c in twin.brownian(p, replicas, 240, seed=5).items()}


def assert_twins(replicas, ours, theirs):
    outputs = harness.sample(brownian, replicas, 2, **ours)
    harness.assert_same_law(outputs, plain(brownian.bind(theirs), replicas), [1, 10, 20, 40])


@pytest.mark.parametrize("replicas", [300, pytest.param(3000, marks=TRIAL)])
def test_reference_sizes_and_peaks(replicas):
    assert_reference(REFERENCE, replicas)


def test_reference_rejects_a_tau_ten_percent_off():
    with pytest.raises(harness.Disagreement):
        assert_reference(REFERENCE[1:2], 1000, tau_factor=1.1)


@pytest.mark.parametrize("replicas", [600, pytest.param(3000, marks=TRIAL)])
@pytest.mark.parametrize("point", [{}, {"reorientation": 0.05, "initial": 4}], ids=str)
def test_same_law_as_the_twin(point, replicas):
    assert_twins(replicas, point, point)


def test_twin_rejects_missing_turns():
    with pytest.raises(harness.Disagreement):
        assert_twins(600, {"initial": 4}, {"reorientation": 0.05, "initial": 4})


@settings(derandomize=True, deadline=None, max_examples=150)
@given(points, st.integers(0, 2**32), st.sampled_from([0, 1024]))
def test_from_one_start_each_search_repeats_the_all_pairs_loop(point, seed, most_sieved):
    p = brownian.bind(point)
    arena, start = started(Arena, p, seed, 150, most_sieved=most_sieved)
    expected = twin.brownian(p, 1, 150, 0, start)
    curves = advanced(arena, brownian, 150)
    np.testing.assert_equal(curves, {name: curve[0] for name, curve in expected.items()})


@pytest.mark.parametrize(
    "point",
    [
        {"N": 1500, "L": 3.0, "initial": 5, "delta": 40},
        {"N": 3, "diameter": 0.501},  # one bin
        {"N": 3, "diameter": 0.499},  # three a side, barely wider than a disc
        {"N": 300, "v": 1e-7, "diameter": 1e-9, "L": 1e-7},
    ],
    ids=str,
)
def test_both_searches_move_every_disc_alike(point):
    p = brownian.bind(point)
    outcomes = []
    for most_sieved in (0, p.N):
        arena, _ = started(Arena, p, 1, 300, watched=True, most_sieved=most_sieved)
        outcomes.append((advanced(arena, brownian, 300), arena.position, arena.velocity))
    np.testing.assert_equal(*outcomes)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(points, st.integers(0, 2**32), st.sampled_from([0.0, 0.1]))
def test_invariants_hold_and_watching_changes_nothing(point, seed, reorientation):
    p = brownian.bind(point | {"reorientation": reorientation})
    whole, watched = (started(Arena, p, seed, 200, watched)[0] for watched in (False, True))
    curves = advanced(whole, brownian, 200)
    np.testing.assert_equal(advanced(watched, brownian, 1, 0, 37, 162), curves)
    assert_sound(curves, p)
    assert (curves["direct"] + curves["indirect"] + p.initial == curves["C"]).all()
    assert p.delta or not curves["indirect"].any()
    assert (watched.velocity**2).sum() == pytest.approx(p.N * (p.v or 1) ** 2, rel=1e-12)
    assert (abs(watched.position - p.L / 2) <= (p.L - p.diameter) / 2 + 1e-12).all()


@pytest.mark.parametrize("v", [1.0, 200.0, 500.0, 4321.0])
def test_a_lone_disc_is_reflected_however_long_its_step(v):
    p = brownian.bind({"N": 1, "v": v})
    arena, start = started(Arena, p, 3, 60, watched=True)
    twin.brownian(p, 1, 60, 0, start)
    assert advanced(arena, brownian, 60)["I"].tolist() == [1] * 60 + [0]
    np.testing.assert_allclose([arena.position, arena.velocity], start[:2], atol=1e-9)


def test_a_tail_is_the_last_positions_since_infection():
    arena, _ = started(Arena, brownian.bind({"N": 1, "delta": 3}), 1, 6, watched=True)
    past = np.full((3, 2), np.nan)
    for _ in range(6):
        np.testing.assert_equal(arena.frame()["tail"][0], past[:3])
        past = np.vstack([arena.position.T, past])
        advanced(arena, brownian, 1)


@pytest.mark.parametrize(("N", "diameter"), [(1, 1.4), (2, 0.54), (10, 0.302), (1052, 0.036)])
def test_the_densest_packing_allowed_is_placed_and_one_more_is_refused(N, diameter):
    p = brownian.bind({"N": N, "diameter": diameter})
    brownian.check(p)
    assert all(
        (pdist(started(Arena, p, seed)[0].position.T) > diameter).all() for seed in range(10)
    )
    with pytest.raises(ValueError, match="cannot be placed"):
        brownian.check(p._replace(N=N + 1))


@pytest.mark.parametrize(
    "point", [{"initial": 71}, {"diameter": 1.5}, {"tau": 0.004}, {"reorientation": 0.004}], ids=str
)
def test_impossible_points_are_refused_by_name(point):
    with pytest.raises(ValueError, match=f"^{next(iter(point))} = "):
        brownian.check(brownian.bind(point))


def test_a_step_longer_than_a_disc_is_warned_of():
    with pytest.warns(UserWarning, match="pass through"):
        brownian.check(brownian.bind({"v": 4.4}))


def test_a_seed_gives_the_same_numbers_for_any_t_max():
    short, long = (harness.sample(brownian, 6, t_max, reorientation=0.3) for t_max in (1, 30))
    np.testing.assert_equal(short["I"], long["I"][:, :21])
    assert [long[name][:, -1].tolist() for name in ("direct", "indirect")] == [
        [4, 18, 3, 9, 1, 26],
        [1, 8, 0, 2, 0, 8],
    ]


def test_the_papers_formulas():
    arena = {"v": 2, "L": 10, "diameter": 0.5, "dt": 0.25}
    areas = np.array([6, 8]) + np.pi / 4  # without a tail, and with one of t′ = 1
    assert survival_distance(3, 50, delta=[0, 4], **arena) == pytest.approx(6 / (areas * 0.5))
    assert infection_probability(3, 2, delta=[0, 4], **arena) == pytest.approx(areas / 50)
    assert (survival_distance(1, 0), infection_probability(100, 70)) == (np.inf, 1)
    with pytest.raises(EpisweepError, match="v = -1"):
        infection_probability(1, v=[1, -1])

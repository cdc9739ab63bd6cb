import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import optimize, stats

import episweep
from episweep.errors import EpisweepError
from episweep.kernels.models.branching import branching
from tests.kernels.harness import Disagreement, assert_exact_law, assert_same_law, sample
from tests.twins import mixing

pytestmark = pytest.mark.filterwarnings("ignore:Some replicas reached cap")
TRACING = {"isolate": 0.3, "start": 3}


def compare_with_twin(values, **mistake):
    twin = mixing.branching(branching.bind(values | mistake), 3000, 7, seed=1)
    assert_same_law(sample(branching, 10_000, 7, **values), twin, [1, 3, 7])


@pytest.mark.parametrize(
    "values", [{}, {"pool": 3}, {"R0": 0.9, "initial": 50, "pool": 20}, {"k": 0.3, "initial": 2}]
)
def test_it_has_the_law_of_its_twin(values):
    compare_with_twin(values)


@pytest.mark.parametrize("mistake", [{"R0": 2.1}, {"pool": 5}, {"k": 4}])
def test_a_wrong_twin_is_rejected(mistake):
    with pytest.raises(Disagreement):
        compare_with_twin({}, **mistake)


def extinction(R0, initial=1, **values):
    q = optimize.brentq(lambda q: np.exp(R0 * (q - 1)) - q, 0, 0.999) ** initial
    ended = sample(branching, 20_000, 60, R0=R0, initial=initial, cap=10**4, **values)["ended"]
    return ended.astype(int), np.array([1 - q, q])


def test_the_extinction_probability_solves_its_equation():
    cases = {R0: extinction(R0) for R0 in (1.2, 2, 4)}
    assert_exact_law(cases | {"three": extinction(1.5, 3), "pool": extinction(2, pool=2**53)})
    with pytest.raises(Disagreement):
        assert_exact_law({"a small pool is not Poisson": extinction(2, pool=10)})


def test_with_k_the_offspring_are_negative_binomial_and_die_out_as_theory_says():
    def cases(R0, k, initial, error=1):
        q = optimize.brentq(lambda q: (1 + R0 * (1 - q) / k) ** -k - q, 0, 0.999) ** initial
        runs = sample(branching, 40_000, 60, R0=R0, k=k * error, initial=initial, cap=10**5)
        offspring = stats.nbinom.pmf(np.arange(2000), initial * k, k / (k + R0))
        ended = runs["ended"].astype(int), np.array([1 - q, q])
        return {f"ended, {k}": ended, f"offspring, {k}": (runs["I"][:, 1], offspring)}

    assert_exact_law(cases(3, 0.16, 1) | cases(2, 1, 1) | cases(1.5, 0.5, 3) | cases(2, 1e6, 1))
    for label, case in cases(3, 0.16, 1, error=1.15).items():
        with pytest.raises(Disagreement):
            assert_exact_law({label: case})


def test_k_may_change_and_be_swept_without_shifting_other_points():
    changes = {"limits": {"parameter": "k", "value": 50, "start": 2}, "tracing": TRACING}
    runs = episweep.simulate("branching", k=0.2, changes=changes, replicas=8000, t_max=5, seed=1)
    ours, p = {name: runs[name].values for name in "IC"}, branching.bind({"k": 0.2})

    def compare(**rows):
        twin = mixing.branching(p, 4000, 5, seed=1, changes={"isolate": {3: 0.3}} | rows)
        assert_same_law(ours, {name: twin[name] for name in "IC"}, [2, 3, 5])

    compare(k=dict.fromkeys(range(2, 6), 50))
    with pytest.raises(Disagreement):
        compare()
    swept = episweep.simulate("branching", k=[0, 0.2], replicas=3, seed=1).sel(k=0, drop=True)
    assert swept.equals(episweep.simulate("branching", replicas=3, seed=1))


def test_a_capped_replica_reads_as_the_cap_and_has_not_ended():
    free = sample(branching, 200, 20)
    with pytest.warns(UserWarning, match="reached cap = 1,000,000,000,000,000"):
        runs = sample(branching, 200, 200)
    assert all((runs[name][:, :21] == free[name]).all() for name in "IRC")
    capped = runs["capped"] == 1
    assert 100 < capped.sum() < 200
    assert (runs["ended"] == ~capped).all()
    last = [runs["peak"], runs["final_size"], *(runs[name][:, -1] for name in "IRC")]
    assert (np.array(last)[:, capped] == 10**15).all()


def test_reaching_the_cap_exactly_is_flagged():
    runs = sample(branching, 1, 4, R0=2, pool=2, cap=15)
    assert runs["C"].tolist() == [[1, 3, 7, 15, 15]]
    assert runs["I"].tolist() == [[1, 2, 4, 15, 15]]


@given(
    st.floats(0, 5) | st.floats(0, 1e308),
    st.just(0) | st.integers(1, 2**53),
    st.integers(0, 9),
    st.integers(10, 10**15),
    st.floats(0, 2) | st.floats(0, 1e12),
)
def test_invariants(R0, pool, initial, cap, k):
    law = {"R0": min(R0, pool), "pool": pool} if pool else {"R0": R0, "k": k}
    runs = sample(branching, 5, 60, initial=initial, cap=cap, **law)
    I, R, C = (runs[name] for name in "IRC")
    assert np.min([I, R, np.diff(C, prepend=0), cap - C]) >= 0
    assert ((I + R == C) | (cap == C)).all()
    assert not (runs["capped"] * runs["ended"]).any()


def test_golden_numbers():
    found = [sample(branching, 3, 30, pool=pool)["C"][:, -1].tolist() for pool in (0, 7)]
    assert found == [[2376960266, 4, 1], [7175218827, 1, 5945056981]]
    assert sample(branching, 3, 30, k=0.8, initial=3)["C"][:, -1].tolist() == [
        14507670385,
        9403949903,
        6987388638,
    ]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"pool": 1}, "pool = 1"),
        ({"cap": 1}, "cap = 1"),
        ({"cap": 10**16}, "cap = "),
        ({"k": [0, 1], "pool": 5}, "k = 1 and pool = 5"),
        ({"k": -1}, "k = -1"),
    ],
)
def test_impossible_parameters_are_refused(values, message):
    with pytest.raises(EpisweepError, match=message):
        episweep.simulate("branching", **values)

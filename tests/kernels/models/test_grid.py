from itertools import product

import numpy as np
import pytest
from hypothesis import given, strategies as st

import episweep
from episweep.errors import EpisweepError
from episweep.kernels.models.grid import grid
from episweep.kernels.models.grid.dynamics import Outbreak
from episweep.kernels.random.streams import replica_streams
from tests.kernels.harness import Disagreement, assert_exact_law, assert_same_law, sample
from tests.twins import grid as twin

SMALL = {"L": 7, "beta": 0.2, "gamma": 0.3}
OPTIONS = {name: p.choices for name, p in grid.parameters.items() if p.choices}
VARIANTS = [dict(zip(OPTIONS, each, strict=True)) for each in product(*OPTIONS.values())]
PERCOLATION = {"rule": "independent", "gamma": 1, "initial": 1, "start": "centre"}


def compare_with_twin(values, replicas=1000, t_max=12, **mistake):
    theirs = twin.grid(grid.bind(values | mistake), replicas, t_max, seed=1)
    assert_same_law(sample(grid, 4 * replicas, t_max, **values), theirs, [1, t_max // 3, t_max])


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_it_has_the_law_of_its_twin(variant):
    compare_with_twin(SMALL | variant)


@pytest.mark.trial
@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_it_has_the_law_of_its_twin_on_a_larger_grid(variant):
    compare_with_twin({"L": 30} | variant, replicas=2000, t_max=40)


@pytest.mark.parametrize(
    "mistake", [{"beta": 0.22}, {"gamma": 0.33}, {"edges": "periodic"}, {"neighbours": 8}]
)
def test_a_wrong_twin_is_rejected(mistake):
    with pytest.raises(Disagreement):
        compare_with_twin(SMALL | {"initial": 8}, replicas=3000, **mistake)


def test_cluster_sizes_are_those_of_bond_percolation():
    """All 2¹² sets of open bonds on 3 × 3 cells are equally likely at beta = 1/2."""
    bonds = [(i, i + 1) for i in range(9) if i % 3 < 2] + [(i, i + 3) for i in range(6)]
    is_open = np.array(list(product([False, True], repeat=12)))
    reached = np.tile(np.arange(9) == 4, (len(is_open), 1))
    for _, (bond, ends) in product(range(8), enumerate(bonds)):
        reached[:, ends] |= (reached[:, ends].any(axis=1) & is_open[:, bond])[:, None]
    law = np.bincount(reached.sum(axis=1)) / len(is_open)

    def sizes(rule):
        return sample(grid, 30_000, 9, L=3, beta=0.5, **PERCOLATION | {"rule": rule})["C"][:, -1]

    assert_exact_law({"independent": (sizes("independent"), law)})
    with pytest.raises(Disagreement):
        assert_exact_law({"linear": (sizes("linear"), law)})


def test_percolation_is_critical_at_one_half():
    """Only at the threshold does the mean cluster grow as L^(43/24). The error is about 0.02."""

    def exponent(beta):
        small, large = (
            sample(grid, 1000, 8 * L, L=L, beta=beta, edges="periodic", **PERCOLATION)["C"][:, -1]
            for L in (16, 64)
        )
        return np.log(large.mean() / small.mean()) / np.log(4)

    assert exponent(0.5) == pytest.approx(43 / 24, abs=0.07)
    assert exponent(0.48) < 43 / 24 - 0.14
    assert exponent(0.52) > 43 / 24 + 0.14


@pytest.mark.parametrize(("neighbours", "cases"), [(4, [1, 5, 13, 25]), (8, [1, 9, 25, 49])])
def test_a_certain_infection_moves_one_cell_a_step(neighbours, cases):
    runs = sample(grid, 1, 3, beta=1, neighbours=neighbours, **PERCOLATION)
    assert runs["C"][0].tolist() == cases
    assert runs["R"][0].tolist() == [0, *cases[:-1]]


def test_every_set_of_initial_cases_is_as_likely():
    p = grid.bind({"L": 2, "initial": 2})
    streams = replica_streams(1, np.arange(1500))
    run = Outbreak(p, streams, np.arange(1))
    sets = [run.states().ravel() @ [1, 2, 4, 8] for _ in run.cohorts()]
    assert_exact_law({"sets": (sets, np.array([k.bit_count() == 2 for k in range(16)]) / 6)})


@given(
    st.sampled_from(VARIANTS),
    st.integers(1, 12),
    st.tuples(*[st.floats(0, 1)] * 3),
    st.lists(st.integers(0, 6), min_size=1, max_size=5),
)
def test_invariants_and_that_pauses_change_nothing(variant, L, shares, stretches):
    L = max(L, 3) if variant["edges"] == "periodic" else L
    beta, gamma, share = shares
    p = grid.bind(variant | {"L": L, "beta": beta, "gamma": gamma, "initial": int(share * L**2)})
    streams = replica_streams(1, np.arange(3))
    S, I, R, C = whole = np.array(Outbreak(p, streams, np.arange(31)).unchanged(30))[:, 2]
    assert (np.array([S + I + R, S + C]) == L**2).all()
    assert np.min([S, I, np.diff(R, prepend=0), np.diff(C, prepend=0)]) >= 0
    assert I[0] == p.initial

    outbreak = Outbreak(p, streams[2:], np.arange(31))
    next(outbreak.cohorts())
    for steps in stretches:
        now = outbreak.advance(outbreak.now + steps)
        assert (np.bincount(outbreak.states().ravel(), minlength=3) == whole[:3, now]).all()
        assert (outbreak.counts[:, 0, : now + 1] == whole[:, : now + 1]).all()


def test_golden_numbers():
    found = [sample(grid, 3, 40, **VARIANTS[i])["I"][:, -1].tolist() for i in (0, -1)]
    assert found == [[1899, 1855, 1626], [2221, 2223, 2257]]


@pytest.mark.parametrize(
    "values",
    [
        *[{"beta": 1.5}, {"initial": 40_001}, {"neighbours": 6}, {"L": 10**6}],
        {"L": 2, "edges": "periodic"},
    ],
)
def test_impossible_parameters_are_refused(values):
    with pytest.raises(EpisweepError, match=f"{next(iter(values))} = "):
        episweep.simulate("grid", **values)

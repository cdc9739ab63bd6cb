"""What the analyses must know of a declared space: its dimensions, its edge and reinfections."""

import numpy as np
import pytest

import episweep
from episweep.analysis.exponents.regime import free_until
from episweep.analysis.plots.panels.slopes import sums_of
from tests.analysis.exponents.known import LONG_RUN, covers
from tests.kernels.sites.test_critical import BOND, CONTACT, lattice

pytestmark = pytest.mark.system  # it compiles the engines of models in space
CHAIN = CONTACT | {"space": lattice("chain", 400)}


def critical(model, replicas, t_max, **values):
    return episweep.simulate(model, replicas=replicas, t_max=t_max, seed=1, **LONG_RUN, **values)


def usable_time(cube):
    sums = sums_of(cube)
    return sums.times[free_until(sums)]


def test_reinfections_are_not_taken_for_the_edge_of_a_chain():
    cube = critical(CHAIN, 500, 128, rate=3.29785)
    assert cube["final_size"].mean() > 1
    assert usable_time(cube) == 128
    assert "record radius" in episweep.exponents(cube.drop_vars("radius"))["limit_reason"].item()
    # By t = 91 the radius has fallen 2.5% short at L = 120, and by t = 128 it has 10%.
    assert 32 <= usable_time(critical(CHAIN, 500, 128, rate=3.29785, L=120)) <= 64


def test_a_sparse_outbreak_reaches_the_edge_of_a_cube():
    """Its radius is 0.35 of the side by t = 64, with 1% of the sites infected."""
    cube = critical(BOND | {"space": lattice("cubic", 50)}, 1000, 256, p=0.248812)
    assert 32 <= usable_time(cube) <= 64
    assert 32 <= usable_time(cube.drop_vars("radius")) <= 76


def test_a_short_chain_has_room_for_a_threshold():
    found = episweep.threshold(critical(CHAIN, 200, 64, rate=np.linspace(2, 4.4, 9)), "rate")
    assert not found["finite_size"]
    assert covers(found, "threshold", 3.29785)


def test_reinfections_on_a_small_lattice_give_no_finite_size_threshold():
    scan = critical(CHAIN, 50, 64, rate=np.linspace(2, 5, 7), L=20)
    found = episweep.threshold(scan, "rate")
    assert found["threshold"].isnull()
    assert "raise L, and start from one case" in found["reason"].item()


@pytest.mark.parametrize(
    ("space", "is_refused"),
    [(lattice("square", 100), True), ({"kind": "regular", "N": 10_000, "graph": "shared"}, False)],
    ids=["lattice", "graph"],
)
def test_a_change_midway_rules_a_threshold_out_on_a_lattice_alone(space, is_refused):
    changes = {"lockdown": {"parameter": "p", "factor": 0.5, "start": 1}}
    scan = episweep.simulate(
        BOND | {"space": space}, p=[0.1, 0.2], replicas=10, t_max=16, seed=1, changes=changes
    )
    assert ("in space" in episweep.threshold(scan, "p")["reason"].item()) == is_refused

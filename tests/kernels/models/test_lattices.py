"""Outbreaks that touch little of their lattice: their bits, their memory and their radius."""

import zlib

import numpy as np
import psutil
import pytest
from hypothesis import given, settings, strategies as st

import episweep
from episweep.kernels.models.grid import grid
from episweep.kernels.models.ising import contact
from episweep.kernels.random.streams import replica_streams

ISING = {"model": "ising-contact", "T": [0.1, 0.4, 1.1, 3], "D": [2.5, 3], "t_max": 40}
GRID = {"model": "grid", "beta": [0.3, 0.55], "gamma": [1, 0.3], "neighbours": [4, 8], "t_max": 40}
GRID |= {"start": ["random", "centre"], "edges": ["closed", "periodic"], "initial": [1, 3]}
RELEASED = {
    "ising, 5": (ISING | {"L": 5}, 1576922541),
    "ising, 33": (ISING | {"L": 33}, 2794110794),
    "ising, 1100": (ISING | {"L": 1100}, 3476480574),
    "grid, 4": (GRID | {"L": 4}, 4176783983),
    "grid, 50": (GRID | {"L": 50}, 3722159918),
    "grid, 700": (GRID | {"L": 700}, 3706553247),
}


def checksum(keys):
    cube = episweep.simulate(**keys, replicas=6, seed=3)
    return zlib.crc32(np.array([cube[name].values for name in "SIRC"], "<i4").tobytes())


@pytest.mark.parametrize("case", RELEASED)
def test_the_bits_are_those_of_the_release_that_cleared_whole_lattices(case):
    keys, pinned = RELEASED[case]
    assert checksum(keys) == pinned


@pytest.mark.parametrize("model", ["ising-contact", "grid"])
def test_small_outbreaks_leave_a_vast_lattice_out_of_memory(model):
    def run(L):
        streams = replica_streams(1, np.arange(200))
        p = grid.bind({"L": L, "beta": 0.3, "gamma": 1.0, "initial": 1})
        kind, p = (grid, p) if model == "grid" else (contact, contact.bind({"T": 3.0, "L": L}))
        kept = kind.function(p, streams, np.arange(101))
        assert kept.unchanged(100)[3].max() > 10
        return kept

    run(10)
    before = psutil.Process().memory_info().rss
    kept = run(8192)  # whose cells alone would take 67 or 268 MB
    assert kept and psutil.Process().memory_info().rss - before < 15e6


def radius_of_frames(replica, periodic):
    states = episweep.replay(replica)["state"].values
    L, (first,) = states.shape[1], np.argwhere(states[0] == 1)[:1]
    origin = first if (states[0] == 1).sum() == 1 else (L // 2, L // 2)
    apart = np.abs(np.indices((L, L)) - np.reshape(origin, (2, 1, 1)))
    squares = ((np.minimum(apart, L - apart) if periodic else apart) ** 2).sum(axis=0)
    return [np.sqrt(squares[each == 1].mean()) if (each == 1).any() else 0 for each in states]


def assert_radius(keys, periodic):
    cube = episweep.simulate(**keys, replicas=3, t_max=25, record=["I", "radius"])
    plain = episweep.simulate(**keys, replicas=3, t_max=25)
    assert cube["I"].equals(plain["I"]) and cube["final_size"].equals(plain["final_size"])
    for replica in range(3):
        one = cube.isel(replica=replica)
        np.testing.assert_allclose(one["radius"], radius_of_frames(one, periodic), rtol=1e-12)


@settings(max_examples=25)
@given(st.sampled_from([0.15, 0.4, 1, 3]), st.sampled_from([3, 3.5, 5]), st.integers(2, 40))
def test_the_ising_radius_is_that_of_the_infectious_sites(T, D, L):
    assert_radius({"model": "ising-contact", "T": T, "D": D, "L": L, "seed": L}, periodic=True)


@settings(max_examples=25)
@given(
    st.sampled_from([("random", 1), ("centre", 1), ("centre", 5)]),
    st.sampled_from(["closed", "periodic"]),
    st.sampled_from([1, 0.3, 0]),
    st.integers(3, 30),
)
def test_the_grid_radius_is_that_of_the_infectious_cells(first, edges, gamma, L):
    keys = {"start": first[0], "initial": first[1], "edges": edges, "gamma": gamma, "L": L}
    assert_radius({"model": "grid", "beta": 0.5, "seed": L} | keys, edges == "periodic")

"""Runs that take the kernels' rarer paths still have their released bits, on any processor."""

import os
import subprocess
import sys
import zlib

import numpy as np
import pytest

import episweep

SLOW = {"model": "network", "N": 800, "beta": [0.002, 0.06], "gamma": [0, 0.002], "t_max": 900}
ISING = {"model": "ising-airborne", "L": [3, 70], "T": [0.15, 0.3, 1], "t_max": 30}
REMOVALS = {"shots": {"immunise": 0.2, "start": 2}, "wards": {"isolate": 0.5, "start": 5}}
HALVED = {"half": {"parameter": "beta", "factor": 0.5, "start": 253}}
RELEASED = {
    "onsets far ahead": (SLOW, 3349455426),
    "onsets far ahead, changed": (SLOW | {"changes": REMOVALS | HALVED}, 4235830585),
    "many edges a step": (
        {"model": "network", "N": 3000, "m": 9, "beta": 0.2, "t_max": 20},
        4179280106,
    ),
    "removals from a lattice": (ISING | {"changes": REMOVALS}, 1616368285),
    "chains": ({"model": "chain-binomial", "N": [50, 1000, 10**9], "t_max": 150}, 2099358962),
}


def checksums(cases):
    cubes = (episweep.simulate(**RELEASED[case][0], replicas=3, seed=3) for case in cases)
    return [
        zlib.crc32(np.array([cube[name] for name in "SIRC"], "<i8").tobytes()) for cube in cubes
    ]


@pytest.mark.parametrize("case", RELEASED)
def test_the_bits_are_the_released_ones(case):
    assert checksums([case]) == [RELEASED[case][1]]


@pytest.mark.trial
def test_a_processor_without_wide_vectors_gives_the_same_bits():
    script = f"from {__name__} import RELEASED, checksums; print(*checksums(RELEASED))"
    plain = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    printed = subprocess.check_output([sys.executable, "-c", script], env=plain, text=True)
    assert printed.split() == [str(pinned) for _, pinned in RELEASED.values()]

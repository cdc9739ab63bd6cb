"""Scans whose thresholds and exponents are published, written apart from the product's table."""

import numpy as np

import episweep
from tests.analysis.exponents.known import LONG_RUN, PERCOLATION

RATE = 3.29785
"""The threshold of the contact process on a chain."""
BETAS = np.linspace(0.48, 0.52, 9).round(3)
RATES = np.linspace(3.1, 3.5, 9).round(2)
LOG_TIMES = {"record_at": {"per_doubling": 4}}

PERCOLATION_SIZES = {
    "threshold": 0.5,
    "nu_perp": 4 / 3,
    "fractal_dimension": 91 / 48,
    "size_exponent": 187 / 91,
    "order_exponent": 5 / 36,
}
PERCOLATION_TIMES = {
    "threshold": 0.5,
    "nu_parallel": 1.5077,
    "order_exponent": 5 / 36,
    "mu_limit": 0.58447,
    "survival_exponent": 0.09212,
}
CONTACT_LEVEL = {
    "threshold": RATE,
    "nu_perp": 1.096854,
    "fractal_dimension": 1 - 0.276486 / 1.096854,
    "order_exponent": 0.276486,
}
_CONTACT_TIMES = {"threshold": RATE, "nu_parallel": 1.733847, "order_exponent": 0.276486}
CONTACT_SPREADING = _CONTACT_TIMES | {"mu_limit": 0.313686, "survival_exponent": 0.159464}
CONTACT_DECAY = _CONTACT_TIMES | {"decay_exponent": 0.159464}


def chain(full, L=100):
    """The contact process, from a full chain or from one case."""
    return {
        "name": "contact",
        "space": {"kind": "chain", "L": L},
        "parameters": {"rate": RATE},
        "initial": {"S": 0, "I": "rest"} if full else {"S": "rest", "I": 1},
        "flows": {"infection": "S -> I : rate * mix(I) / mix(1)", "recovery": "I -> S : 1"},
    }


def percolation_sizes(seed, **changes):
    usual = {"beta": BETAS, "L": [16, 32, 64, 128], "t_max": 1500, "replicas": 10_000, "record": []}
    return episweep.simulate("grid", seed=seed, **(PERCOLATION | usual | changes))


def percolation_times(seed, **changes):
    usual = {"beta": BETAS, "L": 257, "t_max": 128, "replicas": 3000}
    return episweep.simulate("grid", seed=seed, **(PERCOLATION | LONG_RUN | usual | changes))


def contact_level(seed, **changes):
    rates = np.linspace(2.9, 3.7, 9).round(1)
    usual = {"rate": rates, "L": [8, 16, 32, 64], "t_max": 1024, "replicas": 400, "record": ["I"]}
    return episweep.simulate(chain(True), seed=seed, **(LOG_TIMES | usual | changes))


def contact_spreading(seed, **changes):
    usual = {"rate": RATES, "t_max": 256, "replicas": 2000, "record": ["I", "radius"]}
    return episweep.simulate(chain(False, 1000), seed=seed, **(LOG_TIMES | usual | changes))


def contact_decay(seed, **changes):
    usual = {"rate": RATES, "t_max": 256, "replicas": 40, "record": ["I"]}
    return episweep.simulate(chain(True, 2000), seed=seed, **(LOG_TIMES | usual | changes))

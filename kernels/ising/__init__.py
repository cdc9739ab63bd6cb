"""The Ising-SIR models of Patra (2024). Declaring them does not import numba."""

from functools import partial
from typing import Any

import numpy as np

from episweep.kernels.model import Model
from episweep.kernels.parameters import Parameter

_LARGEST_SIDE = 46_340  # the population must fit a 32-bit count

_PARAMETERS = {
    "T": Parameter(float, 0.4, "turmoil: the temperature of the Metropolis rule", above=0),
    "D": Parameter(float, 3.0, "contamination strength: how much infection is favoured"),
    "L": Parameter(
        int, 200, "side of the periodic lattice", unit="sites", low=2, high=_LARGEST_SIDE
    ),
}


def _run(p: Any, streams: np.ndarray, times: np.ndarray, *, airborne: bool) -> tuple[Any, ...]:
    from episweep.kernels.ising.dynamics import simulate

    return tuple(simulate(p.T, p.D, p.L, airborne, streams, len(times) - 1))


_declare = partial(
    Model,
    parameters=_PARAMETERS,
    dtype="int32",
    t_max=300,
    population=lambda p: p.L**2,
    memory=lambda p: 9 * p.L**2,  # a byte a site, four for the list and four for the waits
    batched=True,
    version=1,
)

contact = _declare(
    name="ising-contact",
    description="Ising-SIR on a square lattice, spreading between neighbours from one case.",
    function=partial(_run, airborne=False),
)

airborne = _declare(
    name="ising-airborne",
    description="Ising-SIR on a square lattice, where the air too can infect any site.",
    function=partial(_run, airborne=True),
    active=("S", "I"),
)

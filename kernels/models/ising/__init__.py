"""The Ising-SIR models of Patra (2024). Declaring them does not import numba."""

from functools import partial
from typing import Any

import numpy as np

from episweep.kernels.interface.frames import FrameSource
from episweep.kernels.interface.model import LatticeModel, Model
from episweep.kernels.interface.parameters import Parameter
from episweep.kernels.toolkit.checks import refuse_vast_lattice
from episweep.kernels.toolkit.lattices import lattice_curves

_BYTES_A_SITE = 9  # one for its class, four for the list and four for the waits

_PARAMETERS = {
    "T": Parameter(float, 0.4, "turmoil: the temperature of the Metropolis rule", above=0),
    "D": Parameter(float, 3.0, "contamination strength: how much infection is favoured"),
    "L": Parameter(int, 200, "side of the periodic lattice", unit="sites", low=2),
}


def _run(
    p: Any, streams: np.ndarray, times: np.ndarray, *, airborne: bool, radius: bool = False
) -> tuple[Any, ...]:
    from episweep.kernels.models.ising.dynamics import Run

    return lattice_curves(
        Run(p.T, p.D, p.L, airborne, streams).advance, len(streams), len(times), radius
    )


def _frames(p: Any, stream: np.ndarray, last: int, *, airborne: bool) -> FrameSource:
    from episweep.kernels.models.ising.dynamics import Run

    run = Run(p.T, p.D, p.L, airborne, stream)
    return lambda step: {"counts": run.advance(step - run.time)[:, 0, -1], "state": run.states()}


_SHARED: dict[str, Any] = {
    "parameters": _PARAMETERS,
    "dtype": "int32",
    "t_max": 300,
    "population": lambda p: p.L**2,
    "check": lambda p: refuse_vast_lattice(p.L, _BYTES_A_SITE),
    "memory": lambda p: _BYTES_A_SITE * p.L**2,
    "batched": True,
    "version": 1,
}

contact = LatticeModel(
    **_SHARED,
    name="ising-contact",
    description="Ising-SIR on a square lattice, spreading between neighbours from one case.",
    function=partial(_run, airborne=False),
    frames=partial(_frames, airborne=False),
)

airborne = Model(
    **_SHARED,
    name="ising-airborne",
    description="Ising-SIR on a square lattice, where the air too can infect any site.",
    function=partial(_run, airborne=True),
    frames=partial(_frames, airborne=True),
    active=("S", "I"),
)

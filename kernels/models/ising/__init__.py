"""The Ising-SIR models of Patra (2024)."""

from typing import Any

from episweep.kernels.interface.model import LatticeModel, Model, lazily
from episweep.kernels.interface.parameters import Parameter
from episweep.kernels.models import refuse_vast_lattice

_BYTES_A_SITE = 9  # one for its class, four for the list and four for the waits

_PARAMETERS = {
    "T": Parameter(float, 0.4, "turmoil: the temperature of the Metropolis rule", above=0),
    "D": Parameter(float, 3.0, "contamination strength: how much infection is favoured"),
    "L": Parameter(int, 200, "side of the periodic lattice", unit="sites", low=2),
}

_SHARED: dict[str, Any] = {
    "parameters": _PARAMETERS,
    "dtype": "int32",
    "t_max": 300,
    "population": lambda p: p.L**2,
    "check": lambda p: refuse_vast_lattice(p.L, _BYTES_A_SITE),
    "memory": lambda p: _BYTES_A_SITE * p.L**2,
    "frames": True,
    "changeable": ("T", "D", "immunise", "isolate"),
    "batched": True,
    "version": 1,
}

contact = LatticeModel(
    **_SHARED,
    name="ising-contact",
    description="Ising-SIR on a square lattice, spreading between neighbours from one case.",
    function=lazily("models.ising.dynamics:Outbreak", airborne=False),
)

airborne = Model(
    **_SHARED,
    name="ising-airborne",
    description="Ising-SIR on a square lattice, where the air too can infect any site.",
    function=lazily("models.ising.dynamics:Outbreak", airborne=True),
    active=("S", "I"),
)

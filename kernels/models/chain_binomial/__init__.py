"""A stochastic SIR epidemic in a well-mixed population."""

from typing import Any

import numpy as np

from episweep.kernels.interface.model import ArrayModel, lazily
from episweep.kernels.interface.parameters import Parameter
from episweep.kernels.models import refuse_more_cases_than_people


def _reproduction_number(p: Any) -> np.ndarray:
    """That of the steps, in which a case leaves with the chance 1 − exp(−gamma·dt)."""
    leaving = np.where(p.sources == "infectious", -np.expm1(-p.gamma * p.dt), 0)
    return p.contacts * p.transmission * p.dt / leaving


chain_binomial = ArrayModel(
    name="chain-binomial",
    description="Stochastic SIR in a well-mixed population of any size, with Poisson contacts.",
    function=lazily("models.chain_binomial.dynamics:Chains"),
    parameters={
        "N": Parameter(int, 1000, "population", unit="people", low=1),
        "contacts": Parameter(float, 10.0, "λ: people whom one meets", unit="per day", low=0),
        "transmission": Parameter(
            float, 0.03, "r₁: chance that meeting a source infects", low=0, high=1
        ),
        "gamma": Parameter(float, 0.05, "recovery rate", unit="per day", low=0),
        "dt": Parameter(float, 1.0, "length of a step", unit="days", above=0),
        "initial": Parameter(int, 3, "infectious at time 0", unit="people", low=0),
        "sources": Parameter(
            str,
            "infectious",
            "who infects: r₂ is I/N, or 1 − S/N as in the paper",
            choices=("infectious", "ever-infected"),
        ),
    },
    summaries={"ended": "1 if by t_max nobody was infectious or could still be infected"},
    dtype="int64",
    time_unit="days",
    step="dt",
    population=lambda p: p.N,
    check=lambda p: refuse_more_cases_than_people(p.initial, p.N),
    reproduction_number=_reproduction_number,
    changeable=("contacts", "transmission", "gamma", "immunise", "isolate"),
    arrayed=("N", "contacts", "transmission", "gamma", "initial"),
    start_particles=lazily("models.chain_binomial.dynamics:Chains", times=()),
    batched=True,
    version=1,
)

"""A Galton–Watson process of cases."""

from typing import Any

import numpy as np

from episweep.kernels.interface.model import ArrayModel, lazily
from episweep.kernels.interface.parameters import Parameter

LARGEST_CAP = 10**15  # counts stay exact as float64


def _check(p: Any) -> None:
    R0, initial = (v.max() if isinstance(v, np.ndarray) else v for v in (p.R0, p.initial))
    if 0 < p.pool < R0:
        raise ValueError(
            f"R0 = {R0:g} is more than pool = {p.pool:,}, the people whom a case can infect. "
            "Raise pool, or set it to 0 for Poisson offspring."
        )
    if p.pool and (k := np.max(p.k)):
        raise ValueError(
            f"k = {k:g} and pool = {p.pool:,} are two laws of offspring. Set one of them to 0."
        )
    if initial >= p.cap:
        raise ValueError(f"initial = {initial:,} is not below cap = {p.cap:,}. Lower initial.")


branching = ArrayModel(
    name="branching",
    description="Generations of cases with a random number of offspring, in no fixed population.",
    function=lazily("models.branching.dynamics:Generations"),
    parameters={
        "R0": Parameter(float, 2.0, "mean offspring of a case", low=0),
        "initial": Parameter(int, 1, "cases in generation 0", unit="people", low=0),
        "pool": Parameter(
            int, 0, "people whom a case can infect; 0 for Poisson offspring", unit="people", low=0
        ),
        "cap": Parameter(
            int,
            LARGEST_CAP,
            "total of cases at which a replica is stopped and flagged",
            unit="people",
            low=1,
            high=LARGEST_CAP,
        ),
        "k": Parameter(
            float,
            0.0,
            "dispersion of offspring: small for superspreading, but 0 for Poisson offspring",
            low=0,
            high=1e12,
        ),
    },
    curves={"I": "cases in this generation", "R": "cases in earlier ones", "C": "ever infected"},
    summaries={"capped": "1 if the replica reached the cap; its counts then read as the cap"},
    dtype="int64",
    t_max=30,
    time_unit="generations",
    check=_check,
    reproduction_number=lambda p: p.R0,
    changeable=("R0", "k", "isolate"),
    arrayed=("R0", "initial", "k"),
    batched=True,
    version=1,
)

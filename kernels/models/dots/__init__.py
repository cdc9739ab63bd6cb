"""Moving points with quarantine and deaths."""

from typing import Any

from episweep.kernels.interface.model import SIRC, Model, lazily
from episweep.kernels.interface.parameters import Parameter
from episweep.kernels.models import refuse_more_cases_than_people

_TINY, _VAST = 1e-9, 1e9  # between these, no square overflows


def _check(p: Any) -> None:
    refuse_more_cases_than_people(p.initial, p.N)
    if p.quarantined > p.N:
        raise ValueError(
            f"quarantined = {p.quarantined:,} is more than the population, N = {p.N:,}. "
            "Lower quarantined."
        )


dots = Model(
    name="dots",
    description="Points that move straight in a periodic box and infect within a radius.",
    function=lazily("models.dots.dynamics:Box"),
    parameters={
        "N": Parameter(int, 500, "number of dots", low=1, high=_VAST),
        "L": Parameter(
            float, 100.0, "side of the periodic box", unit="length", low=_TINY, high=_VAST
        ),
        "radius": Parameter(float, 2.0, "reach of infection", unit="length", low=_TINY, high=_VAST),
        "v": Parameter(float, 1.0, "speed", unit="length/step", low=0, high=_VAST),
        "duration": Parameter(int, 20, "how long a case is infectious", unit="steps", low=1),
        "mortality": Parameter(float, 0.05, "chance that a case ends in death", low=0, high=1),
        "quarantined": Parameter(int, 0, "number of dots that never move", low=0),
        "initial": Parameter(int, 3, "cases at time 0", low=0),
    },
    curves=SIRC | {"dead": "dead"},
    dtype="int32",
    t_max=500,
    population=lambda p: p.N,
    check=_check,
    memory=lambda p: 70 * p.N,
    frames=True,
    changeable=("radius", "v", "duration", "mortality", "immunise", "isolate"),
    batched=True,
    version=1,
)

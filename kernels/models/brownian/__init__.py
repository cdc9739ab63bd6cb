"""Self-propelled discs with an infectious tail."""

import math
import warnings
from typing import Any

from episweep.kernels.interface.model import SIRC, Model, lazily
from episweep.kernels.interface.parameters import Parameter
from episweep.kernels.models import refuse_more_cases_than_people

_DENSEST = 0.5  # of the area open to centres; discs dropped at random jam at 0.547
_TINY, _VAST = 1e-9, 1e9  # between these, no square overflows and every step count fits 64 bits

PARAMETERS = {
    "N": Parameter(int, 70, "number of agents", low=1, high=_VAST),
    "delta": Parameter(int, 8, "length of the infectious tail", unit="steps", low=0),
    "tau": Parameter(float, 0.5, "how long a case is infectious", unit="time", above=0, high=_VAST),
    "v": Parameter(float, 1.0, "speed at the start", unit="length/time", low=0, high=_VAST),
    "L": Parameter(float, 1.5, "side of the square arena", unit="length", above=0, high=_VAST),
    "diameter": Parameter(float, 0.036, "diameter of an agent", unit="length", low=_TINY),
    "dt": Parameter(float, 1 / 120, "length of a step", unit="time", low=_TINY, high=_VAST),
    "initial": Parameter(int, 1, "cases at time 0", low=0),
    "reorientation": Parameter(
        float, 0.0, "interval between random turns; 0 for none", unit="time", low=0, high=_VAST
    ),
}


def steps_in(time: float, p: Any) -> int:
    return round(time / p.dt)


def tail_length(p: Any) -> int:
    """A tail holds no position from before the infection, so tau limits it too."""
    return min(p.delta, steps_in(p.tau, p))


def _check(p: Any) -> None:
    refuse_more_cases_than_people(p.initial, p.N)
    if p.diameter >= p.L:
        raise ValueError(
            f"diameter = {p.diameter:g} does not fit in the arena, L = {p.L:g}. "
            "Lower diameter or raise L."
        )
    most = max(1, math.floor(_DENSEST * (p.L / p.diameter - 1) ** 2 * 4 / math.pi))
    if most < p.N:
        raise ValueError(
            f"N = {p.N:,} discs of diameter = {p.diameter:g} cannot be placed at random without "
            f"overlap in L = {p.L:g}; at most {most:,} can. Lower N or diameter, or raise L."
        )
    for name in ("tau", "reorientation"):
        if (time := getattr(p, name)) and not steps_in(time, p):
            raise ValueError(
                f"{name} = {time:g} rounds to no steps of dt = {p.dt:g}. Raise {name} or lower dt."
            )
    if p.v * p.dt > p.diameter:
        warnings.warn(
            f"At v = {p.v:g} and dt = {p.dt:g} a step is longer than diameter = {p.diameter:g}, "
            "so discs can pass through each other. Lower dt, and raise delta in proportion.",
            stacklevel=2,
        )


brownian = Model(
    name="brownian",
    description="Colliding discs in a box, infecting by touch and by the tail that they leave.",
    function=lazily("models.brownian.dynamics:Arena"),
    parameters=PARAMETERS,
    curves=SIRC | {"direct": "ever infected by touch", "indirect": "ever infected by a tail alone"},
    dtype="int32",
    t_max=30,
    time_unit="time units",
    step="dt",
    record_every=0.05,
    population=lambda p: p.N,
    check=_check,
    memory=lambda p: p.N * (120 + 16 * tail_length(p)),
    frames=True,
    changeable=("delta", "tau", "v", "immunise", "isolate"),
    batched=True,
    version=1,
)

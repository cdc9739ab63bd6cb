"""How far a binomial step has moved a model from its declaration, and the warning about it.

A run measures that as it goes, so that swept values, changes and groups all count. Whoever
started the runs keeps the worst of their findings, and warns once.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from episweep.errors import warn
from episweep.kernels.compartments.declaration import LINEAR
from episweep.kernels.compartments.program import AMOUNT, INFECTION, STAY, Program

TOLERATED = 0.03  # of a mean stay or an amount
_SAFE_HAZARD = 0.059  # in a step; it lengthens a stay by just under that
_COARSE = 0.25  # the hazard of infection in a step, beyond which the outbreak outruns the steps
_FEWEST_MISSING = 0.5  # events; the last person or two of a compartment leave at random anyway
_MARGIN = 0.8  # on a step that is advised from an estimate
_MOST_NAMED = 3


class Bias(NamedTuple):
    size: float
    effect: str
    """What the step does, in words."""
    dt: float
    safe_dt: float
    safe_linear_dt: float
    """Like `safe_dt`, the longest step without this bias, but in the linear form."""


Biases = Mapping[str, Bias]
"""By the name of a flow, or of a compartment with stages."""


def biases_of(program: Program, dt: float, hazards: np.ndarray, amounts: np.ndarray) -> Biases:
    """`hazards` and `amounts` are what the method has measured, as it describes them."""
    return dict(sorted(_biases(program, dt, hazards.tolist(), amounts)))  # the worst stage is last


def _biases(
    program: Program, dt: float, hazards: list[float], amounts: np.ndarray
) -> Iterator[tuple[str, Bias]]:
    is_linear = program.rows.is_linear
    for name, (kind, place), x in zip(program.flows, program.kinds.tolist(), hazards, strict=True):
        if kind == STAY and x > _SAFE_HAZARD:
            chance = min(x, 1) if is_linear else -math.expm1(-x)
            if (size := x / chance - 1) > TOLERATED:
                [source] = program.declaration.flows[name].needs
                whole, stages = next(each for each in program.stages.items() if source in each[1])
                effect = (
                    f"lengthens the mean stay in {whole} by up to {size:.1%} "
                    f"(from {len(stages) * dt / x:.3g} to {len(stages) * dt / chance:.3g})"
                )
                safe = dt / x * (1 if is_linear else _SAFE_HAZARD)
                yield name if source == whole else whole, Bias(size, effect, dt, safe, dt / x)
        elif kind == INFECTION and x > _COARSE:
            effect = f"is too coarse for the flow {name} (up to {x:.0%} of its source in a step)"
            safe = _MARGIN * dt * _COARSE / x
            yield name, Bias(x - _COARSE, effect, dt, safe, safe)
        elif kind == AMOUNT and program.amounts:
            due, missing = amounts[:, :, place, 0], amounts[:, :, place, 1]
            counted = missing >= _FEWEST_MISSING
            if (size := float((missing[counted] / due[counted]).max(initial=0))) > TOLERATED:
                effect = f"leaves the flow {name} up to {size:.1%} short of its rate"
                yield name, Bias(size, effect, dt, _MARGIN * dt * TOLERATED / size, math.inf)


def worst_of(first: Biases, second: Biases) -> Biases:
    return {**first, **{name: max(bias, first.get(name, bias)) for name, bias in second.items()}}


def warn_of(biases: Biases) -> None:
    if biases:
        warn(in_words(biases))


def in_words(biases: Biases) -> str:
    ranked = sorted(biases.values(), reverse=True)
    effects = [each.effect for each in ranked[:_MOST_NAMED]]
    if unnamed := ranked[_MOST_NAMED:]:
        effects.append(f"changes {len(unnamed)} more of the flows")
    dt = max(each.dt for each in ranked)
    safe = _round_step(min(each.safe_dt for each in ranked))
    linear = min(each.safe_linear_dt for each in ranked)
    if linear > dt * (1 - 1e-9):
        cure = f'Set method = "{LINEAR}" in the model, or lower dt to {safe:g}'
    elif _round_step(linear) == safe:
        cure = f'Lower dt to {safe:g}, or set method = "exact" in the model'
    else:
        cure = f'Set method = "{LINEAR}" in the model, with dt = {_round_step(linear):g}'
    return f"dt = {dt:g} {', and '.join(effects)}. That biases the results. {cure}."


def _round_step(longest: float) -> float:
    """The longest step that is no longer, among those such as 0.5 and 0.025 that divide a day."""
    longest *= 1 + 1e-9
    decade = 10.0 ** math.floor(math.log10(longest))
    return max(step for each in (1, 2, 2.5, 5) if (step := each * decade) <= longest or each == 1)

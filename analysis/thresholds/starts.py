"""How a point shows its side of the threshold: from one case, or from a full lattice."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from episweep.analysis.exponents.decay import decay_curves, uniform_until
from episweep.analysis.exponents.limits import log_curves
from episweep.analysis.exponents.regime import (
    depletion,
    dies_out,
    free_until,
    has_filled,
    last_with,
)
from episweep.analysis.exponents.sums import Sums

SPAN = 8
"""The factor in time over which the local slope's drift is taken."""
FEWEST_ALIVE = 20
EARLIER = 4
"""The factor in time by which a second window lies before the first."""
LIKELY_LEFT, LEFT = 0.25, (0, 0.45)
"""The share of the earlier window's drift that a transient leaves in the later one: a quarter if it
fades as 1/t, none if it fades quickly, and a little more than 4^(-2/3) at the most."""

_SURE = 3.5  # standard errors; a search judges dozens of points
_ROUNDING = 0.01  # the least error of a drift, which is all that a deterministic model has
_LINEAR, _EXPLOSIVE = 0.85, 2.5  # slopes
_FLAT, _PLUNGING = 0.08, 1.3  # slopes of decay. At known thresholds they lie from 0.16 to 1
_LEVELLING = 0.7  # of an earlier slope
_NEAR = 0.45  # while the slope is within this of the threshold's, its drift is a parabola
_NEAR_DECAY = 0.6  # the same as a share of the slope, which can only rise to 0


class Phase(IntEnum):
    DIES = -1
    OPEN = 0
    SPREADS = 1


def phase_of(sums: Sums) -> Phase:
    """The local slope of I bends down below a threshold, and up above it.

    Far from it there is no bend left to see: nothing lives long enough, or I grows steadily and
    at least linearly, or it fills the population at once.
    """
    free, I = free_until(sums), sums.log_mean("I")
    if _explodes(sums, free):
        return Phase.SPREADS
    # Outbreaks that go on to fill the population were slowed by something else, such as an edge.
    dies = Phase.OPEN if has_filled(sums) else Phase.DIES
    if dies_out(sums, free):
        return dies
    end = last_with(sums, min(FEWEST_ALIVE, sums.count / 2), free)
    if end <= sums.first:
        return Phase.OPEN
    late = sums.slope_and_drift(I, 4, end)[0]
    have_lasted = end == free and sums.alive[end] > 0.9 * sums.alive[sums.since(4, end)]
    if have_lasted and late[0] - 2 * sums.error(late) > _LINEAR:
        return Phase.SPREADS
    drift = sums.slope_and_drift(I, SPAN, end)[1]
    if not abs(drift[0]) > _SURE * max(float(sums.error(drift)), _ROUNDING):
        return Phase.OPEN
    if drift[0] > 0:
        return Phase.SPREADS if late[0] > 0 and end == free else Phase.OPEN
    return Phase.OPEN if have_lasted and late[0] > 0 else dies


def _explodes(sums: Sums, free: int) -> bool:
    """Whether I has ever grown more in four times the time than a threshold's law would."""
    end = min(free + 1, len(sums.times) - 1)
    I = sums["I"][0, : end + 1]
    earlier = np.maximum.accumulate(I)[np.searchsorted(sums.times, sums.times[: end + 1] / 4)]
    are_many = sums.alive[: end + 1] >= min(FEWEST_ALIVE, sums.count / 2)
    return bool((are_many & (earlier > 0) & (4**_EXPLOSIVE * earlier < I)).any())


def phase_of_decay(sums: Sums) -> Phase:
    """From a full lattice I levels off above a threshold, and falls ever faster below it."""
    I, end = sums.log_mean("I"), uniform_until(sums)
    if end <= sums.first:
        return Phase.OPEN if sums.alive[-1] else Phase.DIES

    def is_positive(rows: np.ndarray) -> bool:
        return bool(rows[0] > _SURE * max(float(sums.error(rows)), _ROUNDING / 4))

    if is_positive(-_PLUNGING - (slope := sums.slope_and_drift(I, 4, end)[0])):
        return Phase.DIES
    if sums.times[end] < EARLIER * SPAN / 2 * sums.times[sums.first]:
        return Phase.OPEN if sums.alive[-1] else Phase.DIES
    late, early = (sums.slope_and_drift(I, SPAN, e)[1] for e in (end, sums.since(EARLIER, end)))
    drifts = [late - share * early for share in LEFT]
    if all(is_positive(-each) for each in drifts):
        return Phase.DIES
    before = sums.slope_and_drift(I, 4, sums.since(SPAN, end))[0]
    is_flat = is_positive(slope + _FLAT) and not is_positive(before - slope)
    levels_off = is_positive(slope - _LEVELLING * before) or all(map(is_positive, drifts))
    return Phase.SPREADS if is_flat or levels_off else Phase.OPEN


class Start(NamedTuple):
    """What the method of the drift needs to know of the way in which runs begin."""

    phase_of: Callable[[Sums], Phase]
    free_until: Callable[[Sums], int]
    depletion: Callable[[Sums], np.ndarray]
    log_curves: Callable[[Sums], dict[str, np.ndarray]]
    reach: Callable[[float], float]
    """Given the slope at the threshold, how far a point's may lie from it and still be near."""


ONE_CASE = Start(phase_of, free_until, depletion, log_curves, lambda _: _NEAR)
FULL = Start(
    phase_of_decay,
    uniform_until,
    lambda sums: np.zeros(len(sums.times)),
    decay_curves,
    lambda slope: _NEAR_DECAY * abs(slope),
)

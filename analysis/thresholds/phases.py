"""Says of one point whether its outbreaks surely spread, surely die out, or leave it open."""

from enum import IntEnum

import numpy as np

from episweep.analysis.exponents.course import dies_out, free_until, last_with
from episweep.analysis.exponents.sums import Sums

SPAN = 8
"""The factor in time over which the local slope's drift is taken."""
FEWEST_ALIVE = 20

_SURE = 3.5  # standard errors; a search judges dozens of points
_ROUNDING = 0.01  # the least error of a drift, which is all that a deterministic model has
_LINEAR, _EXPLOSIVE = 0.85, 2.5  # slopes
_FILLED = 0.4  # of the population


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
    typical_size = sums["size²"][0, -1] / max(sums["size"][0, -1], 1)
    dies = Phase.OPEN if typical_size > _FILLED * sums.population else Phase.DIES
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

"""Decay from a full lattice. At a threshold the density falls as t^−α."""

import math

import numpy as np

from episweep.analysis.exponents import limits
from episweep.analysis.exponents.sums import Sums
from episweep.analysis.exponents.support import with_caution_for_decay
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.interface.estimates import NotEstimable
from episweep.analysis.interface.tables import Row

FEWEST_CASES = 4
"""At a full start."""

_FULL = 0.5  # of the population
_MANY = 100  # first cases, where the population is unknown
_MOST_VARIATION = 0.3  # of I between replicas. It grows as the root of the patches' share of space
_LEAST_DECAY = 0.02  # α


def starts_full(sums: Sums, settings: Settings) -> bool:
    """Whether at least half are infectious at first; or many, who then only become fewer."""
    if "I" not in sums or (I := sums.mean("I")[0])[0] < FEWEST_CASES:
        return False
    if math.isnan(population := np.fmin(settings.population, sums.population)):
        return bool(I[0] >= _MANY and I.max() == I[0])
    return bool(I[0] >= _FULL * population)


def uniform_until(sums: Sums) -> int:
    """The last position at which the space holds many patches of cases, and seems endless."""
    variation = sums.error(sums.log_mean("I")) * math.sqrt(sums.count)
    is_cut = ~(variation <= _MOST_VARIATION) | (sums["I"][0] <= 0)
    return max(int(is_cut.argmax()) - 1, 0) if is_cut.any() else len(is_cut) - 1


def decay_curves(sums: Sums) -> dict[str, np.ndarray]:
    """As `limits.log_curves`, for a full start."""
    return {"decay_exponent": -sums.log_mean("I")}


def decay(sums: Sums, settings: Settings) -> Row:
    """Extrapolated like the limits of growth. Raises NotEstimable."""
    end, [curve] = uniform_until(sums), decay_curves(sums).values()
    size = settings.population_parameter(sums.population) or "the population"
    cure = "raise t_max" if end == len(sums.times) - 1 else f"raise {size}, or try nearer to one"
    if end > sums.first and sums.slope_and_drift(curve, limits.SHORT, end)[0, 0] < _LEAST_DECAY:
        raise NotEstimable("I does not decay: see endemic_level in the summary")
    limits.require_times(sums, end, cure, "decay at a threshold")
    if limits.keeps_bending(sums, end):
        raise NotEstimable("the decay is no power law, as beside a threshold: find that first")
    fit, earlier = (
        limits.extrapolated(sums, curve, limits.LONG, last) for last in (end, sums.since(2, end))
    )
    if not (found := limits.limit_of(fit, earlier, sums, end)) or found.low < _LEAST_DECAY:
        raise NotEstimable(f"the decay has not settled on the power law of a threshold: {cure}")
    span = {"limit_start": sums.times[sums.since(limits.LONG, end)], "limit_end": sums.times[end]}
    return span | {"decay_exponent": with_caution_for_decay(found), "limit_reason": ""}

"""The final size above which an outbreak is major.

Sizes are by point and replica, and NaN where there is none.
"""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np

from episweep.analysis.interface.stacks import value_at

USUAL_POPULATION = 1000  # stands in for one that is unknown

_SURE = 3  # standard errors by which a valley must lie below the groups beside it
_NEAR, _CROWDED = 1.2, 0.1  # a factor in size, and a share of the smaller group
_FEW = 0.03  # of the replicas
_ENOUGH_SHARES, _LARGEST_DENOMINATOR = 12, 10**7


def cut_for(sizes: np.ndarray, population: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """The size, in people, above which an outbreak is major. A `population` may be NaN."""
    scale = np.where(np.isnan(population), USUAL_POPULATION, population)
    # At a threshold, outbreaks reach about N^(2/3) people. Below it they stay smaller.
    # Unlike **, float_power has the same last bit on every processor.
    cut = np.fmin(np.fmax(np.float_power(scale, 2 / 3), 10 * initial), (population + initial) / 2)
    is_clear = (sizes > cut[:, None]).any(axis=1) & ~is_crowded(sizes, cut)
    for k in np.flatnonzero(~is_clear & np.isfinite(cut)):
        cut[k] = _valley(np.sort(sizes[k, sizes[k] > 0]), cut[k], math.sqrt(scale[k])) or cut[k]
    return cut


def population_from(shares: np.ndarray) -> float:
    """The least one in which these shares are whole people. NaN if they do not tell."""
    distinct = np.unique(shares[np.isfinite(shares)]).tolist()
    some = distinct[:: max(len(distinct) // _ENOUGH_SHARES, 1)]
    fractions = list(map(_as_fraction, some))
    found = math.lcm(*(each.denominator for each in fractions))
    is_exact = list(map(float, fractions)) == some and 1 < found <= _LARGEST_DENOMINATOR
    return found if is_exact and len(some) > 2 else math.nan


@lru_cache(maxsize=2**14)
def _as_fraction(share: float) -> Fraction:
    return Fraction(share).limit_denominator(_LARGEST_DENOMINATOR)


def cut_range(sizes: np.ndarray, cut: np.ndarray) -> np.ndarray:
    """How far each cut could move down and up, and hardly change which outbreaks are major."""
    ordered, count = np.sort(sizes), np.isfinite(sizes).sum(axis=1)
    below, few = (sizes <= cut[:, None]).sum(axis=1), 1 + (_FEW * count).astype(int)
    first, last = below - few, below + few - 1
    low = np.where(first >= 0, value_at(ordered, np.maximum(first, 0)), -np.inf)
    high = np.where(last < count, value_at(ordered, np.minimum(last, count - 1)), np.inf)
    return np.column_stack([low, high])


def is_crowded(sizes: np.ndarray, cut: np.ndarray) -> np.ndarray:
    """Whether so many sizes lie near the cut that it parts no two groups."""
    cut = cut[:, None]
    near = ((sizes > cut / _NEAR) & (sizes <= cut * _NEAR)).sum(axis=1)
    smaller_group = np.minimum((sizes > cut).sum(axis=1), (sizes <= cut).sum(axis=1))
    return near > np.maximum(1, _CROWDED * smaller_group)


def _valley(sizes: np.ndarray, usual: float, least_major: float) -> float | None:
    """The middle of the emptiest doubling of size between two groups, if there are two."""
    if len(sizes) < 2 * _SURE**2 or sizes[-1] < 4 * sizes[0]:
        return None
    steps = 4  # to a doubling
    edges = sizes[0] * 2 ** (np.arange(steps * (math.log2(sizes[-1] / sizes[0]) + 2)) / steps)
    below = np.searchsorted(sizes, edges * (1 - 1e-9))
    counts = below[steps:] - below[:-steps]
    left, right = np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1]
    beside = np.minimum(left[: -2 * steps], right[2 * steps :])
    inside, middles = counts[steps:-steps], edges[steps : -2 * steps] * math.sqrt(2)
    typical = sizes[np.minimum((below[2 * steps : -steps] + len(sizes)) // 2, len(sizes) - 1)]
    is_deep = (beside >= 2 * inside) & (beside - inside > _SURE * np.sqrt(beside + inside))
    if not len(found := np.flatnonzero(is_deep & (typical > least_major))):
        return None
    best = min(found, key=lambda k: (inside[k], abs(math.log(middles[k] / usual))))
    return float(middles[best])

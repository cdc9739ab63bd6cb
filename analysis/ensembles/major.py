"""Tells major outbreaks from those that died out while they were small."""

import math
from fractions import Fraction

import numpy as np

USUAL_POPULATION = 1000  # stands in for one that is unknown

_SURE = 3  # standard errors by which a valley must lie below the groups beside it
_NEAR, _CROWDED = 1.2, 0.1  # a factor in size, and a share of the smaller group
_FEW = 0.03  # of the replicas
_ENOUGH_SHARES, _LARGEST_DENOMINATOR = 12, 10**7


def cut_for(sizes: np.ndarray, population: float, initial: float) -> float:
    """The size, in people, above which an outbreak is major. `population` may be NaN."""
    scale = USUAL_POPULATION if math.isnan(population) else population
    # At a threshold, outbreaks reach about N^(2/3) people. Below it they stay smaller.
    usual = min(max(scale ** (2 / 3), 10 * initial), (population + initial) / 2)
    if (sizes > usual).any() and not is_crowded(sizes, usual):
        return usual
    return _valley(np.sort(sizes[sizes > 0]), usual, math.sqrt(scale)) or usual


def population_from(shares: np.ndarray) -> float:
    """The least one in which these shares are whole people. NaN if they do not tell."""
    distinct = np.unique(shares[np.isfinite(shares)]).tolist()
    some = distinct[:: max(len(distinct) // _ENOUGH_SHARES, 1)]
    fractions = [Fraction(share).limit_denominator(_LARGEST_DENOMINATOR) for share in some]
    found = math.lcm(*(each.denominator for each in fractions))
    is_exact = list(map(float, fractions)) == some and 1 < found <= _LARGEST_DENOMINATOR
    return found if is_exact and len(some) > 2 else math.nan


def leeway(sizes: np.ndarray, cut: float) -> tuple[float, float]:
    """How far the cut could move either way and hardly change which outbreaks are major."""
    padding = np.full(few := 1 + int(_FEW * len(sizes)), np.inf)
    ordered = np.concatenate([-padding, np.sort(sizes), padding])
    place = int(np.searchsorted(ordered, cut, "right"))
    return float(ordered[place - few]), float(ordered[place + few - 1])


def is_crowded(sizes: np.ndarray, cut: float) -> bool:
    """Whether so many sizes lie near the cut that it parts no two groups."""
    near = int(((sizes > cut / _NEAR) & (sizes <= cut * _NEAR)).sum())
    above = int((sizes > cut).sum())
    return near > max(1, _CROWDED * min(above, len(sizes) - above))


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

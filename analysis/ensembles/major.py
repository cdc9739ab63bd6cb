"""Tells major outbreaks from those that died out while they were small."""

import math

import numpy as np

USUAL_POPULATION = 1000  # stands in for one that is unknown

_SURE = 3  # standard errors by which a valley must lie below the groups beside it
_NEAR, _CROWDED = 1.2, 0.1  # a factor in size, and a share of the smaller group


def cut_for(sizes: np.ndarray, population: float, initial: float) -> float:
    """The size, in people, above which an outbreak is major. `population` may be NaN."""
    scale = USUAL_POPULATION if math.isnan(population) else population
    # At a threshold, outbreaks reach about N^(2/3) people. Below it they stay smaller.
    usual = min(max(scale ** (2 / 3), 10 * initial), (population + initial) / 2)
    if (sizes > usual).any() and not is_crowded(sizes, usual):
        return usual
    return _valley(np.sort(sizes[sizes > 0]), usual, math.sqrt(scale)) or usual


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

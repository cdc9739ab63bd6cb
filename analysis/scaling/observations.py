"""What is collapsed: logarithms of a point's means, with their covariance between replicas."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from episweep.analysis.ensembles.endemic import SteadyState, is_alive
from episweep.analysis.exponents.slopes import logarithm
from episweep.analysis.exponents.sums import Sums, by_group
from episweep.analysis.indexing.chunks import Arrays
from episweep.analysis.interface.estimates import NotEstimable

FEWEST_REPLICAS = 10
SURVIVAL, RADIUS = 1, 2
"""Kinds of curve, after I."""
UNFINISHED = "some outbreaks were still running at t_max: raise t_max"

_FEWEST_ALIVE, _FEWEST_TIMES = 20, 8
_MOST_UNFINISHED = 0.5  # their share of the highest moment, over its relative error
_EARLIEST = 4  # steps
_MANY = 200  # replicas, which can tell the covariance of twice as many times


@dataclass(frozen=True)
class Observed:
    """The entries of one point. Each is a quantity at a scale, which is a size or a time."""

    value: float
    """Of the scanned parameter."""
    scales: np.ndarray
    kinds: np.ndarray
    """Which quantity each entry is."""
    logs: np.ndarray
    """A row for all replicas, and then a row without each group, as in `Sums`."""
    covariance: np.ndarray
    count: int

    def only(self, mask: np.ndarray) -> Self:
        return replace(
            self,
            scales=self.scales[mask],
            kinds=self.kinds[mask],
            logs=self.logs[:, mask],
            covariance=self.covariance[np.ix_(mask, mask)],
        )

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))


def of_sizes(value: float, size: float, people: np.ndarray, is_running: np.ndarray) -> Observed:
    """The first three moments of the outbreaks' sizes."""
    terms = people[:, None] ** np.arange(4)
    found = _observed(value, [terms], [(size, kind, kind + 1, 0) for kind in range(3)])
    if len(found.kinds) < 3:
        raise NotEstimable("too few outbreaks are large: raise the replicas")
    if terms[is_running, -1].sum() > _MOST_UNFINISHED * found.errors[-1] * terms[:, -1].sum():
        raise NotEstimable(UNFINISHED)
    return found


def of_level(value: float, size: float, times: np.ndarray, batches: Iterable[Arrays]) -> Observed:
    """The first two moments of I in living replicas, once it is steady."""
    weights = SteadyState(times, batches, deterministic=False).weights
    terms = (
        np.column_stack(
            [is_alive(batch) @ weights, (I := 1.0 * batch["I"]) @ weights, I**2 @ weights]
        )
        for batch in batches
    )
    return _observed(value, terms, [(size, kind, kind + 1, 0) for kind in range(2)])


def of_curves(
    value: float, times: np.ndarray, batches: Iterable[Arrays], sums: Sums, end: int, curves: int
) -> Observed:
    """The first few of I, survival and the squared radius, up to the position `end` of the sums."""
    if len(sums.times) < _FEWEST_TIMES:
        raise NotEstimable("too few times are recorded: use record_at = { per_doubling = 4 }")
    places = np.arange(len(sums.times) - 1, sums.first - 1, -2 if sums.count >= _MANY else -4)[::-1]
    places = places[sums.times[places] >= _EARLIEST * sums.times[min(sums.first, end)]]
    places = places[(places <= end) & (sums.alive[places] >= min(_FEWEST_ALIVE, sums.count))]
    kept, count = np.searchsorted(times, sums.times[places]), len(places)

    def terms(batch: Arrays) -> np.ndarray:
        I = batch["I"][:, kept].astype(float)
        spread = [I * batch["radius"][:, kept] ** 2] if curves > RADIUS else []
        return np.column_stack([np.ones(len(I)), *[I, is_alive(batch)[:, kept], *spread][:curves]])

    entries = [
        (time, kind, 1 + kind * count + k, 1 + k if kind == RADIUS else 0)
        for kind in range(curves)
        for k, time in enumerate(times[kept])
    ]
    return _with_one_more_death(_observed(value, map(terms, batches), entries))


def _with_one_more_death(found: Observed) -> Observed:
    """In each interval of the survival curve, as in Mighell's χ² for small counts.

    Weights from the data favour the intervals that had few deaths, by just that much.
    """
    at = np.flatnonzero(found.kinds == SURVIVAL)
    survival, logs, covariance = found.logs[0, at], found.logs.copy(), found.covariance.copy()
    one = 1 / (found.count * np.exp(survival))
    logs[:, at] -= np.cumsum(one * (np.diff(survival, prepend=survival[:1]) < 0))
    variance = np.cumsum(one**2)
    covariance[np.ix_(at, at)] += np.minimum.outer(variance, variance)
    return replace(found, logs=logs, covariance=covariance)


def _observed(
    value: float, terms: Iterable[np.ndarray], entries: list[tuple[float, int, int, int]]
) -> Observed:
    """`terms` have a row for each replica. An entry is the ratio of two columns' means.

    It is given by its scale, its kind, and the columns of its numerator and denominator.
    """
    count, groups, products = 0, np.zeros(()), np.zeros(())
    for each in terms:
        groups, products = groups + by_group(each, count), products + each.T @ each
        count += len(each)
    if count < FEWEST_REPLICAS or not entries:
        raise NotEstimable("too few replicas live long enough: raise the replicas")
    scales, kinds, above, below = map(np.array, zip(*entries, strict=True))
    total = groups.sum(axis=0)
    logs = logarithm(np.vstack([total, total - groups]))
    # The covariance of the means' logarithms. The term that this leaves out cancels in a ratio.
    relative = products / np.maximum(np.outer(total, total), math.ulp(0))
    ratios = np.eye(len(total))[above] - np.eye(len(total))[below]
    covariance = ratios @ relative @ ratios.T * count / (count - 1)
    covariance += np.diag(np.diag(covariance) * 1e-9 + 1e-14)  # above what rounding leaves
    found = Observed(value, scales, kinds, logs[:, above] - logs[:, below], covariance, count)
    return found.only(np.isfinite(found.logs).all(axis=0))

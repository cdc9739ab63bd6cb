"""An estimate with its 95% interval, and the statistical tools that give one."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import stdtrit

BOUNDS = ("", "_low", "_high")
Z = 1.959964
_MANY = 32  # quantiles, which take longer than finding the distinct ones
_TINY = 1e-300  # in place of a divisor of 0

Numbers = Any
"""One number, or an array with one for each point of a stack."""


@dataclass(frozen=True)
class Estimate:
    """At one point, or at each point of a stack."""

    value: Numbers = math.nan
    low: Numbers = math.nan
    high: Numbers = math.nan
    reason: str = ""
    """Why there is none, or what limits it."""
    influence: np.ndarray | None = None
    """How far each replica has moved the value. Two estimates are paired through this."""
    count: Numbers = 0
    """The replicas that carry information."""
    below: Numbers = 0
    above: Numbers = 0
    """How much of the interval, on either side, is not sampling error."""
    is_share: Numbers = False

    @classmethod
    def exactly(cls, value: Numbers) -> Self:
        return cls(value, value, value)

    @classmethod
    def of(cls, result: Mapping[Any, Any], name: str) -> Self:
        """From a result at one point, or from one of its rows."""
        return cls(float(result[name]), float(result[f"{name}_low"]), float(result[f"{name}_high"]))

    @classmethod
    def around(cls, value: Numbers, margin: Numbers) -> Self:
        return cls(value, value - margin, value + margin)

    @classmethod
    def stacked(cls, points: Sequence["Estimate"]) -> Self:
        """Of a stack, from that of each of its points."""
        found = {name: np.array([getattr(each, name) for each in points]) for name in _NUMBERS}
        influences = (0 if each.influence is None else each.influence for each in points)
        influence = np.array(np.broadcast_arrays(*influences)).reshape(len(points), -1)
        return cls(influence=influence, reason="", **found)

    @property
    def half_width(self) -> Numbers:
        return (self.high - self.low) / 2

    def widened(self, below: Numbers, above: Numbers) -> Self:
        """By errors that are independent of the sampling error."""
        return replace(
            self,
            low=self.value - np.hypot(self.value - self.low, below),
            high=self.value + np.hypot(self.high - self.value, above),
            below=np.hypot(self.below, below),
            above=np.hypot(self.above, above),
        )

    def scaled(self, factor: float) -> Self:
        """In another unit. The factor is positive."""
        names = ("value", "low", "high", "influence", "below", "above")
        held = {name: getattr(self, name) for name in names}
        return replace(self, **{n: each * factor for n, each in held.items() if each is not None})

    def within(self, least: Numbers, most: Numbers) -> Self:
        return replace(self, low=np.maximum(self.low, least), high=np.minimum(self.high, most))

    def where(self, mask: Numbers, other: "Estimate") -> "Estimate":
        """This one at the points that the mask marks, and the other one elsewhere."""
        if (marked := np.count_nonzero(mask)) in (0, np.size(mask)):
            return self if marked else other
        found = {n: np.where(mask, getattr(self, n), getattr(other, n)) for n in _NUMBERS}
        influences = (0 if each.influence is None else each.influence for each in (self, other))
        return Estimate(influence=np.where(mask[:, None], *influences), reason="", **found)

    def apart(self, points: int) -> Iterator["Estimate"]:
        """That of each point of a stack. One that rests on no replicas has no influences."""
        columns = (np.broadcast_to(getattr(self, name), points).tolist() for name in _NUMBERS)
        for place, numbers in enumerate(zip(*columns, strict=True)):
            own = dict(zip(_NUMBERS, numbers, strict=True))
            if own["count"] and self.influence is not None:
                own["influence"] = self.influence[place]
            yield Estimate(**own)


MISSING = Estimate()
_NUMBERS = ("value", "low", "high", "count", "below", "above", "is_share")


class NotEstimable(Exception):
    """The data support no estimate. The message says why."""


def t_margin(error: Numbers, freedom: Numbers) -> Numbers:
    """Half of Student's 95% interval, from a standard error."""
    if np.size(freedom) < _MANY:
        return stdtrit(freedom, 0.975) * error
    distinct = np.unique(freedom)
    return stdtrit(distinct, 0.975)[distinct.searchsorted(freedom)] * error


def jackknife_error(left_out: np.ndarray, whole: Any = None, parts: int | None = None) -> Any:
    """The standard error of a statistic, from a row of its values without each part of the data.

    The rows vary about `whole`, by default their mean. `parts` counts those that hold any data.
    """
    centre = left_out.mean(axis=0) if whole is None else whole
    parts = parts or len(left_out)
    # Along the last axis, a column's sum rounds alike however many other columns there are.
    squares = np.square((left_out - centre).T, order="C").sum(axis=-1).T
    return np.sqrt(squares * (parts - 1) / parts)


def sampled(value: Numbers, influence: np.ndarray, count: Numbers) -> Estimate:
    """Student's interval, stretched on the side of the skew as a score interval would be.

    A few far outliers, such as outbreaks that died out, hint at more than were seen.
    Here and below, the replicas lie along the last axis.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = np.abs(influence).max(axis=-1, initial=_TINY)  # so that no cube overflows
        scaled = influence / scale[..., None]
        squared = scaled**2
        squares, cubes = squared.sum(axis=-1), (squared * scaled).sum(axis=-1)
        t = t_margin(1, count - 1)
        half = t * scale * np.sqrt(squares * count / (count - 1))
        skew = t / 2 * cubes / np.maximum(squares**1.5, _TINY)
        down, up = (half * (lean + np.hypot(1, lean)) for lean in np.maximum([-skew, skew], 0))
        found = Estimate(value, value - down, value + up, influence=influence, count=count)
    return found.where(count >= 2, MISSING)


def mean_among(values: np.ndarray, among: np.ndarray) -> Numbers:
    """NaN where none is marked."""
    with np.errstate(invalid="ignore"):
        return np.where(among, values, 0).sum(axis=-1) / among.sum(axis=-1)


def mean_of(values: np.ndarray, among: np.ndarray | bool = True) -> Estimate:
    """Of the finite values that `among` marks."""
    used = np.isfinite(values) & among
    mean, count = mean_among(values, used), used.sum(axis=-1)
    offsets = np.where(used, values - mean[..., None], 0)
    return sampled(mean, offsets / np.maximum(count, 1)[..., None], count)


def share_of(marks: np.ndarray, among: np.ndarray) -> Estimate:
    """With Wilson's interval."""
    count, hits = among.sum(axis=-1), (marks & among).sum(axis=-1)
    with np.errstate(invalid="ignore"):
        share, middle = hits / count, (hits + Z**2 / 2) / (count + Z**2)
        half = Z * np.sqrt(hits * (count - hits) / count + Z**2 / 4) / (count + Z**2)
        influence = (marks - share[..., None]) * among / count[..., None]
    low = np.where(hits > 0, middle - half, 0)[()]
    high = np.where(hits < count, middle + half, 1)[()]
    found = Estimate(share, low, high, influence=influence, count=count, is_share=True)
    return found.where(count > 0, MISSING)


def weighted_sums(weights: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """By row of weights and by curve. Unlike BLAS, this rounds alike with any number of threads."""
    return np.einsum("...wt,...ct->...wc", weights, curves, order="C")


def influence_from(shifts: np.ndarray) -> np.ndarray:
    """Of each replica on a statistic, from how that changes without it."""
    with np.errstate(invalid="ignore"):
        return (shifts.mean(axis=-1, keepdims=True) - shifts) * (1 - 1 / shifts.shape[-1])


def independent_difference(a: Estimate, b: Estimate) -> Estimate:
    """a − b, with each side's error taken from its own interval (Newcombe's method)."""
    value = a.value - b.value
    down = math.hypot(a.value - a.low, b.high - b.value)
    return Estimate(value, value - down, value + math.hypot(a.high - a.value, b.value - b.low))


def paired_difference(a: Estimate, b: Estimate, numbers: tuple[np.ndarray, np.ndarray]) -> Estimate:
    """a − b, where replicas of the same number have the same random stream."""
    if a.influence is None or b.influence is None:
        return independent_difference(a, b)
    influence = np.zeros(max(each.max() for each in numbers) + 1)
    influence[numbers[0]] = a.influence
    influence[numbers[1]] -= b.influence
    interval = _of_paired_shares if a.is_share and b.is_share else sampled
    found = interval(a.value - b.value, influence, min(a.count, b.count))
    return found.widened(math.hypot(a.below, b.above), math.hypot(a.above, b.below))


def _of_paired_shares(value: float, influence: np.ndarray, n: int) -> Estimate:
    """Tango's score interval, which has a width even if all pairs agree."""
    from scipy.optimize import brentq

    disagreeing = n * n * float(influence @ influence) + n * value**2
    up, down = (max(disagreeing + sign * n * value, 0) / 2 for sign in (1, -1))

    def excess(difference: float, side: int) -> float:
        b = (2 * n - up + down) * difference - up - down
        root = math.sqrt(max(b * b + 8 * n * down * difference * (1 - difference), 0))
        variance = max((root - b) / (2 * n) + difference * (1 - difference), 0) / n
        return side * (difference - value) - Z * math.sqrt(variance)

    def bound(side: int) -> float:
        start = value + side * 1e-9
        return side if excess(side, side) <= 1e-9 else brentq(excess, start, side, (side,))

    return Estimate(value, bound(-1), bound(1))

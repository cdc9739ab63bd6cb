"""An estimate with its 95% interval, and the statistical tools that give one."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import stdtrit

BOUNDS = ("", "_low", "_high")
Z = 1.959964


@dataclass(frozen=True)
class Estimate:
    value: float = math.nan
    low: float = math.nan
    high: float = math.nan
    reason: str = ""
    """Why there is none, or what limits it."""
    influence: np.ndarray | None = None
    """How far each replica has moved the value. Two estimates are paired through this."""
    count: int = 0
    """The replicas that carry information."""
    below: float = 0
    above: float = 0
    """How much of the interval, on either side, is not sampling error."""
    is_share: bool = False

    @classmethod
    def exactly(cls, value: float) -> Self:
        return cls(value, value, value)

    @classmethod
    def of(cls, result: Mapping[Any, Any], name: str) -> Self:
        """From a result at one point, or from one of its rows."""
        return cls(float(result[name]), float(result[f"{name}_low"]), float(result[f"{name}_high"]))

    @classmethod
    def around(cls, value: float, margin: float) -> Self:
        return cls(value, value - margin, value + margin)

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2

    def widened(self, below: float, above: float) -> Self:
        """By errors that are independent of the sampling error."""
        return replace(
            self,
            low=self.value - math.hypot(self.value - self.low, below),
            high=self.value + math.hypot(self.high - self.value, above),
            below=math.hypot(self.below, below),
            above=math.hypot(self.above, above),
        )

    def scaled(self, factor: float) -> Self:
        """In another unit. The factor is positive."""
        names = ("value", "low", "high", "influence", "below", "above")
        held = {name: getattr(self, name) for name in names}
        return replace(self, **{n: each * factor for n, each in held.items() if each is not None})

    def within(self, least: float, most: float) -> Self:
        return replace(self, low=max(self.low, least), high=min(self.high, most))


MISSING = Estimate()


class NotEstimable(Exception):
    """The data support no estimate. The message says why."""


def t_margin(error: Any, freedom: float) -> Any:
    """Half of Student's 95% interval, from a standard error."""
    return stdtrit(freedom, 0.975) * error


def jackknife_error(left_out: np.ndarray, whole: Any = None, parts: int | None = None) -> Any:
    """The standard error of a statistic, from a row of its values without each part of the data.

    The rows vary about `whole`, by default their mean. `parts` counts those that hold any data.
    """
    centre = left_out.mean(axis=0) if whole is None else whole
    parts = parts or len(left_out)
    return np.sqrt(((left_out - centre) ** 2).sum(axis=0) * (parts - 1) / parts)


def sampled(value: float, influence: np.ndarray, count: int) -> Estimate:
    """Student's interval, stretched on the side of the skew as a score interval would be.

    A few far outliers, such as outbreaks that died out, hint at more than were seen.
    """
    if count < 2:
        return MISSING
    scale = float(np.abs(influence).max()) or 1  # so that no cube overflows
    scaled = influence / scale
    squares, t = float(scaled @ scaled), float(t_margin(1, count - 1))
    half = t * scale * math.sqrt(squares * count / (count - 1))
    skew = t / 2 * float(scaled**2 @ scaled) / squares**1.5 if squares else 0
    far = half * (abs(skew) + math.hypot(1, skew))
    down, up = (half, far) if skew > 0 else (far, half)
    return Estimate(value, value - down, value + up, influence=influence, count=count)


def mean_of(values: np.ndarray, among: np.ndarray | bool = True) -> Estimate:
    """Of the finite values that `among` marks."""
    used = np.isfinite(values) & among
    if (count := int(used.sum())) < 2:
        return MISSING
    mean = float(values[used].mean())
    return sampled(mean, np.where(used, values - mean, 0) / count, count)


def share_of(marks: np.ndarray, among: np.ndarray) -> Estimate:
    """With Wilson's interval."""
    if not (count := int(among.sum())):
        return MISSING
    hits = int((marks & among).sum())
    middle = (hits + Z**2 / 2) / (count + Z**2)
    half = Z * math.sqrt(hits * (count - hits) / count + Z**2 / 4) / (count + Z**2)
    low, high = middle - half if hits else 0, middle + half if hits < count else 1
    influence = (marks - hits / count) * among / count
    return Estimate(hits / count, low, high, influence=influence, count=count, is_share=True)


def influence_on_log_mean(
    batches: Iterable[Mapping[str, np.ndarray]], curve: str, span: slice, weights: np.ndarray
) -> np.ndarray:
    """Of each replica on weighted sums of log(mean curve), by leaving it out. Weights sum to 0."""
    total = sum(batch[curve][:, span].sum(axis=0, dtype=float) for batch in batches)
    with np.errstate(divide="ignore", invalid="ignore"):
        shifts = np.concatenate([np.log1p(-b[curve][:, span] / total) @ weights.T for b in batches])
        return (shifts.mean(axis=0) - shifts) * (1 - 1 / len(shifts))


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

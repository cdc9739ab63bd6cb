"""The threshold of long spreading: where the local slope of I bends neither up nor down."""

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from episweep.analysis.exponents import limits
from episweep.analysis.exponents.sums import (
    Sums,
    depletion,
    dies_out,
    free_until,
    has_filled,
    last_with,
)
from episweep.analysis.exponents.support import supported
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.interface.estimates import Estimate
from episweep.analysis.interface.tables import Row
from episweep.analysis.thresholds.scan import Smoother, Threshold

_NEAR = 0.45  # while the slope is within this of the threshold's, its drift is a parabola
_ENOUGH_ALIVE = 60  # at the best point
_EARLIER = 4  # the factor in time by which the second window lies before the first
# The share of the earlier window's drift that a transient leaves in the later one: a quarter if it
# fades as 1/t, none if it fades quickly, and a little more than 4^(-2/3) at the most.
_LIKELY, _BOUNDS = 0.25, (0, 0.45)
_BRACKETED = "only bracketed: for more, give it more values near here"


def spreading_threshold(
    name: str, values: np.ndarray, points: Sequence[Sums], settings: Settings
) -> Threshold:
    """`values` rise, and each has replicas."""
    phases = np.array([phase_of(point) for point in points])
    changes = [
        (a, b) for a, b in pairwise(np.flatnonzero(phases).tolist()) if phases[a] != phases[b]
    ]
    if not changes:
        return _none(name, values, phases, settings)
    if changes[1:]:
        places = " and ".join(f"between {values[a]:g} and {values[b]:g}" for a, b in changes)
        return Threshold(reason=f"{name} has more than one threshold, {places}: search each alone")
    [(a, b)] = changes
    side, ends = "above" if phases[b] == Phase.SPREADS else "below", (values[a], values[b])
    reason = _BRACKETED if points[0].count == 1 else f"{_BRACKETED}, and more replicas"
    bracket = Threshold(np.mean(ends).item(), *ends, reason, spreads=side, informative=ends)
    near, end = _near_points(points, range(a + 1, b) or (a, b))
    if len(near) < 3:
        return bracket
    return (
        _zero_of_drift(values[near], [points[k] for k in near], end, bracket, settings) or bracket
    )


def _none(name: str, values: np.ndarray, phases: np.ndarray, settings: Settings) -> Threshold:
    sure = np.flatnonzero(phases)
    if not len(sure):
        reason = f"no value surely spreads or dies out: raise {settings.to_raise()}"
        return Threshold(reason=reason, informative=(values[0], values[-1]))
    first, last = values[sure[0]], values[sure[-1]]
    what = "spread" if phases[sure[0]] == Phase.SPREADS else "die out"
    reason = f"no threshold in this range: outbreaks {what} from {name} = {first:g} to {last:g}"
    if (first, last) == (values[0], values[-1]):
        return Threshold(reason=reason)
    open_range = (values[0], first) if first - values[0] > values[-1] - last else (last, values[-1])
    return Threshold(
        reason=f"{reason}, and beyond it is open: widen the range", informative=open_range
    )


def _near_points(points: Sequence[Sums], inner: Sequence[int]) -> tuple[list[int], int]:
    """The points near the inner ones, and the position of the last time that they all support."""
    end = max(
        last_with(points[k], min(_ENOUGH_ALIVE, points[k].count / 2), free_until(points[k]))
        for k in inner
    )
    for _ in range(2):  # the first of them to feel the edge shortens the time for all
        if points[0].times[end] < 2 * SPAN * points[0].times[points[0].first]:
            return [], end
        slopes = {
            k: point.slope_and_drift(point.log_mean("I"), _span(point, end), end)[0, 0]
            for k, point in enumerate(points)
            if point.alive[end] >= min(FEWEST_ALIVE, point.count / 2)
        }
        if not (known := [k for k in inner if k in slopes]):
            return [], end
        centre = np.average([slopes[k] for k in known], weights=[points[k].count for k in known])
        near = [k for k in slopes if abs(slopes[k] - centre) <= _NEAR]
        # Far above a threshold the slope falls again, and those points are not near.
        near = _adjoining(near, known, list(slopes))
        end = min(end, *(free_until(points[k]) for k in near)) if near else end
    return near, end


def _span(point: Sums, end: int) -> int:
    """A longer one halves the replicas needed, once the earlier window clears the first steps."""
    return 2 * SPAN if point.times[end] >= 8 * _EARLIER * SPAN * point.times[point.first] else SPAN


def _adjoining(near: list[int], inner: list[int], usable: list[int]) -> list[int]:
    far = [k for k in usable if k not in near]
    first = max((k for k in far if k < inner[0]), default=-1)
    last = min((k for k in far if k > inner[-1]), default=usable[-1] + 1)
    return [k for k in near if first < k < last]


def _zero_of_drift(
    values: np.ndarray, points: list[Sums], end: int, bracket: Threshold, settings: Settings
) -> Threshold | None:
    smooth, sign = Smoother(values, points, 2), 1 if bracket.spreads == "above" else -1
    span = _span(points[0], end)
    (slope, late), (_, early) = (
        np.stack([each.slope_and_drift(each.log_mean("I"), span, last) for each in points], axis=1)
        for last in (end, points[0].since(_EARLIER, end))
    )
    drift = sign * smooth(late - _LIKELY * early)
    if not np.isfinite(drift).all() or (at := smooth.rising_zero(drift)) is None:
        return None
    value, steepness = smooth.grid[at], sign * smooth(late - _LIKELY * early, 1)[0, at]

    # Immunity in a mixed population bends the slope down too, by up to this much.
    nearest = points[int(abs(values - value).argmin())]
    lost = depletion(nearest)[end]
    variants = [
        sign * smooth(late - share * early + more) for share in _BOUNDS for more in (0, lost)
    ]
    ends = [smooth.zeros_around(each, at) for each in variants]
    low, high = min(each[0] for each in ends), max(each[1] for each in ends)
    low, high = np.where(
        np.isinf([low, high]), [min(bracket.low, value), max(bracket.high, value)], [low, high]
    )
    bias = np.ptp([each[0, at] for each in variants]) / 2 / steepness

    # The parabola's shape is known by now, so replicas tell most close to its zero.
    reach = min(_NEAR / abs(smooth(slope, 1)[0, at]), 0.75 * (high - low))
    moves = (drift[0, at] - drift[:, at]) / steepness
    return replace(
        bracket,
        value=value,
        low=low,
        high=high,
        reason="",
        exponents=supported(
            _exponents(smooth, points, end, at, moves, bias), nearest, end, settings
        ),
        bias=bias,
        informative=(value - reach, value + reach),
    )


def _exponents(
    smooth: Smoother, points: list[Sums], end: int, at: int, moves: np.ndarray, bias: float
) -> Row:
    """At the threshold. It `moves` as each group of replicas is left out, and they with it."""

    fullest = max(points, key=lambda point: point.count)

    def there(statistic: ArrayLike) -> tuple[np.ndarray, float]:
        """Its rows, and what the threshold's bias could add to it."""
        steepness = smooth(statistic, 1)[0, at]
        return smooth(statistic)[:, at] + steepness * moves, abs(steepness) * bias

    times, curves = fullest.times, [limits.log_curves(point) for point in points]
    span, can_extrapolate = _span(fullest, end), limits.is_long_enough(fullest, end)
    found: Row = {"window_start": times[fullest.since(span, end)], "window_end": times[end]}
    for name in curves[0]:
        each = [(point, own[name]) for point, own in zip(points, curves, strict=True)]
        if name.endswith("_limit"):
            slope, systematic = there(
                [point.slope_and_drift(own, span, end)[0] for point, own in each]
            )
            margin = np.hypot(smooth.margin(slope), systematic)
            found[name.removesuffix("_limit")] = Estimate.around(slope[0], margin)
        if can_extrapolate:
            (value, systematic), (correction, _), (earlier, _), _ = (
                there(rows)
                for last in (end, fullest.since(2, end))
                for rows in np.stack(
                    [limits.extrapolated(*pair, limits.LONG, last) for pair in each], axis=1
                )
            )
            if limit := limits.limit_of(np.array([value, correction]), earlier[None], fullest, end):
                found[name] = limit.widened(systematic, systematic)
    return {
        name: each
        for name, each in found.items()
        if not isinstance(each, Estimate) or each.half_width <= limits.WIDEST
    }


SPAN = 8
"""The factor in time over which the local slope's drift is taken."""
FEWEST_ALIVE = 20

_SURE = 3.5  # standard errors; a search judges dozens of points
_ROUNDING = 0.01  # the least error of a drift, which is all that a deterministic model has
_LINEAR, _EXPLOSIVE = 0.85, 2.5  # slopes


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

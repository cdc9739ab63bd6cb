"""The threshold of long spreading: where the local slope of I bends neither up nor down."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from episweep.analysis.exponents import limits
from episweep.analysis.exponents.regime import last_with
from episweep.analysis.exponents.sums import Sums
from episweep.analysis.exponents.support import supported
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.interface.estimates import Estimate
from episweep.analysis.interface.tables import Row
from episweep.analysis.thresholds.answers import NOT_IN_RANGE, SEVERAL
from episweep.analysis.thresholds.scan import Smoother, Threshold
from episweep.analysis.thresholds.starts import (
    EARLIER,
    FEWEST_ALIVE,
    LEFT,
    LIKELY_LEFT,
    SPAN,
    Phase,
    Start,
)

_ENOUGH_ALIVE = 60  # at the best point
_BRACKETED = "only bracketed: for more, give it more values near here"


def spreading_threshold(
    name: str, values: np.ndarray, points: Sequence[Sums], settings: Settings, start: Start
) -> Threshold:
    """`values` rise, and each has replicas."""
    phases = np.array([start.phase_of(point) for point in points])
    changes = [
        (a, b) for a, b in pairwise(np.flatnonzero(phases).tolist()) if phases[a] != phases[b]
    ]
    if not changes:
        return _none(name, values, phases, settings)
    if changes[1:]:
        places = " and ".join(f"between {values[a]:g} and {values[b]:g}" for a, b in changes)
        return Threshold(reason=f"{name} has {SEVERAL}, {places}: search each alone")
    [(a, b)] = changes
    side, ends = "above" if phases[b] == Phase.SPREADS else "below", (values[a], values[b])
    reason = _BRACKETED if points[0].count == 1 else f"{_BRACKETED}, and more replicas"
    bracket = Threshold(np.mean(ends).item(), *ends, reason, spreads=side, informative=ends)
    near, end = _near_points(points, range(a + 1, b) or (a, b), start)
    if len(near) < 3:
        return bracket
    return (
        _zero_of_drift(values[near], [points[k] for k in near], end, bracket, settings, start)
        or bracket
    )


def _none(name: str, values: np.ndarray, phases: np.ndarray, settings: Settings) -> Threshold:
    sure = np.flatnonzero(phases)
    if not len(sure):
        reason = f"no value surely spreads or dies out: raise {settings.to_raise()}"
        return Threshold(reason=reason, informative=(values[0], values[-1]))
    first, last = values[sure[0]], values[sure[-1]]
    what = "spread" if phases[sure[0]] == Phase.SPREADS else "die out"
    reason = f"{NOT_IN_RANGE}outbreaks {what} from {name} = {first:g} to {last:g}"
    if (first, last) == (values[0], values[-1]):
        return Threshold(reason=reason)
    open_range = (values[0], first) if first - values[0] > values[-1] - last else (last, values[-1])
    return Threshold(
        reason=f"{reason}, and beyond it is open: widen the range", informative=open_range
    )


def _near_points(
    points: Sequence[Sums], inner: Sequence[int], start: Start
) -> tuple[list[int], int]:
    """The points near the inner ones, and the position of the last time that they all support."""
    end = max(
        last_with(points[k], min(_ENOUGH_ALIVE, points[k].count / 2), start.free_until(points[k]))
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
        near = [k for k in slopes if abs(slopes[k] - centre) <= start.reach(float(centre))]
        # Far above a threshold the slope falls again, and those points are not near.
        near = _adjoining(near, known, list(slopes))
        end = min(end, *(start.free_until(points[k]) for k in near)) if near else end
    return near, end


def _span(point: Sums, end: int) -> int:
    """A longer one halves the replicas needed, once the earlier window clears the first steps."""
    return 2 * SPAN if point.times[end] >= 8 * EARLIER * SPAN * point.times[point.first] else SPAN


def _adjoining(near: list[int], inner: list[int], usable: list[int]) -> list[int]:
    far = [k for k in usable if k not in near]
    first = max((k for k in far if k < inner[0]), default=-1)
    last = min((k for k in far if k > inner[-1]), default=usable[-1] + 1)
    return [k for k in near if first < k < last]


def _zero_of_drift(
    values: np.ndarray,
    points: list[Sums],
    end: int,
    bracket: Threshold,
    settings: Settings,
    start: Start,
) -> Threshold | None:
    smooth, sign = Smoother(values, points, 2), 1 if bracket.spreads == "above" else -1
    span = _span(points[0], end)
    (slope, late), (_, early) = (
        np.stack([each.slope_and_drift(each.log_mean("I"), span, last) for each in points], axis=1)
        for last in (end, points[0].since(EARLIER, end))
    )
    drift = sign * smooth(late - LIKELY_LEFT * early)
    if not np.isfinite(drift).all() or (at := smooth.rising_zero(drift)) is None:
        return None
    value, steepness = smooth.grid[at], sign * smooth(late - LIKELY_LEFT * early, 1)[0, at]

    # Immunity in a mixed population bends the slope down too, by up to this much.
    nearest = points[int(abs(values - value).argmin())]
    lost = start.depletion(nearest)[end]
    variants = [sign * smooth(late - share * early + more) for share in LEFT for more in (0, lost)]
    ends = [smooth.zeros_around(each, at) for each in variants]
    low, high = min(each[0] for each in ends), max(each[1] for each in ends)
    low, high = np.where(
        np.isinf([low, high]), [min(bracket.low, value), max(bracket.high, value)], [low, high]
    )
    bias = np.ptp([each[0, at] for each in variants]) / 2 / steepness

    # The parabola's shape is known by now, so replicas tell most close to its zero.
    reach = min(
        start.reach(smooth(slope)[0, at]) / abs(smooth(slope, 1)[0, at]), 0.75 * (high - low)
    )
    moves = (drift[0, at] - drift[:, at]) / steepness
    return replace(
        bracket,
        value=value,
        low=low,
        high=high,
        reason="",
        exponents=supported(
            _exponents(smooth, points, end, at, moves, bias, start), nearest, end, settings
        ),
        bias=bias,
        informative=(value - reach, value + reach),
    )


def _exponents(
    smooth: Smoother,
    points: list[Sums],
    end: int,
    at: int,
    moves: np.ndarray,
    bias: float,
    start: Start,
) -> Row:
    """At the threshold. It `moves` as each group of replicas is left out, and they with it."""

    fullest = max(points, key=lambda point: point.count)

    def there(statistic: ArrayLike) -> tuple[np.ndarray, float]:
        """Its rows, and what the threshold's bias could add to it."""
        steepness = smooth(statistic, 1)[0, at]
        return smooth(statistic)[:, at] + steepness * moves, abs(steepness) * bias

    times, curves = fullest.times, [start.log_curves(point) for point in points]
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

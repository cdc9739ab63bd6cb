"""The rate at which the mean of I grows, where it grows exponentially."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from episweep.analysis.exponents.stretches import Switch, has_changes, switches_at
from episweep.analysis.indexing.batches import Arrays, Batches, concatenated, over_batches
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.interface.analysis import Quantity
from episweep.analysis.interface.estimates import (
    MISSING,
    Estimate,
    NotEstimable,
    influence_from,
    sampled,
    weighted_sums,
)
from episweep.analysis.interface.stacks import (
    Refusals,
    Spans,
    are_counts,
    between,
    least_among,
    over_replicas,
    shifts_of_log_sum,
    value_at,
)
from episweep.analysis.interface.tables import Row

GROWTH = {
    "growth_rate": Quantity("early growth rate", reason="growth_reason"),
    "doubling_time": Quantity("early doubling time", reason="growth_reason"),
}
GROWTH_FACTS = {"growth_start": math.nan, "growth_end": math.nan, "growth_reason": ""}

_MOST_SPENT = 0.1  # of the whole epidemic
_LINE_ERROR = 0.01  # of what the extrapolation adds
_LEAST_RISE = 2.5
_WIDEST = 0.7  # the interval, over the rate
_FEWEST_STEPS, _FEWEST_ALIVE = 3, 5
# The rate in the first half of the window, over that in the second. A power law has 1.9.
_STEADY, _BENT = 1.25, 1.5


class _Sums(NamedTuple):
    """Over the replicas, by point."""

    total: np.ndarray
    """All cases, by time."""
    spent: np.ndarray
    """The size of the typical case's outbreak, by time."""
    largest: np.ndarray
    population: np.ndarray

    def until(self, place: int, stop: int) -> "_Sums":
        """Of one point, before a position in time."""
        total, spent, largest, population = (each[place : place + 1] for each in self)
        return _Sums(total[:, :stop], spent[:, :stop], largest, population)


def early_growth(
    times: np.ndarray,
    batches: Batches,
    population: np.ndarray,
    largest: np.ndarray,
    deterministic: bool,
    settings: Sequence[Settings],
) -> Row:
    """Of a stack of points. A `population` may be NaN. `largest` is the top of C, or else I."""
    refusals = Refusals(len(settings))
    with refusals.collected():
        sums = _sums(batches, population, largest, refusals)
        start, end = _window(times, sums, refusals)
        remarks = np.full(len(settings), "", object)
        for k in refusals.open.tolist() if has_changes(settings) else ():
            if switches := switches_at(settings[k], times, batches.at(k)):
                try:
                    start[k], end[k], remarks[k] = _undisturbed(
                        times, sums, k, start[k], end[k], switches
                    )
                except NotEstimable as why:
                    refusals.refuse(np.arange(len(settings)) == k, str(why))
        # A refused point needs some window too, to be computed along.
        start, end = (np.where(refusals.is_open, *each) for each in ((start, 0), (end, 2)))
        rate = _rate(times, batches, sums, start, end, deterministic, refusals)
        rate = rate.where(found := refusals.is_open, MISSING)
        return {
            "growth_rate": rate,
            "doubling_time": _doubling_time(rate),
            "growth_start": np.where(found, times[start], math.nan),
            "growth_end": np.where(found, times[end], math.nan),
            "growth_reason": np.where(found, remarks, refusals.reasons),
        }
    return {"growth_reason": refusals.reasons}


def _rate(
    times: np.ndarray,
    batches: Batches,
    sums: _Sums,
    start: np.ndarray,
    end: np.ndarray,
    deterministic: bool,
    refusals: Refusals,
) -> Estimate:
    inside, length = between(start, end, len(times)), end - start + 1
    middle = np.clip(np.searchsorted(times, (times[start] + times[end]) / 2), start + 1, end - 1)
    early, late = _chord(times, start, middle), _chord(times, middle, end)
    whole = _at_no_depletion(times, sums, start, end)
    later = _at_no_depletion(times, sums, start + np.minimum(length // 3, length - 3), end)
    y = np.log(sums.total, out=np.zeros(inside.shape), where=inside)
    weights = np.stack([whole, later, early, late], axis=1)
    values = _contrasts(weighted_sums(weights, y[:, None]))[..., 0]
    if deterministic:
        found = list(map(Estimate.exactly, values))
    else:
        left_out = partial(_left_out, sums.total, start, end, weights)
        of_replicas = concatenated(over_batches(left_out, batches))
        influences = influence_from(of_replicas.pop("shifts"))
        count = of_replicas["is_alive"].sum(axis=1)
        are_few = (count < _FEWEST_ALIVE) | ~np.isfinite(influences).all(axis=(0, 2))
        refusals.refuse(are_few, "too few outbreaks grow: raise the replicas")
        found = [sampled(*each, count) for each in zip(values, influences, strict=True)]
    rate, drift, slows, quickens, bends = found
    refusals.refuse((slows.low > 0) | (quickens.low > 0), "early growth is not exponential")
    # What is left of a transient shows as a difference between the window and its later part.
    systematic = 2 * np.maximum(np.maximum(drift.low, -drift.high), 0)
    # The line back to no immunity is itself only nearly straight.
    systematic += _LINE_ERROR * abs(rate.value - (late * y).sum(axis=1))
    rate = rate.widened(systematic, systematic)
    is_unclear = (bends.high > 0) | (rate.high - rate.low > _WIDEST * rate.value)
    refusals.refuse(is_unclear, "early growth is not clearly exponential")
    return rate


def _contrasts(rates: np.ndarray) -> np.ndarray:
    """The rate, its drift, and by how much it slows, quickens and bends beyond what may be."""
    whole, later, early, late = rates.swapaxes(0, 1)
    slows, quickens = early - _STEADY * late, late - _STEADY * early
    return np.array([whole, whole - later, slows, quickens, early - _BENT * late])


def _left_out(
    total: np.ndarray, start: np.ndarray, end: np.ndarray, weights: np.ndarray, batch: Arrays
) -> Arrays:
    """How the contrasts change without each replica, and whether it lives at the window's end."""
    return {
        "shifts": _contrasts(shifts_of_log_sum(batch["I"], total, start, end, weights)),
        "is_alive": batch["I"][np.arange(len(end)), :, end] > 0,
    }


def _undisturbed(
    times: np.ndarray, sums: _Sums, place: int, start: int, end: int, switches: list[Switch]
) -> tuple[int, int, str]:
    """One point's window before the switches within it, and a remark. Raises NotEstimable."""
    # Where it is not known when a change acts, the tests of the halves must find it.
    switches = [each for each in switches if each.first]
    while within := [each for each in switches if _disturbs(each, times[start : end + 1])]:
        before = sums.until(place, int(np.searchsorted(times, within[0].first, "right")))
        try:
            [start], [end] = _window(times, before, Refusals(1))
        except NotEstimable:
            raise NotEstimable(f"early growth is cut short, since {within[0]}") from None
    if earlier := [each.name for each in switches if each.last <= times[start]]:
        return start, end, f"growth is measured after {earlier[-1]} has begun or ended"
    return start, end, ""


def _disturbs(switch: Switch, t: np.ndarray) -> bool:
    """A change that repeats at every recorded time is as good as constant."""
    goes_on = switch.last > t[0] or switch.period > 1.001 * np.diff(t).min()
    return bool(goes_on and switch.first < t[-1])


def _doubling_time(rate: Estimate) -> Estimate:
    change = math.log(2) / rate.value**2
    return replace(
        rate,
        value=math.log(2) / rate.value,
        low=math.log(2) / rate.high,
        high=math.log(2) / rate.low,
        influence=None if rate.influence is None else -change[:, None] * rate.influence,
        below=change * rate.above,
        above=change * rate.below,
    )


def _sums(
    batches: Batches, population: np.ndarray, largest: np.ndarray, refusals: Refusals
) -> _Sums:
    parts = over_batches(partial(_sums_in, largest), batches)
    totals, weighted, is_sound = zip(*parts, strict=True)
    refusals.refuse(~np.all(is_sound, axis=0), "I or C has negative, infinite or missing values")
    total = reduce(np.add, totals)
    spent = reduce(np.add, weighted) / np.where(total > 0, total, 1)
    return _Sums(total, spent, largest, population)


def _sums_in(largest: np.ndarray, batch: Arrays) -> tuple[np.ndarray, ...]:
    I, size = (each.astype(float, copy=False) for each in (batch["I"], batch.get("C", batch["I"])))
    with np.errstate(all="ignore"):
        total, weighted = over_replicas(I), np.einsum("prt,prt->pt", I, size)
    return total, weighted, are_counts(I, total) & are_counts(size, largest)


def _window(times: np.ndarray, sums: _Sums, refusals: Refusals) -> tuple[np.ndarray, np.ndarray]:
    """The last three quarters of the time before the epidemic has used up much of its room.

    Returns the first and the last position.
    """
    total, spent, largest, population = sums
    first, peak, length = (total > 0).argmax(axis=1), total.argmax(axis=1), total.shape[1]
    rising, highest = between(first, peak, length), value_at(total, peak)
    is_flat = (highest == 0) | (highest < _LEAST_RISE * least_among(total, rising))
    refusals.refuse(is_flat, "the mean of I hardly grows")
    room = np.where(np.isnan(population) | (total[:, -1] < highest), largest, population)
    share = np.float_power(np.maximum(value_at(spent, first), 1) / room, 1 / 3)
    is_past = rising & (spent > (room * np.minimum(_MOST_SPENT, share))[:, None])
    end = np.where(is_past.any(axis=1), is_past.argmax(axis=1) - 1, peak)
    quarter = times[first] + (times[np.maximum(end, 0)] - times[first]) / 4
    start = np.minimum(np.searchsorted(times, quarter), end - _FEWEST_STEPS)
    lowest = least_among(total, between(first, end - 1, length))
    is_brief = (start < first) | (value_at(total, end) < _LEAST_RISE * lowest)
    refusals.refuse(is_brief, "early growth is too brief to measure")
    has_gap = (between(start, end - 1, length) & (total == 0)).any(axis=1)
    refusals.refuse(has_gap, "early growth is not exponential")
    return start, end


def _chord(times: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Weights on log I that give the mean rate between two positions."""
    weights, points = np.zeros((len(first), len(times))), np.arange(len(first))
    weights[points, last] = 1 / (times[last] - times[first])
    weights[points, first] = -weights[points, last]
    return weights


def _at_no_depletion(
    times: np.ndarray, sums: _Sums, first: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """Weights on log I that give the rate before anyone is immune, between two positions.

    Each step's rate falls in proportion to the cases so far, so a line through them is followed
    back to none. A step counts by its cases, since those decide how exact its rate is.
    """
    spans = Spans(first, end - 1)
    points, steps = spans.points, spans.positions
    before, after = sums.spent[points, steps], sums.spent[points, steps + 1]
    gaps, most = np.diff(times)[steps], np.maximum.reduceat(np.maximum(before, after), spans.starts)

    def summed(values: np.ndarray) -> np.ndarray:
        return spans.spread(np.bincount(points, values))

    weight = sums.total[points, steps] * gaps
    weight /= summed(weight)
    x = (before + after) / 2 / spans.spread(most)
    mean = summed(weight * x)
    variance = summed(weight * (x - mean) ** 2)
    weight *= 1 - np.where(variance != 0, mean / variance, 0) * (x - mean)
    weights = np.zeros(sums.total.shape)
    weights[points, steps] = -weight / gaps
    weights[points, steps + 1] += weight / gaps
    return weights

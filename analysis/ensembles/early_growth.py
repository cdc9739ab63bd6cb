"""The rate at which the mean of I grows, where it grows exponentially."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from episweep.analysis.exponents.stretches import Switch, switches_at
from episweep.analysis.indexing.chunks import Arrays
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.interface.analysis import Quantity
from episweep.analysis.interface.estimates import (
    Estimate,
    NotEstimable,
    influence_on_log_mean,
    sampled,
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


def early_growth(
    times: np.ndarray,
    batches: Iterable[Arrays],
    population: float,
    deterministic: bool,
    settings: Settings,
) -> Row:
    """Raises NotEstimable. `population` may be NaN."""
    total, spent, alive, largest = _sums(batches)
    span = _window(times, total, spent, population, largest)
    # Where it is not known when a change acts, the tests of the halves below must find it.
    switches = [each for each in switches_at(settings, times, batches) if each.first]
    while within := [each for each in switches if _disturbs(each, times[span])]:
        stop = np.searchsorted(times, within[0].first, "right")
        try:
            span = _window(times, total[:stop], spent[:stop], population, largest)
        except NotEstimable:
            raise NotEstimable(f"early growth is cut short, since {within[0]}") from None
    t, y = times[span], np.log(total[span])
    middle = int(np.clip(np.searchsorted(t, t[[0, -1]].mean()), 1, len(t) - 2))
    early, late = _chord(t, 0, middle), _chord(t, middle, -1)
    whole = _at_no_depletion(t, total[span], spent[span], 0)
    later = _at_no_depletion(t, total[span], spent[span], min(len(t) // 3, len(t) - 3))
    weights = np.array([whole, whole - later, early - _STEADY * late, late - _STEADY * early])
    weights = np.vstack([weights, early - _BENT * late])
    values = (weights @ y).tolist()
    if deterministic:
        found = list(map(Estimate.exactly, values))
    else:
        influence, count = influence_on_log_mean(batches, "I", span, weights), int(alive[span][-1])
        if count < _FEWEST_ALIVE or not np.isfinite(influence).all():
            raise NotEstimable("too few outbreaks grow: raise the replicas")
        found = [sampled(value, influence[:, k], count) for k, value in enumerate(values)]
    rate, drift, slows, quickens, bends = found
    if slows.low > 0 or quickens.low > 0:
        raise NotEstimable("early growth is not exponential")
    # What is left of a transient shows as a difference between the window and its later part.
    systematic = 2 * max(drift.low, -drift.high, 0)
    # The line back to no immunity is itself only nearly straight.
    systematic += _LINE_ERROR * abs(rate.value - float(late @ y))
    rate = rate.widened(systematic, systematic)
    if bends.high > 0 or rate.high - rate.low > _WIDEST * rate.value:
        raise NotEstimable("early growth is not clearly exponential")
    found_in: Row = {"growth_start": float(t[0]), "growth_end": float(t[-1])}
    if earlier := [each.name for each in switches if each.last <= t[0]]:
        found_in["growth_reason"] = f"growth is measured after {earlier[-1]} has begun or ended"
    return {"growth_rate": rate, "doubling_time": _doubling_time(rate)} | found_in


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
        influence=None if rate.influence is None else -change * rate.influence,
        below=change * rate.above,
        above=change * rate.below,
    )


def _sums(batches: Iterable[Arrays]) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """By time: all cases, the size of the typical case's outbreak, and the living outbreaks."""
    sums, largest = np.zeros((3, 1)), 0.0
    for batch in batches:
        I, size = batch["I"].astype(float, copy=False), batch.get("C", batch["I"])
        if not all(0 <= each.min(initial=0) <= each.max(initial=0) < 1e140 for each in (I, size)):
            raise NotEstimable("I or C has negative, infinite or missing values")
        sums = sums + np.array([I.sum(axis=0), (I * size).sum(axis=0), (I > 0).sum(axis=0)])
        largest = max(largest, float(size.max(initial=0)))
    total, weighted, alive = sums
    return total, weighted / np.where(total > 0, total, 1), alive, largest


def _window(
    times: np.ndarray, total: np.ndarray, spent: np.ndarray, population: float, largest: float
) -> slice:
    """The last three quarters of the time before the epidemic has used up much of its room."""
    first, peak = int((total > 0).argmax()), int(total.argmax())
    if not total[peak] or total[peak] < _LEAST_RISE * total[first : peak + 1].min():
        raise NotEstimable("the mean of I hardly grows")
    room = largest if math.isnan(population) or total[-1] < total[peak] else population
    most = room * min(_MOST_SPENT, (max(spent[first], 1) / room) ** (1 / 3))
    end = first + int(np.append(spent[first : peak + 1] > most, True).argmax()) - 1
    quarter = times[first] + (times[max(end, 0)] - times[first]) / 4
    start = min(int(np.searchsorted(times, quarter)), end - _FEWEST_STEPS)
    if start < first or total[end] < _LEAST_RISE * total[first:end].min():
        raise NotEstimable("early growth is too brief to measure")
    if not total[start:end].all():
        raise NotEstimable("early growth is not exponential")
    return slice(start, end + 1)


def _chord(t: np.ndarray, first: int, last: int) -> np.ndarray:
    """Weights on log I that give the mean rate between two positions."""
    weights = np.zeros(len(t))
    weights[[first, last]] = np.array([-1, 1]) / (t[last] - t[first])
    return weights


def _at_no_depletion(t: np.ndarray, total: np.ndarray, spent: np.ndarray, first: int) -> np.ndarray:
    """Weights on log I that give the rate before anyone is immune, from a position on.

    Each step's rate falls in proportion to the cases so far, so a line through them is followed
    back to none. A step counts by its cases, since those decide how exact its rate is.
    """
    gaps = np.diff(t)
    weight = np.where(np.arange(len(gaps)) >= first, total[:-1] * gaps, 0)
    weight /= weight.sum()
    x = (spent[1:] + spent[:-1]) / 2 / spent.max()
    centred = x - weight @ x
    if variance := weight @ centred**2:
        weight = weight * (1 - (weight @ x) * centred / variance)
    return -np.diff(np.pad(weight / gaps, 1))

"""The level at which a model stays endemic: the mean of I in living replicas, once it is steady."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from episweep.analysis.indexing.batches import Arrays, Batches, over_batches
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.interface.analysis import Quantity
from episweep.analysis.interface.estimates import (
    MISSING,
    Estimate,
    NotEstimable,
    sampled,
    t_margin,
    weighted_sums,
)
from episweep.analysis.interface.stacks import between
from episweep.analysis.interface.tables import Row

ENDEMIC = {"endemic_level": Quantity("endemic level", reason="endemic_reason")}
ENDEMIC_FACTS = {"endemic_start": math.nan, "endemic_reason": ""}

_FEWEST_ALIVE, _FEWEST_REPLICAS = 20, 5
_MOST_PERIODS = 24  # each is √2 times as long as the one before
_AGREE, _MAY_AGREE, _DIFFER = 0.05, 0.002, 1e-4  # chances. The last is tested many times
_SHARPEST = 0.1  # of the level: a test that could miss a greater drift shows nothing
_NEGLIGIBLE = 1e-4  # of the level
_LASTING = 0.5  # of the living replicas, over a doubling of the time
_DYING = "outbreaks keep dying out, and the endemic level is that of those still alive"


def is_alive(batch: Arrays) -> np.ndarray:
    """By replica and time. One without cases lives if it has some later, from a latent stage."""
    has_cases = batch["I"] > 0
    if "ended" in batch:
        has_cases[:, -1] |= batch["ended"] == 0
    return np.logical_or.accumulate(has_cases[:, ::-1], axis=1)[:, ::-1]


class SteadyState:
    """Of one point. Raises NotEstimable unless a test shows that its level has stopped changing."""

    def __init__(self, times: np.ndarray, batches: Iterable[Arrays], deterministic: bool) -> None:
        self._is_exact = deterministic
        counts, living = zip(*over_batches(_count_living, batches), strict=True)
        count, self.alive = sum(counts), np.sum(living, axis=0)
        if count < _FEWEST_REPLICAS and not deterministic:
            raise NotEstimable(f"it needs at least {_FEWEST_REPLICAS} replicas")
        last = int(np.flatnonzero(self.alive >= min(_FEWEST_ALIVE, count / 2)).max(initial=0))
        is_cut = last < len(times) - 1
        if len(periods := _periods(times, last)) < 4:
            raise NotEstimable("the outbreaks die out" if is_cut else "too few times are recorded")
        self._batches = list(over_batches(partial(_by_period, periods), batches))
        drift = self._last_transient(len(periods), is_cut)
        self.weights = periods[drift.until :].sum(axis=0)
        """How long each recorded time stands for. It is 0 before the level is steady."""
        [level], influences = self._levels(np.arange(len(periods))[None] >= drift.until)
        influence = np.concatenate([each for [each] in influences])
        found = Estimate.exactly(level) if deterministic else sampled(level, influence, drift.alive)
        doubt = 0 if drift.chance > _AGREE else abs(drift.share) * level
        self.level = found.widened(doubt, doubt)
        """In people."""

    def _last_transient(self, periods: int, is_cut: bool) -> "_Drift":
        """That of the first doubling whose level is that of all later times, as theirs all are."""
        drifts = self._drifts(periods)
        last = max((k for k, each in enumerate(drifts) if each.chance < _DIFFER), default=-1)
        sharp = [each for each in drifts[last + 1 : -1] if each.margin <= _SHARPEST]
        if agreeing := [each for each in sharp if each.chance > _AGREE]:
            return agreeing[0]
        if sharp and sharp[-1].chance > _MAY_AGREE:
            return sharp[-1]
        if len(sharp) < len(drifts[last + 1 : -1]):
            raise NotEstimable("too few replicas live to tell if it is steady: raise the replicas")
        if is_cut:
            raise NotEstimable("the outbreaks die out before their level is steady")
        raise NotEstimable("the level still changes: raise t_max")

    def _drifts(self, periods: int) -> list["_Drift"]:
        """From each doubling, which is two periods, to all later times."""
        starts = np.arange(periods - 1)
        stops = np.minimum(starts + 2, periods - 1)
        early, of_early = self._levels(between(starts, stops - 1, periods))
        late, of_late = self._levels(between(stops, periods, periods))
        squares = sum(((b - a) ** 2).sum(axis=1) for a, b in zip(of_early, of_late, strict=True))
        counts = [np.count_nonzero(living, axis=1) for _, living in self._batches]
        count = np.sum(counts, axis=0)[stops]
        scale, freedom = np.maximum(early, late), np.maximum(count - 1, 1)
        scale[scale == 0] = 1
        share = (late - early) / scale
        error = np.sqrt(squares * count / freedom) / scale * (not self._is_exact)
        excess = np.maximum(abs(share) - _NEGLIGIBLE, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            chance = np.where(error == 0, excess == 0, 2 * stdtr(freedom, -excess / error))
        columns = stops, share, t_margin(error, freedom), chance, count
        return list(map(_Drift, *(each.tolist() for each in columns)))

    def _levels(self, spans: np.ndarray) -> tuple[np.ndarray, Iterator[np.ndarray]]:
        """Over the periods that each row marks, and batch by batch each replica's influence."""
        totals = np.sum([each.sum(axis=2) for each in self._batches], axis=0)
        cases, living = (spans * totals[:, None]).sum(axis=2)
        level = cases / living
        within = (np.einsum("sp,kpr->ksr", spans.astype(float), each) for each in self._batches)
        return level, ((own - level[:, None] * alive) / living[:, None] for own, alive in within)


def _count_living(batch: Arrays) -> tuple[int, np.ndarray]:
    return len(batch["I"]), is_alive(batch).sum(axis=0)


def _by_period(periods: np.ndarray, batch: Arrays) -> np.ndarray:
    """The cases, and the time alive, by period and replica."""
    curves = batch["I"], is_alive(batch)
    return np.array([weighted_sums(periods, each.astype(float, "C")) for each in curves])


class _Drift(NamedTuple):
    """Of the level, from the periods before `until` to all later ones."""

    until: int
    share: float
    """Of the level."""
    margin: float
    chance: float
    """Of so large a drift, if the level were steady."""
    alive: int
    """The replicas that are alive after it."""


def _periods(times: np.ndarray, last: int) -> np.ndarray:
    """For each period, the weight of each time. The last one also has all times after `last`."""
    if len(times) < 2 or times[last] <= 0:
        return np.zeros((0, len(times)))
    with np.errstate(divide="ignore", invalid="ignore"):
        back = np.maximum(np.floor(2 * np.log2(times[last] / times) + 1e-9), 0)
    numbers = np.unique(back[back < _MOST_PERIODS])[::-1]
    return (back == numbers[:, None]) * np.gradient(times)


def endemic_level(
    times: np.ndarray,
    batches: Batches,
    population: np.ndarray,
    deterministic: bool,
    settings: Sequence[Settings],
) -> Row:
    """Of a stack of points, as a share of these populations. Each point has its own periods."""
    levels, starts = [], np.full(len(settings), math.nan)
    reasons = np.full(len(settings), "", object)
    for k, people in enumerate(population.tolist()):
        try:
            level, starts[k], reasons[k] = _at_point(
                times, batches.at(k), people, deterministic, settings[k]
            )
        except NotEstimable as why:
            level, reasons[k] = MISSING, str(why)
        levels.append(level)
    return {
        "endemic_level": Estimate.stacked(levels),
        "endemic_start": starts,
        "endemic_reason": reasons,
    }


def _at_point(
    times: np.ndarray, batches: Batches, population: float, deterministic: bool, settings: Settings
) -> tuple[Estimate, float, str]:
    """The level, the time from which it is steady, and a remark. Raises NotEstimable."""
    if math.isnan(population):
        raise NotEstimable("the cube does not tell the population: record C too")
    steady = SteadyState(times, batches, deterministic)
    start = int(np.argmax(steady.weights > 0))
    earlier = np.searchsorted(times, times[start] / 2, "right") - 1
    is_lasting = steady.alive[start] >= _LASTING * steady.alive[max(earlier, 0)]
    # The last outbreaks of a plain SIR model below its threshold have a steady level too.
    if not steady.level.value or not (is_lasting or settings.is_renewed):
        raise NotEstimable("the outbreaks die out")
    level = steady.level.scaled(1 / population).within(0, math.inf)
    has_lost_most = steady.alive[-1] < _LASTING * steady.alive[start]
    return level, times[start], _DYING if has_lost_most else ""

"""The level at which a model stays endemic: the mean of I in living replicas, once it is steady."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from episweep.analysis.indexing.chunks import Arrays
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.interface.analysis import Quantity
from episweep.analysis.interface.estimates import Estimate, NotEstimable, sampled, t_margin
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
        living = [is_alive(batch) for batch in batches]
        self.alive = np.sum([each.sum(axis=0) for each in living], axis=0)
        count = sum(map(len, living))
        if count < _FEWEST_REPLICAS and not deterministic:
            raise NotEstimable(f"it needs at least {_FEWEST_REPLICAS} replicas")
        last = int(np.flatnonzero(self.alive >= min(_FEWEST_ALIVE, count / 2)).max(initial=0))
        is_cut = last < len(times) - 1
        if (periods := _periods(times, last)).shape[1] < 4:
            raise NotEstimable("the outbreaks die out" if is_cut else "too few times are recorded")
        self._cases = np.concatenate([batch["I"] @ periods for batch in batches])
        self._living = np.concatenate([each @ periods for each in living])
        drift = self._last_transient(is_cut)
        self.weights = periods[:, drift.until :].sum(axis=1)
        """How long each recorded time stands for. It is 0 before the level is steady."""
        level, influence = self._level(slice(drift.until, None))
        found = Estimate.exactly(level) if deterministic else sampled(level, influence, drift.alive)
        doubt = 0 if drift.chance > _AGREE else abs(drift.share) * level
        self.level = found.widened(doubt, doubt)
        """In people."""

    def _last_transient(self, is_cut: bool) -> "_Drift":
        """That of the first doubling whose level is that of all later times, as theirs all are."""
        count = self._cases.shape[1]
        drifts = [self._drift(slice(k, min(k + 2, count - 1))) for k in range(count - 1)]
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

    def _drift(self, span: slice) -> "_Drift":
        early, of_early = self._level(span)
        late, of_late = self._level(slice(span.stop, None))
        count, scale = int(np.count_nonzero(self._living[:, span.stop])), max(early, late) or 1
        share, freedom = (late - early) / scale, max(count - 1, 1)
        error = math.sqrt(np.sum((of_late - of_early) ** 2) * count / freedom) / scale
        excess = max(abs(share) - _NEGLIGIBLE, 0)
        if self._is_exact or not error:
            return _Drift(span.stop, share, 0, float(not excess), count)
        chance = 2 * stdtr(freedom, -excess / error)
        return _Drift(span.stop, share, t_margin(error, freedom), chance, count)

    def _level(self, span: slice) -> tuple[float, np.ndarray]:
        """With each replica's influence on it."""
        cases, living = self._cases[:, span].sum(axis=1), self._living[:, span].sum(axis=1)
        level = float(cases.sum() / living.sum())
        return level, (cases - level * living) / living.sum()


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
    """The weight of each time in each period. The last period also has all times after `last`."""
    if len(times) < 2 or times[last] <= 0:
        return np.zeros((len(times), 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        back = np.maximum(np.floor(2 * np.log2(times[last] / times) + 1e-9), 0)
    numbers = np.unique(back[back < _MOST_PERIODS])[::-1]
    return (back[:, None] == numbers) * np.gradient(times)[:, None]


def endemic_level(
    times: np.ndarray,
    batches: Iterable[Arrays],
    population: float,
    deterministic: bool,
    settings: Settings,
) -> Row:
    """As a share of this population. Raises NotEstimable."""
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
    return {
        "endemic_level": level,
        "endemic_start": times[start],
        "endemic_reason": _DYING if has_lost_most else "",
    }

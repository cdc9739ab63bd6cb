"""The level at which a model stays endemic: the mean of I in living replicas, once it is steady."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from episweep.analysis.indexing.chunks import Arrays
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.interface.analysis import Quantity
from episweep.analysis.interface.estimates import Estimate, NotEstimable, sampled, t_margin
from episweep.analysis.interface.tables import Row

ENDEMIC = {"endemic_level": Quantity("endemic level", reason="endemic_reason")}
ENDEMIC_FACTS = {"endemic_start": math.nan, "endemic_reason": ""}

_FEWEST_ALIVE, _FEWEST_REPLICAS = 20, 5
_MOST_PERIODS = 24  # each is √2 times as long as the one before
_AGREE, _DIFFER = 0.975, 0.99995  # quantiles of Student's t. The second is tested many times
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
        first = self._first_steady_period(is_cut)
        self.weights = periods[:, first:].sum(axis=1)
        """How long each recorded time stands for. It is 0 before the level is steady."""
        self.level = self._estimate(*self._level(slice(first, None)), first)
        """In people."""

    def _first_steady_period(self, is_cut: bool) -> int:
        """The first after a doubling whose level is that of all later times, as are all others."""
        count, problem = self._cases.shape[1], "the level still changes: raise t_max"
        spans = [slice(k, min(k + 2, count - 1)) for k in range(count - 1)]
        tests = [self._drift(span) for span in spans]
        differing = [k for k, drift in enumerate(tests) if not _covers_zero(drift, _DIFFER)]
        for k in range(max(differing, default=-1) + 1, count - 2):
            if _covers_zero(tests[k], _AGREE):
                if tests[k].half_width <= _SHARPEST:
                    return spans[k].stop
                problem = "too few replicas live to tell whether it is steady: raise the replicas"
        if is_cut and "t_max" in problem:
            problem = "the outbreaks die out before their level is steady"
        raise NotEstimable(problem)

    def _drift(self, span: slice) -> Estimate:
        """From some periods to all later ones, as a share of the level."""
        early, of_early = self._level(span)
        late, of_late = self._level(slice(span.stop, None))
        count = int(np.count_nonzero(self._living[:, span.stop]))
        scale = max(early, late) or 1
        error = math.sqrt(np.sum((of_late - of_early) ** 2) * count / max(count - 1, 1)) / scale
        margin = 0 if self._is_exact else float(t_margin(error, max(count - 1, 1)))
        return replace(Estimate.around((late - early) / scale, margin), count=count)

    def _level(self, span: slice) -> tuple[float, np.ndarray]:
        """With each replica's influence on it."""
        cases, living = self._cases[:, span].sum(axis=1), self._living[:, span].sum(axis=1)
        level = float(cases.sum() / living.sum())
        return level, (cases - level * living) / living.sum()

    def _estimate(self, level: float, influence: np.ndarray, first: int) -> Estimate:
        if self._is_exact:
            return Estimate.exactly(level)
        return sampled(level, influence, int(np.count_nonzero(self._living[:, first])))


def _periods(times: np.ndarray, last: int) -> np.ndarray:
    """The weight of each time in each period. The last period also has all times after `last`."""
    if len(times) < 2 or times[last] <= 0:
        return np.zeros((len(times), 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        back = np.maximum(np.floor(2 * np.log2(times[last] / times) + 1e-9), 0)
    numbers = np.unique(back[back < _MOST_PERIODS])[::-1]
    return (back[:, None] == numbers) * np.gradient(times)[:, None]


def _covers_zero(drift: Estimate, quantile: float) -> bool:
    freedom = max(drift.count - 1, 1)
    margin = drift.half_width * stdtrit(freedom, quantile) / stdtrit(freedom, 0.975)
    return bool(abs(drift.value) <= margin + _NEGLIGIBLE)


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

"""The summary of one point from its finished replicas, and which of its outbreaks are major."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from episweep.analysis.ensembles.early_growth import early_growth
from episweep.analysis.ensembles.endemic import endemic_level
from episweep.analysis.indexing.chunks import Arrays
from episweep.analysis.indexing.settings import SKIPPED, Settings
from episweep.analysis.interface.analysis import Quantity
from episweep.analysis.interface.estimates import (
    MISSING,
    Estimate,
    NotEstimable,
    Z,
    mean_of,
    share_of,
)
from episweep.analysis.interface.tables import Row
from episweep.errors import EpisweepError

SIZE_AND_PEAK = {
    "final_size": Quantity("final size"),
    "peak": Quantity("peak"),
    "peak_time": Quantity("time of the peak"),
}
IF_MAJOR = {
    f"major_{name}": Quantity(f"{each.meaning} if major") for name, each in SIZE_AND_PEAK.items()
}
OUTBREAKS = {
    "major": Quantity("chance of a major outbreak"),
    **SIZE_AND_PEAK,
    **IF_MAJOR,
    "ended": Quantity("share ended"),
}

NUMBER, INITIAL = "replica number", "initial cases"  # no output can have these names

RUNNING = "some outbreaks were still running at t_max, so their sizes and peaks may yet grow"
ONE_GROUP = "the final sizes do not fall into two groups, so `major` depends on where it is cut"
_NEAR_THE_CUT = "many final sizes lie near the given cut, so `major` depends on its exact place"
NO_MAJOR = "no outbreak was major"
_UNDECIDED = "too many outbreaks were still small and running at t_max to tell: raise t_max"
_MOST_UNDECIDED = 0.1


@dataclass
class PointSummary:
    numbers: np.ndarray
    """Of the finished replicas."""
    estimates: dict[str, Estimate] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)

    def without_replicas(self) -> "PointSummary":
        """Small enough to keep for many points, but of no use for pairing."""
        bare = {name: replace(each, influence=None) for name, each in self.estimates.items()}
        return PointSummary(self.numbers[:0].copy(), bare, self.facts)


@dataclass(frozen=True)
class Summariser:
    """What all points of a cube share."""

    times: np.ndarray | None
    """None unless the cube has the curve I."""
    summaries: Sequence[str]
    shares: Sequence[str]
    """Those summaries that are shares of the population."""
    deterministic: bool
    major: float | None
    t_max: float
    is_whole: bool
    """Whether the cube has C up to t_max."""
    may_stay: bool = False
    """Whether to look for an endemic level."""
    is_pooled: bool = False
    """Whether the points are draws, whose spread gives an interval even to single replicas."""

    def __call__(self, batches: Iterable[Arrays], settings: Settings | None = None) -> PointSummary:
        settings = settings or Settings()
        parts = [self._per_replica(batch) for batch in batches]
        values = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        point = PointSummary(values[NUMBER].astype(int))
        point.facts["replicas"] = count = len(point.numbers)
        if count < (1 if self.deterministic or self.is_pooled else 2):
            why = SKIPPED if settings.is_skipped else "no replica has finished"
            why = "one replica gives no interval: raise the replicas" if count else why
            point.facts |= {"reason": why, "growth_reason": why, "endemic_reason": why}
            return point
        population = float(np.fmax.reduce(values["population size"]))
        if self.shares and not (self.is_whole or self.deterministic):
            shares = np.concatenate([values[name] for name in self.shares])
            population = float(np.fmax(population, population_from(shares)))
        point.facts["population"] = population if "final_size" in self.shares else 1
        own = {name: self._mean(name, values[name]) for name in self.summaries}
        point.estimates = dict(own)
        reasons = [
            f"fewer than two replicas have a finite {name}"
            for name, found in point.estimates.items()
            if math.isnan(found.value)
        ]
        running = values["ended"] == 0 if "ended" in values else np.zeros(count, bool)
        notes = [RUNNING] if running.any() else []
        notes += [
            f"some replicas have no finite {name}, and its mean is of the others"
            for name, found in own.items()
            if 0 < found.count < count
        ]
        if not math.isnan(point.estimates.get("final_size", MISSING).value):
            reasons.append(self._split(point, values, population, running))
            if point.facts.pop("is_crowded"):
                notes.append(_NEAR_THE_CUT if self.major else ONE_GROUP)
        self._keep_above_first_cases(point, values, population)
        point.facts |= {"reason": "; ".join(filter(None, reasons)), "note": "; ".join(notes)}
        if self.times is not None:
            growth = partial(early_growth, self.times, batches, population, self.deterministic)
            _add(point, "growth_reason", partial(growth, settings))
        if self.times is not None and self.may_stay:
            people = self._people(population, settings)
            level = partial(endemic_level, self.times, batches, people, self.deterministic)
            _add(point, "endemic_reason", partial(level, settings))
        # A plug-in's summary may be called `major`, and then it keeps that name.
        point.estimates |= {name: own[name] for name in own if name not in SIZE_AND_PEAK}
        return point

    def _per_replica(self, batch: Arrays) -> Arrays:
        """The summaries, and the population if counts and shares reveal it."""
        values = {name: batch[name].astype(float) for name in (NUMBER, INITIAL, *self.summaries)}
        population = np.full(len(batch[NUMBER]), np.nan)
        for share, curve in (("final_size", "C"), ("peak", "I")):
            if share in self.shares and curve in batch:
                ratio = batch[curve].max(axis=1) / np.where(
                    values[share] > 0, values[share], np.nan
                )
                population = np.fmax(population, ratio.round(3))
        return values | {"population size": population}

    def _mean(self, name: str, values: np.ndarray, among: Any = True) -> Estimate:
        used = np.isfinite(values) & among
        if not used.any():
            return MISSING
        if self.deterministic:
            return Estimate.exactly(float(values[used].mean()))
        if (
            not name.startswith(("final_", "peak"))
            and ((values == 0) | (values == 1) | ~used).all()
        ):
            return share_of(values == 1, used)
        if self.is_pooled and used.sum() == 1:
            return Estimate.exactly(float(values[used][0]))
        least = 0 if name.startswith(("final_", "peak")) and values[used].min() >= 0 else -math.inf
        found = mean_of(values, among)
        most = 1 if name in self.shares else self.t_max if name == "peak_time" else math.inf
        return found.within(least, most) if least <= found.value <= most else found

    def _split(
        self, point: PointSummary, values: Arrays, population: float, running: np.ndarray
    ) -> str:
        """Adds what follows from telling major outbreaks apart. Returns why anything is missing."""
        sizes = values["final_size"]
        known = np.isfinite(sizes)
        cut = self._cut(sizes[known], population, float(values[INITIAL].mean()))
        point.facts |= {"major_cut": cut, "is_crowded": is_crowded(sizes[known], cut)}
        point.facts["cut_range"], major = cut_range(sizes[known], cut), sizes > cut
        undecided = running & known & ~major
        if undecided.sum() > _MOST_UNDECIDED * known.sum():
            return _UNDECIDED
        if self.deterministic:
            point.estimates["major"] = Estimate.exactly(float(major.mean()))
        else:
            # One that ended far below those that go on has died out, wherever the cut is.
            going = sizes[major & running]
            fizzled = ~running & (sizes < np.median(going) / 4) if len(going) else False
            sure, possible = major & ~np.asarray(fizzled), major | undecided
            least, found, most = (share_of(each, known) for each in (sure, major, possible))
            point.estimates["major"] = replace(
                found,
                low=least.low,
                high=most.high,
                below=found.value - least.value,
                above=most.value - found.value,
            )
        for name in (name for name in SIZE_AND_PEAK if name in values):
            least_mean = cut if name == "final_size" else -math.inf
            mean = self._mean(name, values[name], major)
            point.estimates[f"major_{name}"] = mean.within(least_mean, math.inf)
            if major[known].all() and not (self.deterministic or self.is_pooled):
                point.estimates[name] = _allowing_for_minor(point.estimates[name])
        if not major.any():
            return NO_MAJOR
        is_alone = major.sum() == 1 and not (self.deterministic or self.is_pooled)
        return "only one outbreak was major: raise the replicas" if is_alone else ""

    def _keep_above_first_cases(
        self, point: PointSummary, values: Arrays, population: float
    ) -> None:
        """No bound of a size or a peak lies below the cases that every outbreak begins with."""
        for name in ("final_size", "peak", "major_peak"):
            own = name.removeprefix("major_")
            least = values[INITIAL].min() / (population if own in self.shares else 1)
            if name in point.estimates and (values[own] >= least).all():
                found = point.estimates[name]
                point.estimates[name] = found.within(min(least, found.value), math.inf)

    def _cut(self, sizes: np.ndarray, population: float, initial: float) -> float:
        """In the unit of the sizes."""
        is_share, given = "final_size" in self.shares, self.major
        if given and (given < 1) == is_share:
            return given
        if given and (not is_share or math.isnan(population)):
            lacks = "records neither C nor I to count by" if is_share else "has no population"
            raise EpisweepError(
                f"major = {given:g} cannot be used, since this sweep {lacks}. Give "
                + ("a share, below 1." if is_share else "a number of people, 1 or more.")
            )
        if given and given >= population:
            raise EpisweepError(f"major = {given:g} is not below the population, {population:g}.")
        people = (USUAL_POPULATION if math.isnan(population) else population) if is_share else 1
        return (given or cut_for(sizes * people, population, initial)) / people

    def _people(self, seen: float, settings: Settings) -> float:
        """What a count is divided by, to be in the unit of the peak. A formula is the surest."""
        if "peak" not in self.shares:
            return 1
        return seen if math.isnan(declared := settings.population) else declared


def _add(point: PointSummary, reason: str, estimate: Callable[[], Row]) -> None:
    """Its estimates and facts, or else why there are none."""
    try:
        found = estimate()
    except NotEstimable as why:
        found = {reason: str(why)}
    for name, each in found.items():
        (point.estimates if isinstance(each, Estimate) else point.facts)[name] = each


def _allowing_for_minor(mean: Estimate) -> Estimate:
    """Where every outbreak was major, the next might not be: as many as `major_low` allows."""
    unseen = Z**2 / (mean.count + Z**2)
    # Paired replicas mostly die out together, so a difference does not inherit this.
    return replace(mean, low=max(mean.widened(unseen * mean.value, 0).low, 0))


USUAL_POPULATION = 1000  # stands in for one that is unknown

_SURE = 3  # standard errors by which a valley must lie below the groups beside it
_NEAR, _CROWDED = 1.2, 0.1  # a factor in size, and a share of the smaller group
_FEW = 0.03  # of the replicas
_ENOUGH_SHARES, _LARGEST_DENOMINATOR = 12, 10**7


def cut_for(sizes: np.ndarray, population: float, initial: float) -> float:
    """The size, in people, above which an outbreak is major. `population` may be NaN."""
    scale = USUAL_POPULATION if math.isnan(population) else population
    # At a threshold, outbreaks reach about N^(2/3) people. Below it they stay smaller.
    usual = min(max(scale ** (2 / 3), 10 * initial), (population + initial) / 2)
    if (sizes > usual).any() and not is_crowded(sizes, usual):
        return usual
    return _valley(np.sort(sizes[sizes > 0]), usual, math.sqrt(scale)) or usual


def population_from(shares: np.ndarray) -> float:
    """The least one in which these shares are whole people. NaN if they do not tell."""
    distinct = np.unique(shares[np.isfinite(shares)]).tolist()
    some = distinct[:: max(len(distinct) // _ENOUGH_SHARES, 1)]
    fractions = [Fraction(share).limit_denominator(_LARGEST_DENOMINATOR) for share in some]
    found = math.lcm(*(each.denominator for each in fractions))
    is_exact = list(map(float, fractions)) == some and 1 < found <= _LARGEST_DENOMINATOR
    return found if is_exact and len(some) > 2 else math.nan


def cut_range(sizes: np.ndarray, cut: float) -> tuple[float, float]:
    """How far the cut could move either way and hardly change which outbreaks are major."""
    padding = np.full(few := 1 + int(_FEW * len(sizes)), np.inf)
    ordered = np.concatenate([-padding, np.sort(sizes), padding])
    place = int(np.searchsorted(ordered, cut, "right"))
    return float(ordered[place - few]), float(ordered[place + few - 1])


def is_crowded(sizes: np.ndarray, cut: float) -> bool:
    """Whether so many sizes lie near the cut that it parts no two groups."""
    near = int(((sizes > cut / _NEAR) & (sizes <= cut * _NEAR)).sum())
    above = int((sizes > cut).sum())
    return near > max(1, _CROWDED * min(above, len(sizes) - above))


def _valley(sizes: np.ndarray, usual: float, least_major: float) -> float | None:
    """The middle of the emptiest doubling of size between two groups, if there are two."""
    if len(sizes) < 2 * _SURE**2 or sizes[-1] < 4 * sizes[0]:
        return None
    steps = 4  # to a doubling
    edges = sizes[0] * 2 ** (np.arange(steps * (math.log2(sizes[-1] / sizes[0]) + 2)) / steps)
    below = np.searchsorted(sizes, edges * (1 - 1e-9))
    counts = below[steps:] - below[:-steps]
    left, right = np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1]
    beside = np.minimum(left[: -2 * steps], right[2 * steps :])
    inside, middles = counts[steps:-steps], edges[steps : -2 * steps] * math.sqrt(2)
    typical = sizes[np.minimum((below[2 * steps : -steps] + len(sizes)) // 2, len(sizes) - 1)]
    is_deep = (beside >= 2 * inside) & (beside - inside > _SURE * np.sqrt(beside + inside))
    if not len(found := np.flatnonzero(is_deep & (typical > least_major))):
        return None
    best = min(found, key=lambda k: (inside[k], abs(math.log(middles[k] / usual))))
    return float(middles[best])

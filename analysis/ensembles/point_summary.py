"""The summary of each point in a stack, from its finished replicas."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from episweep.analysis.ensembles.cuts import (
    USUAL_POPULATION,
    cut_for,
    cut_range,
    is_crowded,
    population_from,
)
from episweep.analysis.ensembles.early_growth import early_growth
from episweep.analysis.ensembles.endemic import endemic_level
from episweep.analysis.indexing.batches import Arrays, Batches, concatenated, over_batches
from episweep.analysis.indexing.settings import SKIPPED, Settings
from episweep.analysis.interface.analysis import Findings, Quantity
from episweep.analysis.interface.estimates import (
    MISSING,
    Estimate,
    Numbers,
    Z,
    mean_among,
    mean_of,
    share_of,
)
from episweep.analysis.interface.stacks import joined, value_at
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
_LARGEST = "largest size"

RUNNING = "some outbreaks were still running at t_max, so their sizes and peaks may yet grow"
ONE_GROUP = "the final sizes do not fall into two groups, so `major` depends on where it is cut"
_NEAR_THE_CUT = "many final sizes lie near the given cut, so `major` depends on its exact place"
NO_MAJOR = "no outbreak was major"
_NONE_FINISHED = "no replica has finished"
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


@dataclass
class StackSummary:
    """As a `PointSummary`, with the points of a stack along the first axis of everything."""

    numbers: np.ndarray
    estimates: dict[str, Estimate] = field(default_factory=dict)
    facts: dict[str, np.ndarray] = field(default_factory=dict)

    def findings(self) -> Findings:
        found = dict(self.facts)
        for name, each in self.estimates.items():
            found |= {name: each.value, f"{name}_low": each.low, f"{name}_high": each.high}
        return found

    def points(self) -> Iterator[PointSummary]:
        estimates = {name: each.apart(len(self.numbers)) for name, each in self.estimates.items()}
        facts = {name: each.tolist() for name, each in self.facts.items()}
        for place, numbers in enumerate(self.numbers):
            yield PointSummary(
                numbers,
                {name: next(each) for name, each in estimates.items()},
                {name: each[place] for name, each in facts.items()},
            )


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

    def __call__(self, batches: Batches, settings: Sequence[Settings]) -> StackSummary:
        values = concatenated(over_batches(self._per_replica, batches))
        stack, (points, count) = StackSummary(values[NUMBER].astype(int)), values[NUMBER].shape
        stack.facts["replicas"] = np.full(points, count)
        if count < (1 if self.deterministic or self.is_pooled else 2):
            why = "one replica gives no interval: raise the replicas" if count else _NONE_FINISHED
            whys = np.array([SKIPPED if each.is_skipped else why for each in settings], object)
            stack.facts |= {"reason": whys, "growth_reason": whys, "endemic_reason": whys}
            return stack
        population = self._population(values)
        stack.facts["population"] = population if "final_size" in self.shares else np.ones(points)
        own = {name: self._mean(name, values[name]) for name in self.summaries}
        stack.estimates = dict(own)
        running = values["ended"] == 0 if "ended" in values else np.zeros((points, count), bool)
        reasons: dict[str, Numbers] = {}
        notes = {RUNNING: running.any(axis=1)}
        for name, found in own.items():
            reasons[f"fewer than two replicas have a finite {name}"] = np.isnan(found.value)
            is_partial = (found.count > 0) & (found.count < count)
            notes[f"some replicas have no finite {name}, and its mean is of the others"] = (
                is_partial
            )
        if (has_sizes := ~np.isnan(own.get("final_size", MISSING).value)).any():
            sizes = values["final_size"]
            sizes = np.where(np.isfinite(sizes) & has_sizes[:, None], sizes, np.nan)
            cut = self._cut(sizes, population, values[INITIAL].mean(axis=1), has_sizes)
            stack.facts |= {"major_cut": cut, "cut_range": cut_range(sizes, cut)}
            notes[_NEAR_THE_CUT if self.major else ONE_GROUP] = is_crowded(sizes, cut)
            reasons |= self._split(stack, values, cut, running)
        self._keep_above_first_cases(stack, values, population)
        stack.facts |= {"reason": joined(reasons, points), "note": joined(notes, points)}
        if self.times is not None:
            room = population, values[_LARGEST].max(axis=1, initial=0)
            more = early_growth(self.times, batches, *room, self.deterministic, settings)
            if self.may_stay:
                people = self._people(population, settings)
                more |= endemic_level(self.times, batches, people, self.deterministic, settings)
            for name, each in more.items():
                (stack.estimates if isinstance(each, Estimate) else stack.facts)[name] = each
        # A plug-in's summary may be called `major`, and then it keeps that name.
        stack.estimates |= {name: own[name] for name in own if name not in SIZE_AND_PEAK}
        return stack

    def _per_replica(self, batch: Arrays) -> Arrays:
        """The summaries, the first and the most cases, and the population if they reveal it."""
        values = {name: batch[name].astype(float) for name in (NUMBER, *self.summaries)}
        first = batch[INITIAL] if INITIAL in batch else batch["C" if "C" in batch else "I"][..., 0]
        highest: Arrays = {name: batch[name].max(axis=2) for name in ("I", "C") if name in batch}
        if highest:
            values[_LARGEST] = highest["C" if "C" in highest else "I"].astype(float)
        population = np.full(batch[NUMBER].shape, np.nan)
        for share, curve in (("final_size", "C"), ("peak", "I")):
            if share in self.shares and curve in batch:
                ratio = highest[curve] / np.where(values[share] > 0, values[share], np.nan)
                population = np.fmax(population, ratio.round(3))
        return values | {INITIAL: first.astype(float), "population size": population}

    def _population(self, values: Arrays) -> np.ndarray:
        seen = np.fmax.reduce(values["population size"], axis=1)
        if not self.shares or self.is_whole or self.deterministic:
            return seen
        shares = np.concatenate([values[name] for name in self.shares], axis=1)
        return np.fmax(seen, list(map(population_from, shares)))

    def _mean(self, name: str, values: np.ndarray, among: Any = True) -> Estimate:
        used = np.isfinite(values) & among
        if self.deterministic:
            return Estimate.exactly(mean_among(values, used))
        is_size = name.startswith(("final_", "peak"))
        is_chance = not is_size and ((values == 0) | (values == 1) | ~used).all(axis=1)
        if np.all(is_chance):
            return share_of(values == 1, used)
        found = mean_of(values, used)
        least = np.where(is_size & ((values >= 0) | ~used).all(axis=1), 0, -math.inf)
        most = 1 if name in self.shares else self.t_max if name == "peak_time" else math.inf
        found = found.within(least, most).where(
            (least <= found.value) & (found.value <= most), found
        )
        if self.is_pooled:
            found = Estimate.exactly(mean_among(values, used)).where(used.sum(axis=1) == 1, found)
        return share_of(values == 1, used).where(is_chance, found) if np.any(is_chance) else found

    def _split(
        self, stack: StackSummary, values: Arrays, cut: np.ndarray, running: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Adds what follows from telling major outbreaks apart. Returns why anything is missing."""
        sizes, has_cut = values["final_size"], ~np.isnan(cut)
        known, major = np.isfinite(sizes), sizes > cut[:, None]
        undecided = running & known & ~major
        is_split = has_cut & (undecided.sum(axis=1) <= _MOST_UNDECIDED * known.sum(axis=1))
        is_sampled = not (self.deterministic or self.is_pooled)
        if self.deterministic:
            chance = Estimate.exactly(major.mean(axis=1))
        else:
            # One that ended far below those that go on has died out, wherever the cut is.
            fizzled = ~running & (sizes < _median_among(sizes, major & running)[:, None] / 4)
            sure, possible = major & ~fizzled, major | undecided
            least, found, most = (share_of(each, known) for each in (sure, major, possible))
            chance = replace(
                found,
                low=least.low,
                high=most.high,
                below=found.value - least.value,
                above=most.value - found.value,
            )
        stack.estimates["major"] = chance.where(is_split, MISSING)
        are_all_major = is_sampled & is_split & (major | ~known).all(axis=1)
        for name in (name for name in SIZE_AND_PEAK if name in values):
            mean = self._mean(name, values[name], major & is_split[:, None])
            least_mean = cut if name == "final_size" else -math.inf
            stack.estimates[f"major_{name}"] = mean.within(least_mean, math.inf)
            of_all = stack.estimates[name]
            stack.estimates[name] = _allowing_for_minor(of_all).where(are_all_major, of_all)
        majors = major.sum(axis=1)
        return {
            _UNDECIDED: has_cut & ~is_split,
            NO_MAJOR: is_split & (majors == 0),
            "only one outbreak was major: raise the replicas": is_sampled
            & is_split
            & (majors == 1),
        }

    def _keep_above_first_cases(
        self, stack: StackSummary, values: Arrays, population: np.ndarray
    ) -> None:
        """No bound of a size or a peak lies below the cases that every outbreak begins with."""
        for name in stack.estimates.keys() & {"final_size", "peak", "major_peak"}:
            own, found = name.removeprefix("major_"), stack.estimates[name]
            least = values[INITIAL].min(axis=1) / (population if own in self.shares else 1)
            holds = (values[own] >= least[:, None]).all(axis=1)
            bounded = found.within(np.minimum(least, found.value), math.inf)
            stack.estimates[name] = bounded.where(holds, found)

    def _cut(
        self, sizes: np.ndarray, population: np.ndarray, initial: np.ndarray, has_sizes: np.ndarray
    ) -> np.ndarray:
        """In the unit of the sizes. NaN at the points that have none."""
        is_share, given = "final_size" in self.shares, self.major
        if given and (given < 1) == is_share:
            return np.where(has_sizes, given, np.nan)
        for each in population[has_sizes].tolist() if given else ():
            _require_countable(given, each, is_share)
        people = np.where(np.isnan(population), USUAL_POPULATION, population)
        people = people if is_share else np.ones(len(people))
        cut = given or cut_for(sizes * people[:, None], population, initial)
        return np.where(has_sizes, cut / people, np.nan)

    def _people(self, seen: np.ndarray, settings: Sequence[Settings]) -> np.ndarray:
        """What a count is divided by, to be in the unit of the peak. A formula is the surest."""
        if "peak" not in self.shares:
            return np.ones(len(seen))
        declared = np.array([each.population for each in settings], float)
        return np.where(np.isnan(declared), seen, declared)


def _require_countable(major: Any, population: float, is_share: bool) -> None:
    """Refuse a cut in another unit than the sizes', unless the population converts it."""
    if not is_share or math.isnan(population):
        lacks = "records neither C nor I to count by" if is_share else "has no population"
        raise EpisweepError(
            f"major = {major:g} cannot be used, since this sweep {lacks}. Give "
            + ("a share, below 1." if is_share else "a number of people, 1 or more.")
        )
    if major >= population:
        raise EpisweepError(f"major = {major:g} is not below the population, {population:g}.")


def _median_among(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """NaN where none is marked."""
    ordered, count = np.sort(np.where(among, values, np.nan)), among.sum(axis=1)
    return (value_at(ordered, (count - 1) // 2) + value_at(ordered, count // 2)) / 2


def _allowing_for_minor(mean: Estimate) -> Estimate:
    """Where every outbreak was major, the next might not be: as many as `major_low` allows."""
    unseen = Z**2 / (mean.count + Z**2)
    # Paired replicas mostly die out together, so a difference does not inherit this.
    return replace(mean, low=np.maximum(mean.widened(unseen * mean.value, 0).low, 0))

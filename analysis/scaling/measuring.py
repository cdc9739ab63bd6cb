"""What the replicas of one point give to each law that might hold for them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from episweep.analysis.ensembles.cuts import population_from
from episweep.analysis.exponents.decay import FEWEST_CASES, starts_full, uniform_until
from episweep.analysis.exponents.regime import free_until
from episweep.analysis.exponents.stretches import switches_at
from episweep.analysis.exponents.sums import Sums, log_spaced
from episweep.analysis.indexing.chunks import Arrays, Index, finished_batches
from episweep.analysis.indexing.settings import Settings, SettingsOfPoints
from episweep.analysis.interface.estimates import NotEstimable
from episweep.analysis.scaling import observations
from episweep.analysis.scaling.observations import FEWEST_REPLICAS, Observed
from episweep.kernels.interface.model import SHARE

OUTBREAKS, LEVEL, CURVES = "outbreaks", "level", "curves"


@dataclass
class Measured:
    settings: Settings
    value: float
    size: float
    count: int
    population: float = math.nan
    first_cases: float = math.nan
    """At most so many, if the cube has no curve to tell."""
    first_time: float = math.nan
    is_full: bool = False
    is_cut_short: bool = False
    """Whether its curves feel the edge or the population before t_max."""
    found: dict[str, Observed | str] = field(default_factory=dict)
    """For OUTBREAKS, LEVEL and CURVES, or why there is nothing."""


@dataclass(frozen=True)
class Measurer:
    """What all points of a scan share. It is sent to the actors."""

    parameter: str
    size: str
    """The parameter that holds the size, if there is one."""
    times: np.ndarray
    settings: SettingsOfPoints
    has_shares: bool
    over_sizes: bool

    def __call__(self, index: Index, batches: Iterable[Arrays]) -> Measured:
        settings = self.settings[index]
        own = _per_replica(batches, self.times)
        value, size = (float(settings.values.get(n, math.nan)) for n in (self.parameter, self.size))
        point = Measured(settings, value, size, len(own["running"]))
        if point.count < FEWEST_REPLICAS:
            return point
        # Final sizes are those at t_max, whichever times the cube holds.
        end = settings.attrs.get("t_max", self.times[-1]) if self.over_sizes else self.times[-1]
        switches = switches_at(settings, np.array([0, end]))
        if switches := [each for each in switches if not each.is_routine(end)]:
            why = f"{switches[0]}, and scaling needs the same rules throughout: leave it out"
            point.found = dict.fromkeys((OUTBREAKS, CURVES) if self.over_sizes else [CURVES], why)
            return point
        has_shares = self.has_shares or _look_like_shares(own.get("final_size", np.zeros(1)))
        point.population = _population(own, settings) if has_shares else math.nan
        people = _people(own, point.population if has_shares else 1)
        point.first_cases = float(np.round(own.get("first", people).min()))
        sizes = observations.of_sizes
        ways: dict[str, Callable[[], Observed]] = {}
        if self.over_sizes:
            ways[OUTBREAKS] = lambda: sizes(value, size, people, own["running"] > 0)
        if "first" in own:
            ways |= self._of_curves(point, batches)
        for name, observe in ways.items():
            try:
                point.found[name] = observe()
            except NotEstimable as why:
                point.found[name] = str(why)
        return point

    def _of_curves(
        self, point: Measured, batches: Iterable[Arrays]
    ) -> dict[str, Callable[[], Observed]]:
        times, settings = self.times, point.settings
        curves = [
            {n: each for n, each in b.items() if self.has_shares or each.ndim > 1} for b in batches
        ]
        sums = Sums(times, log_spaced(times), curves, settings.lattice)
        point.is_full = starts_full(sums, settings) or (
            point.first_cases >= max(FEWEST_CASES, point.population / 2)
        )
        end = uniform_until(sums) if point.is_full else free_until(sums)
        point.first_time = sums.times[min(sums.first, len(sums.times) - 1)]
        point.is_cut_short = end < len(sums.times) - 1
        count = 1 if point.is_full else 2 + ("I radius²" in sums)
        ways = {
            CURVES: lambda: observations.of_curves(point.value, times, batches, sums, end, count)
        }
        if self.over_sizes and (settings.is_renewed or point.is_full):
            ways[LEVEL] = lambda: observations.of_level(point.value, point.size, times, batches)
        return ways


def outbreak_sizes(point: xr.Dataset) -> np.ndarray:
    """In people, for the finished replicas of one point of a cube."""
    names = [name for name in ("final_size", "C") if name in point]
    [(index, batches)] = finished_batches(point, names)
    own = _per_replica(batches, np.zeros(0))
    is_share = point["final_size"].attrs.get("unit") == SHARE and len(own["final_size"])
    return _people(own, _population(own, SettingsOfPoints(point)[index]) if is_share else 1)


def _per_replica(batches: Iterable[Arrays], times: np.ndarray) -> Arrays:
    """The few numbers of each replica that are needed besides its curves."""

    def of(batch: Arrays) -> Arrays:
        own: Arrays = {name: batch[name] for name in ("final_size", "peak") if name in batch}
        if "I" in batch:
            I = batch["I"]
            own |= {"first": batch.get("C", I)[:, 0], "most": I.max(axis=1), "running": I[:, -1]}
            own["lasted"] = I @ np.gradient(times) if len(times) > 1 else I[:, 0]
        own |= {"running": 1 - batch["ended"]} if "ended" in batch else {}
        return own | ({"cases": batch["C"][:, -1]} if "C" in batch else {})

    parts = list(map(of, batches))
    return {name: np.concatenate([part[name] for part in parts], dtype=float) for name in parts[0]}


def _look_like_shares(sizes: np.ndarray) -> bool:
    """Arithmetic on a cube can lose the unit. No count lies between 0 and 1."""
    return bool(((sizes > 0) & (sizes < 1)).any())


def _people(own: Arrays, population: float) -> np.ndarray:
    """Without a count of cases, the time that they have lasted will do. It scales alike."""
    if "final_size" in own:
        return own["final_size"] * population
    return own["cases"] if "cases" in own else own["lasted"]


def _population(own: Arrays, settings: Settings) -> float:
    """By the declaration or the space, or else as a plug-in's counts and shares reveal it."""
    values = settings.values
    if not math.isnan(settings.population):
        return settings.population
    if settings.is_renewed is False and settings.space != "file" and {"N", "L"} & set(values):
        return values["N"] if "N" in values else values["L"] ** 2
    if "final_size" in own and "cases" not in own:
        return population_from(own["final_size"])
    count, share = (
        (own["cases"], own["final_size"]) if "cases" in own else (own["most"], own["peak"])
    )
    return float(np.fmax.reduce(count / np.where(share > 0, share, np.nan)).round())

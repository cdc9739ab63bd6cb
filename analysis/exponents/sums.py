"""A point's replicas summed in groups. Errors come from leaving a group out.

A replica's group follows from its place alone. So where points share their streams, leaving out
the same group at all of them keeps their correlation.

The sums may also be those of a stack of points. Then every position and every answer is an
array, with an entry for each point.
"""

import copy
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial, reduce
from typing import NamedTuple, Self

import numpy as np

from episweep.analysis.exponents.slopes import contrasts, logarithm
from episweep.analysis.indexing.batches import Arrays, over_batches
from episweep.analysis.indexing.settings import Lattice
from episweep.analysis.interface.estimates import Numbers, jackknife_error, mean_among, t_margin
from episweep.analysis.interface.stacks import least_among, value_at

GROUPS = 64
_TIMES_PER_DOUBLING = 4


def log_spaced(times: np.ndarray) -> np.ndarray:
    """Positions of the first time, and of about four a doubling from the last one backwards."""
    positive = times[times > 0]
    if len(positive) < 2:
        return np.arange(len(times))
    count = int(np.log2(positive[-1] / positive[0]) * _TIMES_PER_DOUBLING) + 2
    wanted = np.log(positive[-1]) - np.log(2) * np.arange(count) / _TIMES_PER_DOUBLING
    nearest = np.rint(np.interp(wanted, np.log(positive), np.arange(len(positive)))).astype(int)
    return np.union1d([0], nearest + len(times) - len(positive))


def by_group(values: np.ndarray, first: int) -> np.ndarray:
    """Sums over replicas that are numbered from `first`, and dealt to the groups in turn."""
    before, after = first % GROUPS, -(first + len(values)) % GROUPS
    padded = np.zeros((before + len(values) + after, *values.shape[1:]))
    padded[before : before + len(values)] = values
    return padded.reshape(-1, GROUPS, *values.shape[1:]).sum(axis=0)


def _first_cases(counts: np.ndarray, time: float) -> Numbers:
    """From each replica's cases at the first recorded time. If that is not 0, some have grown.

    0 if they do not tell, since there are none yet or they are not whole people.
    """
    has_cases = counts > 0
    do_tell = has_cases.any(axis=-1) & ~(has_cases & (counts % 1 != 0)).any(axis=-1)
    return np.where(do_tell, (least_among if time > 0 else mean_among)(counts, has_cases), 0)[()]


class _BatchSums(NamedTuple):
    groups: Arrays
    """By group, point and time. A group without a replica is left out."""
    first_counts: np.ndarray
    population: Numbers
    largest: Numbers


def _batch_sums(times: np.ndarray, kept: np.ndarray, batch: Arrays) -> _BatchSums:
    """A batch has I, C and radius by time, and `final_size` and `peak` as shares."""

    def kept_of(values: np.ndarray) -> np.ndarray:
        """With the replicas first."""
        return np.ascontiguousarray(values.take(kept, axis=-1).swapaxes(0, -2), float)

    curves: list[str] = [name for name in ("I", "C") if name in batch]
    terms = {name: kept_of(batch[name]) for name in curves}
    size, population = _sizes_and_population(times, batch)
    size = terms["C"] if "C" in terms else kept_of(size)
    alive = (terms["I"] > 0 if "I" in terms else np.ones(size.shape)).astype(float)
    terms |= {"replicas": np.ones_like(size[..., :1]), "alive": alive}
    terms |= {"size": size, "size²": size**2}
    terms |= {"alive size": alive * size, "alive size²": alive * terms["size²"]}
    if "radius" in batch and "I" in terms:
        terms["I radius²"] = terms["I"] * kept_of(batch["radius"]) ** 2
    return _BatchSums(
        {name: by_group(each, 0) if len(each) > GROUPS else each for name, each in terms.items()},
        np.max([batch[name][..., 0] for name in curves], axis=0).astype(float),
        population,
        size[..., -1].max(axis=0, initial=0),
    )


def _sizes_and_population(times: np.ndarray, batch: Arrays) -> tuple[np.ndarray, Numbers]:
    """The sizes in people, by time, and the population that counts and their shares reveal."""
    # The cases so far are nearly in proportion to the time that cases have lasted.
    size = batch["C"] if "C" in batch else np.cumsum(batch["I"] * np.gradient(times), axis=-1)
    if "final_size" not in batch:
        return size, np.full(size.shape[:-2], np.nan)
    count, share = (
        (size[..., -1], batch["final_size"])
        if "C" in batch
        else (batch["I"].max(axis=-1), batch.get("peak", np.nan))
    )
    # An outbreak that was over early gives it exactly, whichever times the cube has kept.
    ratios = count / np.where(share > 0, share, np.nan)
    population = np.fmax.reduce(ratios, axis=-1, initial=np.nan)
    if "C" in batch:
        return size, population
    final = (batch["final_size"] * population[..., None])[..., None]
    scaled = size * final / np.where(size[..., -1:] > 0, size[..., -1:], 1)
    return np.where(np.isnan(population)[..., None, None], size, scaled), population


@lru_cache(maxsize=1024)
def _contrasts_at(times: tuple[float, ...]) -> np.ndarray:
    return contrasts(np.log(times))


def _rows(total: np.ndarray, groups: np.ndarray) -> np.ndarray:
    rows = np.empty((1 + len(groups), *total.shape))
    rows[0] = total
    np.subtract(total, groups, out=rows[1:])
    return rows


class Sums:
    """Each statistic has a row for all replicas, and then a row without each group.

    A point that is summed by itself has one for every group, so that the points of a scan match.
    A stack, whose points have equally many replicas, can do without those of empty groups.
    """

    def __init__(
        self,
        times: np.ndarray,
        kept: np.ndarray,
        batches: Iterable[Arrays],
        lattice: Lattice | None = None,
    ) -> None:
        self.times, self.lattice = times[kept], lattice
        self.first = int(np.searchsorted(self.times, 0, "right"))
        """The position of the first time after 0."""
        parts = list(over_batches(partial(_batch_sums, times, kept), batches))
        self.population: Numbers = np.fmax.reduce([part.population for part in parts])
        """NaN if the cube does not tell."""
        self.largest: Numbers = np.fmax.reduce([part.largest for part in parts], initial=0)
        counts = [part.first_counts for part in parts]
        self.first_cases = _first_cases(np.concatenate(counts, axis=-1), times[0])
        *firsts, self.count = np.cumsum([0, *(each.shape[-1] for each in counts)]).tolist()
        self._groups = parts[0].groups
        if len(parts) > 1 or counts[0].ndim == 1:
            self._groups = {
                name: reduce(np.add, map(by_group, (part.groups[name] for part in parts), firsts))
                for name in self._groups
            }
        self.totals = {name: groups.sum(axis=0) for name, groups in self._groups.items()}
        """The first row of each."""
        self._logs: dict[tuple[str, str], np.ndarray] = {}

    def at(self, place: int | np.ndarray) -> Self:
        """Of one point of a stack, or of a smaller stack."""
        own = copy.copy(self)
        own._groups, own._logs = {name: each[:, place] for name, each in self._groups.items()}, {}
        own.totals = {name: each[place] for name, each in self.totals.items()}
        own.population, own.largest = self.population[place], self.largest[place]
        own.first_cases = self.first_cases[place]
        return own

    def without_errors(self) -> Self:
        """With just the first row, which is much less to compute with."""
        own = copy.copy(self)
        own._groups, own._logs = {name: each[:0] for name, each in self._groups.items()}, {}
        return own

    def __contains__(self, name: str) -> bool:
        return name in self.totals

    def __getitem__(self, name: str) -> np.ndarray:
        return _rows(self.totals[name], self._groups[name])

    @property
    def alive(self) -> np.ndarray:
        """How many replicas have I > 0, by time."""
        return self.totals["alive"]

    def mean(self, name: str, among: str = "replicas") -> np.ndarray:
        rows, weights = self[name], self[among]
        return np.divide(rows, np.where(weights > 0, weights, np.nan), out=rows)

    def log_mean(self, name: str, among: str = "replicas") -> np.ndarray:
        if (name, among) not in self._logs:
            self._logs[name, among] = logarithm(self.mean(name, among))
        return self._logs[name, among]

    def log_means_at(self, name: str, *positions: Numbers) -> Iterator[np.ndarray]:
        """At just these positions, each of which may differ between the points."""
        counts = self["replicas"][..., 0]
        counts[counts == 0] = np.nan
        for each in positions:
            rows = _rows(value_at(self.totals[name], each), value_at(self._groups[name], each))
            yield logarithm(rows / counts)

    def variation(self) -> np.ndarray:
        """The standard deviation of the living outbreaks' sizes, over their mean."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = self["alive size²"] * self["alive"] / self["alive size"] ** 2
        return np.sqrt(np.maximum(ratio - 1, 0))

    def error(self, rows: np.ndarray) -> np.ndarray:
        """The standard error of a statistic. Infinite if it hangs on one group."""
        groups = min(self.count, GROUPS)
        if groups < 2:
            return np.zeros_like(rows[0])
        return np.fmin(jackknife_error(rows[1:], rows[0], groups), np.inf)

    def margin(self, rows: np.ndarray, informative: float) -> np.ndarray:
        """Half the 95% interval of a statistic that rests on so many of the replicas."""
        return t_margin(self.error(rows), max(min(informative, GROUPS) - 1, 1))

    def since(self, factor: float, end: Numbers) -> Numbers:
        """The position whose time is nearest to that at `end` over a factor, and after 0."""
        first = min(self.first, len(self.times) - 1)
        return first + abs(np.log(self.times[first:] * factor / self.times[end, None])).argmin(-1)

    def slope_and_drift(self, curve: np.ndarray, factor: float, end: int) -> np.ndarray:
        """Of one point's logarithm against log t, over a factor in time up to `end`; or NaN."""
        span = slice(self.since(factor, end), end + 1)
        if span.stop - span.start < 3:
            return np.full((2, len(curve)), np.nan)
        return _contrasts_at(tuple(self.times[span].tolist())) @ curve[:, span].T

"""A point's replicas summed in groups, and what they show of its regime: whether it grows or dies
out, and until when it spreads freely. Errors come from leaving a group out.

A replica's group follows from its place alone. So where points share their streams, leaving out
the same group at all of them keeps their correlation.

The sums may also be those of a stack of points. Then every position and every answer below is an
array, with an entry for each point.
"""

import copy
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial, reduce
from typing import NamedTuple, Self

import numpy as np
from scipy.special import pdtrc

from episweep.analysis.exponents.slopes import contrasts, logarithm
from episweep.analysis.indexing.batches import Arrays, over_batches
from episweep.analysis.indexing.settings import Lattice
from episweep.analysis.interface.estimates import Numbers, jackknife_error, mean_among, t_margin
from episweep.analysis.interface.stacks import between, last_marked, least_among, value_at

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


SURE = 3.0
"""Standard errors beyond which a difference is taken as real."""

_SURE_CHANCE = 0.001
_ROUNDING = 1e-9  # of a logarithm
# A compact front meets a square's edge with half of it infected. A ragged one does so earlier, at a
# tenth at the threshold of percolation, where sizes vary by 41%. In a cube it does at a hundredth.
_FULL, _RAGGEDNESS = 0.5, 11
_WIDEST = 1 / 6  # of a lattice's side, for the cases' spread along one axis: the edge is at 3σ
_MOST_DEPLETION, _STRONG_DEPLETION = 0.05, 0.5  # of the local slope
_FILLED = 0.4  # of the population
_BUNCHED = 0.8  # of the largest size
_FEWEST_ALIVE = 20
_EARLY_SHARE = 0.5  # of the late slope
_RISING, _STEEPENING = 0.15, 0.4  # slopes


def free_until(sums: Sums) -> Numbers:
    """The position of the last time before the lattice's edge or the population is felt."""
    return np.minimum(small_until(sums), undepleted_until(sums))


def small_until(sums: Sums) -> Numbers:
    return _last_before(_is_large(sums))


def undepleted_until(sums: Sums) -> Numbers:
    return _last_before(depletion(sums) > _MOST_DEPLETION)


def depletion(sums: Sums) -> np.ndarray:
    """By time, how much of the local slope of I is lost to immunity in a mixed population.

    It is 0 if I grows as a power of t when that would begin to show. It does so only in space,
    where the cases so far lie behind the front and do not hinder it.
    """
    if "I" not in sums or len(sums.times) < 3 or sums.lattice:
        return np.zeros(sums.alive.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        immune = sums.totals["alive size²"] / sums.totals["alive size"] / sums.population[..., None]
        new_cases = np.gradient(sums.totals["size"], sums.times, axis=-1)
        lost = immune * sums.times * new_cases / sums.totals["I"]
        lost = np.where(sums.alive > 0, np.nan_to_num(lost), 0)
        shows = (lost > _MOST_DEPLETION).argmax(axis=-1)
        early, late = _early_and_late_slopes(sums, shows)
        error = sums.error(early) * min(2, sums.count / _FEWEST_ALIVE)  # a few prove nothing anyway
        is_spatial = (early[0] > _EARLY_SHARE * late[0]) & (early[0] - error > _RISING)
    is_spatial &= shows > sums.first
    is_strong = lost > _STRONG_DEPLETION  # by then an exponential has shown itself
    if (is_tested := is_spatial & is_strong.any(axis=-1)).any():
        early, late = _early_and_late_slopes(sums.without_errors(), is_strong.argmax(axis=-1))
        is_spatial &= ~is_tested | (early[0] > _EARLY_SHARE * late[0]) | (late[0] < _STEEPENING)
    return np.where(is_spatial[..., None], 0, lost)


def last_with(sums: Sums, alive: Numbers, end: Numbers) -> Numbers:
    """The last position up to `end` at which so many replicas live, or else 0."""
    are_enough = sums.alive >= np.asarray(alive)[..., None]
    return last_marked(are_enough & between(0, end, len(sums.times)))


def dies_out(sums: Sums, end: Numbers) -> Numbers:
    """Whether, by `end`, outbreaks surely end faster than they would at any threshold.

    There the mean of I does not fall, and survival falls no faster than 1/t.
    """
    if "I" not in sums or sums.count < 2:
        return np.zeros(np.shape(end), bool)
    last = last_with(sums, _FEWEST_ALIVE, end)
    with np.errstate(divide="ignore", invalid="ignore"):
        first = sums.since(3, last)
    fall = np.subtract(*sums.log_means_at("I", first, last))
    at_first, at_last, at_end = (value_at(sums.alive, each) for each in (first, last, end))
    thins = (sums.times[last] > 0) & (at_last < 0.8 * at_first) & (at_end <= at_last)
    falls = thins & (fall[0] > SURE * sums.error(fall))
    return falls | (_chance_of_such_deaths(sums, end) < _SURE_CHANCE)


def fades(sums: Sums, end: Numbers) -> Numbers:
    """Whether these outbreaks mostly die out by `end`, be that by chance or not."""
    I = sums.totals["I"]
    peak = np.where(between(0, end, len(sums.times)), I, -np.inf).argmax(axis=-1)
    have_halved = (value_at(each, end) < value_at(each, peak) / 2 for each in (I, sums.alive))
    return np.logical_and(*have_halved)


def trends(sums: Sums) -> np.ndarray:
    """1 if the mean of I surely rises above its start, -1 if it only falls, and otherwise 0."""
    # At most points of a stack the peak settles it, and the other times need no errors.
    rise = np.subtract(*sums.log_means_at("I", sums.totals["I"].argmax(axis=1), 0))
    found = (rise[0] > SURE * sums.error(rise) + _ROUNDING).astype(int)
    if len(unsettled := np.flatnonzero(found == 0)):
        found[unsettled] = _trends_at_all_times(sums.at(unsettled))
    return found


def _trends_at_all_times(sums: Sums) -> np.ndarray:
    I, logs = sums.totals["I"], sums.log_mean("I")
    rows = logs - logs[..., :1]
    rise = np.where(I > 0, rows[0], -np.inf)
    margin = np.where(I > 0, SURE * sums.error(rows), 0) + _ROUNDING
    rises = np.where(I[..., 0] > 0, (rise > margin).any(axis=-1), I.any(axis=-1))
    is_known = sums.alive >= min(_FEWEST_ALIVE, sums.count)
    falls = (rise <= _ROUNDING).all(axis=-1) & (is_known & (rise < -margin)).any(axis=-1)
    return np.where(rises, 1, np.where(falls & I.any(axis=-1), -1, 0))


def may_be_exponential(sums: Sums, until: Numbers) -> Numbers:
    """Whether growth up to a time is too short to show that it is not exponential.

    A power law rises as much from a 16th to a quarter of that time as it does afterwards. An
    exponential rises a quarter as much, or some more if it is about to saturate.
    """
    end = np.searchsorted(sums.times, until, "right") - 1
    early, late = _early_and_late_slopes(sums, end)
    excess = early - _EARLY_SHARE * late
    error = sums.error(excess)
    steepens = early[0] < np.minimum(0.7 * late[0], late[0] - _STEEPENING)
    is_long = (end > sums.first) & (until >= 8 * sums.times[sums.first])
    return is_long & (steepens | ((excess[0] < error) & (error < np.inf)))


def _early_and_late_slopes(sums: Sums, end: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """Of log I on log t: from a 16th to a quarter of the time at `end`, and from there on."""
    with np.errstate(divide="ignore", invalid="ignore"):
        first, x = sums.since(16, end), np.log(sums.times)
        middle = np.minimum(np.maximum(sums.since(4, end), first + 1), end)
        at_first, at_middle, at_end = sums.log_means_at("I", first, middle, end)
        early = (at_middle - at_first) / (x[middle] - x[first])
        return early, (at_end - at_middle) / (x[end] - x[middle])


def has_filled(sums: Sums) -> bool:
    """Whether one point's typical case is in an outbreak that went on to fill the population."""
    if _shows_extent(sums) and not _is_large(sums).any():
        return False
    typical_size = sums.totals["size²"][-1] / max(sums.totals["size"][-1], 1)
    return bool(typical_size > _FILLED * sums.population)


def _shows_extent(sums: Sums) -> bool:
    """The radius tells it better than the size, which counts each reinfection of a site."""
    return sums.lattice is not None and "I radius²" in sums


def _is_large(sums: Sums) -> np.ndarray:
    """By time, whether the living outbreaks are large enough to reach a lattice's edge."""
    sums = sums.without_errors()
    if sums.lattice and _shows_extent(sums):
        dimensions, side = sums.lattice
        return sums.mean("I radius²", "I")[0] / dimensions > (_WIDEST * side) ** 2
    dimensions = sums.lattice.dimensions if sums.lattice else 2
    with np.errstate(divide="ignore", invalid="ignore"):
        share = sums.mean("alive size", "alive")[0] / population_of(sums)[..., None]
        return share * (1 + _RAGGEDNESS * sums.variation()[0]) ** (dimensions - 1) > _FULL


def _last_before(is_cut: np.ndarray) -> Numbers:
    has_cut, first = is_cut.any(axis=-1), is_cut.argmax(axis=-1)
    return np.maximum(np.where(has_cut, first, is_cut.shape[-1]) - 1, 0)


def population_of(sums: Sums) -> Numbers:
    """If it is unknown, the size at which most large outbreaks have come to an end."""
    is_unknown = np.isnan(sums.population)
    if not is_unknown.any() or "I" not in sums:
        return sums.population
    is_over = sums.totals["I"][..., -1] < sums.totals["I"].max(axis=-1) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        is_bunched = (
            sums.totals["size²"][..., -1] / sums.totals["size"][..., -1] > _BUNCHED * sums.largest
        )
    return np.fmax(
        sums.population, np.where(is_unknown & is_over & is_bunched, sums.largest, np.nan)
    )


def _chance_of_such_deaths(sums: Sums, end: Numbers) -> Numbers:
    """If survival fell as 1/t: the least chance, over several starts, of so many later deaths."""
    alive, x = sums.alive[..., sums.first : -1], np.log(sums.times[sums.first :])
    is_before = between(0, end - sums.first - 1, alive.shape[-1])
    # Each death counts as if it came at the end of its interval, which can only raise the chance.
    exposure = np.cumsum((is_before * alive * np.diff(x))[..., ::-1], axis=-1)[..., ::-1]
    deaths = is_before * (alive - value_at(sums.alive, end)[..., None])
    chances = np.ones(alive.shape)
    chances[deaths > 0] = pdtrc(deaths[deaths > 0] - 1, exposure[deaths > 0])
    return chances.min(axis=-1, initial=1)

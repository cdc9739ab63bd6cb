"""A point's replicas summed in groups, and what they show of its regime: whether it grows or dies
out, and until when it spreads freely. Errors come from leaving a group out.

A replica's group follows from its place alone. So where points share their streams, leaving out
the same group at all of them keeps their correlation.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy.special import pdtrc

from episweep.analysis.exponents.slopes import contrasts, logarithm
from episweep.analysis.indexing.settings import Lattice
from episweep.analysis.interface.estimates import jackknife_error, t_margin

GROUPS = 64
_TIMES_PER_DOUBLING = 4

Batch = Mapping[str, np.ndarray]
"""Some finished replicas: I, C and radius by time, and `final_size` and `peak` as shares."""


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
    padded = np.pad(values, [(first % GROUPS, -(first + len(values)) % GROUPS), (0, 0)])
    return padded.reshape(-1, GROUPS, values.shape[1]).sum(axis=0)


def _first_cases(counts: np.ndarray, time: float) -> float:
    """From each replica's cases at the first recorded time. If that is not 0, some have grown.

    0 if they do not tell, since there are none yet or they are not whole people.
    """
    if not (counts := counts[counts > 0]).size or (counts % 1).any():
        return 0
    return float(counts.min() if time > 0 else counts.mean())


class Sums:
    """Each statistic has a row for all replicas, and then a row without each group."""

    def __init__(
        self,
        times: np.ndarray,
        kept: np.ndarray,
        batches: Iterable[Batch],
        lattice: Lattice | None = None,
    ) -> None:
        self.times, self.count, self.lattice = times[kept], 0, lattice
        self.first = int(np.searchsorted(self.times, 0, "right"))
        """The position of the first time after 0."""
        self.population = np.nan
        """NaN if the cube does not tell."""
        self.largest = 0.0
        firsts = []
        groups: dict[str, np.ndarray] = {}
        for batch in batches:
            terms = self._terms(times, kept, batch)
            for name, values in terms.items():
                groups[name] = groups.get(name, 0) + by_group(values, self.count)
            self.count += len(terms["size"])
            firsts.append(
                np.max([batch[name][:, 0] for name in ("I", "C") if name in batch], axis=0)
            )
        self.first_cases = _first_cases(np.concatenate(firsts), times[0])
        self._rows = {
            name: np.vstack([total := each.sum(axis=0), total - each])
            for name, each in groups.items()
        }

    def __contains__(self, name: str) -> bool:
        return name in self._rows

    def __getitem__(self, name: str) -> np.ndarray:
        return self._rows[name]

    @property
    def alive(self) -> np.ndarray:
        """How many replicas have I > 0, by time."""
        return self["alive"][0]

    def mean(self, name: str, among: str = "replicas") -> np.ndarray:
        weights = self[among]
        return np.divide(
            self[name], weights, out=np.full(self[name].shape, np.nan), where=weights > 0
        )

    def log_mean(self, name: str, among: str = "replicas") -> np.ndarray:
        return logarithm(self.mean(name, among))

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
        return np.nan_to_num(jackknife_error(rows[1:], rows[0], groups), nan=np.inf, posinf=np.inf)

    def margin(self, rows: np.ndarray, informative: float) -> np.ndarray:
        """Half the 95% interval of a statistic that rests on so many of the replicas."""
        return t_margin(self.error(rows), max(min(informative, GROUPS) - 1, 1))

    def since(self, factor: float, end: int) -> int:
        """The position whose time is nearest to that at `end` over a factor, and after 0."""
        later = self.times[self.first :]
        return self.first + int(abs(np.log(later * factor / self.times[end])).argmin())

    def slope_and_drift(self, curve: np.ndarray, factor: float, end: int) -> np.ndarray:
        """Of a logarithm against log t, over a factor in time up to `end`; or NaN."""
        span = slice(self.since(factor, end), end + 1)
        if span.stop - span.start < 3:
            return np.full((2, len(curve)), np.nan)
        return contrasts(np.log(self.times[span])) @ curve[:, span].T

    def _terms(self, times: np.ndarray, kept: np.ndarray, batch: Batch) -> dict[str, np.ndarray]:
        terms = {name: batch[name][:, kept].astype(float) for name in ("I", "C") if name in batch}
        # The cases so far are nearly in proportion to the time that cases have lasted.
        size = batch["C"] if "C" in batch else np.cumsum(batch["I"] * np.gradient(times), axis=1)
        if "final_size" in batch:
            size = self._count_people(batch, size)
        size = size[:, kept].astype(float)
        self.largest = max(self.largest, size[:, -1].max(initial=0))
        alive = (terms["I"] > 0 if "I" in terms else np.ones(size.shape)).astype(float)
        terms |= {"replicas": np.ones_like(alive), "alive": alive, "size": size, "size²": size**2}
        terms |= {"alive size": alive * size, "alive size²": alive * size**2}
        if "radius" in batch and "I" in terms:
            terms["I radius²"] = terms["I"] * batch["radius"][:, kept] ** 2
        return terms

    def _count_people(self, batch: Batch, size: np.ndarray) -> np.ndarray:
        """Learn the population from counts and their shares. Returns the sizes in people."""
        count, share = (
            (size[:, -1], batch["final_size"])
            if "C" in batch
            else (batch["I"].max(axis=1), batch.get("peak", np.nan))
        )
        # An outbreak that was over early gives it exactly, whichever times the cube has kept.
        ratios = count / np.where(share > 0, share, np.nan)
        self.population = np.fmax.reduce(ratios, initial=self.population)
        if "C" in batch or np.isnan(self.population):
            return size
        final = batch["final_size"][:, None] * self.population
        return size * final / np.where(size[:, -1:] > 0, size[:, -1:], 1)


SURE = 3.0
"""Standard errors beyond which a difference is taken as real."""

_SURE_CHANCE = 0.001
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


def free_until(sums: Sums) -> int:
    """The position of the last time before the lattice's edge or the population is felt."""
    return _last_before(_is_large(sums) | (depletion(sums) > _MOST_DEPLETION))


def depletion(sums: Sums) -> np.ndarray:
    """By time, how much of the local slope of I is lost to immunity in a mixed population.

    It is 0 if I grows as a power of t when that would begin to show. It does so only in space,
    where the cases so far lie behind the front and do not hinder it.
    """
    none = np.zeros(len(sums.times))
    if "I" not in sums or len(sums.times) < 3 or sums.lattice:
        return none
    with np.errstate(divide="ignore", invalid="ignore"):
        immune = sums["alive size²"][0] / sums["alive size"][0] / sums.population
        lost = immune * sums.times * np.gradient(sums["size"][0], sums.times) / sums["I"][0]
    lost = np.where(sums.alive > 0, np.nan_to_num(lost), 0)
    if (shows := int((lost > _MOST_DEPLETION).argmax())) <= sums.first:
        return lost
    early, late = _early_and_late_slopes(sums, shows)
    error = sums.error(early) * min(2, sums.count / _FEWEST_ALIVE)  # a few prove nothing anyway
    is_spatial = early[0] > _EARLY_SHARE * late[0] and early[0] - error > _RISING
    if is_spatial and lost.max() > _STRONG_DEPLETION:  # by then an exponential has shown itself
        early, late = _early_and_late_slopes(sums, int((lost > _STRONG_DEPLETION).argmax()))
        is_spatial = early[0] > _EARLY_SHARE * late[0] or late[0] < _STEEPENING
    return none if is_spatial else lost


def last_with(sums: Sums, alive: float, end: int) -> int:
    """The last position up to `end` at which so many replicas live, or else 0."""
    return int(np.flatnonzero(sums.alive[: end + 1] >= alive).max(initial=0))


def dies_out(sums: Sums, end: int) -> bool:
    """Whether, by `end`, outbreaks surely end faster than they would at any threshold.

    There the mean of I does not fall, and survival falls no faster than 1/t.
    """
    if "I" not in sums or sums.count < 2 or sums.times[end] <= 0:
        return False
    last = last_with(sums, _FEWEST_ALIVE, end)
    if sums.times[last] > 0:
        first, I = sums.since(3, last), sums.log_mean("I")
        fall = I[:, first] - I[:, last]
        thins = sums.alive[last] < 0.8 * sums.alive[first]
        if thins and sums.alive[end] <= sums.alive[last] and fall[0] > SURE * sums.error(fall):
            return True
    return _chance_of_such_deaths(sums, end) < _SURE_CHANCE


def fades(sums: Sums) -> bool:
    """Whether these outbreaks mostly die out while they are small, be that by chance or not."""
    end = _last_before(_is_large(sums))
    I = sums["I"][0, : end + 1]
    return bool(I[end] < I.max() / 2 and sums.alive[end] < sums.alive[I.argmax()] / 2)


def trend(sums: Sums) -> int:
    """1 if the mean of I surely rises above its start, -1 if it only falls, and otherwise 0."""
    I = sums.mean("I")
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.log(I / I[:, :1]) if I[0, 0] else np.where(I > 0, np.inf, 0)
        errors = np.where(np.isinf(ratio[0]), 0, sums.error(ratio))
    margin = SURE * errors + 1e-9
    if (ratio[0] > margin).any():
        return 1
    is_known = sums.alive >= min(_FEWEST_ALIVE, sums.count)
    return -int((ratio[0] <= 1e-9).all() and (is_known & (ratio[0] < -margin)).any())


def may_be_exponential(sums: Sums, until: float) -> bool:
    """Whether growth up to a time is too short to show that it is not exponential.

    A power law rises as much from a 16th to a quarter of that time as it does afterwards. An
    exponential rises a quarter as much, or some more if it is about to saturate.
    """
    end = int(np.searchsorted(sums.times, until, "right")) - 1
    if end <= sums.first or until < 8 * sums.times[sums.first]:
        return False
    early, late = _early_and_late_slopes(sums, end)
    excess = early - _EARLY_SHARE * late
    steepens = early[0] < min(0.7 * late[0], late[0] - _STEEPENING)
    return bool(steepens or excess[0] < sums.error(excess) < np.inf)


def _early_and_late_slopes(sums: Sums, end: int) -> np.ndarray:
    """Of log I on log t: from a 16th to a quarter of the time at `end`, and from there on."""
    first = sums.since(16, end)
    places = [first, min(max(sums.since(4, end), first + 1), end), end]
    with np.errstate(divide="ignore", invalid="ignore"):
        return (np.diff(sums.log_mean("I")[:, places]) / np.diff(np.log(sums.times[places]))).T


def has_filled(sums: Sums) -> bool:
    """Whether a typical case is in an outbreak that went on to fill the population."""
    if _shows_extent(sums) and not _is_large(sums).any():
        return False
    typical_size = sums["size²"][0, -1] / max(sums["size"][0, -1], 1)
    return bool(typical_size > _FILLED * sums.population)


def _shows_extent(sums: Sums) -> bool:
    """The radius tells it better than the size, which counts each reinfection of a site."""
    return sums.lattice is not None and "I radius²" in sums


def _is_large(sums: Sums) -> np.ndarray:
    """By time, whether the living outbreaks are large enough to reach a lattice's edge."""
    if sums.lattice and _shows_extent(sums):
        dimensions, side = sums.lattice
        return sums.mean("I radius²", "I")[0] / dimensions > (_WIDEST * side) ** 2
    dimensions = sums.lattice.dimensions if sums.lattice else 2
    with np.errstate(divide="ignore", invalid="ignore"):
        share = sums.mean("alive size", "alive")[0] / population_of(sums)
        return share * (1 + _RAGGEDNESS * sums.variation()[0]) ** (dimensions - 1) > _FULL


def _last_before(is_cut: np.ndarray) -> int:
    return max(int(is_cut.argmax()) - 1, 0) if is_cut.any() else len(is_cut) - 1


def population_of(sums: Sums) -> float:
    """If it is unknown, the size at which most large outbreaks have come to an end."""
    if not np.isnan(sums.population) or "I" not in sums:
        return sums.population
    is_over = sums["I"][0, -1] < sums["I"][0].max() / 2
    typical = sums["size²"][0, -1] / sums["size"][0, -1]
    return sums.largest if is_over and typical > _BUNCHED * sums.largest else np.nan


def _chance_of_such_deaths(sums: Sums, end: int) -> float:
    """If survival fell as 1/t: the least chance, over several starts, of so many later deaths."""
    alive, x = sums.alive[sums.first : end + 1], np.log(sums.times[sums.first : end + 1])
    # Each death counts as if it came at the end of its interval, which can only raise the chance.
    exposure = np.cumsum((alive[:-1] * np.diff(x))[::-1])[::-1]
    deaths = alive[:-1] - alive[-1]
    return float(pdtrc(deaths[deaths > 0] - 1, exposure[deaths > 0]).min(initial=1))

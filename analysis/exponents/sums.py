"""A point's replicas, summed in groups at log-spaced times. Errors come from leaving a group out.

A replica's group follows from its place alone. So where points share their streams, leaving out
the same group at all of them keeps their correlation.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from episweep.analysis.exponents.slopes import contrasts, logarithm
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


def _by_group(values: np.ndarray, first: int) -> np.ndarray:
    """Sums over replicas that are numbered from `first`, and dealt to the groups in turn."""
    padded = np.pad(values, [(first % GROUPS, -(first + len(values)) % GROUPS), (0, 0)])
    return padded.reshape(-1, GROUPS, values.shape[1]).sum(axis=0)


class Sums:
    """Each statistic has a row for all replicas, and then a row without each group."""

    def __init__(self, times: np.ndarray, kept: np.ndarray, batches: Iterable[Batch]) -> None:
        self.times, self.count = times[kept], 0
        self.first = int(np.searchsorted(self.times, 0, "right"))
        """The position of the first time after 0."""
        self.population = np.nan
        """NaN if the cube does not tell."""
        self.largest = 0.0
        groups: dict[str, np.ndarray] = {}
        for batch in batches:
            terms = self._terms(times, kept, batch)
            for name, values in terms.items():
                groups[name] = groups.get(name, 0) + _by_group(values, self.count)
            self.count += len(terms["size"])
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
        if "C" in terms:
            size = terms["C"]
        else:  # the cases so far are nearly in proportion to the time that cases have lasted
            size = np.cumsum(batch["I"] * np.gradient(times), axis=1)[:, kept]
        if "final_size" in batch:
            size = self._count_people(batch, size)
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

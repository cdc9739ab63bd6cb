"""The mean curves I and C of a stack of points, and how they change without each replica."""

from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from episweep.analysis.exponents.slopes import EXPONENT_OF, logarithm
from episweep.analysis.indexing.batches import Arrays, Batches, concatenated, over_batches
from episweep.analysis.interface.estimates import Numbers
from episweep.analysis.interface.stacks import (
    are_counts,
    over_replicas,
    shifts_of_log_sum,
    value_at,
)


@dataclass(frozen=True)
class Means:
    """By curve, point and time. With `survivors`, they are of the replicas alive at each time."""

    count: int
    survivors: bool
    totals: Arrays
    faulty: Arrays
    """By curve and point, whether a value is negative, infinite or missing."""
    alive: np.ndarray
    """By point and time, how many replicas have I above 0; or C, if there is no I."""

    @classmethod
    def of(cls, batches: Batches, survivors: bool) -> "Means":
        parts = list(over_batches(partial(cls._of_batch, survivors), batches))
        names = parts[0].totals
        return cls(
            sum(part.count for part in parts),
            survivors,
            {name: reduce(np.add, (part.totals[name] for part in parts)) for name in names},
            {name: np.any([part.faulty[name] for part in parts], axis=0) for name in names},
            reduce(np.add, (part.alive for part in parts)),
        )

    @classmethod
    def _of_batch(cls, survivors: bool, batch: Arrays) -> "Means":
        with np.errstate(all="ignore"):  # a faulty point has no use for its sums
            curves = _curves_in(batch, survivors)
            first = next(iter(curves.values()))
            totals = {name: over_replicas(values) for name, values in curves.items()}
            return cls(
                first.shape[1],
                survivors,
                totals,
                {name: ~are_counts(values, totals[name]) for name, values in curves.items()},
                (first > 0).sum(axis=1, dtype=np.int32),
            )

    def at(self, places: np.ndarray) -> "Means":
        """Of a smaller stack. The places rise."""
        if len(places) == len(self.alive):
            return self
        totals, faulty = (
            {name: values[places] for name, values in each.items()}
            for each in (self.totals, self.faulty)
        )
        return Means(self.count, self.survivors, totals, faulty, self.alive[places])

    @cached_property
    def _is_usable(self) -> np.ndarray:
        return ~np.any(list(self.faulty.values()), axis=0) & (self.count > 0)

    @cached_property
    def curves(self) -> Arrays:
        """NaN at a point that has no replica, or a faulty one."""
        counted = np.maximum(self.alive, 1) if self.survivors else self.count
        counted = np.where(self._is_usable[:, None], counted, np.nan)
        return {name: total / counted for name, total in self.totals.items()}

    @cached_property
    def logs(self) -> Arrays:
        return {name: logarithm(curve) for name, curve in self.curves.items()}

    def surviving(self, positions: Numbers) -> np.ndarray:
        """The share of each point's replicas that have cases there, or NaN."""
        alive = value_at(self.alive, positions) if "I" in self.totals else np.nan
        return alive / np.where(self._is_usable, self.count, np.nan)

    @cached_property
    def have_fizzled(self) -> list[bool]:
        """Whether the epidemic died out before it had grown tenfold."""
        if (I := self.curves.get("I")) is None:
            return [False] * len(self._is_usable)
        return ((I[:, -1] == 0) & (I.max(axis=1) < 10 * np.maximum(I[:, 0], 1))).tolist()

    def shifts(
        self, batches: Batches, start: np.ndarray, end: np.ndarray, weights: np.ndarray
    ) -> Arrays:
        """How weighted sums of log(mean) change as each replica is left out, up to a constant."""
        return concatenated(over_batches(partial(self._shifts_in, start, end, weights), batches))

    def _shifts_in(
        self, start: np.ndarray, end: np.ndarray, weights: np.ndarray, batch: Arrays
    ) -> Arrays:
        found = {
            name: shifts_of_log_sum(values, self.totals[name], start, end, weights)
            for name, values in _curves_in(batch, self.survivors).items()
        }
        if not self.survivors:
            return found
        of_count = shifts_of_log_sum(batch["I"] > 0, self.alive, start, end, weights)
        with np.errstate(invalid="ignore"):
            return {name: each - of_count for name, each in found.items()}


def _curves_in(batch: Arrays, survivors: bool) -> Arrays:
    curves = {name: batch[name] for name in EXPONENT_OF if name in batch}
    if not survivors:
        return curves
    return {name: values * (batch["I"] != 0) for name, values in curves.items()}  # a fault stays

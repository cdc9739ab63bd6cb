"""The mean curves I and C of a stack of points, and how they change without each replica."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from episweep.analysis.exponents.slopes import EXPONENT_OF
from episweep.analysis.indexing.batches import Arrays, Batches, concatenated, over_batches
from episweep.analysis.interface.estimates import Numbers, shifts_of_log_sum
from episweep.analysis.interface.stacks import are_counts, value_at


@dataclass(frozen=True)
class Means:
    """By curve, point and time. With `survivors`, they are of the replicas alive at each time."""

    count: int
    survivors: bool
    totals: Arrays
    nonzero: Arrays
    """How many replicas are above 0."""
    faulty: Arrays
    """By curve and point, whether a value is negative, infinite or missing."""

    @classmethod
    def of(cls, batches: Batches, survivors: bool) -> "Means":
        parts = list(over_batches(partial(cls._of_batch, survivors), batches))
        names = parts[0].totals
        return cls(
            sum(part.count for part in parts),
            survivors,
            {name: np.sum([part.totals[name] for part in parts], axis=0) for name in names},
            {name: np.sum([part.nonzero[name] for part in parts], axis=0) for name in names},
            {name: np.any([part.faulty[name] for part in parts], axis=0) for name in names},
        )

    @classmethod
    def _of_batch(cls, survivors: bool, batch: Arrays) -> "Means":
        with np.errstate(all="ignore"):  # a faulty point has no use for its sums
            curves = _curves_in(batch, survivors)
            return cls(
                next(iter(curves.values())).shape[1],
                survivors,
                {name: values.sum(axis=1, dtype=float) for name, values in curves.items()},
                {name: (values > 0).sum(axis=1, dtype=np.int32) for name, values in curves.items()},
                {name: ~are_counts(values) for name, values in curves.items()},
            )

    def at(self, places: np.ndarray) -> "Means":
        arrays = (self.totals, self.nonzero, self.faulty)
        chosen = ({name: values[places] for name, values in each.items()} for each in arrays)
        return Means(self.count, self.survivors, *chosen)

    @cached_property
    def _is_usable(self) -> np.ndarray:
        return ~np.any(list(self.faulty.values()), axis=0) & (self.count > 0)

    @cached_property
    def curves(self) -> Arrays:
        """NaN at a point that has no replica, or a faulty one."""
        counted = np.maximum(self.nonzero["I"], 1) if self.survivors else self.count
        counted = np.where(self._is_usable[:, None], counted, np.nan)
        return {name: total / counted for name, total in self.totals.items()}

    def surviving(self, positions: Numbers) -> np.ndarray:
        """The share of each point's replicas that have cases there, or NaN."""
        alive = value_at(self.nonzero["I"], positions) if "I" in self.nonzero else np.nan
        return alive / np.where(self._is_usable, self.count, np.nan)

    @cached_property
    def have_fizzled(self) -> list[bool]:
        """Whether the epidemic died out before it had grown tenfold."""
        if (I := self.curves.get("I")) is None:
            return [False] * len(self._is_usable)
        return ((I[:, -1] == 0) & (I.max(axis=1) < 10 * np.maximum(I[:, 0], 1))).tolist()

    def shifts(self, batches: Batches, inside: np.ndarray, weights: np.ndarray) -> Arrays:
        """How weighted sums of log(mean) change as each replica is left out, up to a constant."""
        return concatenated(over_batches(partial(self._shifts_in, inside, weights), batches))

    def _shifts_in(self, inside: np.ndarray, weights: np.ndarray, batch: Arrays) -> Arrays:
        found = {
            name: shifts_of_log_sum(values, self.totals[name], inside, weights)
            for name, values in _curves_in(batch, self.survivors).items()
        }
        if not self.survivors:
            return found
        of_count = shifts_of_log_sum(batch["I"] > 0, self.nonzero["I"], inside, weights)
        with np.errstate(invalid="ignore"):
            return {name: each - of_count for name, each in found.items()}


def _curves_in(batch: Arrays, survivors: bool) -> Arrays:
    curves = {name: batch[name] for name in EXPONENT_OF if name in batch}
    if not survivors:
        return curves
    return {name: values * (batch["I"] != 0) for name, values in curves.items()}  # a fault stays

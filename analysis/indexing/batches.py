"""Finished replicas in batches, so that memory stays bounded and actors can share a point."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from episweep.analysis.indexing.jobs import results_of

T = TypeVar("T")

Arrays = dict[str, np.ndarray]
"""By replica and perhaps time. Those of a stack of points have the points as their first axis."""


@dataclass(frozen=True)
class Batches:
    """They can be walked more than once, and each is read when it is reached."""

    readers: Sequence[Callable[[], Arrays]]

    @classmethod
    def of(cls, *batches: Arrays) -> "Batches":
        return cls([partial(dict, batch) for batch in batches])

    def __iter__(self) -> Iterator[Arrays]:
        return (read() for read in self.readers)

    def at(self, points: int | np.ndarray) -> "Batches":
        """Of one point of a stack, or of a smaller stack. The places rise."""
        return Batches([partial(_applied, partial(_at, points), read) for read in self.readers])


def over_batches(function: Callable[[Arrays], T], batches: Iterable[Arrays]) -> Iterator[T]:
    """What a function makes of each batch, in their order. If there are several, each is a job."""
    if isinstance(batches, Batches) and len(batches.readers) > 1:
        return results_of(partial(_applied, function, read) for read in batches.readers)
    return map(function, batches)


def concatenated(parts: Iterable[Arrays]) -> Arrays:
    """From what each batch gives, with its replicas along the last axis."""
    every = list(parts)
    return {name: np.concatenate([part[name] for part in every], axis=-1) for name in every[0]}


def _applied(function: Callable[[Arrays], Any], read: Callable[[], Arrays]) -> Any:
    return function(read())


def _at(points: int | np.ndarray, batch: Arrays) -> Arrays:
    if np.shape(points) == next(iter(batch.values())).shape[:1]:  # all, which spares a copy
        return batch
    return {name: values[points] for name, values in batch.items()}

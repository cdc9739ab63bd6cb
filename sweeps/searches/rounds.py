"""What a search in rounds is, and the loop that runs every one.

A search decides from its results alone, never from the time or the number of actors. So one that
is run again makes the same proposals, finds their results stored, and goes on from where it was.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
import xarray as xr

from episweep.tracking.cubes.layout import Layout

Work = TypeVar("Work", covariant=True)
Results = TypeVar("Results", contravariant=True)
Conclusion = TypeVar("Conclusion", covariant=True)


class Search(Protocol[Work, Results, Conclusion]):
    def propose(self, results: Results) -> Work | None:
        """The next round's work, or None once the search is over."""

    def conclude(self, results: Results) -> Conclusion:
        """What it has found."""


def in_rounds(
    search: Search[Work, Results, Conclusion],
    results: Results,
    carry_out: Callable[[Work], Results],
) -> Conclusion:
    """`carry_out` does a round's work, stores it, and gives all the results so far."""
    while (work := search.propose(results)) is not None:
        results = carry_out(work)
    return search.conclude(results)


@dataclass(frozen=True)
class Round:
    """A sweep's work in one round: this layout's replicas, at the points that a mask marks."""

    layout: Layout
    points: np.ndarray


SweepSearch = Search[Round, xr.Dataset, list[dict[str, Any]]]
"""Its results are the last round's part of the cube. Outside that round's points, the part may hold
replicas from a run that went further, which must decide nothing.

It concludes with the rows of a table, if any. Each has its parameters under `point`.
"""


def round_sizes(first: int, most: int, growth: float = 1.25) -> Iterator[int]:
    """Fixed in advance, so that a tighter target goes on along the same path."""
    while first < most:
        yield first
        first = math.ceil(first * growth)
    yield most

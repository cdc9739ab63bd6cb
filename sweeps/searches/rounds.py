"""What a search in rounds is, and the loop that runs every one.

A search decides from its results alone, never from the time or the number of actors. So one that
is run again makes the same proposals, finds their results stored, and goes on from where it was.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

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

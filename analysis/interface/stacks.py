"""What an estimator needs to treat a stack of points at once, where each goes its own way.

A point's numbers must not depend on the others in its stack, down to the last bit. So every sum is
over the point's own values, or over an axis whose length the other points do not decide.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from episweep.analysis.interface.estimates import NotEstimable, Numbers

Key = TypeVar("Key", bound=Hashable)

_LARGEST = 1e140  # sums of the squares of larger values could overflow


class Refusals:
    """Why points have no estimate. The first reason that is given for a point stands."""

    def __init__(self, points: int) -> None:
        self.reasons = np.full(points, "", object)
        self.is_open = np.ones(points, bool)

    @property
    def open(self) -> np.ndarray:
        """The places of the points that may still get an estimate."""
        return np.flatnonzero(self.is_open)

    @contextmanager
    def collected(self) -> Iterator[None]:
        """Within this, `refuse` is for some points and NotEstimable for all that are left.

        It ends as soon as none is left. Until then refused points are computed along with the
        others, and what they give is void.
        """
        try:
            with np.errstate(all="ignore"):
                yield
        except NotEstimable as why:
            self.reasons[self.is_open], self.is_open[:] = str(why), False

    def refuse(self, mask: Numbers, reason: str) -> None:
        if not (refused := self.is_open & mask).any():
            return
        self.reasons[refused] = reason
        self.is_open &= ~refused
        if not self.is_open.any():
            raise NotEstimable(reason)


class Spans:
    """Each point's positions from its first to its last, all in one row. None may be empty."""

    def __init__(self, first: np.ndarray, last: np.ndarray) -> None:
        self._lengths = last - first + 1
        self.starts = np.cumsum(self._lengths) - self._lengths
        self.points = self.spread(np.arange(len(first)))
        self.positions = np.arange(len(self.points)) + self.spread(first - self.starts)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each point's value, over its own part of the row."""
        return values.repeat(self._lengths, axis=-1)

    def sums(self, row: np.ndarray) -> np.ndarray:
        return np.add.reduceat(row, self.starts, axis=-1)

    def centred(self, row: np.ndarray) -> np.ndarray:
        return row - self.spread(self.sums(row) / self._lengths)


def over_replicas(curves: np.ndarray) -> np.ndarray:
    """The totals by point and time. Along a middle axis, einsum is quicker than sum."""
    return np.einsum("prt->pt", curves, dtype=float, casting="same_kind")


def are_counts(curves: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """For each point, whether none of its values is negative, infinite or missing.

    No count exceeds all of the `bounds`, such as the totals. That mostly spares a search.
    """
    are_small = (bounds < _LARGEST).all() or curves.max(axis=(1, 2)).astype(float) < _LARGEST
    return (curves.min(axis=(1, 2), initial=0) >= 0) & are_small


def value_at(values: np.ndarray, positions: Numbers) -> np.ndarray:
    """Each point's value at its own position along the last axis."""
    if np.ndim(positions):
        return values[..., np.arange(len(positions)), positions]
    return values[..., positions]


def between(first: Numbers, last: Numbers, length: int) -> np.ndarray:
    """For each point, a mask of the positions from its first to its last."""
    positions = np.arange(length)
    return (np.asarray(first)[..., None] <= positions) & (positions <= np.asarray(last)[..., None])


def least_among(values: np.ndarray, among: np.ndarray) -> Numbers:
    return np.where(among, values, np.inf).min(axis=-1)


def last_marked(marks: np.ndarray) -> Numbers:
    """Its position, or else 0."""
    return np.where(marks, np.arange(marks.shape[-1]), 0).max(axis=-1)


def shifts_of_log_sum(
    curves: np.ndarray, total: np.ndarray, start: np.ndarray, end: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """How weighted sums of log(total) in each point's window change without each replica.

    The weights are by point, row and time. The shifts are by point, row and replica.
    """
    spans = Spans(start, end)
    points, times = spans.points, spans.positions
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log1p(curves[points, :, times].T / -total[points, times], order="C")
        rows = [spans.sums(logs * row) for row in weights[points, :, times].T.copy()]
    return np.ascontiguousarray(np.transpose(rows, (2, 0, 1)))


def places_by_key(keys: Iterable[tuple[int, Key]]) -> dict[Key, np.ndarray]:
    """From each point's place and key."""
    found = defaultdict(list)
    for place, key in keys:
        found[key].append(place)
    return {key: np.array(places) for key, places in found.items()}


def joined(remarks: Mapping[str, Numbers], points: int) -> np.ndarray:
    """For each point, a text of the remarks whose masks mark it."""
    texts = np.full(points, "", object)
    for remark, mask in remarks.items():
        for place in np.flatnonzero(np.broadcast_to(mask, points)).tolist():
            texts[place] = f"{texts[place]}; {remark}" if texts[place] else remark
    return texts

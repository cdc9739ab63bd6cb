"""Finds the critical region of a scan, and the widest part of it that collapses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from episweep.analysis.interface.estimates import Estimate, NotEstimable
from episweep.analysis.scaling.collapse import SPARE_REPLICAS, Collapse, Entries
from episweep.analysis.scaling.laws import Law
from episweep.analysis.scaling.observations import Observed

FEWEST_SCALES = 3
FEWEST_VALUES = 4
"""Near the threshold. A scale may lack one of them."""

_DYING, _LEVEL = -0.15, -0.03  # bends: surely below a threshold, and no longer below it
_STALLED = 0.1  # a slope against the size
_LEAST_LENGTH = 16  # of the largest size
_NOISIEST = 0.2  # a mean's relative error. Beyond it, its logarithm is far from normal
_VAGUEST = 3  # the upper bound of ν, over ν
_FARTHEST = 2  # the reach at any scale, over that at the largest
_LONGEST, _SHORTEST, _FIRST_STEPS = 32, 8, 8  # factors in time
# Ever less of the data: a share of the law's reach, and how many of the least scales are left out.
_ATTEMPTS = (1, 0), (0.6, 0), (1, 1), (0.6, 1), (0.35, 0), (0.35, 1), (0.6, 2), (0.35, 2)
_BY_CHANCE, _WORST_QUALITY = 0.002, 2  # the least chance of a good fit's χ², and the most χ²/dof


class Lack(Enum):
    """What a scan lacks for a collapse."""

    NOTHING = auto()
    THRESHOLD = auto()
    VALUES = auto()
    SCALES = auto()
    """Sizes or times that are large enough for the law to hold."""
    REPLICAS = auto()
    POINTS = auto()
    """Too many could not be observed, each for a reason of its own."""


@dataclass(frozen=True)
class Region:
    lack: Lack
    span: tuple[float, float] = (math.nan, math.nan)
    """The values that are worth scanning, if it knows any."""
    spreads: str = ""
    """The side on which outbreaks spread."""
    collapse: Collapse | None = None
    estimates: dict[str, Estimate] = field(default_factory=dict)
    quality: float = math.nan
    """Of the best collapse that was tried."""


def critical_region(law: Law, points: Sequence[Observed], values: Sequence[float]) -> Region:
    """`values` are all that were scanned, whether or not they could be observed."""
    grid = _Grid(law, points, scanned := np.unique(values))
    if len(grid.bending) < 2:
        return Region(Lack.POINTS)
    centre, bracket = grid.locate()
    if math.isnan(centre):
        return Region(Lack.THRESHOLD, bracket, grid.spreads)
    fits = []
    for share, skipped in _ATTEMPTS:
        if fit := grid.collapse(centre, share, skipped):
            fits.append(fit)
            if _is_good(fit):
                break
    if not fits:
        lack = Lack.REPLICAS if grid.near(centre, 1, 0, noisiest=math.inf) else Lack.VALUES
        return Region(lack, grid.span(centre) or bracket, grid.spreads)
    fit = fits[-1] if _is_good(fits[-1]) else min(fits, key=lambda each: each.quality)
    span, is_poor = grid.span(fit.threshold), not _is_good(fit) and fit.quality > _WORST_QUALITY
    if is_poor and not grid.has_dying:
        return Region(Lack.THRESHOLD, grid.beyond(dying=True), grid.spreads)
    if is_poor:
        return Region(Lack.SCALES, span or bracket, grid.spreads, quality=fit.quality)
    # Beside the last value, one side of F is all but free, and a false threshold can fit well.
    if fit.is_at_an_end or not scanned[1] <= fit.threshold <= scanned[-2]:
        return Region(Lack.THRESHOLD, span or grid.beyond(dying=True), grid.spreads)
    estimates = fit.estimates()
    # Curves that do not surely fan out with the scale would collapse round any value.
    if not estimates[law.nu].high <= _VAGUEST * estimates[law.nu].value:
        return Region(Lack.REPLICAS, grid.span(centre) or bracket, grid.spreads)
    return Region(Lack.NOTHING, span or bracket, grid.spreads, fit, estimates, fit.quality)


def _is_good(fit: Collapse) -> bool:
    return bool(chdtrc(fit.freedom, fit.chi_squared) > _BY_CHANCE)


class _Grid:
    """The points by value and scale, with the values ordered from dying out to spreading."""

    def __init__(self, law: Law, points: Sequence[Observed], values: np.ndarray) -> None:
        self._law, self._points = law, points
        self._scales = np.unique(np.concatenate([[], *(each.scales for each in points)]))
        logs, errors = np.full((2, len(law.labels), len(values), len(self._scales)), np.nan)
        for each in points:
            at = each.kinds, values.searchsorted(each.value), self._scales.searchsorted(each.scales)
            logs[at], errors[at] = each.logs[0], each.errors
        columns = (column[np.isfinite(column)] for column in logs[0].T)
        rises = sum(column[-1] - column[0] for column in columns if len(column)) >= 0
        self.spreads, order = ("above", slice(None)) if rises else ("below", slice(None, None, -1))
        self._values, self._logs, self._errors = values[order], logs[:, order], errors[:, order]
        self._side = 1 if rises else -1
        self.bending = np.flatnonzero(np.isfinite(self._logs[law.lead]).sum(axis=1) >= 3)
        """The places of the values that have scales enough to bend."""

    def locate(self) -> tuple[float, tuple[float, float]]:
        """Roughly where the bend changes its sign, and two values on either side of that.

        If every value dies out, or none does, it gives NaN and the values beyond the scan.
        """
        values = self._values[self.bending]
        bends, errors = self._bends
        first = int(np.flatnonzero(bends + 2 * errors < _DYING).max(initial=0))
        level = first + int(np.argmax(np.append(bends[first:] >= _LEVEL, True)))
        if level == len(values) and values[-1] == self._values[-1]:
            return math.nan, self.beyond(dying=False)
        if level == len(values):  # further on, outbreaks fill the space or never end
            further = self._values[self.bending[-1] + 1]
            return (values[-1] + further) / 2, _ordered(values[first], further)
        if level == 0 and self.bending[0]:  # before it, outbreaks die too soon to be observed
            before = self._values[self.bending[0] - 1]
            return (before + values[0]) / 2, _ordered(before, values[1])
        if level == 0 and bends[0] > 2 * errors[0]:
            return math.nan, self.beyond(dying=True)
        if level == 0:  # the scan is so narrow that nothing bends, or it begins far into spreading
            return float(np.median(values)), _ordered(values[0], values[-1])
        pair = slice(level - 1, level + 1)
        bracket = _ordered(values[first], values[min(level + 1, len(values) - 1)])
        return float(np.interp(0, bends[pair], values[pair])), bracket

    def beyond(self, dying: bool) -> tuple[float, float]:
        """A range as wide as the scan, beside it on the side of dying out or of spreading."""
        near, far = self._values[[0, -1]] if dying else self._values[[-1, 0]]
        return _ordered(near, 2 * near - far)

    @property
    def has_dying(self) -> bool:
        bends, errors = self._bends
        return bool((bends + 2 * errors < _LEVEL).any())

    @cached_property
    def _bends(self) -> np.ndarray:
        return np.transpose([self._bend(place) for place in self.bending.tolist()])

    def _bend(self, place: int) -> tuple[float, float]:
        """The late slope against the scale less the early one, over their sizes; and its error."""
        logs, errors = (each[self._law.lead, place] for each in (self._logs, self._errors))
        held = np.flatnonzero(np.isfinite(logs))
        if self._law.is_in_time:
            first = self._scales[held].searchsorted(self._scales[held[-1]] / _LONGEST)
            held = held[min(first, len(held) - 3) :]
        three = held[[0, len(held) // 2, -1]]
        runs = np.diff(np.log(self._scales[three]))
        early, late = np.diff(logs[three]) / runs
        if not self._law.is_in_time and late < _STALLED:
            return -1, 0
        size = abs(early) + abs(late) + 0.02
        error = np.linalg.norm(errors[three] * [1, 2, 1]) / runs.mean()
        return (late - early) / size, error / size

    def _reaches(self, centre: float, drop: float) -> np.ndarray:
        """At each scale, how far into dying out the first logarithm falls by so much."""
        distances, reaches = self._side * (centre - self._values), np.zeros(len(self._scales))
        for k, (logs, errors) in enumerate(zip(self._logs[0].T, self._errors[0].T, strict=True)):
            d, y, error = (each[np.isfinite(logs)][::-1] for each in (distances, logs, errors))
            if len(d) < 2 or not d[0] <= 0 <= d[-1]:
                continue
            falls = np.maximum.accumulate(np.interp(0, d, y) - y[d >= 0])
            if falls[-1] >= drop:
                reaches[k] = np.interp(drop, [0, *falls], [0, *d[d >= 0]])
                continue
            # The scan ends before that. Its slope is taken from a stretch that noise cannot hide.
            start = min(0, d[-1] - (d[-1] - d[0]) / 3)
            fall = max(np.interp(start, d, y) - y[-1], 2 * error[-1])
            reaches[k] = max(drop / fall * (d[-1] - start), d[-1])
        known = reaches[reaches > 0]
        return reaches.clip(0, _FARTHEST * known[-1]) if len(known) else reaches

    def span(self, centre: float) -> tuple[float, float] | None:
        """The values that the law reaches at the largest scale."""
        reaches = self._reaches(centre, self._law.drop)
        if not (known := reaches[reaches > 0]).size:
            return None
        return centre - known[-1], centre + known[-1]

    def collapse(self, centre: float, share: float, skipped: int) -> Collapse | None:
        """A second fit takes its points from around the threshold of the first."""
        fit, start = None, [centre, 0.7 * self._law.correction]
        for _ in range(2):
            points = self.near(start[0], share, skipped)
            if not points:
                return fit if fit and fit.is_at_an_end else None
            entries = Entries(points)
            if fit and np.array_equal(entries.logs[0], fit.entries.logs[0]):
                break
            try:
                fit = Collapse.best(self._law, entries, start)
            except NotEstimable:
                return None
            start = list(fit.shape)
        return fit

    def near(
        self, centre: float, share: float, skipped: int, noisiest: float = _NOISIEST
    ) -> list[Observed]:
        """The entries within reach, at the scales that have values enough there, on both sides."""
        reaches, distances = self._reaches(centre, share * self._law.drop), self._values - centre
        is_near = np.isfinite(self._logs[0]) & (abs(distances)[:, None] <= reaches)
        # A scale is judged as a whole. To judge each point would keep those that were lucky.
        is_sharp = is_near & (np.fmax.reduce(self._errors) <= noisiest)
        is_sharp = 2 * is_sharp.sum(axis=0) >= is_near.sum(axis=0)
        has_both = is_near[distances <= 0].any(axis=0) & is_near[distances >= 0].any(axis=0)
        has_enough = has_both & is_sharp & (is_near.sum(axis=0) >= FEWEST_VALUES - 1)
        scales = self._usable(self._scales[has_enough], skipped)
        if len(scales) < FEWEST_SCALES or not are_large_enough(self._law, scales):
            return []
        reaches = np.where(np.isin(self._scales, scales), reaches, -1)
        near = [
            each.only(
                (abs(each.value - centre) <= reaches[self._scales.searchsorted(each.scales)])
                & (each.errors <= 2 * noisiest)
            )
            for each in self._points
        ]
        near = [each for each in near if 0 < len(each.kinds) <= each.count - SPARE_REPLICAS]
        return near if len({each.value for each in near}) >= FEWEST_VALUES else []

    def _usable(self, scales: np.ndarray, skipped: int) -> np.ndarray:
        if not self._law.is_in_time or not len(scales):
            return scales[skipped:]
        least = max(scales[-1] / _LONGEST, _FIRST_STEPS * self._law.first_time) * 2**skipped
        return scales[(scales >= 0.9 * least) & (scales[-1] >= 0.9 * _SHORTEST * least)]


def are_large_enough(law: Law, scales: np.ndarray) -> bool:
    """Whether the correction is small at the largest, and differs from that at the least."""
    lengths = scales**law.correction
    return law.is_in_time or bool(lengths.max() >= max(_LEAST_LENGTH, 2 * lengths.min()))


def _ordered(a: float, b: float) -> tuple[float, float]:
    return float(min(a, b)), float(max(a, b))

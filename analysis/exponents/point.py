"""The exponents at each point of a stack, from its finished replicas alone.

What all points go through is computed for the whole stack. The few that get as far as an
extrapolation, each over its own times, have that one by one.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from episweep.analysis.exponents.decay import FEWEST_CASES, decay, starts_full
from episweep.analysis.exponents.limits import is_long_enough, limits
from episweep.analysis.exponents.means import Means
from episweep.analysis.exponents.regime import (
    dies_out,
    fades,
    may_be_exponential,
    small_until,
    trends,
    undepleted_until,
)
from episweep.analysis.exponents.slopes import EXPONENT_OF, contrasts
from episweep.analysis.exponents.stretches import (
    Switch,
    has_changes,
    last_stretch,
    require_clear,
    stretch_for,
    switches_at,
)
from episweep.analysis.exponents.sums import Sums, log_spaced
from episweep.analysis.exponents.window import EXPONENTIAL, windows_of
from episweep.analysis.indexing.batches import Batches
from episweep.analysis.indexing.settings import Lattice, Settings
from episweep.analysis.interface.estimates import (
    Estimate,
    NotEstimable,
    jackknife_error,
    t_margin,
    weighted_sums,
)
from episweep.analysis.interface.stacks import (
    Refusals,
    between,
    least_among,
    places_by_key,
    value_at,
)
from episweep.analysis.interface.tables import Row

_FEWEST_REPLICAS = 3
_FEWEST_SURVIVORS = 10
_DIE_EARLY = "the outbreaks die out while they are small"
_TOO_SHORT = "growth is too short to tell a power law from an exponential"
_CUT_SHORT = "; only the times before a change are used"
_TELLING = 16  # the factor in time that growth must last, if a change bounds it
_LEAST_RISE = 1.25  # over less, an exponential is as straight as a power law
_FULLEST = 2  # I can grow by no more from a full start
# A correction to the law that goes as t^±1.3 shifts the slope by about this share of its drift.
_BIAS_PER_DRIFT = 0.7


class _Point(NamedTuple):
    place: int
    switches: list[Switch]
    row: Row
    """What has been found so far."""


class Stretch:
    """Some points' sums over a part of their times, and the regime that they show."""

    def __init__(
        self,
        times: np.ndarray,
        part: range,
        batches: Batches,
        lattice: Lattice | None,
        survivors: bool,
    ) -> None:
        self.part = slice(part.start, part.stop)
        kept = part.start + log_spaced(times[self.part])
        self.sums = sums = Sums(times, kept, batches, lattice)
        self.small = small_until(sums)
        self.free = np.minimum(self.small, undepleted_until(sums))
        self.growth = trends(sums) if "I" in sums else np.ones_like(self.free)
        self.falls: dict[str, np.ndarray] = {
            "the outbreaks only die out": dies_out(sums, self.free),
            "growth never starts: I only falls": (self.growth < 0) & (not survivors),
        }
        """The reasons for which there is no law of growth at all, and where they hold."""


class Estimator:
    """What all points of a cube share: the times, the given window if any, and the options."""

    def __init__(
        self, times: np.ndarray, span: slice | None, survivors: bool, deterministic: bool
    ) -> None:
        self._times = times
        self._span = span
        self._survivors = survivors
        self._deterministic = deterministic
        self._fewest = 1 if deterministic else _FEWEST_REPLICAS

    def estimate(self, batches: Batches, settings: Sequence[Settings]) -> tuple[list[Row], Means]:
        """The estimates that each point's replicas support, and the mean curves behind them."""
        means, refusals = Means.of(batches, self._survivors), Refusals(len(settings))
        with refusals.collected():
            self._require_replicas(means, refusals)
        rows = self._described(means)
        for k in np.flatnonzero(~refusals.is_open).tolist():
            rows[k]["reason"] = rows[k]["limit_reason"] = _no_slopes(
                refusals.reasons[k], means.have_fizzled[k]
            )
        switches: dict[int, list[Switch]] = {k: [] for k in refusals.open.tolist()}
        for k in switches if has_changes(settings) else ():
            switches[k] = switches_at(settings[k], self._times, batches.at(k))
        # Most points never need their settings, which take time to make.
        usual, is_in_space = self._parts([]), bool(settings[0].space)
        plans = (
            (k, (settings[k].lattice if is_in_space else None, self._parts(own) if own else usual))
            for k, own in switches.items()
        )
        for (lattice, parts), places in places_by_key(plans).items():
            points = [_Point(k, switches[k], rows[k]) for k in places.tolist()]
            self._growth(points, settings, means.at(places), batches.at(places), lattice, *parts)
        for k in self._may_decay(means).tolist():
            rows[k] |= self._decay(batches.at(k), settings[k])
        return rows, means

    def _require_replicas(self, means: Means, refusals: Refusals) -> None:
        if not means.count:
            raise NotEstimable("no replica has finished")
        for name, is_faulty in sorted(means.faulty.items()):
            refusals.refuse(is_faulty, f"{name} has negative, infinite or missing values")
        if len(self._times) < 3:
            raise NotEstimable("a fit needs at least 3 recorded times")
        name, curves = next(iter(means.curves)), list(means.curves.values())
        counts = np.count_nonzero(curves[0], axis=1)
        for count in range(3):
            refusals.refuse(counts == count, f"{name} is non-zero at {count} of the recorded times")
        never_rise = [curve.max(axis=1) <= curve[:, 0] for curve in curves]
        refusals.refuse(np.all(never_rise, axis=0), "growth never starts")
        if means.count < self._fewest:
            raise NotEstimable(
                f"an interval needs at least {self._fewest} finished replicas: raise the replicas"
            )

    def _described(self, means: Means) -> list[Row]:
        """What is known of each point before any window has been found."""
        shared: Row = {"replicas": means.count}
        last = -1 if self._span is None else self._span.stop - 1
        if self._span is not None:
            shared["window_start"], shared["window_end"] = self._times[[self._span.start, last]]
        return [shared | {"surviving": share} for share in means.surviving(last).tolist()]

    def _parts(self, switches: list[Switch]) -> tuple[range | str, range | str]:
        """The positions that the slopes may use and those for the limits, or why there are none."""
        return (
            _part(partial(stretch_for, switches, self._times, self._span)),
            _part(partial(last_stretch, switches, self._times)),
        )

    def _growth(
        self,
        points: list[_Point],
        settings: Sequence[Settings],
        means: Means,
        batches: Batches,
        lattice: Lattice | None,
        for_slopes: range | str,
        for_limits: range | str,
    ) -> None:
        """Fills the rows of points that have their lattice and their parts of the times alike."""
        stretches = {
            part: Stretch(self._times, part, batches, lattice, self._survivors)
            for part in {for_slopes, for_limits}
            if isinstance(part, range)
        }
        refusals = Refusals(len(points))
        with refusals.collected():
            if isinstance(for_slopes, str):
                raise NotEstimable(for_slopes)
            start, end = self._window(means, stretches[for_slopes], refusals)
            for k in refusals.open.tolist():
                try:
                    require_clear(points[k].switches, self._times[start[k]], self._times[end[k]])
                except NotEstimable as why:
                    refusals.refuse(np.arange(len(points)) == k, str(why))
            some = refusals.open
            found = self._slopes(means.at(some), batches.at(some), start[some], end[some])
            for k, row in zip(some.tolist(), found, strict=True):
                points[k].row.update(row)
        is_cut_short = isinstance(for_slopes, range) and for_slopes.stop < len(self._times)
        for k in np.flatnonzero(~refusals.is_open).tolist():
            reason = _no_slopes(refusals.reasons[k], means.have_fizzled[k])
            points[k].row["reason"] = reason + _CUT_SHORT if is_cut_short else reason
        if isinstance(for_limits, str):
            for point in points:
                point.row.update(_no_limits(point.row, for_limits))
        else:
            self._limits(points, settings, stretches[for_limits], for_limits == for_slopes)

    def _window(
        self, means: Means, stretch: Stretch, refusals: Refusals
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each point's first and last position."""
        for reason, mask in stretch.falls.items():
            refusals.refuse(mask, reason)
        sums, part, times = stretch.sums, stretch.part, self._times[stretch.part]
        curves = [each[:, part] for each in means.curves.values()]
        logs = [each[:, part] for each in means.logs.values()]
        if self._survivors:  # the mean of the last few is noise
            enough = means.alive[:, part] >= min(_FEWEST_SURVIVORS, means.count / 3)
            curves = [curve * enough for curve in curves]
            logs = [np.where(enough, each, np.nan) for each in logs]
        elif "I" in sums:
            refusals.refuse(
                stretch.growth == 0, "the mean of I does not grow beyond its sampling error"
            )
            refusals.refuse(fades(sums, stretch.small), _DIE_EARLY)
        if "I" in sums:
            lowest = least_among(curves[0], between(0, curves[0].argmax(axis=1), len(times)))
            refusals.refuse(
                curves[0].max(axis=1) < _LEAST_RISE * lowest, "the mean of I hardly grows"
            )
        windows = windows_of(tuple(times.tolist()))
        landmarks = windows.landmarks(curves, logs)
        ends = times[landmarks.saturations[0]]  # of growth
        if len(times) < len(self._times):
            refusals.refuse(ends < _TELLING * sums.times[sums.first], _TOO_SHORT)
        if self._span is None:
            start, end = (part.start + each for each in windows.find(landmarks, refusals))
        else:
            first, last = self._span.start, self._span.stop - 1
            windows.check(curves, landmarks, first - part.start, last - part.start, refusals)
            start, end = np.full(len(ends), first), np.full(len(ends), last)
        if "I" in sums and not self._survivors:
            refusals.refuse(may_be_exponential(sums, ends), _TOO_SHORT)
        return start, end

    def _slopes(
        self, means: Means, batches: Batches, start: np.ndarray, end: np.ndarray
    ) -> list[Row]:
        """With the window that they are of."""
        times, spans = self._times, zip(start.tolist(), (end + 1).tolist(), strict=True)
        inside, weights = between(start, end, len(times)), np.zeros((len(start), 2, len(times)))
        for (first, stop), places in places_by_key(enumerate(spans)).items():
            weights[places, :, first:stop] = contrasts(np.log(times[first:stop]))
        shifts = None if self._deterministic else means.shifts(batches, start, end, weights)
        rows: list[Row] = [
            {"window_start": times[first], "window_end": times[last], "surviving": share}
            for first, last, share in zip(start, end, means.surviving(end), strict=True)
        ]
        for curve, name in EXPONENT_OF.items():
            refusals = Refusals(len(rows))
            with refusals.collected():
                if curve not in means.curves:
                    raise NotEstimable(f"the cube has no {curve}")
                values = self._fit(means, curve, end, inside, weights, refusals)
                margins = np.zeros(values.shape)
                if shifts is not None:
                    margins = self._margins(means, curve, inside, values, shifts[curve], refusals)
                for k in refusals.open.tolist():
                    rows[k][name], rows[k][f"{name}_drift"] = map(
                        Estimate.around, values[k], margins[k]
                    )
            for k in np.flatnonzero(~refusals.is_open).tolist():
                rows[k][name] = Estimate(reason=f"{name} not estimable: {refusals.reasons[k]}")
        return rows

    def _fit(
        self,
        means: Means,
        curve: str,
        end: np.ndarray,
        inside: np.ndarray,
        weights: np.ndarray,
        refusals: Refusals,
    ) -> np.ndarray:
        """Each point's slope and drift."""
        is_zero = means.totals[curve] == 0
        if curve == "I":
            refusals.refuse(value_at(is_zero, end), "all replicas are extinct by the window's end")
        refusals.refuse(
            (is_zero & inside).any(axis=1), f"the mean of {curve} is zero within the window"
        )
        # A factor in the mean changes neither, and would only add rounding.
        mean = means.curves[curve] if self._survivors else means.totals[curve]
        logs = np.log(mean, out=np.zeros(inside.shape), where=inside)
        return weighted_sums(weights, logs[:, None])[..., 0]

    def _margins(
        self,
        means: Means,
        curve: str,
        inside: np.ndarray,
        values: np.ndarray,
        shifts: np.ndarray,
        refusals: Refusals,
    ) -> np.ndarray:
        """Of each point's slope and drift."""
        # The constant C of a replica that died early says nothing about growth.
        growing = (means.alive * inside).max(axis=1)
        refusals.refuse(
            growing < self._fewest, f"fewer than {self._fewest} replicas are alive in the window"
        )
        slope, drift = t_margin(jackknife_error(shifts.T), growing - 1)
        is_alone = ~(np.isfinite(slope) & np.isfinite(drift))
        refusals.refuse(is_alone, f"one replica alone makes up {curve} in part of the window")
        if self._span is None:
            # Where the slope really drifts, the choice of window is a source of error too.
            real_drift = np.sqrt(np.maximum(values[:, 1] ** 2 - drift**2, 0))
            slope = np.hypot(slope, _BIAS_PER_DRIFT * real_drift)
        return np.column_stack([slope, drift])

    def _limits(
        self,
        points: list[_Point],
        settings: Sequence[Settings],
        stretch: Stretch,
        is_that_of_slopes: bool,
    ) -> None:
        falls = Refusals(len(points))
        with falls.collected():
            for reason, mask in stretch.falls.items():
                falls.refuse(mask, reason)
        is_brief, left = ~is_long_enough(stretch.sums, stretch.free), []
        for k, (_, _, row) in enumerate(points):
            reason = row.get("reason", "")
            of_slopes = reason if is_that_of_slopes else ""
            if falls.reasons[k] or _DIE_EARLY in of_slopes:
                row["limit_reason"] = of_slopes or falls.reasons[k]
            elif is_brief[k] and EXPONENTIAL in reason:  # as below, and most points end here
                row["limit_reason"] = reason
            else:
                left.append(k)
        if not left:
            return
        sums, stack = stretch.sums.at(np.array(left)), [settings[points[k].place] for k in left]
        found = limits(sums, stretch.free[left], stack, self._survivors)
        for row, each in zip((points[k].row for k in left), found, strict=True):
            row |= _no_limits(row, each) if isinstance(each, str) else each

    def _may_decay(self, means: Means) -> np.ndarray:
        """The places of the points that may start from a full lattice."""
        if "I" not in means.curves or len(self._times) < 3 or means.count < self._fewest:
            return np.zeros(0, int)
        I = means.curves["I"]
        falls = (I[:, 0] >= FEWEST_CASES) & (I[:, 0] > I[:, -1])
        return np.flatnonzero(falls & (I[:, 0] * _FULLEST >= I.max(axis=1)))

    def _decay(self, batches: Batches, settings: Settings) -> Row:
        """Of one point. Empty unless it starts from a full lattice."""
        sums = Sums(self._times, log_spaced(self._times), batches, settings.lattice)
        if not starts_full(sums, settings):
            return {}
        if switches := switches_at(settings, self._times, batches):
            return {"limit_reason": f"{switches[0]}, and decay needs the same rules throughout"}
        try:
            return decay(sums, settings)
        except NotEstimable as why:
            return {"limit_reason": str(why)}


def _part(find: Callable[[], slice]) -> range | str:
    try:
        found = find()
    except NotEstimable as why:
        return str(why)
    return range(found.start, found.stop)


@lru_cache(maxsize=256)  # so that the points of a large cube share their texts
def _no_slopes(why: str, has_fizzled: bool) -> str:
    return f"not estimable: {why}{'; all replicas are extinct' if has_fizzled else ''}"


def _no_limits(row: Row, why: str) -> Row:
    """No advice helps if growth is exponential."""
    return {"limit_reason": row["reason"] if EXPONENTIAL in row.get("reason", "") else why}

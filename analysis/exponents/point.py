"""The exponents at one point, from its finished replicas alone."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from episweep.analysis.exponents.decay import FEWEST_CASES, decay, starts_full
from episweep.analysis.exponents.limits import limits
from episweep.analysis.exponents.slopes import EXPONENT_OF, contrasts
from episweep.analysis.exponents.stretches import (
    last_stretch,
    require_clear,
    stretch_for,
    switches_at,
)
from episweep.analysis.exponents.sums import (
    Sums,
    dies_out,
    fades,
    free_until,
    log_spaced,
    may_be_exponential,
    trend,
)
from episweep.analysis.exponents.window import EXPONENTIAL, Windows
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.interface.estimates import (
    Estimate,
    NotEstimable,
    jackknife_error,
    t_margin,
)
from episweep.analysis.interface.tables import Row

Curves = dict[str, np.ndarray]

_FEWEST_REPLICAS = 3
_FEWEST_SURVIVORS = 10
_DIE_EARLY = "the outbreaks die out while they are small"
_TOO_SHORT = "growth is too short to tell a power law from an exponential"
_CUT_SHORT = "; only the times before a change are used"
_TELLING = 16  # the factor in time that growth must last, if a change bounds it
_LEAST_RISE = 1.25  # over less, an exponential is as straight as a power law
_FULLEST = 2  # I can grow by no more from a full start
_LARGEST = 1e140  # sums of the squares of larger values could overflow
# A correction to the law that goes as t^±1.3 shifts the slope by about this share of its drift.
_BIAS_PER_DRIFT = 0.7


class Ensemble:
    """Sums of batches of (replica, time) curves; with `survivors`, of those alive at each time."""

    def __init__(self, batches: Iterable[Curves], survivors: bool = False) -> None:
        self._batches, self._survivors = batches, survivors
        self.count = 0
        self.totals: Curves = {}
        self.nonzero: Curves = {}
        self.faulty: set[str] = set()
        for batch in self:
            self.count += len(next(iter(batch.values())))
            for name, values in batch.items():
                if not (values.min(initial=0) >= 0 and float(values.max(initial=0)) < _LARGEST):
                    self.faulty.add(name)
                    values = np.zeros_like(values)
                self.totals[name] = self.totals.get(name, 0) + values.sum(axis=0, dtype=float)
                self.nonzero[name] = self.nonzero.get(name, 0) + (values > 0).sum(axis=0)
        usable = self.totals if self.count and not self.faulty else {}
        counted = np.maximum(self.nonzero["I"], 1) if survivors and usable else self.count
        self.means = {name: total / counted for name, total in usable.items()}

    def __iter__(self) -> Iterator[Curves]:
        for batch in self._batches:
            curves = {name: batch[name] for name in EXPONENT_OF if name in batch}
            if self._survivors:  # a faulty value stays, to be found
                curves = {name: values * (batch["I"] != 0) for name, values in curves.items()}
            # One layout, so that sums round alike however the cube was transposed.
            yield {name: np.ascontiguousarray(values) for name, values in curves.items()}

    def shifts(self, curve: str, span: slice) -> Iterator[np.ndarray]:
        """How log(mean) changes as each replica is left out, up to a constant."""
        for batch in self:
            shift = np.log1p(-(batch[curve][:, span] / self.totals[curve][span]))
            if self._survivors:
                shift -= np.log1p(-((batch["I"][:, span] > 0) / self.nonzero["I"][span]))
            yield shift


class Stretch:
    """A point's sums over a part of its times, and the regime that they show."""

    def __init__(
        self, times: np.ndarray, part: slice, batches: Iterable[Curves], settings: Settings
    ) -> None:
        self.part = part
        kept = part.start + log_spaced(times[part])
        self.sums = sums = Sums(times, kept, batches, settings.lattice)
        self.free = free_until(sums)
        self.growth = trend(sums) if "I" in sums else 1
        self.dies_out = dies_out(sums, self.free)


def _moved(span: slice, by: int) -> slice:
    return slice(span.start + by, span.stop + by)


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
        self._windows = Windows(times)
        self.local_slope = self._windows.local_slope

    def estimate(self, batches: Iterable[Curves], settings: Settings) -> tuple[Row, Curves]:
        """The estimates that a point's replicas support, and the mean curves behind them."""
        ensemble = Ensemble(batches, self._survivors)
        row = self._growth(ensemble, batches, settings)
        return row | self._decay(ensemble, batches, settings), ensemble.means

    def _decay(self, ensemble: Ensemble, batches: Iterable[Curves], settings: Settings) -> Row:
        """Empty unless the point starts from a full lattice."""
        I = ensemble.means.get("I", np.zeros(1))
        if len(I) < 3 or ensemble.count < self._fewest or not FEWEST_CASES <= I[0] > I[-1]:
            return {}
        if I[0] * _FULLEST < I.max():  # which spares most points the sums
            return {}
        sums = Sums(self._times, log_spaced(self._times), batches, settings.lattice)
        if not starts_full(sums, settings):
            return {}
        if switches := switches_at(settings, self._times, batches):
            return {"limit_reason": f"{switches[0]}, and decay needs the same rules throughout"}
        try:
            return decay(sums, settings)
        except NotEstimable as why:
            return {"limit_reason": str(why)}

    def _growth(self, ensemble: Ensemble, batches: Iterable[Curves], settings: Settings) -> Row:
        try:
            self._require_replicas(ensemble)
        except NotEstimable as why:
            row = self._refused(ensemble, why)
            return row | {"limit_reason": row["reason"]}
        switches, own = switches_at(settings, self._times, batches), None
        try:
            part = stretch_for(switches, self._times, self._span)
            own = Stretch(self._times, part, batches, settings)
            span = self._window(ensemble, own)
            require_clear(switches, *self._times[[span.start, span.stop - 1]])
            row = self._slopes(ensemble, span)
        except NotEstimable as why:
            row = self._refused(ensemble, why)
            if own and own.part.stop < len(self._times):
                row["reason"] += _CUT_SHORT
        try:
            part = last_stretch(switches, self._times)
            if own and own.part == part:
                row |= self._limits(own, settings, row.get("reason", ""))
            else:
                row |= self._limits(Stretch(self._times, part, batches, settings), settings, "")
        except NotEstimable as why:
            is_exponential = EXPONENTIAL in row.get("reason", "")
            row["limit_reason"] = row["reason"] if is_exponential else str(why)
        return row

    def _refused(self, ensemble: Ensemble, why: NotEstimable) -> Row:
        reason = f"not estimable: {why}{self._extinction(ensemble)}"
        return self._describe(ensemble, self._span) | {"reason": reason}

    def _require_replicas(self, ensemble: Ensemble) -> None:
        if not ensemble.count:
            raise NotEstimable("no replica has finished")
        if ensemble.faulty:
            raise NotEstimable(f"{min(ensemble.faulty)} has negative, infinite or missing values")
        name, means = next(iter(ensemble.means)), list(ensemble.means.values())
        if len(self._times) < 3:
            raise NotEstimable("a fit needs at least 3 recorded times")
        if (days := np.count_nonzero(means[0])) < 3:
            raise NotEstimable(f"{name} is non-zero at {days} of the recorded times")
        if all(mean.max() <= mean[0] for mean in means):
            raise NotEstimable("growth never starts")
        if ensemble.count < self._fewest:
            raise NotEstimable(
                f"an interval needs at least {self._fewest} finished replicas: raise the replicas"
            )

    def _require_growth(self, stretch: Stretch) -> None:
        if stretch.dies_out:
            raise NotEstimable("the outbreaks only die out")
        if stretch.growth < 0 and not self._survivors:
            raise NotEstimable("growth never starts: I only falls")

    def _window(self, ensemble: Ensemble, stretch: Stretch) -> slice:
        self._require_growth(stretch)
        means, sums, part = list(ensemble.means.values()), stretch.sums, stretch.part
        if self._survivors:  # the mean of the last few is noise
            enough = ensemble.nonzero["I"] >= min(_FEWEST_SURVIVORS, ensemble.count / 3)
            means = [mean * enough for mean in means]
        elif not stretch.growth:
            raise NotEstimable("the mean of I does not grow beyond its sampling error")
        elif "I" in sums and fades(sums):
            raise NotEstimable(_DIE_EARLY)
        means, times = [mean[part] for mean in means], self._times[part]
        if "I" in sums and means[0].max() < _LEAST_RISE * means[0][: means[0].argmax() + 1].min():
            raise NotEstimable("the mean of I hardly grows")
        windows = self._windows if len(times) == len(self._times) else Windows(times)
        ends = windows.growth_ends(means[0])
        if len(times) < len(self._times) and ends < _TELLING * sums.times[sums.first]:
            raise NotEstimable(_TOO_SHORT)
        if self._span is not None:
            windows.check(means, _moved(self._span, -part.start))
        span = self._span or _moved(windows.find(means), part.start)
        if "I" in sums and not self._survivors and may_be_exponential(sums, ends):
            raise NotEstimable(_TOO_SHORT)
        return span

    def _slopes(self, ensemble: Ensemble, span: slice) -> Row:
        row = self._describe(ensemble, span)
        weights = contrasts(np.log(self._times[span]))
        for curve, name in EXPONENT_OF.items():
            try:
                row |= self._fit(ensemble, curve, span, weights)
            except NotEstimable as why:
                row[name] = Estimate(reason=f"{name} not estimable: {why}")
        return row

    def _limits(self, stretch: Stretch, settings: Settings, reason_for_slopes: str) -> Row:
        try:
            self._require_growth(stretch)
        except NotEstimable as why:
            return {"limit_reason": reason_for_slopes or str(why)}
        if _DIE_EARLY in reason_for_slopes:
            return {"limit_reason": reason_for_slopes}
        return limits(stretch.sums, stretch.free, settings, self._survivors)

    def _extinction(self, ensemble: Ensemble) -> str:
        """Says so if the epidemic died out before it had grown tenfold."""
        mean = ensemble.means.get("I")
        fizzled = mean is not None and not mean[-1] and mean.max() < 10 * max(mean[0], 1)
        return "; all replicas are extinct" if fizzled else ""

    def _describe(self, ensemble: Ensemble, span: slice | None) -> Row:
        row: Row = {"replicas": ensemble.count}
        last = -1 if span is None else span.stop - 1
        if span is not None:
            row |= {"window_start": self._times[span.start], "window_end": self._times[last]}
        if "I" in ensemble.means:
            row["surviving"] = ensemble.nonzero["I"][last] / ensemble.count
        return row

    def _fit(self, ensemble: Ensemble, curve: str, span: slice, weights: np.ndarray) -> Row:
        if curve not in ensemble.totals:
            raise NotEstimable(f"the cube has no {curve}")
        total, nonzero = ensemble.totals[curve][span], ensemble.nonzero[curve][span]
        if not ensemble.count or (curve == "I" and not nonzero[-1]):
            raise NotEstimable("all replicas are extinct by the window's end")
        if not nonzero.all():
            raise NotEstimable(f"the mean of {curve} is zero within the window")
        counted = ensemble.nonzero["I"][span] if self._survivors else 1
        slope, drift = weights @ np.log(total / counted)
        error, drift_error = (
            (0, 0) if self._deterministic else self._errors(ensemble, curve, span, weights)
        )
        if self._span is None and not self._deterministic:
            # Where the slope really drifts, the choice of window is a source of error too.
            error = math.hypot(error, _BIAS_PER_DRIFT * max(0, drift**2 - drift_error**2) ** 0.5)
        name = EXPONENT_OF[curve]
        return {
            name: Estimate.around(slope, error),
            f"{name}_drift": Estimate.around(drift, drift_error),
        }

    def _errors(
        self, ensemble: Ensemble, curve: str, span: slice, weights: np.ndarray
    ) -> np.ndarray:
        # The constant C of a replica that died early says nothing about growth.
        growing = ensemble.nonzero.get("I", ensemble.nonzero[curve])[span].max()
        if growing < self._fewest:
            raise NotEstimable(f"fewer than {self._fewest} replicas are alive in the window")
        with np.errstate(divide="ignore", invalid="ignore"):
            shifts = np.concatenate([each @ weights.T for each in ensemble.shifts(curve, span)])
            errors = t_margin(jackknife_error(shifts), growing - 1)
        if not np.isfinite(errors).all():
            raise NotEstimable(f"one replica alone makes up {curve} in part of the window")
        return errors

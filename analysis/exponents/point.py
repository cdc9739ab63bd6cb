"""Both exponents at one point, from its finished replicas alone."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from episweep.analysis.exponents.names import EXPONENT_OF
from episweep.analysis.exponents.slopes import contrasts, margins
from episweep.analysis.exponents.window import NotEstimable, Windows

Curves = dict[str, np.ndarray]
Figures = dict[str, Any]

_ESTIMATES = ("mu", "nu", "mu_drift", "nu_drift")
FIGURES = (
    *(name + bound for name in _ESTIMATES for bound in ("", "_low", "_high")),
    "window_start",
    "window_end",
    "surviving",
)
_FEWEST_REPLICAS = 3
_LARGEST = 1e290  # sums of larger values could overflow
# A correction to the law that goes as t^±1.3 shifts the slope by about this share of its drift.
_BIAS_PER_DRIFT = 0.7


class Ensemble:
    """Sums over batches of (replica, time) curves, or over those with I > 0 at `alive_at`."""

    def __init__(self, batches: Iterable[Curves], alive_at: int | None = None) -> None:
        self._batches, self._alive_at = batches, alive_at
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
        self.means = {name: total / self.count for name, total in usable.items()}

    def __iter__(self) -> Iterator[Curves]:
        for batch in self._batches:
            kept = slice(None) if self._alive_at is None else batch["I"][:, self._alive_at] > 0
            # One layout, so that sums round alike however the cube was transposed.
            yield {name: np.ascontiguousarray(values[kept]) for name, values in batch.items()}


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

    def estimate(self, batches: Iterable[Curves]) -> tuple[Figures, Curves]:
        """The figures that a point's replicas support, and the mean curves behind them."""
        ensemble = Ensemble(batches)
        try:
            span = self._window(ensemble)
        except NotEstimable as why:
            reason = f"not estimable: {why}{self._extinction(ensemble)}"
            means = {} if self._survivors else ensemble.means
            return self._describe(ensemble, self._span) | {"reason": reason}, means

        figures = self._describe(ensemble, span)
        if self._survivors:
            ensemble = Ensemble(batches, alive_at=span.stop - 1)
        weights = contrasts(np.log(self._times[span]))
        reasons = []
        for curve, name in EXPONENT_OF.items():
            try:
                figures |= self._fit(ensemble, curve, span, weights)
            except NotEstimable as why:
                reasons.append(f"{name} not estimable: {why}")
        return figures | {"reason": "; ".join(reasons)}, ensemble.means

    def _window(self, ensemble: Ensemble) -> slice:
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
            raise NotEstimable(f"an interval needs at least {self._fewest} finished replicas")
        if self._span is None:
            return self._windows.find(means)
        self._windows.check(means, self._span)
        return self._span

    def _extinction(self, ensemble: Ensemble) -> str:
        """Says so if the epidemic died out before it had grown tenfold."""
        mean = ensemble.means.get("I")
        fizzled = mean is not None and not mean[-1] and mean.max() < 10 * max(mean[0], 1)
        return "; all replicas are extinct" if fizzled else ""

    def _describe(self, ensemble: Ensemble, span: slice | None) -> Figures:
        figures: Figures = {"replicas": ensemble.count}
        last = -1 if span is None else span.stop - 1
        if span is not None:
            figures |= {"window_start": self._times[span.start], "window_end": self._times[last]}
        if "I" in ensemble.means:
            figures["surviving"] = ensemble.nonzero["I"][last] / ensemble.count
        return figures

    def _fit(self, ensemble: Ensemble, curve: str, span: slice, weights: np.ndarray) -> Figures:
        if curve not in ensemble.totals:
            raise NotEstimable(f"the cube has no {curve}")
        total, nonzero = ensemble.totals[curve][span], ensemble.nonzero[curve][span]
        if not ensemble.count or (curve == "I" and not nonzero[-1]):
            raise NotEstimable("all replicas are extinct by the window's end")
        if not nonzero.all():
            raise NotEstimable(f"the mean of {curve} is zero within the window")
        slope, drift = weights @ np.log(total)
        error, drift_error = (
            (0, 0) if self._deterministic else self._errors(ensemble, curve, span, weights)
        )
        if self._span is None and not self._deterministic:
            # Where the slope really drifts, the choice of window is a source of error too.
            error = math.hypot(error, _BIAS_PER_DRIFT * max(0, drift**2 - drift_error**2) ** 0.5)
        name = EXPONENT_OF[curve]
        return _interval(name, slope, error) | _interval(f"{name}_drift", drift, drift_error)

    def _errors(
        self, ensemble: Ensemble, curve: str, span: slice, weights: np.ndarray
    ) -> np.ndarray:
        # The constant C of a replica that died early says nothing about growth.
        growing = ensemble.nonzero.get("I", ensemble.nonzero[curve])[span].max()
        if growing < self._fewest:
            raise NotEstimable(f"fewer than {self._fewest} replicas are alive in the window")
        batches = (batch[curve][:, span] for batch in ensemble)
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = margins(batches, ensemble.totals[curve][span], weights, growing)
        if not np.isfinite(errors).all():
            raise NotEstimable(f"one replica alone makes up {curve} in part of the window")
        return errors


def _interval(name: str, value: float, error: float) -> Figures:
    return {name: value, f"{name}_low": value - error, f"{name}_high": value + error}

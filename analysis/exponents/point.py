"""Both exponents at one point, from its finished replicas alone."""

from typing import Any

import numpy as np

from episweep.analysis.exponents.slopes import contrasts, margins
from episweep.analysis.exponents.window import NotEstimable, Windows

Curves = dict[str, np.ndarray]
Figures = dict[str, Any]

EXPONENTS = {"I": "mu", "C": "nu"}
_ESTIMATES = ("mu", "nu", "mu_drift", "nu_drift")
FIGURES = (
    *(name + bound for name in _ESTIMATES for bound in ("", "_low", "_high")),
    "window_start",
    "window_end",
    "surviving",
)
_FEWEST_REPLICAS = 3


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

    def estimate(self, curves: Curves) -> tuple[Figures, Curves]:
        """The figures that the (replica, time) curves support, and the mean curves behind them."""
        count = len(next(iter(curves.values())))
        figures: Figures = {"replicas": count}
        means: Curves = {}
        span = self._span
        reasons = [
            f"{name}: the cube has no {c}" for c, name in EXPONENTS.items() if c not in curves
        ]
        try:
            means = _means(curves)
            self._check_growth(curves, means)
            if span is None:
                span = self._windows.find(list(means.values()))
            else:
                self._windows.check(list(means.values()), span)
        except NotEstimable as why:
            return figures | self._describe(curves, span) | {
                "reason": f"not estimable: {why}"
            }, means

        figures |= self._describe(curves, span)
        if self._survivors:
            alive = curves["I"][:, span.stop - 1] > 0
            curves = {name: values[alive] for name, values in curves.items()}
            means = _means(curves) if alive.any() else {}
        weights = contrasts(np.log(self._times[span]))
        for curve, values in curves.items():
            try:
                figures |= self._fit(curve, values[:, span].astype(float), weights)
            except NotEstimable as why:
                reasons.append(f"{EXPONENTS[curve]}: {why}")
        figures["reason"] = "; ".join(r.replace(":", " not estimable:", 1) for r in reasons)
        return figures, means

    def _describe(self, curves: Curves, span: slice | None) -> Figures:
        figures = {}
        last = -1 if span is None else span.stop - 1
        if span is not None:
            figures = {"window_start": self._times[span.start], "window_end": self._times[last]}
        if len(curves.get("I", ())):
            figures["surviving"] = np.count_nonzero(curves["I"][:, last] > 0) / len(curves["I"])
        return figures

    def _check_growth(self, curves: Curves, means: Curves) -> None:
        name, mean = next(iter(means.items()))
        nonzero = np.count_nonzero(mean)
        if nonzero < 3 <= len(mean):
            extinct = "all replicas are extinct, and " if name == "I" and not mean[-1] else ""
            raise NotEstimable(f"{extinct}{name} is non-zero at {nonzero} of the recorded times")
        if len(mean) >= 3 and all(mean.max() <= mean[0] for mean in means.values()):
            extinct = ", and all replicas are extinct" if name == "I" and not mean[-1] else ""
            raise NotEstimable(f"growth never starts{extinct}")
        if len(curves[name]) < self._fewest:
            raise NotEstimable(f"an interval needs at least {self._fewest} finished replicas")

    def _fit(self, curve: str, replicas: np.ndarray, weights: np.ndarray) -> Figures:
        nonzero = np.count_nonzero(replicas, axis=0)
        if not nonzero[-1] and (curve == "I" or not len(replicas)):
            raise NotEstimable("all replicas are extinct by the window's end")
        if not nonzero.all():
            raise NotEstimable(f"the mean of {curve} is zero within the window")
        # One replica alone at some time would leave log(0) when it is left out.
        if nonzero.max() < self._fewest or nonzero.min() < min(2, self._fewest):
            raise NotEstimable(f"too few replicas have {curve} > 0 in the window for an interval")
        values = weights @ np.log(replicas.mean(axis=0))
        errors = np.zeros(2) if self._deterministic else margins(replicas, weights, nonzero.max())
        figures = {}
        names = EXPONENTS[curve], f"{EXPONENTS[curve]}_drift"
        for name, value, error in zip(names, values, errors, strict=True):
            figures |= {name: value, f"{name}_low": value - error, f"{name}_high": value + error}
        return figures


def _means(curves: Curves) -> Curves:
    means = {}
    for name, values in curves.items():
        if not len(values):
            raise NotEstimable("no replica has finished")
        if not (values.min() >= 0 and values.max() < np.inf):
            raise NotEstimable(f"{name} has negative, infinite or missing values")
        means[name] = values.mean(axis=0, dtype=float)
    return means

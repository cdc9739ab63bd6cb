"""Lays a model's curve over observations, by date, with an amplitude, a time scale and a shift."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from episweep.analysis.calibration.losses import Loss
from episweep.kernels.filtering.series import UNALIGNED
from episweep.kernels.interface.model import BY_GROUP

Match = Literal["I", "C", "incidence"]
Limits = tuple[float, float]

ANYTHING = {"amplitude": (1e-12, 1e12), "time_scale": (1e-9, 1e9), "shift": (-1e9, 1e9)}

_FIRST_GRID, _LATER_GRID, _ZOOMS = 13, 7, 10
_AMPLITUDE_STEPS = 4


@dataclass(frozen=True)
class Comparison:
    """prediction = amplitude × curve((day − shift) × time_scale), with day 0 the first observed."""

    days: np.ndarray
    observed: np.ndarray
    match: Match
    loss: Loss
    limits: Mapping[str, Limits]
    """For each of amplitude, time_scale and shift. One that is fixed has equal limits."""
    period: float
    """The usual days between observations."""
    covers: np.ndarray | None = None
    """The days that each observation of incidence covers, if not always the `period`."""
    group: int | None = None
    """Which of the model's groups was observed, if not all."""

    @property
    def curve_name(self) -> str:
        name = "I" if self.match == "I" else "C"
        return name if self.group is None else name + BY_GROUP

    def curves_in(self, outputs: Any) -> np.ndarray:
        """The matched curve, by replica and time."""
        curves = np.asarray(outputs[self.curve_name])
        return curves if self.group is None else curves[..., self.group]

    @property
    def free(self) -> list[str]:
        return [name for name, (low, high) in self.limits.items() if low < high]

    def predict(
        self, times: np.ndarray, curve: np.ndarray, amplitude: Any, time_scale: Any, shift: Any
    ) -> np.ndarray:
        """The curve keeps its last value, and rises from 0 in the period before time 0."""

        def at(days: np.ndarray) -> np.ndarray:
            begun = np.clip(1 + (days - shift) / self.period, 0, 1)
            return begun * np.interp((days - shift) * time_scale, times, curve)

        covered = self.period if self.covers is None else self.covers
        earlier = at(self.days - covered) if self.match == "incidence" else 0
        return amplitude * (at(self.days) - earlier)

    def align(self, times: np.ndarray, curve: np.ndarray) -> dict[str, float]:
        """The best alignment within the limits. It needs no simulation, so each trial gets its own.

        A grid around the alignment that matches centres and widths is refined again and again.
        """
        if not self.free:
            return {name: low for name, (low, _) in self.limits.items()}
        data_centre, data_width = _centre_and_width(self.days, self.observed, self.match == "C")
        centre, width = _centre_and_width(times, curve, self.match != "I")
        # In these coordinates the scale stretches the curve about its centre, so they hardly mix.
        log_scale = math.log(np.clip(width / data_width, *self.limits["time_scale"]))
        day = data_centre
        reach = np.array([math.log(8), self.days[-1] + self.period])
        size, loss = _FIRST_GRID, self.loss
        for _ in range(_ZOOMS if set(self.free) != {"amplitude"} else 2):
            scales = np.exp(self._around(log_scale, reach[0], size, "time_scale"))
            days = self._around(day, reach[1], size, "shift")
            scales, days = (grid.reshape(-1, 1) for grid in np.meshgrid(scales, days))
            scales = np.clip(scales, *self.limits["time_scale"])
            shifts = np.clip(days - centre / scales, *self.limits["shift"])
            shapes = self.predict(times, curve, 1, scales, shifts)
            amplitudes = self._amplitudes(shapes, loss)
            best = np.sum(loss.residuals(self.observed, amplitudes * shapes) ** 2, axis=1).argmin()
            log_scale, day = math.log(scales[best, 0]), shifts[best, 0] + centre / scales[best, 0]
            loss = loss.suited_to(self.observed, amplitudes[best] * shapes[best])
            # Slowly after the first, so that a slanting valley can be followed.
            reach, size = reach / (4 if size == _FIRST_GRID else 2), _LATER_GRID
        found = (amplitudes[best, 0], scales[best, 0], shifts[best, 0])
        return dict(zip(UNALIGNED, map(float, found), strict=True))

    def _around(self, middle: float, reach: float, size: int, name: str) -> np.ndarray:
        return (
            middle + reach * np.linspace(-1, 1, size) if name in self.free else np.array([middle])
        )

    def _amplitudes(self, shapes: np.ndarray, loss: Loss) -> np.ndarray:
        """The best for each row, by Gauss-Newton steps, of which squared error needs one."""
        if "amplitude" not in self.free:
            return np.full((len(shapes), 1), self.limits["amplitude"][0])

        def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
            return above.sum(-1, keepdims=True) / (below.sum(-1, keepdims=True) + 1e-300)

        if loss.name == "squared":
            return np.clip(ratio(self.observed * shapes, shapes**2), *self.limits["amplitude"])
        found = np.clip(ratio(self.observed, np.maximum(shapes, 1e-100)), *self.limits["amplitude"])
        for _ in range(_AMPLITUDE_STEPS if loss.name != "poisson" else 0):
            mean = found * np.maximum(shapes, 0)
            if loss.name == "log":
                slope = mean / (1 + mean)
                step = ratio(slope * loss.residuals(self.observed, mean), slope**2)
            else:
                step = ratio((self.observed - mean) / (mean + loss.size), mean / (mean + loss.size))
            found = np.clip(found * np.exp(np.clip(step, -2, 2)), *self.limits["amplitude"])
        return found


def _centre_and_width(times: np.ndarray, values: np.ndarray, is_total: bool) -> tuple[float, float]:
    """The mean and standard deviation in time of a curve, or of the rises of a running total."""
    weights = np.maximum(np.diff(values, prepend=values[0]) if is_total else values, 0) + 1e-300
    centre = np.average(times, weights=weights)
    width = math.sqrt(np.average((times - centre) ** 2, weights=weights))
    return float(centre), max(width, float(times[1] - times[0]))

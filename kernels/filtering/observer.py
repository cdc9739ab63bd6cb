"""Computes, in place of a model's curves, what would be observed and how likely the data are.

Making one does not import numba.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from episweep.kernels.changes.model import timeline_of
from episweep.kernels.compartments.bias import Biases, worst_of
from episweep.kernels.filtering.series import FLOOR, UNALIGNED, Drift, Readings, Series
from episweep.kernels.interface.calling import Outputs
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import BY_GROUP, Model
from episweep.kernels.interface.replicas import recorder_for, step_length


def has_filter(model: Model, drift: Drift | None = None) -> bool:
    """Equations need particles only if a parameter drifts."""
    return model.plain.start_particles is not None and bool(drift or not model.deterministic)


def curve_of(series: Series) -> str:
    return series.curve if series.group is None else series.curve + BY_GROUP


@dataclass(frozen=True)
class Observer:
    """Makes recorders whose replica is one run of the filter, or without a filter, one simulation.

    The outputs are `log_likelihood`, `fewest` and `worst` as in `Filtered`, and `expected`.
    If the drift follows anything, there are its `courses` too.
    """

    series: tuple[Series, ...]
    aligned: tuple[str, ...]
    """Those of amplitude, time_scale and shift that are among a point's values."""
    particles: int = 1
    drawn: int = 0
    """How many trajectories of expected reports to return."""
    drift: Drift | None = None

    def __call__(self, model: Model, graphs: Mapping[str, Graph], rows: int) -> "_Recorder":
        return _Recorder(self, model, graphs, rows)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of one replica's outputs."""
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(
            ("log_likelihood", "fewest", "worst"), ()
        )
        shapes["expected"] = self.drawn, sum(len(each.days) for each in self.series)
        if self.drift and self.drift.followed:
            days = self.drift.days(self.series)
            shapes["courses"] = self.drawn, len(self.drift.followed), len(days)
        return shapes

    def alignment(self, values: Mapping[str, Any]) -> dict[str, float]:
        return UNALIGNED | {name: values[name] for name in self.aligned}

    def timing(self, values: Mapping[str, Any]) -> tuple[Any, ...]:
        """The delays, the time scale and the shift."""
        delays = [
            (s.number(values, "delay_mean"), s.number(values, "delay_sd")) for s in self.series
        ]
        return delays, *map(self.alignment(values).get, ("time_scale", "shift"))


class _Recorder:
    def __init__(
        self, observer: Observer, model: Model, graphs: Mapping[str, Graph], rows: int
    ) -> None:
        self._observer, self._model, self._graphs = observer, model, graphs
        self._outputs = {name: np.empty((rows, *each)) for name, each in observer.shapes.items()}
        self._has_filter = has_filter(model, observer.drift)
        self._timing: tuple[Any, ...] = ()
        self.biases: Biases = {}

    def run(self, values: Mapping[str, Any], streams: np.ndarray, row: int) -> None:
        from episweep.kernels.filtering.particles import Report, run_filter

        observer, model, series = self._observer, self._model, self._observer.series
        p = model.bind({name: values[name] for name in model.parameters}, self._graphs)
        step = step_length(model, p)
        timing: tuple[Any, ...] = (*observer.timing(values), step)
        if timing != self._timing:
            self._readings, self._timing = Readings(series, *timing), timing
        readings, amplitude = self._readings, observer.alignment(values)["amplitude"]
        times = readings.clocks * float(step or 1)
        reports = [
            Report(amplitude * s.number(values, "fraction", 1), s.dispersion(values))
            for s in series
        ]
        with warnings.catch_warnings(action="ignore"):  # only the best point's are shown
            if self._has_filter:
                drifting, end = self._drifting(values)
                timeline = timeline_of(model, p, max(times[-1], end))
                one = partial(run_filter, timeline, series, reports, readings, drifting)
                found = [one(each, observer.particles, observer.drawn) for each in streams]
            else:
                found = self._simulated(p, streams, times, reports)
        constant = sum(map(_constant, series, (report.dispersion for report in reports)))
        fractions = np.array([report.fraction for report in reports])[readings.owners]
        for place, (*figures, sums, courses, biases) in enumerate(found, row):
            self.biases = worst_of(self.biases, biases)
            figures[0] += constant
            outputs = *figures, sums * fractions, courses
            for name, value in zip(self._outputs, outputs, strict=False):
                self._outputs[name][place] = value

    def outputs(self) -> Outputs:
        return self._outputs

    def _drifting(self, values: Mapping[str, Any]) -> tuple[Any, float]:
        """What makes the controller of any drift, and the time of its last move."""
        from episweep.kernels.filtering.drift import DriftingController

        if not (drift := self._observer.drift):
            return None, 0
        alignment = self._observer.alignment(values)
        times = (drift.days(self._observer.series) - alignment["shift"]) * alignment["time_scale"]
        return partial(DriftingController, drift, values, times), times[-1]

    def _simulated(
        self, p: Any, streams: np.ndarray, times: np.ndarray, reports: Sequence[Any]
    ) -> list[Any]:
        series, readings = self._observer.series, self._readings
        names = sorted(set(map(curve_of, series)))
        recorder = recorder_for(self._model, times, len(streams), names)
        recorder.run(p, streams, 0)
        curves, sums = recorder.outputs(), np.zeros((len(streams), len(readings.owners)))
        for each, matrix in zip(series, readings.matrices, strict=True):
            curve = curves[curve_of(each)]
            sums += (matrix @ (curve if each.group is None else curve[..., each.group]).T).T
        if not np.isfinite(sums).all():
            raise ValueError("an observed curve is not finite")
        logs = [
            _log_chances(each, report.fraction * sums[:, readings.owners == k], report.dispersion)
            for k, (each, report) in enumerate(zip(series, reports, strict=True))
        ]
        drawn = self._observer.drawn
        return [
            (own.sum(), 1, own.argmin(), np.tile(row, (drawn, 1)), None, recorder.biases)
            for own, row in zip(np.hstack(logs), sums, strict=True)
        ]


def _log_chances(series: Series, means: np.ndarray, dispersion: float) -> np.ndarray:
    """The terms of each report's log-likelihood that depend on its mean, as in the filter."""
    y = series.values
    if series.noise == "normal":
        return np.nan_to_num(-0.5 * ((y - means) / dispersion) ** 2)
    means = means.clip(0) + FLOOR
    rest = means if series.noise == "poisson" else (y + dispersion) * np.log1p(means / dispersion)
    return np.nan_to_num(y * np.log(means) - rest)


def _constant(series: Series, dispersion: float) -> float:
    """The terms of the log-likelihood that depend on no expected value."""
    from scipy.special import gammaln

    y = series.values[~np.isnan(series.values)]
    if series.noise == "normal":
        return -len(y) * math.log(dispersion * math.sqrt(2 * math.pi))
    if series.noise == "poisson":
        return -gammaln(y + 1).sum()
    size = dispersion
    return (gammaln(y + size) - gammaln(size) - gammaln(y + 1) - y * math.log(size)).sum()

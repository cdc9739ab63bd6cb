"""An observed series, and its expected values as weighted sums of a model's curve."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

NOISES = ("poisson", "negative-binomial", "normal")
DISPERSION_KEYS = {"negative-binomial": "size", "normal": "sd"}
"""The name of the dispersion parameter, for each noise that has one."""
DRIFT_KEYS = {"scale": "{}_drift_scale", "pull": "{}_drift_pull"}
UNALIGNED = {"amplitude": 1.0, "time_scale": 1.0, "shift": 0.0}
FLOOR = 1e-6  # added to every expected count, so that no report is quite impossible

_LONGEST_DELAY = 0.9995  # the quantile at which a delay is cut off
_FINEST = 32  # the most cells of a delay's grid in one period


class Terms(NamedTuple):
    """Term k adds weight[k] times the curve at clock[k] to observation[k]."""

    observation: np.ndarray
    clock: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class Series:
    name: str
    curve: str
    group: int | None
    noise: str
    days: np.ndarray
    """Counted from the first observation of any series."""
    values: np.ndarray
    """NaN on the days that are to be forecast."""
    period: float
    """The usual interval between observations."""
    covers: np.ndarray | None
    """If the values are increases of the curve, the number of days that each covers."""

    def number(self, values: Mapping[str, Any], key: str, usual: float = 0) -> float:
        return values.get(f"{self.name}_{key}", usual)

    def dispersion(self, values: Mapping[str, Any]) -> float:
        return self.number(values, DISPERSION_KEYS.get(self.noise, ""))

    def terms(
        self, delay: tuple[float, float], time_scale: float, shift: float, step: float | None
    ) -> Terms:
        """The curve is interpolated linearly between steps, and rises from 0 just before time 0.

        A delay is spread over cells of at most a day, or half its standard deviation.
        """
        rows, days, signs = np.arange(len(self.days)), self.days, np.ones(len(self.days))
        if self.covers is not None:
            rows, signs = np.tile(rows, 2), np.r_[signs, -signs]
            days = np.append(days, days - self.covers)
        times, period = (days - shift) * time_scale, self.period * time_scale
        mean, sd = (each * time_scale for each in delay)
        if not (mean and sd):
            times = times - mean
            signs, times = signs * np.clip(1 + times / period, 0, 1), np.maximum(times, 0)
            if not step:
                return _without_zeros(rows, times.round(12), signs)
            cell, lags = step, np.ones(1)
        else:
            cell = period / min(math.ceil(max(2 * period / sd, self.period)), _FINEST)
            cell = step * max(math.floor(cell / step + 1e-9), 1) if step else cell
            lags = _delay_weights(mean / cell, sd / cell, int(times.max(initial=0) / cell) + 2)
        earlier = np.floor(places := (times / cell).round(9))
        cells = np.add.outer(np.stack([earlier, earlier + 1]), -np.arange(len(lags)))
        weights = np.multiply.outer(
            signs * np.stack([earlier + 1 - places, places - earlier]), lags
        )
        clocks = cells * round(cell / step) if step else (cells * cell).round(12)
        rows = np.broadcast_to(rows[:, None], cells.shape)
        return _without_zeros(rows.ravel(), clocks.ravel(), (weights * (cells >= 0)).ravel())


@dataclass(frozen=True)
class Drift:
    """The parameters that drift, and when they move. Time is in the data's days."""

    names: tuple[str, ...]
    interval: float
    start: float
    """The earliest day on which the model may start."""
    followed: tuple[str, ...] = ()
    """The parameters and curves whose courses are wanted."""

    def days(self, series: Sequence[Series]) -> np.ndarray:
        last = max(each.days[-1] for each in series)
        steps = math.ceil(self.start / self.interval), math.floor(last / self.interval + 1e-9) + 1
        return np.arange(*steps) * self.interval

    def law(self, name: str, values: Mapping[str, Any]) -> tuple[float, float]:
        """Of one move of an Ornstein-Uhlenbeck process: the share kept, and the noise's sd."""
        scale, pull = (values[key.format(name)] for key in DRIFT_KEYS.values())
        time = -math.expm1(-2 * pull * self.interval) / (2 * pull) if pull else self.interval
        return math.exp(-pull * self.interval), scale * math.sqrt(time)


def _without_zeros(rows: np.ndarray, clocks: np.ndarray, weights: np.ndarray) -> Terms:
    return Terms(rows[kept := weights != 0], clocks[kept], weights[kept])


def _delay_weights(mean: float, sd: float, most: int) -> np.ndarray:
    """A gamma delay, shared between the two nearest whole lags so that its mean is kept."""
    from scipy.special import gammainc, gammaincinv

    shape, scale = (mean / sd) ** 2, sd**2 / mean
    count = math.ceil(gammaincinv(shape, _LONGEST_DELAY) * scale) + 1
    edges = np.arange(-1, min(count, most) + 1).clip(0)
    integral = edges * gammainc(shape, edges / scale) - mean * gammainc(shape + 1, edges / scale)
    weights = np.diff(integral, 2).clip(0)
    return weights / weights.sum() if count <= most else weights


class Readings:
    """The clocks at which a run is read, and what each reading adds to which observation.

    The observations of all series are numbered in one sequence.
    """

    def __init__(
        self,
        series: Sequence[Series],
        delays: Sequence[tuple[float, float]],
        time_scale: float,
        shift: float,
        step: float | None,
    ) -> None:
        from scipy.sparse import csc_array

        terms = [
            s.terms(delay, time_scale, shift, step) for s, delay in zip(series, delays, strict=True)
        ]
        self.clocks = np.unique(np.concatenate([[0], *(each.clock for each in terms)]))
        self.clocks = self.clocks.astype(int) if step else self.clocks
        starts = np.cumsum([0, *(len(each.days) for each in series)])
        self.owners = np.repeat(np.arange(len(series)), np.diff(starts))
        self.matrices = []
        """For each series, the weights by observation and reading."""
        self.opens, self.due = np.full(starts[-1], len(self.clocks)), np.zeros(starts[-1], int)
        """For each observation, its first and its last reading."""
        for start, each in zip(starts, terms, strict=False):
            rows, columns = start + each.observation, self.clocks.searchsorted(each.clock)
            shape = starts[-1], len(self.clocks)
            self.matrices.append(csc_array((each.weight, (rows, columns)), shape))
            np.minimum.at(self.opens, rows, columns)
            np.maximum.at(self.due, rows, columns)
        self.additions: list[list[tuple[int, np.ndarray, np.ndarray]]] = [[] for _ in self.clocks]
        """For each reading: a series, the observations that it adds to, and the weights."""
        for place, matrix in enumerate(self.matrices):
            ends, rows = matrix.indptr.tolist(), matrix.indices.astype(np.int64)
            for column in np.flatnonzero(np.diff(ends)).tolist():
                part = slice(ends[column], ends[column + 1])
                self.additions[column].append((place, rows[part], matrix.data[part]))
        self.closings: list[list[int]] = [[] for _ in self.clocks]
        for observation, column in enumerate(self.due.tolist()):
            self.closings[column].append(observation)

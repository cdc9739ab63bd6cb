"""A fitted growth curve."""

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from episweep.analysis.growth.curves import Problem
from episweep.analysis.growth.series import days_since
from episweep.analysis.growth.slowdown import forecast, forecast_intervals
from episweep.analysis.readers.cases.series import Label
from episweep.errors import EpisweepError, warn


@dataclass(frozen=True)
class Growth:
    curve: str
    formula: str
    method: str
    """The scale of the least squares and of `r2`: "linear" or "log"."""
    origin: Label
    """The day on which t = 0."""
    parameters: dict[str, float]
    """NaN where the data do not identify a parameter."""
    intervals: dict[str, tuple[float, float]]
    r2: float
    aic: float
    ranking: dict[str, float]
    """Each curve's AIC on the daily increments, best first."""
    notes: list[str]
    _problem: Problem = field(repr=False, compare=False)

    @property
    def observed(self) -> pd.Series:
        """The cases so far, on the days that were fitted."""
        t, dated = self._problem.t, isinstance(self.origin, pd.Timestamp)
        days = self.origin + (t.astype("timedelta64[D]") if dated else t)
        return pd.Series(self._problem.counts, index=days)

    def predict(self, days: Any = None) -> Any:
        """The fitted count on a day or days, given as the cases were. Default: those fitted."""
        days = self.observed.index if days is None else days
        t = days_since(self.origin, days if np.ndim(days) else [days])
        open_ended = [name for name, value in self.parameters.items() if math.isnan(value)]
        if open_ended and (t > self._problem.t[-1]).any():
            warn(f"{open_ended[0]} is not identified, so the data do not fix the curve's future.")
        counts = self._problem.curve(self._problem.best, t)
        return pd.Series(counts, index=days) if np.ndim(days) else float(counts[0])

    def slowdown(self, threshold: float) -> tuple[int, float]:
        """The days after the last observation until the fitted daily rise, past its peak, is at
        most `threshold`, and the fitted count on that day."""
        self._check_forecast(threshold)
        return forecast(self._problem, self._problem.best, threshold)

    def slowdown_intervals(self, threshold: float) -> tuple[tuple[float, float], ...]:
        """The 95% intervals of the days and of the count that `slowdown` gives."""
        self._check_forecast(threshold)
        return forecast_intervals(self._problem, threshold)

    def _check_forecast(self, threshold: Any) -> None:
        if not isinstance(threshold, Real) or not 0 < float(threshold) < math.inf:
            raise EpisweepError(
                f"The slowdown threshold must be more than 0 cases a day, not {threshold!r}."
            )
        if self.curve != "logistic":
            raise NoForecast(
                f"The slowdown is not estimable: the {self.curve} curve has no peak to pass. "
                'It needs curve="logistic" (--curve logistic).'
            )
        if math.isnan(self.parameters["K"]):
            raise NoForecast(
                "The slowdown is not estimable, because K is not identified. "
                "It needs data from both sides of the peak of the daily rise."
            )


class NoForecast(EpisweepError):
    """The fit stands, but supports no forecast."""

"""The usual interval of a series: so many days, or so many months of the calendar."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from episweep.analysis.readers.cases.series import Label

_MONTH = 30.44  # days


@dataclass(frozen=True)
class Cadence:
    origin: Label
    """Day 0."""
    period: float
    months: pd.DateOffset | None

    @classmethod
    def of(cls, origin: Label, days: np.ndarray, period: float) -> "Cadence":
        count = round(period / _MONTH)
        if not isinstance(origin, pd.Timestamp) or not count or abs(period - count * _MONTH) > 3:
            return cls(origin, period, None)
        dates = origin + pd.to_timedelta(days, unit="D")
        if dates.is_month_end.all():
            return cls(origin, period, pd.offsets.MonthEnd(count))
        is_monthly = dates.day.nunique() == 1
        return cls(origin, period, pd.DateOffset(months=count) if is_monthly else None)

    def after(self, day: float, steps: int) -> np.ndarray:
        """The days of the next observations."""
        return np.array([self._moved(day, step) for step in range(1, steps + 1)])

    def ending(self, days: np.ndarray) -> np.ndarray:
        """The lengths of the intervals that end on these days."""
        if self.months is None:
            return np.full(len(days), self.period)
        return np.array([day - self._moved(day, -1) for day in days])

    def _moved(self, day: float, steps: int) -> float:
        if self.months is None:
            return day + steps * self.period
        date = self.origin + pd.Timedelta(days=day) + steps * self.months
        return (date - self.origin) / pd.Timedelta(days=1)

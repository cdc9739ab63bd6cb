"""The rhythm in which reports come, and so the dates of those before and after."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from episweep.analysis.readers.cases.series import Label
from episweep.common.calendar import DAYS_IN

_RECENT = 3  # steps, or weeks, that show the latest rhythm


@dataclass(frozen=True)
class Cadence:
    """When reports come: every so many days, every so many months, or on some days of the week."""

    origin: Label
    """Day 0."""
    step: float
    months: pd.DateOffset | None = None
    weekdays: tuple[float, ...] = ()
    """As the remainders of days by 7."""

    @classmethod
    def of(cls, origin: Label, days: np.ndarray, step: float, most_weekdays: int = 3) -> Self:
        """More than `most_weekdays` days of the week are a daily series with gaps."""
        count = round(step / DAYS_IN["month"])
        if isinstance(origin, pd.Timestamp) and count and abs(step - count * DAYS_IN["month"]) <= 3:
            dates = origin + pd.to_timedelta(days, unit="D")
            if dates.is_month_end.all():
                return cls(origin, step, pd.offsets.MonthEnd(count))
            if dates.day.nunique() == 1:
                return cls(origin, step, pd.DateOffset(months=count))
        weekdays, weeks = np.unique(days % 7), (days[-1] - days[0]) / 7
        is_kept = weeks >= 2 and len(days) >= 0.8 * weeks * len(weekdays)
        if step < 7 and 2 <= len(weekdays) <= most_weekdays and is_kept:
            return cls(origin, step, weekdays=tuple(weekdays))
        return cls(origin, step)

    @classmethod
    def latest(cls, origin: Label, days: np.ndarray, lengths: np.ndarray | None) -> Self:
        """That of the last reports, which may differ from the first ones'."""
        spans = np.diff(days).round(9)
        is_steady = len(spans) >= _RECENT and not np.ptp(spans[-_RECENT:])
        is_recent = days >= days[-1] - 7 * _RECENT
        covers_all = lengths is not None and np.allclose(lengths[1:], spans)
        weekly = cls.of(origin, days[is_recent], 1, 6 if covers_all else 3)
        if weekly.weekdays:
            return weekly
        is_new_step = is_steady and (lengths is None or np.isclose(lengths[-1], spans[-1]))
        return cls.of(origin, days, float(spans[-1]) if is_new_step else usual_step(days), 0)

    def after(self, day: float, steps: int) -> np.ndarray:
        """The days of the next reports."""
        return np.array([self._moved(day, step) for step in range(1, steps + 1)])

    def lengths(self, days: np.ndarray, direction: int = -1) -> np.ndarray:
        """The days back to the report before each of these, or with 1, on to the next."""
        if self.months is None and not self.weekdays:
            return np.full(len(days), self.step)
        return np.array([abs(self._moved(day, direction) - day) for day in days])

    def _moved(self, day: float, steps: int) -> float:
        if self.months is not None:
            date = self.origin + pd.Timedelta(days=day) + steps * self.months
            return (date - self.origin) / pd.Timedelta(days=1)
        if self.weekdays:
            weeks, place = divmod(self.weekdays.index(day % 7) + steps, len(self.weekdays))
            return day - day % 7 + 7 * weeks + self.weekdays[place]
        return day + steps * self.step


def usual_step(days: np.ndarray) -> float:
    steps, counts = np.unique(np.diff(days).round(9), return_counts=True)
    return float(steps[counts.argmax()]) if len(steps) else 1.0

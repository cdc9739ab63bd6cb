"""The series that a goal's table names: their values, their intervals and their gaps."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from episweep.analysis.calibration.alignment import usual_step
from episweep.analysis.readers.cases import as_cases, read_cases
from episweep.analysis.readers.cases.series import Label, days_covered, plain
from episweep.errors import EpisweepError, unknown, warn
from episweep.kernels.filtering.series import Series
from episweep.kernels.interface.model import EVENTS, Model, extra_shape
from episweep.sweeps.fits.definition import Data, Observe

_MONTH = 30.44  # days
_SURELY_CUMULATIVE = 20  # observations; fewer may well be an outbreak that is still growing


@dataclass(frozen=True)
class Cadence:
    """The usual interval of a series: so many days, or so many months of the calendar."""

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


def read_table(name: str, table: Data | Observe, folder: Path) -> pd.Series:
    options = checked_options(name, table.options, read_cases, *table.own_keys())
    if table.path is not None:
        is_url = "://" in str(table.path)
        place = table.path if is_url else folder / Path(table.path).expanduser()
        return read_cases(place, **options)
    if options:
        raise EpisweepError(f"{name}.{min(options)} applies to a path, not to values.")
    return as_cases(table.values)


def checked_options(
    table: str, options: Mapping[str, Any], function: Callable[..., Any], *others: str
) -> Mapping[str, Any]:
    known = list(inspect.signature(function).parameters)[1:]
    if strange := options.keys() - known:
        raise unknown(f"{table} key", min(strange), [*others, *known])
    return options


def looks_cumulative(cases: pd.Series) -> bool:
    return cases.attrs.get("kind") == "cumulative" and len(cases) >= _SURELY_CUMULATIVE


def group_number(model: Model, group: str | None, key: str) -> int | None:
    if group is not None and not model.groups:
        raise EpisweepError(f"{key} is given, but {model.name} has no groups.")
    if group not in (None, *model.groups):
        raise unknown("group", group, model.groups)
    return None if group is None else list(model.groups).index(group)


def series_of(
    model: Model, name: str, table: Observe, cases: pd.Series, days: np.ndarray
) -> Series:
    curve = "C" if table.match == "incidence" and "incidence" not in model.curves else table.match
    is_rise = curve != table.match if table.rise is None else table.rise
    known = [each for each in model.curves if not extra_shape(model, each)]
    if curve not in known and curve != table.match:
        raise EpisweepError(
            f'match = "incidence" is the rise of C, which {model.name} lacks. Use rise = true, and '
            f"match one of {', '.join(known)}."
        )
    if curve not in known:
        raise unknown(f"curve of {model.name}", curve, known)
    if curve != table.match and not is_rise:
        raise EpisweepError('match = "incidence" is the rise of C. For its level, match "C".')
    if table.gaps and not is_rise:
        warn(f"{name} is matched with levels, so gaps has no effect. Is rise = true meant?")
    group = group_number(model, table.group, "group")
    values = cases.to_numpy(float)
    if len(values) < 2:
        raise EpisweepError("A series needs at least two observations.")
    if table.noise != "normal" and (odd := (values < 0) | (values % 1 != 0)).any():
        place = "on" if isinstance(cases.index, pd.DatetimeIndex) else "at time"
        raise EpisweepError(
            f'noise = "{table.noise}" needs whole counts of 0 or more, but the data have '
            f"{values[odd][0]:g} {place} {plain(cases.index[odd][0])}. Mend that value, or use "
            'noise = "normal".'
        )
    is_total = model.curves[curve].startswith(EVENTS) or curve == "C"
    if table.rise is None and is_total and not is_rise and values[-1] < values.max() / 2:
        warn(f"{name} falls, but is matched with the running total {curve}. Is rise = true meant?")
    if is_rise and looks_cumulative(cases):
        warn(f"{name} looks like a running total, but is matched with rises. Is new = true meant?")
    period = usual_step(days)
    covers = _covers(name, table, cases, days, period) if is_rise else None
    return Series(name, curve, group, table.noise, days, values, period, covers)


def _covers(
    name: str, table: Observe, cases: pd.Series, days: np.ndarray, period: float
) -> np.ndarray:
    """A count after a gap is either all since the last one, or that of one usual interval."""
    if not table.gaps and (covered := days_covered(cases)) is not None:
        return covered.to_numpy()
    origin = cases.index[0]
    cadence = Cadence.of(origin, days - days[0], period)
    if cadence.months and origin.day == 1:
        warn(f"Each count of {name} is taken for the time up to its date, the first of a month.")
    usual = cadence.ending(days - days[0])
    spans = np.diff(days, prepend=days[0] - usual[0])
    has_blanks = cases.attrs.get("blanks") or (
        table.values is not None and len(table.values) > len(cases)
    )
    gaps = table.gaps or ("covered" if table.rise and not has_blanks else "missing")
    counts, after = cases.to_numpy(), np.flatnonzero(spans[:-1] > 1.5 * period)
    beside = (counts[after - 1] + counts[after + 1]) / 2
    if not table.gaps and beside.sum() > 0:
        halfway = beside @ (1 + spans[after] / period) / 2
        seems = "covered" if counts[after].sum() > halfway else "missing"
        if seems != gaps:
            warn(
                f'The gaps in {name} are taken as "{gaps}", but the counts after them look like '
                f'"{seems}". Say which with gaps.'
            )
    return spans if gaps == "covered" else np.minimum(spans, usual)

"""Fills in the days that a file leaves out because they had no cases."""

import numpy as np
import pandas as pd

from episweep.analysis.readers.cases.layout import Layout
from episweep.analysis.readers.cases.options import Options
from episweep.analysis.readers.cases.series import day_numbers, plain
from episweep.errors import EpisweepError, warn

_MOST_DAYS = 1_000_000
_SUSPICIOUS = 365  # steps without a row


def with_omitted(values: pd.Series, layout: Layout, options: Options, totalled: bool) -> pd.Series:
    """New cases are 0 there, and a running total stays as it was. A blank count stays blank.

    `start` and `end` lengthen the series, but not beyond the file's own days.
    """
    first, last = values.index[[0, -1]]
    if options.start is not None and not totalled:
        first = min(first, max(options.start, layout.days.min()))
    if options.end is not None:
        last = max(last, min(options.end, layout.days.max()))
    days = _every_day(pd.Index(layout.days.dropna().unique()).sort_values(), layout, options)
    days = days[(days >= first) & (days <= last)].union(values.index)
    pauses = np.diff(days.get_indexer(values.index), prepend=0)
    if pauses.max() > _SUSPICIOUS:
        warn(
            f"No case is listed for {pauses.max() - 1:,} steps before "
            f"{plain(values.index[pauses.argmax()])}. Check the dates on both sides."
        )
    carried = values.ffill().reindex(days, method="ffill") if totalled else 0
    return values.reindex(days).where(days.isin(values.index), carried)


def _every_day(known: pd.Index, layout: Layout, options: Options) -> pd.Index:
    """All days at the file's own step. A line list shows no step, so there it is one day."""
    steps, is_dated = np.diff(day_numbers(known)), isinstance(known, pd.DatetimeIndex)
    shows_step = not options.count_rows and len(steps) > 1
    if layout.date_order == "quarters":
        return pd.date_range(known[0], known[-1], freq="QS", unit="us")
    if is_dated and (
        layout.date_order in ("months", "years") or (shows_step and known.is_month_start.all())
    ):
        yearly = len(steps) > 0 and known.is_year_start.all()
        return pd.date_range(known[0], known[-1], freq="YS" if yearly else "MS", unit="us")
    if is_dated and shows_step and known.is_month_end.all():
        return pd.date_range(known[0], known[-1], freq="ME", unit="us")
    weekly = layout.date_order in ("weeks", "mmwr") or (shows_step and not (steps % 7).any())
    step = 7 if weekly else steps.min() if (steps % 1).any() else 1
    if (count := round(steps.sum() / step) + 1) > _MOST_DAYS:
        raise EpisweepError(
            f"From {plain(known[0])} to {plain(known[-1])} there are more than the limit of "
            f"{_MOST_DAYS:,} days to fill. Check those two."
        )
    offsets = (np.arange(count) * step).round(9)
    return pd.Index(known[0] + (offsets.astype("timedelta64[D]") if is_dated else offsets))

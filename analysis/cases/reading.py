"""`read_cases`."""

from typing import Any

import pandas as pd

from episweep.analysis.cases.series import as_cases


def read_cases(
    source: Any,
    *,
    column: Any = None,
    region: Any = None,
    where: Any = None,
    sum_over: Any = None,
    sheet: Any = None,
    date_column: Any = None,
    start: Any = None,
    end: Any = None,
    active: Any = False,
    new: bool = False,
    cumulative: bool | None = None,
    falls: str = "keep",
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.Series:
    table = pd.read_csv(source)
    if region is not None:
        table = table[(table == region).any(axis=1)]
    names = [name for name in table if name.lower() == "date"]
    time = table[date_column or (names or list(table))[0]]
    if time.dtype.kind not in "if" or time.min() > 1e7:
        time = pd.to_datetime(time.astype(str))
    if active:
        values = table["Confirmed"] - table["Recovered"] - table["Deceased"]
    else:
        values = table[column or table.columns[-1]]
    cases = as_cases(values.set_axis(pd.Index(time)))
    if isinstance(cases.index, pd.DatetimeIndex):
        start, end = start and str(start), end and str(end)
    return cases.loc[start:end]

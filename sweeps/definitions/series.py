"""The series that a factor or a value follows, such as mobility."""

import inspect
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from episweep.errors import EpisweepError, caught_warnings, unknown, warn

MOST_ROWS = 10_000


def is_series(given: Any) -> bool:
    if isinstance(given, Mapping):
        return "path" in given or "values" in given
    if type(given).__name__ == "Series":  # of pandas; one without times of its own is an axis
        return type(given.index).__name__ != "RangeIndex"
    is_file = isinstance(given, str) and Path(given).suffix[1:2].isalpha()
    return is_file or isinstance(given, os.PathLike)


def series_in(key: str, given: Any, folder: Path) -> tuple[dict[str, list[Any]], Any]:
    """Its `times` and `values`, and its first time. Dates are text."""
    from episweep.analysis.readers.cases.series import plain

    options = (
        dict(given)
        if isinstance(given, Mapping)
        else {"values" if hasattr(given, "iloc") else "path": given}
    )
    series = _read(key, options, folder) if "path" in options else _listed(key, options)
    if len(series) > MOST_ROWS:
        raise EpisweepError(f"The series has {len(series):,} rows; the limit is {MOST_ROWS:,}.")
    times = [plain(time) for time in series.index]
    if series.attrs.get("blanks") and isinstance(times[0], str):
        warn(
            f"The series has blanks. Its first value is that of {times[0]}, which origin refers to."
        )
    return {"times": times, "values": series.tolist()}, times[0]


def _read(key: str, options: dict[str, Any], folder: Path) -> Any:
    from episweep.analysis.readers.cases import read_cases

    known = list(inspect.signature(read_cases).parameters)[1:]
    if not isinstance(path := options.pop("path"), str | os.PathLike):
        raise EpisweepError(f"{key}.path must be a file, not {path!r:.60}.")
    for name in options.keys() - known:
        raise unknown(f"{key} key", name, ["path", *known])
    source = path if "://" in str(path) else folder / Path(path).expanduser()
    options.setdefault("cumulative", False)
    with caught_warnings() as caught:
        try:
            series = read_cases(source, **options)
        except EpisweepError as error:
            raise EpisweepError(
                "A series needs a column of dates or times, and one plain number for each. Options "
                f'go beside the path, as in {key} = {{ path = "…", column = "…" }}. {error}'
            ) from None
    for message in (str(each.message) for each in caught):
        if not message.startswith("Negative"):  # as a fall in mobility is
            warn(message)
    return series


def _listed(key: str, options: dict[str, Any]) -> Any:
    import pandas as pd

    from episweep.analysis.readers.cases import as_cases

    for name in options.keys() - {"values", "times"}:
        raise unknown(f"{key} key", name, ["values", "times"])
    values, times = options["values"], options.get("times")
    if times is None:
        return as_cases(values)
    if not all(map(pd.api.types.is_list_like, (values, times))) or len(values) != len(times):
        raise EpisweepError(f"{key}.times and {key}.values must be lists of the same length.")
    return as_cases(pd.Series(list(values), list(times)))

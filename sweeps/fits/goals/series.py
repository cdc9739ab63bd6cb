"""The series that a goal's table names: their values, their periods and their unit of time."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from episweep.analysis.readers.cases import as_cases, read_cases
from episweep.analysis.readers.cases.cadence import usual_step
from episweep.analysis.readers.cases.options import choice
from episweep.analysis.readers.cases.periods import Periods, periods_of_levels, periods_of_rises
from episweep.analysis.readers.cases.series import (
    day_numbers,
    looks_cumulative as rises_throughout,
    plain,
    weekday_of,
)
from episweep.common.calendar import time_scale_of
from episweep.errors import EpisweepError, unknown, warn
from episweep.kernels.compartments.declaration import Declaration
from episweep.kernels.compartments.expressions import parts
from episweep.kernels.compartments.model import DeclaredModel
from episweep.kernels.filtering.series import Series
from episweep.kernels.interface.model import EVENTS, Model, extra_shape
from episweep.sweeps.fits.definition import Data, FitFile, Observe
from episweep.sweeps.fits.derived import values_of

_SURELY_CUMULATIVE = 20  # observations; fewer may well be an outbreak that is still growing


def read_table(name: str, table: Data | Observe, folder: Path) -> pd.Series:
    options = checked_options(name, table.options, read_cases, *table.own_keys())
    if table.path is not None:
        is_url = "://" in str(table.path)
        place = table.path if is_url else folder / Path(table.path).expanduser()
        return read_cases(place, **options)
    if others := options.keys() - {"dated_by"}:
        raise EpisweepError(f"{name}.{min(others)} applies to a path, not to values.")
    cases = as_cases(table.values)
    if options:
        side = choice("dated_by", options["dated_by"])
        cases.attrs |= {"dated_by": side, "weekday": weekday_of(cases.index)}
    return cases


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


def series_of(model: Model, name: str, table: Observe, cases: pd.Series) -> tuple[Series, Periods]:
    """The series with the days that `day_numbers` gives, and the periods that they end."""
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
    if is_rise:
        periods = periods_of_rises(cases, name, table.gaps, "covered" if table.rise else "missing")
    else:
        periods = periods_of_levels(cases)
    for note in periods.notes:
        warn(note)
    days, covers = day_numbers(periods.ends), periods.lengths if is_rise else None
    return Series(name, curve, group, table.noise, days, values, usual_step(days), covers), periods


def is_running_total(model: Model, series: Series) -> bool:
    """Whether the reports are levels of a curve that never falls."""
    if series.covers is not None:
        return False
    if series.curve == "C" or model.curves[series.curve].startswith(EVENTS):
        return True
    if isinstance(model.plain, DeclaredModel):
        never_falls = _no_flow_lowers(model.plain.declaration, series.curve)
    else:
        never_falls = series.curve in ("R", "D")
    return never_falls and rises_throughout(pd.Series(series.values).dropna())


def _no_flow_lowers(declaration: Declaration, curve: str) -> bool:
    """Judged by one event of each flow, in a state with 100 of everything."""
    formula = declaration.outputs.get(curve, curve)

    def after(changes: Mapping[str, int]) -> float:
        names = (name for name in parts(formula) if isinstance(name, str))
        return float(values_of(formula, {name: 100 + changes.get(name, 0) for name in names}))

    return all(after(f.changes | {name: 1}) >= after({}) for name, f in declaration.flows.items())


def with_time_scale(definition: FitFile, series: Iterable[pd.Series]) -> dict[str, Any]:
    """The parts of [align], by default with the scale from the data's unit to the model's."""
    unit, given = definition.model.time_unit, dict(definition.align)
    scales = {
        time_scale_of(unit, "day" if each.index.dtype.kind == "M" else each.attrs.get("unit"))
        for each in series
    }
    if len(scales) > 1:
        raise EpisweepError("The observed series count time in different units. Give all alike.")
    return given | {"time_scale": given["time_scale"] or scales.pop()}

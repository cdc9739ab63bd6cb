"""The goals of a fit file: its exponents, its cases, or each of their waves."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from episweep.analysis.growth.waves import waves
from episweep.analysis.readers.cases import as_cases, read_cases
from episweep.errors import EpisweepError, unknown, warn
from episweep.sweeps.fits.problems.definition import Data, FitFile, Observe
from episweep.sweeps.fits.problems.goals import ExponentGoal, Goal, data_goal
from episweep.sweeps.fits.problems.observed import observed_goal

_SURELY_CUMULATIVE = 20  # observations; fewer may well be an outbreak that is still growing


def goals_of(definition: FitFile) -> dict[str, Goal]:
    """By the name of the fit that each gets."""
    if definition.target:
        return {definition.name: ExponentGoal(definition.target, definition.model.deterministic)}
    if definition.observe:
        each = {
            n: _read(f"observe.{n}", t, definition.folder) for n, t in definition.observe.items()
        }
        return {definition.name: observed_goal(definition, each)}
    cases = _cases(definition)
    if definition.waves is None:
        return {definition.name: data_goal(definition, cases)}
    if definition.data and definition.data.match == "C":
        raise EpisweepError('[waves] needs cases that rise and fall: match = "I" or "incidence".')
    found = waves(cases, **_checked("waves", definition.waves, waves))
    if found.empty:
        raise EpisweepError("Not estimable: these cases have no wave.")
    return {
        f"{definition.name}-wave{number}": data_goal(definition, cases.loc[start:end])
        for number, start, end in zip(found.index, found["start"], found["end"], strict=True)
    }


def _read(name: str, table: Data | Observe, folder: Path) -> pd.Series:
    options = _checked(name, table.options, read_cases, *table.own_keys())
    if table.path is not None:
        is_url = "://" in str(table.path)
        return read_cases(
            table.path if is_url else folder / Path(table.path).expanduser(), **options
        )
    if options:
        raise EpisweepError(f"{name}.{min(options)} applies to a path, not to values.")
    return as_cases(table.values)


def _cases(definition: FitFile) -> pd.Series:
    data = definition.data
    assert data
    cases = _read("data", data, definition.folder)
    is_total = cases.attrs.get("kind") == "cumulative"
    if data.match == "C" and not is_total:
        warn('match = "C" compares with a running total, but these cases do not look like one.')
    if data.match != "C" and is_total and len(cases) >= _SURELY_CUMULATIVE:
        warn(f'These cases look like a running total, but match = "{data.match}". Is "C" meant?')
    return cases


def _checked(
    table: str, options: Mapping[str, Any], function: Callable[..., Any], *others: str
) -> Mapping[str, Any]:
    known = list(inspect.signature(function).parameters)[1:]
    for key in options.keys() - known:
        raise unknown(f"{table} key", key, [*others, *known])
    return options

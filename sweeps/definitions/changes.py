"""The tables [changes] and [scenarios]. Their numbers become parameters, such as lockdown_start."""

import inspect
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from episweep.errors import EpisweepError, caught_warnings, unknown, warn
from episweep.kernels.changes import schedule
from episweep.kernels.changes.model import resolve_change, scheduled
from episweep.kernels.changes.schedule import CONDITIONS, KINDS, SCENARIO, Change, parameter_for
from episweep.kernels.interface.model import Model

_OF_A_SERIES = ("origin", "scale", "offset")
_NUMBERS = (*KINDS, "start", "duration", "every", *CONDITIONS, "review", *_OF_A_SERIES)
KEYS = ("parameter", *_NUMBERS, "groups", "from", "to")
MOST_CHANGES, MOST_SCENARIOS, MOST_TRIGGERED = 100, 1000, 8
MOST_ROWS = 10_000  # of a series
DATE = re.compile(r"\d{4}-\d\d-\d\d")


def with_changes(keys: dict[str, Any], folder: Path, takes_dates: bool) -> dict[str, Any]:
    """The keys with a model that has those parameters, and with any series written out.

    What [parameters] or [[points]] say of such a parameter counts, so that --set reaches it.
    """
    tables = _table(keys, "changes", MOST_CHANGES)
    listed = _table(keys, "scenarios", MOST_SCENARIOS)
    given = keys.get("parameters", {})
    if not (tables or listed) or not isinstance(given, Mapping):
        return keys
    points = keys["points"] if isinstance(keys.get("points"), list) else []
    points = [each for each in points if isinstance(each, Mapping)]
    elsewhere = {k: v for each in (*points, given) for k, v in each.items()}
    changes: dict[str, Change] = {}
    numbers: dict[str, Any] = {}
    for name, table in tables.items():
        _refuse_bad_name(name, table, changes)
        try:
            own, tables[name] = _numbers_and_table(name, table, elsewhere, folder, takes_dates)
            changes[name] = _change(keys["model"], name, tables[name], own)
        except EpisweepError as error:
            raise EpisweepError(f"In [changes.{name}]: {error}") from None
        numbers |= {parameter_for(name, k): v for k, v in own.items() if v is not None}
    overridden = {*given, *(k for k in numbers if points and all(k in each for each in points))}
    scenarios = _scenarios(listed, changes)
    is_sobol = keys.get("sensitivity") is not None
    axis = {SCENARIO: list(scenarios)} if scenarios and SCENARIO not in elsewhere else {}
    if is_sobol and axis:
        raise EpisweepError(
            f"[sensitivity] takes one scenario. Choose it with --set scenario={[*scenarios][-1]}, "
            "or that line under [parameters]."
        )
    model = scheduled(keys["model"], schedule.Schedule(changes, scenarios, not is_sobol))
    numbers = {name: value for name, value in numbers.items() if name not in overridden}
    return keys | {"model": model, "parameters": {**axis, **given, **numbers}, "changes": tables}


def with_series_read(tables: Any, folder: Path) -> Any:
    """The tables with each series' values in place of its file, so that they work in any folder."""

    def read(table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        series = [key for key in table if key in KINDS and is_series(table[key])]
        return {**table, **{key: series_in(key, table[key], folder)[0] for key in series}}

    return {name: read(tables[name]) for name in tables} if isinstance(tables, Mapping) else tables


def _table(keys: Mapping[str, Any], key: str, most: int) -> dict[str, Any]:
    table = {} if keys.get(key) is None else keys[key]
    if not isinstance(table, Mapping):
        raise EpisweepError(f"{key} must be a table of names, not {table!r:.60}.")
    if len(table) > most:
        raise EpisweepError(f"[{key}] has {len(table):,} entries; the limit is {most:,}.")
    return dict(table)


def _refuse_bad_name(name: Any, table: Any, others: Collection[str]) -> None:
    if not isinstance(table, Mapping):
        raise EpisweepError(
            f"changes.{name} must be a table. Each change has a name, as in [changes.lockdown]."
        )
    if not (isinstance(name, str) and name[:1].isalpha() and len(name) <= 60):
        raise EpisweepError(f"A change's name is a letter and at most 59 more signs, not {name!r}.")
    for other in others:
        if parameter_for(other, "").casefold() == parameter_for(name, "").casefold():
            raise EpisweepError(f"The changes {other} and {name} are named too much alike.")


def _numbers_and_table(
    name: str, table: Mapping[str, Any], elsewhere: Mapping[str, Any], folder: Path, dated: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """A change's numbers (None if only given elsewhere), and its table with any series read."""
    texts = [(table.get(key), elsewhere.get(parameter_for(name, key))) for key in CONDITIONS]
    known = [*_NUMBERS, *sorted(schedule.words_in(texts) - set(KEYS))]
    if strange := [key for key in table if key not in (*KEYS, *known)]:
        if strange[0] in ("end", "stop"):
            raise EpisweepError(
                f"A change has no key {strange[0]}. Give duration, the time from start to the end."
            )
        raise unknown("key", strange[0], KEYS)
    table, usual = dict(table), {"start": 0}
    for kind in (series := [kind for kind in KINDS if is_series(table.get(kind))]):
        table[kind], first = series_in(kind, table[kind], folder)
        usual["origin"] = first if dated or not isinstance(first, str) else 0
    own: dict[str, Any] = {key: None for key in known if parameter_for(name, key) in elsewhere}
    own = usual | own | {key: v for key, v in table.items() if key in known and key not in series}
    start = elsewhere.get(parameter_for(name, "start"), own["start"])
    if not dated and (date := DATE.search(str(start))):
        raise EpisweepError(
            f"start is the date {date[0]}, which needs a fit to dated data. Give a number."
        )
    if empty := [key for key, value in table.items() if value is None]:
        raise EpisweepError(f"{empty[0]} is None. Give a value, or leave it out.")
    return own, table


def _change(model: Model, name: str, table: Mapping[str, Any], own: Mapping[str, Any]) -> Change:
    kinds = [kind for kind in KINDS if kind in table or kind in own]
    if len(kinds) != 1:
        given = f", not {' and '.join(kinds)}" if kinds else ""
        raise EpisweepError(f"Give one of factor, value, immunise and isolate{given}.")
    series = table[kinds[0]] if is_series(table.get(kinds[0])) else {}
    if series and kinds[0] not in ("factor", "value"):
        raise EpisweepError(f"{kinds[0]} takes a share. Only factor and value can follow a series.")
    if isinstance(level := table.get(kinds[0]), Mapping) and set(level) & set(model.groups):
        raise EpisweepError("Give each group a change of its own, and name the group in groups.")
    if curves := own.keys() & model.curves:
        raise EpisweepError(
            f"{min(curves)} is a curve, so it cannot be a number of the change too."
        )
    change = Change(
        name,
        kinds[0],
        tuple(sorted(own)),
        parameter=_one(table, "parameter"),
        groups=_names(table, "groups"),
        sources=_names(table, "from"),
        target=_one(table, "to"),
        times=_elapsed(series["times"]) if series else (),
        series=tuple(series.get("values", ())),
    )
    if problem := _contradiction(change):
        raise EpisweepError(problem)
    return resolve_change(model, change)


def _elapsed(times: list[Any]) -> tuple[float, ...]:
    found = np.array(times, "datetime64[D]" if isinstance(times[0], str) else float).astype(float)
    return tuple((found - found[0]).tolist())


def _contradiction(change: Change) -> str:
    keys = set(change.keys)
    if change.is_removal and change.parameter:
        return f"{change.kind} acts on people, so leave parameter out."
    if not change.is_removal and not change.parameter:
        return f'{change.kind} needs a parameter, as in parameter = "beta".'
    if not change.is_removal and (change.sources or change.target):
        return "from and to belong to immunise and isolate."
    if change.series and change.kind in keys:
        return f"{change.kind} is a series, so it cannot be a number too. Use scale and offset."
    if (spare := keys.intersection(_OF_A_SERIES)) and not change.series:
        return f"{min(spare)} belongs to a factor or a value that follows a series."
    if "review" in keys and not change.is_triggered:
        return "review belongs to a change with when or until."
    if change.is_removal and "duration" in keys and not ("every" in keys or change.is_triggered):
        return f"{change.kind} happens at once. To repeat it for this duration, give every."
    can_repeat = change.is_removal or ("duration" in keys and not change.is_triggered)
    if "every" in keys and not can_repeat:
        return "To repeat a change of a parameter, give every with duration, and no condition."
    return ""


def _names(table: Mapping[str, Any], key: str) -> tuple[str, ...]:
    names = table.get(key, ())
    names = names if isinstance(names, list | tuple) else [names]
    if not all(isinstance(name, str) for name in names) or (key in table and not names):
        raise EpisweepError(f"{key} must be a name or a list of names, not {table[key]!r:.60}.")
    return tuple(sorted(set(names)))


def _one(table: Mapping[str, Any], key: str) -> str:
    if not isinstance(name := table.get(key, ""), str):
        raise EpisweepError(f"{key} must be one name, not {name!r:.60}. Give each a change.")
    return name


def _scenarios(
    listed: Mapping[Any, Any], changes: Mapping[str, Change]
) -> dict[str, tuple[str, ...]]:
    scenarios = {}
    for name, used in listed.items():
        if not (isinstance(name, str) and name.strip()):
            raise EpisweepError(f"A scenario needs a name, not {name!r}.")
        scenarios[name] = () if used in ([], ()) else _names(listed, name)
        if missing := set(scenarios[name]) - set(changes):
            raise unknown(f"change in the scenario {name}", min(missing), changes)
    for used in scenarios.values() or [tuple(changes)]:
        if sum(changes[name].is_triggered for name in used) > MOST_TRIGGERED:
            raise EpisweepError(
                f"At most {MOST_TRIGGERED} changes with a condition can be combined."
            )
    if scenarios and (idle := changes.keys() - set().union(*scenarios.values())):
        warn(f"No scenario uses {', '.join(sorted(idle))}. Name it in one under [scenarios].")
    return scenarios


def is_series(given: Any) -> bool:
    """Whether a factor or a value follows a series, such as mobility, and is not a number."""
    if isinstance(given, Mapping):
        return "path" in given or "values" in given
    if type(given).__name__ == "Series":  # of pandas; one without times of its own is an axis
        return type(given.index).__name__ != "RangeIndex"
    is_file = isinstance(given, str) and Path(given).suffix[1:2].isalpha()
    return is_file or isinstance(given, os.PathLike)


def series_in(key: str, given: Any, folder: Path) -> tuple[dict[str, list[Any]], Any]:
    """The series' `times` and `values`, and its first time. Dates are text."""
    from episweep.analysis.readers.cases.series import plain

    if not isinstance(given, Mapping):
        given = {"values" if hasattr(given, "iloc") else "path": given}
    series = (
        _read_series(key, dict(given), folder) if "path" in given else _listed_series(key, given)
    )
    if len(series) > MOST_ROWS:
        raise EpisweepError(f"The series has {len(series):,} rows; the limit is {MOST_ROWS:,}.")
    times = [plain(time) for time in series.index]
    if series.attrs.get("blanks") and isinstance(times[0], str):
        warn(
            f"The series has blanks. Its first value is that of {times[0]}, which origin refers to."
        )
    return {"times": times, "values": series.tolist()}, times[0]


def _read_series(key: str, options: dict[str, Any], folder: Path) -> Any:
    from episweep.analysis.readers.cases import read_cases

    known = list(inspect.signature(read_cases).parameters)[1:]
    if not isinstance(path := options.pop("path"), str | os.PathLike):
        raise EpisweepError(f"{key}.path must be a file, not {path!r:.60}.")
    if strange := [name for name in options if name not in known]:
        raise unknown(f"{key} key", strange[0], ["path", *known])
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
        if not message.startswith("Negative"):  # a fall in mobility is rightly negative
            warn(message)
    return series


def _listed_series(key: str, options: Mapping[str, Any]) -> Any:
    import pandas as pd

    from episweep.analysis.readers.cases import as_cases

    if strange := [name for name in options if name not in ("values", "times")]:
        raise unknown(f"{key} key", strange[0], ["values", "times"])
    values, times = options["values"], options.get("times")
    if times is None:
        return as_cases(values)
    if not all(map(pd.api.types.is_list_like, (values, times))) or len(values) != len(times):
        raise EpisweepError(f"{key}.times and {key}.values must be lists of the same length.")
    return as_cases(pd.Series(list(values), list(times)))

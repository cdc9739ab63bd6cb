"""The tables [changes] and [scenarios]. Their numbers become parameters, such as lockdown_start."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

from episweep.common.calendar import days_between, time_scale_of, without_dates
from episweep.errors import EpisweepError, unknown, warn
from episweep.kernels.changes import schedule
from episweep.kernels.changes.model import resolve_change, scheduled
from episweep.kernels.changes.schedule import CONDITIONS, KINDS, SCENARIO, Change, parameter_for
from episweep.kernels.interface.model import Model
from episweep.sweeps.definitions.series import is_series, on_clock, series_in

_OF_A_SERIES = ("origin", "scale", "offset")
_NUMBERS = (*KINDS, "start", "duration", "every", *CONDITIONS, "review", *_OF_A_SERIES)
KEYS = ("parameter", *_NUMBERS, "groups", "from", "to")
MOST_CHANGES, MOST_SCENARIOS, MOST_TRIGGERED = 100, 1000, 8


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
            own, tables[name] = _numbers_and_table(name, table, elsewhere, folder, keys["model"])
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
    parameters = {**axis, **given, **numbers}
    if not takes_dates:
        parameters |= _on_one_calendar(model, tables, parameters)
    return keys | {"model": model, "parameters": parameters, "changes": tables}


def _on_one_calendar(
    model: Model, tables: Mapping[str, Any], parameters: Mapping[str, Any]
) -> dict[str, Any]:
    """The changes' starts and origins with times for dates, where no data set a calendar.

    A dated series with a number for its origin sets it. Otherwise the earliest begins at time 0.
    """
    scale = time_scale_of(model.time_unit, "day")
    first_dates = {
        parameter_for(name, "origin"): table[kind]["times"][0]
        for name, table in tables.items()
        for kind in KINDS
        if is_series(table.get(kind)) and isinstance(table[kind]["times"][0], str)
    }
    origins = [(date, parameters.get(name)) for name, date in first_dates.items()]
    anchors = [(date, float(time)) for date, time in origins if isinstance(time, Real)]

    def time_of(name: str, date: Any) -> float:
        if not first_dates:
            raise EpisweepError(
                f"{name} is the date {str(date)[:10]}, which needs a fit to dated data, or a "
                "series with dates. Give a number."
            )
        known, time = min(anchors, default=(min(first_dates.values()), 0))
        try:
            return schedule.round_time(time + days_between(known, date) * scale)
        except ValueError:
            raise EpisweepError(f"{name} is the date {date}, which does not exist.") from None

    if any(abs(time_of("", date) - time) > scale / 2 for date, time in anchors):
        warn(
            "The origins of the dated series put one date at different times. One origin is enough."
        )
    return without_dates_in(tables, parameters, time_of)


def without_dates_in(
    tables: Collection[str], parameters: Mapping[str, Any], time_of: Callable[[str, Any], float]
) -> dict[str, Any]:
    """The starts and origins of these changes, with `time_of(name, date)` for each date."""
    times = {parameter_for(name, key) for name in tables for key in ("start", "origin")}
    return {k: without_dates(v, partial(time_of, k)) for k, v in parameters.items() if k in times}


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
    name: str, table: Mapping[str, Any], elsewhere: Mapping[str, Any], folder: Path, model: Model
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
        table[kind] = series_in(kind, table[kind], folder)
        usual["origin"] = on_clock(table[kind], model.time_unit)[0]
    own: dict[str, Any] = {key: None for key in known if parameter_for(name, key) in elsewhere}
    own = usual | own | {key: v for key, v in table.items() if key in known and key not in series}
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
        times=on_clock(series, model.time_unit)[1] if series else (),
        series=tuple(series.get("values", ())),
    )
    if problem := _contradiction(change):
        raise EpisweepError(problem)
    return resolve_change(model, change)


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

"""A cube may gain scenarios, and changes for them. Those that it has must stay as they are."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from episweep.kernels.changes.schedule import Schedule
from episweep.tracking.cubes.layout import Identity

Record = Mapping[str, Any]
"""That of a schedule, or empty."""


def schedule_conflicts(old: Record, new: Record) -> list[str]:
    def listed(names: Any) -> str:
        return f"[{', '.join(sorted(names))}]"

    was, now = (each.get("changes", {}) for each in (old, new))
    before, after = (each.get("scenarios", {}) for each in (old, new))
    found = [
        f"the change {name} has other keys, or another parameter, aim or series"
        for name in was
        if now.get(name, was[name]) != was[name]
    ]
    found += [
        f"the scenario {name} was {listed(before[name])} and is now {listed(after[name])}"
        for name in before
        if after.get(name, before[name]) != before[name]
    ]
    if bool(before) != bool(after):
        found.append("it has scenarios" if before else "it has no scenarios")
    elif not before and was.keys() != now.keys():
        found.append(f"the changes were {listed(was)} and are now {listed(now)}")
    if old and new and old["shares_streams"] != new["shares_streams"]:
        found.append("only one of the two has [sensitivity], under which changes shift the streams")
    return found


def gained_parameters(old: Record, new: Record) -> set[str]:
    was, now = (Schedule.of_record(each).parameters if each else [] for each in (old, new))
    return set(now) - set(was)


def with_gains(stored: Identity, wanted: Identity) -> Identity:
    old, new = stored.changes, wanted.changes
    if not (old and new):
        return stored
    gained = gained_parameters(old, new)
    parameters = stored.parameters | {k: v for k, v in wanted.parameters.items() if k in gained}
    changes = old | {key: old[key] | new[key] for key in ("changes", "scenarios")}
    return replace(stored, parameters=parameters, changes=changes)

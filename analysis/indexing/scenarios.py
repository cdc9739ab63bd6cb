"""The changes and scenarios that a cube, or a result of it, was made under."""

import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import xarray as xr

from episweep.kernels.changes.schedule import SCENARIO, Schedule, Timing, in_words


def schedule_in(attrs: Mapping[Any, Any]) -> Schedule | None:
    return _parsed(attrs["changes"]) if "changes" in attrs else None


def values_of(point: xr.Dataset) -> dict[str, Any]:
    """The parameters that have one value in this part of a cube."""
    own = {str(name): each.item() for name, each in point.coords.items() if each.size == 1}
    return json.loads(point.attrs.get("parameters", "{}")) | own


def timings_at(attrs: Mapping[Any, Any], values: Mapping[str, Any]) -> list[Timing]:
    """The changes of one point. None are known if the cube has lost a coordinate that they need."""
    try:
        used = schedule.used_at(values) if (schedule := schedule_in(attrs)) else []
        return [Timing(change, values) for change in used]
    except KeyError:
        return []


def described(attrs: Mapping[Any, Any]) -> list[str]:
    """A line for each change and each scenario."""
    if not (schedule := schedule_in(attrs)):
        return []
    lines = [in_words(each, json.loads(attrs["parameters"])) for each in schedule.changes.values()]
    return lines + [
        f"scenario {name}: {', '.join(used) or 'no change'}"
        for name, used in schedule.scenarios.items()
    ]


def unused_at(attrs: Mapping[Any, Any], values: Mapping[str, Any]) -> set[str]:
    """The parameters of the changes that this point's scenario leaves out."""
    schedule = schedule_in(attrs)
    return schedule.unused.get(values.get(SCENARIO, ""), set()) if schedule else set()


def outside_streams(attrs: Mapping[Any, Any]) -> set[str]:
    """The parameters whose values all share their random streams."""
    schedule = schedule_in(attrs)
    return set(schedule.parameters) if schedule and schedule.shares_streams else set()


@lru_cache(maxsize=8)
def _parsed(record: str) -> Schedule:
    return Schedule.of_record(json.loads(record))

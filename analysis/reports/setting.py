"""What a sweep's changes and scenarios are, for a reader who has not seen its definition."""

import json
from typing import Any

import xarray as xr

from episweep.analysis.indexing.draws import origin_of_draws
from episweep.analysis.indexing.selection import schedule_in
from episweep.kernels.changes.schedule import Change, in_words
from episweep.kernels.interface.parameters import value_text

_COUNTED = ("hours", "days", "weeks", "months", "years", "steps", "generations")


def setting_of(cube: xr.Dataset) -> list[str]:
    """A line for each change and each scenario, after one for any posterior."""
    lines = origin_of_draws(cube.attrs)
    if not (schedule := schedule_in(cube.attrs)):
        return lines
    fixed = json.loads(cube.attrs["parameters"])
    timed = (cube[name] for name in ("time", "peak_time") if name in cube.variables)
    unit = next((each.attrs.get("unit", "") for each in timed), "")
    for change in schedule.changes.values():
        lines.append(f"The change {in_words(change, fixed | _times(change, fixed, unit))}.")
    for name, used in schedule.scenarios.items():
        changes = f"the change{'s' if used[1:] else ''} {' and '.join(used)}"
        lines.append(f"The scenario “{name}” makes {changes if used else 'no change'}.")
    return lines


def _times(change: Change, fixed: dict[str, Any], unit: str) -> dict[str, str]:
    """By parameter, such as "day 20" and "40 days". One that is swept keeps its name."""
    one, said = unit.removesuffix("s") if unit in _COUNTED else unit, {}
    for key in {"start", "duration", "every"} & set(change.keys):
        if (name := change.parameters[key]) not in fixed:
            said[name] = f"{name} (in {unit})" if unit else name
        elif key == "start":
            said[name] = f"{one if unit in _COUNTED else 'time'} {value_text(fixed[name])}"
        else:
            said[name] = f"{value_text(fixed[name])} {one if fixed[name] == 1 else unit}".strip()
    return said

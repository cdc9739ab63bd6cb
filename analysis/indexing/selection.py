"""What a cube says of its points and their changes, and how some of them are selected."""

import json
import math
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.indexing.chunks import axes_of
from episweep.analysis.indexing.draws import has_draws, origin_of_draws
from episweep.analysis.indexing.groups import GROUP, groups_apart, has_groups
from episweep.errors import EpisweepError, advice, unknown, warn
from episweep.kernels.changes.schedule import SCENARIO, Schedule, Timing, in_words
from episweep.kernels.interface.parameters import plain_number, point_label, spelled_out
from episweep.kernels.interface.points import COUNTERS, DRAW, REPEAT

_MOST_LISTED = 12
_PROVENANCE = (
    *("name", "model", "kernel_version", "code_hash", "seed", "paired", "t_max", "record_every"),
    *("parameters", "changes", "posterior", "definition", "versions", "identity"),
)


def require_cube(cube: object, name: str = "cube") -> None:
    if not isinstance(cube, xr.Dataset):
        raise EpisweepError(
            f"{name} must be an xarray.Dataset, not {type(cube).__name__}. "
            "Pass what episweep.run, episweep.simulate or episweep.open_cube returns."
        )


def selected(cube: xr.Dataset, conditions: Iterable[str]) -> xr.Dataset:
    """Each condition is NAME=VALUE, or NAME=VALUE,VALUE. Dimensions are kept.

    Each group that is named becomes a point of its own.
    """
    names = []
    for typed, text in (condition(each, "--select") for each in conditions):
        names.append(name := _axis_name(cube, typed, {*axes_of(cube), "replica", GROUP}))
        cube = _narrowed(cube, name, values_in(text, map(str, cube[name].values)))
    return groups_apart(cube) if GROUP in names and has_groups(cube) else cube


def within_and_among(
    cube: xr.Dataset, conditions: Iterable[str], compared: Collection[str] = ()
) -> tuple[list[str], list[str]]:
    """The conditions that change what each point holds, and those that only choose points.

    An analysis across points takes the first before it is computed, and the others afterwards.
    Groups and draws are points if they are `compared` with each other.
    """
    inner = {"replica", GROUP} if has_groups(cube) and GROUP not in compared else {"replica"}
    inner |= {DRAW} if has_draws(cube) and DRAW not in compared else set()
    names = {each: condition(each, "--select")[0] for each in conditions}
    within = [each for each, name in names.items() if name in inner]
    return within, [each for each in names if each not in within]


def condition(text: str, option: str) -> tuple[str, str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise EpisweepError(f"{option} {text!r} must look like NAME=VALUE, such as T=0.3.")
    return name, value


def values_in(text: str, held: Iterable[str]) -> list[str]:
    """Split at the commas that are no part of a value that is `held`. Such a one may be quoted.

    Of several readings it takes that with the fewest strange pieces, and then the fewest values.
    """
    held = list(held)
    known = {form: each for each in held for form in (repr(each), f'"{each}"')}
    known |= {each: each for each in held}
    pieces, most = text.split(","), 1 + max((each.count(",") for each in held), default=0)
    # For the first so many pieces: how many of them are strange, and their values.
    best: list[tuple[int, list[str]]] = [(0, [])]
    for end in range(1, len(pieces) + 1):
        readings = []
        for start in range(max(end - most, 0), end):
            (strange, values), value = best[start], ",".join(pieces[start:end]).strip()
            strange += 0 if value in known else end - start
            readings.append((strange, [*values, known.get(value, value)]))
        best.append(min(readings, key=lambda each: (each[0], len(each[1]))))
    return best[-1][1]


def at_values(cube: xr.Dataset, values: Mapping[str, Any]) -> tuple[xr.Dataset, list[str]]:
    """The points that have these values, and the parameters' own names. Dimensions are kept."""
    names = [_axis_name(cube, str(typed), set(axes_of(cube))) for typed in values]
    for name, value in zip(names, values.values(), strict=True):
        cube = _narrowed(cube, name, [str(plain_number(value))])
    return cube, names


def thinned(cube: xr.Dataset, most: int) -> xr.Dataset:
    """At most so many points: evenly spaced values of each axis, with both its ends."""
    sizes = {axis: cube.sizes[axis] for axis in axes_of(cube)}
    kept = {axis: min(size, most) for axis, size in sizes.items()}
    while math.prod(kept.values()) > most:
        kept[max(reversed(kept), key=kept.__getitem__)] -= 1
    places = {
        axis: np.linspace(0, size - 1, kept[axis]).round().astype(int)
        for axis, size in sizes.items()
        if kept[axis] < size
    }
    return cube.isel(places)


def point_count(cube: xr.Dataset) -> int:
    return math.prod(cube.sizes[axis] for axis in axes_of(cube))


def middle_point(cube: xr.Dataset) -> xr.Dataset:
    point = cube.isel({axis: cube.sizes[axis] // 2 for axis in axes_of(cube)})
    if any(cube.sizes[axis] > 1 for axis in axes_of(cube)):
        shown = point_label({name: point[name].item() for name in swept_names(cube)})
        way = advice(command="--select NAME=VALUE", python="cube.sel(NAME=VALUE)")
        warn(f"Showing the middle point, {shown}. Choose another with {way}.")
    return point


def definition_of(cube: xr.Dataset) -> dict[str, Any]:
    return json.loads(cube.attrs.get("definition", "{}"))


def provenance_in(cube: xr.Dataset) -> dict[str, Any]:
    """The attributes that say what made a cube, without those of how it is stored."""
    return {name: cube.attrs[name] for name in _PROVENANCE if name in cube.attrs}


def search_in(cube: xr.Dataset) -> str | None:
    """The table that made its sweep go on in rounds, if any. Only those have `max_replicas`."""
    tables = {k: v for k, v in definition_of(cube).items() if isinstance(v, dict)}
    return next((k for k in tables if k != "parameters" and "max_replicas" in tables[k]), None)


def swept_names(cube: xr.Dataset) -> list[str]:
    return [name for names in json.loads(cube.attrs["axes"]).values() for name in names]


def has_repeats(cube: xr.Dataset) -> bool:
    """Whether its sweep has listed a point more than once."""
    is_along_point = REPEAT in cube.coords and cube[REPEAT].dims == ("point",)
    return is_along_point and cube[REPEAT].attrs.get("long_name") == COUNTERS[REPEAT]


def varied(cube: xr.Dataset) -> list[str]:
    """The parameters that differ between points."""
    axes = [axis for axis in axes_of(cube) if cube.sizes[axis] > 1]
    names = [
        str(name) for axis in axes for name, each in cube.coords.items() if each.dims == (axis,)
    ]
    return [name for name in names if name != "point"] or names


def parameters_of(cube: xr.Dataset) -> list[str]:
    """The coordinates along the axes, those of one value too. Axes come first."""
    axes = axes_of(cube)
    along = [str(n) for n, c in cube.coords.items() if c.ndim and set(c.dims) <= set(axes)]
    others = [name for name in along if name not in axes]
    return [axis for axis in axes if axis != "point" or not others] + others


def listed(values: np.ndarray) -> str:
    """Names are quoted, since they may have commas."""
    held = [repr(v) if isinstance(v, str) else str(v) for v in dict.fromkeys(values.tolist())]
    return ", ".join(held if len(held) <= _MOST_LISTED else [*held[:_MOST_LISTED], "…"])


def _axis_name(cube: xr.Dataset, typed: str, dims: set[str]) -> str:
    names = [str(name) for name, each in cube.coords.items() if set(each.dims) & dims]
    for name in (typed, spelled_out(typed), f"{spelled_out(typed)}_parameter"):
        if name in names:
            return name
    model = definition_of(cube).get("model")
    if typed == GROUP and isinstance(model, dict) and model.get("groups"):
        raise EpisweepError(
            "This cube has only the totals of all groups. Run the sweep under another name, with "
            "I_by_group and C_by_group in its record."
        )
    raise unknown("axis", typed, names)


def _narrowed(cube: xr.Dataset, name: str, texts: list[str]) -> xr.Dataset:
    mask = np.any([_matching(name, cube[name].values, text.strip()) for text in texts], axis=0)
    return cube.isel({cube[name].dims[0]: np.flatnonzero(mask)})


def _matching(name: str, values: np.ndarray, text: str) -> np.ndarray:
    mask = np.array(
        [
            str(value) == text or (values.dtype.kind == "b" and str(value).lower() == text)
            for value in values
        ]
    )
    if values.dtype.kind in "if":
        with suppress(ValueError):
            mask = np.isclose(values, float(text), rtol=1e-9, atol=0)
    if not mask.any():
        raise EpisweepError(f"The cube has no {name} = {text}. It has {listed(values)}.")
    return mask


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
    """A line for each change and each scenario, after one for any posterior."""
    lines = origin_of_draws(attrs)
    if not (schedule := schedule_in(attrs)):
        return lines
    lines += [in_words(each, json.loads(attrs["parameters"])) for each in schedule.changes.values()]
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
    changes = set(schedule.parameters) if schedule and schedule.shares_streams else set()
    # The groups of one replica are one run.
    return changes | {GROUP} if "has_groups" in attrs.get("outputs", "") else changes


@lru_cache(maxsize=8)
def _parsed(record: str) -> Schedule:
    return Schedule.of_record(json.loads(record))

"""Which point of a baseline each point of a cube is compared with."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.indexing.chunks import Index, axes_of
from episweep.analysis.indexing.selection import (
    at_values,
    has_repeats,
    listed,
    outside_streams,
    parameters_of,
    varied,
)
from episweep.errors import EpisweepError
from episweep.kernels.interface.parameters import point_label, snap
from episweep.kernels.interface.points import REPEAT


@dataclass(frozen=True)
class Matches:
    cube: xr.Dataset
    baseline: xr.Dataset
    """Both without the values of an axis that the other lacks."""
    of: dict[Index, Index]
    """The baseline's point for each of the cube's that has one."""
    share_streams: bool
    themselves: frozenset[Index] = frozenset()
    """The cube's points that are their own baseline."""


def along_axes(cube: xr.Dataset, values: Mapping[str, Any]) -> Matches:
    """Each point against the one that has these values, and is otherwise the same."""
    if not values:
        raise EpisweepError('The baseline names no value. Give one, such as {"delta": 0}.')
    baseline, given = at_values(cube, values)
    if has_repeats(cube) and any(cube[name].dims == ("point",) for name in given):
        baseline = _holding(baseline, REPEAT, {baseline[REPEAT].values.min().item()})
        given.append(REPEAT)
    # A dimension that is down to one point, such as one of listed points, needs no matching.
    names = [
        name
        for name in parameters_of(cube)
        if name not in given and (baseline[name].size > 1 or cube[name].size == 1)
    ]
    own = frozenset(_matched(cube, baseline, parameters_of(cube)))
    apart = {name for name in parameters_of(cube) if name not in names} - outside_streams(
        cube.attrs
    )
    paired = bool(cube.attrs.get("paired")) or (
        "changes" in cube.attrs and not apart & {*varied(cube)}
    )
    return Matches(cube, baseline, _matched(cube, baseline, names), paired, own)


def on_common_points(cube: xr.Dataset, baseline: xr.Dataset) -> Matches:
    """A parameter that one of them sweeps and the other has fixed is taken at that value."""
    cube, baseline = _at_fixed_values(cube, baseline), _at_fixed_values(baseline, cube)
    names = [name for name in parameters_of(cube) if name in parameters_of(baseline)]
    for name in names:
        ours, theirs = (set(_keys(each[name].values)) for each in (cube, baseline))
        if not ours & theirs:
            raise _nothing_in_common(name, cube[name].values, baseline[name].values)
        cube, baseline = (_holding(each, name, ours & theirs) for each in (cube, baseline))
    if not (of := _matched(cube, baseline, names)):
        raise EpisweepError("The cube and the baseline have no point in common.")
    return Matches(cube, baseline, of, _share_streams(cube, baseline))


def _at_fixed_values(cube: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    for name, value in json.loads(other.attrs.get("parameters", "{}")).items():
        if name in parameters_of(cube):
            if _keys([value])[0] not in _keys(cube[name].values):
                raise _nothing_in_common(name, cube[name].values, np.array([value]))
            cube = _holding(cube, name, set(_keys([value])))
    return cube


def _nothing_in_common(name: str, ours: np.ndarray, theirs: np.ndarray) -> EpisweepError:
    return EpisweepError(
        f"The cube and the baseline have no {name} in common: one has {listed(ours)}, and the "
        f"other {listed(theirs)}. To compare different values, put them on one axis of one sweep."
    )


def _holding(cube: xr.Dataset, name: str, keys: set[Any]) -> xr.Dataset:
    held = np.array([key in keys for key in _keys(cube[name].values)])
    return cube if held.all() else cube.isel({cube[name].dims[0]: np.flatnonzero(held)})


def _matched(cube: xr.Dataset, baseline: xr.Dataset, names: list[str]) -> dict[Index, Index]:
    theirs = _rows(baseline, names)
    places = {row: index for index, row in theirs.items()}
    if len(places) < len(theirs):
        others = ", ".join(name for name in varied(baseline) if name not in names) or "point"
        raise EpisweepError(
            f"The baseline has several points for one of the cube's, since it varies in {others}. "
            "Choose one value of that."
        )
    return {index: places[row] for index, row in _rows(cube, names).items() if row in places}


def _rows(cube: xr.Dataset, names: list[str]) -> dict[Index, tuple[Any, ...]]:
    sizes = {axis: cube.sizes[axis] for axis in axes_of(cube)}
    columns = [_keys(cube[name].variable.set_dims(sizes).values.ravel()) for name in names]
    indices = np.ndindex(*sizes.values())
    return {index: tuple(column[k] for column in columns) for k, index in enumerate(indices)}


def _keys(values: Any) -> list[Any]:
    return [snap(v) if isinstance(v, float) else v for v in np.asarray(values).tolist()]


def _share_streams(cube: xr.Dataset, baseline: xr.Dataset) -> bool:
    def identity(of: xr.Dataset) -> Any:
        chosen = {str(name): each.item() for name, each in of.coords.items() if not each.ndim}
        values = json.loads(of.attrs.get("parameters", "{}")) | chosen
        values = {name: v for name, v in values.items() if name not in outside_streams(of.attrs)}
        where = None if of.attrs.get("paired") else point_label(dict(sorted(values.items())))
        return of.attrs.get("seed", object()), of.attrs.get("model"), where

    return bool(identity(cube) == identity(baseline))

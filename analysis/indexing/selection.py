"""Narrows a cube to the points that a command names, or to one by default."""

import json
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.indexing.chunks import axes_of
from episweep.errors import EpisweepError, unknown, warn
from episweep.kernels.interface.parameters import point_label, spelled_out

_MOST_LISTED = 12


def selected(cube: xr.Dataset, conditions: Iterable[str]) -> xr.Dataset:
    """Each condition is NAME=VALUE, or NAME=VALUE,VALUE. Dimensions are kept."""
    for condition in conditions:
        typed, equals, text = (part.strip() for part in condition.partition("="))
        if not equals:
            raise EpisweepError(f"--select {condition!r} must look like NAME=VALUE, such as T=0.3.")
        axes = {*axes_of(cube), "replica"}
        names = [str(name) for name, each in cube.coords.items() if set(each.dims) & axes]
        if (name := typed if typed in names else spelled_out(typed)) not in names:
            raise unknown("axis", typed, names)
        values = cube[name].values
        wanted = [text] if text in map(str, values) else text.split(",")
        mask = np.any([_matching(name, values, each.strip()) for each in wanted], axis=0)
        cube = cube.isel({cube[name].dims[0]: np.flatnonzero(mask)})
    return cube


def middle_point(cube: xr.Dataset) -> xr.Dataset:
    point = cube.isel({axis: cube.sizes[axis] // 2 for axis in axes_of(cube)})
    if any(cube.sizes[axis] > 1 for axis in axes_of(cube)):
        shown = point_label({name: point[name].item() for name in swept_names(cube)})
        warn(f"Showing the middle point, {shown}. Choose another with --select NAME=VALUE.")
    return point


def definition_of(cube: xr.Dataset) -> dict[str, Any]:
    return json.loads(cube.attrs.get("definition", "{}"))


def swept_names(cube: xr.Dataset) -> list[str]:
    return [name for names in json.loads(cube.attrs["axes"]).values() for name in names]


def varied(cube: xr.Dataset) -> list[str]:
    """The parameters that differ between points."""
    axes = [axis for axis in axes_of(cube) if cube.sizes[axis] > 1]
    names = [
        str(name) for axis in axes for name, each in cube.coords.items() if each.dims == (axis,)
    ]
    return [name for name in names if name != "point"] or names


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
        held = list(dict.fromkeys(values.tolist()))
        listed = ", ".join(map(str, held[:_MOST_LISTED])) + ", …" * (len(held) > _MOST_LISTED)
        raise EpisweepError(f"The cube has no {name} = {text}. It has {listed}.")
    return mask

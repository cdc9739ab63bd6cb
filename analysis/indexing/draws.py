"""The draws of a posterior in a cube, which analyses and figures take together."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from episweep.analysis.indexing.chunks import axes_of
from episweep.kernels.interface.points import DRAW


def has_draws(cube: xr.Dataset) -> bool:
    """Whether it has several. A model's own parameter may be called `draw` too."""
    return "posterior" in cube.attrs and cube.sizes.get(DRAW, 0) > 1


def without_draws(cube: xr.Dataset) -> xr.Dataset:
    """One draw in place of all, for the axes that are left once they are pooled."""
    return cube.isel({DRAW: 0}, drop=True) if has_draws(cube) else cube


def middle_of_draws(cube: xr.Dataset) -> dict[str, Any]:
    """The median of each parameter that is drawn."""
    along = [name for name in cube.coords if has_draws(cube) and cube[name].dims == (DRAW,)]
    return {str(name): sorted(cube[name].values.tolist())[cube[name].size // 2] for name in along}


def sampled_around(
    dim: str | None, sample: Callable[[xr.Dataset], xr.Dataset], cube: xr.Dataset
) -> xr.Dataset:
    """All of a dimension that is to be pooled, if any, and what `sample` leaves of the others."""
    if dim is None:
        return sample(cube)
    some = sample(cube.isel({dim: 0}, drop=True))
    return cube.sel({axis: some[axis].values for axis in axes_of(some)})


def origin_of_draws(attrs: Mapping[Any, Any]) -> list[str]:
    """A line that says where a cube's draws are from, if it has any."""
    if not (record := json.loads(attrs.get("posterior", "{}"))):
        return []
    names = ", ".join(record["parameters"])
    return [f"{names}: drawn from the {record['samples']:,} samples of the fit {record['fit']}"]

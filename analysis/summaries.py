"""One number a point, with its 95% interval: an exponent, or the mean of a summary."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import stats

from episweep.analysis.exponents import exponents
from episweep.analysis.pieces import axes_of, finished_replicas
from episweep.errors import unknown


def quantities_of(cube: xr.Dataset) -> list[str]:
    found = [exponent for exponent, curve in (("mu", "I"), ("nu", "C")) if curve in cube]
    return found + [str(n) for n in cube.data_vars if n != "status" and "time" not in cube[n].dims]


def estimates(cube: xr.Dataset, quantity: str, window: Sequence[float] | None = None) -> xr.Dataset:
    """`value`, `low` and `high` over the cube's axes. It may also be the result of `exponents`."""
    if quantity in ("mu", "nu") and quantity in quantities_of(cube) and quantity not in cube:
        cube = exponents(cube, window, local=False)
    if f"{quantity}_low" in cube and "replica" not in cube.dims:
        names = {quantity: "value", f"{quantity}_low": "low", f"{quantity}_high": "high"}
        return cube[list(names)].rename(names)
    if quantity not in quantities_of(cube):
        raise unknown("quantity", quantity, quantities_of(cube))
    cube = cube if "replica" in cube.dims else cube.expand_dims("replica")
    axes = axes_of(cube)
    mean, error, count = np.full((3, *(cube.sizes[axis] for axis in axes), 1), np.nan)
    for index, replicas in finished_replicas(cube, [quantity]):
        if len(values := replicas[quantity][np.isfinite(replicas[quantity])]):
            mean[index], count[index] = values.mean(), len(values)
            error[index] = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    half = 0 if cube.attrs.get("deterministic") else stats.t.ppf(0.975, count - 1) * error
    found = {"value": mean, "low": mean - half, "high": mean + half}
    coords = {name: each for name, each in cube.coords.items() if set(each.dims) <= set(axes)}
    return xr.Dataset({name: (axes, values[..., 0]) for name, values in found.items()}, coords)

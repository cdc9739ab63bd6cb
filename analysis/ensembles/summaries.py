"""One number a point, with its 95% interval: an exponent, or the mean of a summary."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from episweep.analysis.exponents import exponents
from episweep.analysis.exponents.names import CURVE_OF, LIMITS
from episweep.analysis.indexing.chunks import axes_of, finished_replicas
from episweep.errors import unknown


def quantities_of(cube: xr.Dataset) -> list[str]:
    return [name for name, curve in CURVE_OF.items() if curve in cube] + summaries_of(cube)


def summaries_of(cube: xr.Dataset) -> list[str]:
    return [str(n) for n in cube.data_vars if n != "status" and "time" not in cube[n].dims]


def with_exponents(cube: xr.Dataset, quantity: str, window: Sequence[float] | None) -> xr.Dataset:
    """The cube's exponents if the quantity is one of them, and otherwise the cube itself."""
    is_exponent = quantity in quantities_of(cube) or (quantity in LIMITS and "time" in cube.dims)
    is_needed = is_exponent and quantity not in cube.data_vars
    return exponents(cube, window, local=False) if is_needed else cube


def estimates(cube: xr.Dataset, quantity: str, window: Sequence[float] | None = None) -> xr.Dataset:
    """`value`, `low` and `high` over the cube's axes. It may also be the result of `exponents`."""
    cube = with_exponents(cube, quantity, window)
    if f"{quantity}_low" in cube and "replica" not in cube.dims:
        names = {quantity: "value", f"{quantity}_low": "low", f"{quantity}_high": "high"}
        return cube[list(names)].rename(names)
    if quantity not in quantities_of(cube):
        raise unknown("quantity", quantity, quantities_of(cube))
    cube = cube if "replica" in cube.dims else cube.expand_dims("replica")
    axes = axes_of(cube)
    mean, half = np.full((2, *(cube.sizes[axis] for axis in axes), 1), np.nan)
    for index, replicas in finished_replicas(cube, [quantity]):
        if len(values := replicas[quantity][np.isfinite(replicas[quantity])]):
            mean[index] = values.mean()
            half[index] = 0 if cube.attrs.get("deterministic") else half_width_of_mean(values)
    found = {"value": mean, "low": mean - half, "high": mean + half}
    coords = {name: each for name, each in cube.coords.items() if set(each.dims) <= set(axes)}
    return xr.Dataset({name: (axes, values[..., 0]) for name, values in found.items()}, coords)


def half_width_of_mean(values: np.ndarray) -> float:
    """Of Student's 95% interval. NaN for a single value."""
    if (count := len(values)) < 2:
        return np.nan
    return float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / np.sqrt(count))

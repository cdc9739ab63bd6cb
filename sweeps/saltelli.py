"""Saltelli's design for Sobol indices, and the indices of a cube that holds one."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep.errors import EpisweepError, unknown
from episweep.kernels.interface.parameters import snap, spelled_out
from episweep.kernels.random.streams import key_of
from episweep.sweeps.ranges import Bounds

if TYPE_CHECKING:
    import xarray as xr


def saltelli_quantiles(dimensions: int, samples: int, seed: int) -> np.ndarray:
    """For each sample, the rows A, AB for each dimension, and B, within the unit cube."""
    from SALib.sample.sobol import sample

    problem = {
        "num_vars": dimensions,
        "names": list(map(str, range(dimensions))),
        "bounds": [[0, 1]] * dimensions,
    }
    return sample(problem, samples, calc_second_order=False, seed=key_of(seed, "design") % 2**32)


def indices_of(cube: "xr.Dataset", quantity: str | None = None) -> "xr.Dataset":
    """From the cube alone, so that MLflow's view of them can be rebuilt."""
    from episweep.analysis.sobol import sobol_indices
    from episweep.analysis.summaries import summaries_of

    definition = json.loads(cube.attrs["definition"])
    quantity = quantity or definition["sensitivity"]["quantity"]
    if quantity not in summaries_of(cube):
        raise unknown("summary", quantity, summaries_of(cube))
    bounds = {
        name if name in cube.coords else spelled_out(name): Bounds.parse(spec)
        for name, spec in definition["parameters"].items()
        if isinstance(spec, Mapping)
    }
    names = sorted(bounds)
    points = _points_of_design(cube, bounds, definition["sensitivity"]["samples"])
    used, design = np.unique(points, return_inverse=True)
    replicas = 1 if cube.attrs["deterministic"] else definition["replicas"]
    values = cube[quantity].isel(replica=slice(replicas)).values[used]
    if missing := int((~np.isfinite(values)).sum()):
        raise EpisweepError(f"Not estimable: {missing:,} replicas have no finite {quantity}.")
    indices = sobol_indices(values, design.reshape(-1, len(names) + 2), names)
    return indices.sel(parameter=list(bounds)).assign_attrs(quantity=quantity)


def _points_of_design(cube: "xr.Dataset", bounds: Mapping[str, Bounds], samples: int) -> list[int]:
    names = sorted(bounds)
    stored = zip(*(cube[name].values.tolist() for name in names), strict=True)
    places: dict[tuple[Any, ...], int] = {row: place for place, row in enumerate(stored)}
    quantiles = saltelli_quantiles(len(names), samples, int(cube.attrs["seed"]))
    columns = [
        map(snap, bounds[name].at(column, whole=cube[name].dtype.kind == "i"))
        for name, column in zip(names, quantiles.T, strict=True)
    ]
    try:
        return [places[row] for row in zip(*columns, strict=True)]
    except KeyError:
        raise EpisweepError("The cube lacks points of its design. Run it again.") from None

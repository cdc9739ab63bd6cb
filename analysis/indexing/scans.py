"""A cube as scans of one parameter, which cross a threshold."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.indexing.chunks import axes_of
from episweep.analysis.indexing.selection import definition_of
from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError, unknown
from episweep.kernels.interface.parameters import spelled_out

SIZES = ("L", "N")
"""The parameters that can hold the size of a population."""


def searched_range(definition: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """The parameter whose threshold a definition searches, with its bounds; or nothing."""
    is_search = "threshold" in definition or "scaling" in definition
    return {
        spelled_out(name): (float(spec["low"]), float(spec["high"]))
        for name, spec in (definition["parameters"] if is_search else {}).items()
        if isinstance(spec, Mapping) and "low" in spec
        if not ("scaling" in definition and name in SIZES)
    }


def is_part_of_range(cube: xr.Dataset) -> bool:
    """Whether it lacks an end of the range that was searched, as only a selection does."""
    return any(
        not np.isclose(cube[name].values, end, rtol=1e-6, atol=0).any()
        for name, ends in searched_range(definition_of(cube)).items()
        for end in (ends if name in cube.coords else ())
    )


def scanned_in(cube: xr.Dataset, typed: str | None, what: str) -> tuple[str, str, np.ndarray]:
    """The parameter, its dimension, and the places of its values in rising order.

    By default it is the one that was searched. `what` is looked for along it.
    """
    searched = searched_range(definition_of(cube))
    name = _parameter(cube, typed or next(iter(searched), None), what)
    order = np.argsort(values := cube[name].values)
    if typed is None:  # the cube may also hold a search of another range
        low, high = searched[name]
        order = order[(low <= values[order]) & (values[order] <= high)]
    return name, str(cube[name].dims[0]), order


def up_to_last_replica(scan: xr.Dataset) -> xr.Dataset:
    """That has finished at any of its points, since a search leaves most of its cube empty."""
    if "status" not in scan:
        return scan
    done = (scan["status"] == Status.DONE).any(axes_of(scan)).values
    return scan.isel(replica=slice(np.flatnonzero(done).max(initial=0) + 1))


def _parameter(cube: xr.Dataset, typed: str | None, what: str) -> str:
    axes = set(axes_of(cube))
    known = [
        str(name)
        for name, each in cube.coords.items()
        if each.ndim == 1 and each.dims[0] in axes and each.dtype.kind in "iuf" and name != "point"
    ]
    if not known:
        raise EpisweepError(f"A {what} needs a scan of a number, and this cube has none.")
    if typed is None:
        raise EpisweepError(f"Name the parameter whose threshold to find: {' or '.join(known)}.")
    if (name := typed if typed in known else spelled_out(str(typed))) not in known:
        raise unknown("scanned parameter", typed, known)
    beside = [str(other) for other in cube.coords if cube[other].dims == cube[name].dims]
    if others := [o for o in beside if o not in (name, "point") and len(set(cube[o].values)) > 1]:
        raise EpisweepError(
            f"{name} varies together with {', '.join(others)}. A {what} needs it as an axis."
        )
    return name

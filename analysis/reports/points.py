"""The points of a cube as rows, and which of them a page keeps if it has no room for all.

A place is a point's number among all, with the last axis running fastest.
"""

import math
from collections.abc import Iterable

import numpy as np
import xarray as xr

from episweep.analysis.indexing.chunks import axes_of
from episweep.analysis.indexing.draws import without_draws
from episweep.analysis.indexing.groups import GROUP
from episweep.analysis.indexing.selection import parameters_of, thinned
from episweep.analysis.reports.parts import Key
from episweep.kernels.changes.schedule import SCENARIO

EVERYONE = "all groups"


class Points:
    """With any draws of a posterior taken together."""

    def __init__(self, cube: xr.Dataset) -> None:
        self.cube = without_draws(cube)
        self.sizes = {axis: self.cube.sizes[axis] for axis in axes_of(self.cube)}
        self.shape = tuple(self.sizes.values())
        self.count = math.prod(self.shape)
        self._places = np.arange(self.count).reshape(self.shape)

    def flat(self, array: xr.DataArray) -> np.ndarray:
        """A result's values, by place."""
        return array.transpose(*self._dims_in(array)).values.ravel()

    def indices(self, places: np.ndarray) -> dict[str, np.ndarray]:
        """Along each axis."""
        along = np.unravel_index(places, self.shape) if self.shape else ()
        return dict(zip(self.sizes, along, strict=True))

    def values(self, places: np.ndarray) -> dict[str, np.ndarray]:
        """Of each parameter that is swept."""
        along = self.indices(places)
        coords = {name: self.cube[name] for name in parameters_of(self.cube)}
        return {name: each.values[along[str(each.dims[0])]] for name, each in coords.items()}

    def taken(self, result: xr.Dataset, places: np.ndarray) -> xr.Dataset:
        """A result at just these points, for its tables."""
        if len(places) == self.count:
            return result
        dims, along = self._dims_in(result), self.indices(places).values()
        rows = {dim: xr.Variable("point", each) for dim, each in zip(dims, along, strict=True)}
        names = [name for name in parameters_of(result) if name != "point"]
        some = result.drop_vars("point", errors="ignore").isel(rows)
        return some.drop_vars(names).assign_coords({name: some[name].variable for name in names})

    def keys(self, places: np.ndarray, groups: list[str]) -> list[Key]:
        """Of a row for each of these points, and then the same again for each further group."""
        keys = [
            Key.of(self.cube[name], np.tile(values, len(groups) or 1))
            for name, values in self.values(places).items()
        ]
        if groups:
            keys.append(Key.of(self.cube[GROUP], np.repeat(np.array(groups, object), len(places))))
        return [key for key in keys if len(key.texts) > 1]

    def grid(self, asked: np.ndarray, most: int) -> np.ndarray:
        """Evenly spread among the places that were asked for, and along every axis."""
        if len(asked) <= most:
            return asked
        if len(asked) < self.count:  # which are no grid
            return asked[np.linspace(0, len(asked) - 1, most).round().astype(int)]
        numbered = xr.Dataset({"place": (list(self.sizes), self._places)})
        return thinned(numbered, most)["place"].values.ravel()

    def kept(
        self, asked: np.ndarray, quantities: Iterable[np.ndarray], most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """At most so many places, and the even grid among them.

        Where each quantity is lowest and highest is kept, whatever the room. So are the same
        points in the other scenarios and groups, if they take no more than half of it.
        """
        if len(asked) <= most:
            return asked, asked
        extremes = []
        for values in (each[asked] for each in quantities):
            if not np.isnan(values).all():
                extremes += [asked[np.nanargmin(values)], asked[np.nanargmax(values)]]
        special = np.unique(np.array(extremes, int))
        if len(wider := np.intersect1d(self._alike(special), asked)) <= most // 2:
            special = wider
        grid = self.grid(asked, max(most - len(special), 1))
        return np.union1d(special, grid), grid

    def _alike(self, places: np.ndarray) -> np.ndarray:
        marked = np.isin(self._places, places)
        across = tuple(k for k, axis in enumerate(self.sizes) if axis in (SCENARIO, GROUP))
        return np.flatnonzero(np.broadcast_to(marked.any(across, keepdims=True), self.shape))

    def middle(self, places: np.ndarray) -> int:
        """The one of these that is nearest to the middle of every axis."""
        along = zip(self.indices(places).values(), self.shape, strict=True)
        distances = sum((abs(each - size // 2) / size for each, size in along), 0 * places)
        return int(places[np.argmin(distances)])

    def _dims_in(self, result: xr.Dataset | xr.DataArray) -> list[str]:
        """A result renames an axis that is called like one of its quantities."""
        return [axis if axis in result.dims else f"{axis}_parameter" for axis in self.sizes]


def left_out(kept: int, count: int, which: str) -> list[str]:
    if kept == count:
        return []
    return [
        f"There is room for {kept:,} of the {count:,} points here: an even sample, and those where "
        f"{which} is lowest and highest. To see others, write the report with --select NAME=VALUE."
    ]

"""The answer at a glance: what the outbreaks at each point of a cube come to."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.ensembles.point_summary import (
    INITIAL,
    NUMBER,
    SIZE_AND_PEAK,
    PointSummary,
    Summariser,
)
from episweep.analysis.indexing.chunks import Arrays, Index, axes_of, each_point, grouped_in
from episweep.analysis.indexing.selection import definition_of, name_of, require_cube
from episweep.analysis.interface.estimates import BOUNDS, MISSING
from episweep.errors import EpisweepError
from episweep.kernels.interface.model import BY_GROUP, RADIUS, SHARE, SIRC
from episweep.kernels.interface.parameters import Parameter

GROWTH = ("growth_rate", "doubling_time")
FACTS = {"replicas": 0, "reason": "", "note": ""}
"""What a result says of each point besides its estimates, and what stands where it says nothing."""
_MOST_GROUPS = 20  # whose cases are summarised one by one
_SIZE_FACTS = {"major_cut": np.nan}
_GROWTH_FACTS = {"growth_start": np.nan, "growth_end": np.nan, "growth_reason": ""}
_RESERVED = {*FACTS, *_SIZE_FACTS, *_GROWTH_FACTS, "is_baseline", "exponent_reason"}


def summary(cube: xr.Dataset, *, major: float | None = None) -> xr.Dataset:
    """What the outbreaks at every point of a cube come to, with 95% bounds `x_low` and `x_high`.

    `major` is the chance of a major outbreak. `final_size`, `peak` and `peak_time` are means over
    all replicas, and `major_final_size` and so on over the major ones. A model's own summaries are
    averaged too, and so is the last value of each curve of its own, as `final_NAME`. `growth_rate`
    and `doubling_time` are given where early growth is exponential.

    An outbreak is major if its final size is above `major_cut`, which is found from the sizes. The
    argument `major` sets it: as a share of the population if below 1, and otherwise in people.

    `reason` and `growth_reason` say why a value is NaN. `note` says what else to bear in mind.
    """
    outbreaks = Outbreaks(cube, major)
    points = outbreaks.each(partial(_bare, outbreaks.summarise))
    rule = "found from the sizes" if outbreaks.major is None else "given"
    return gathered(outbreaks.cube, outbreaks.labels, outbreaks.facts, points, {"major_cut": rule})


def summaries_of(cube: xr.Dataset) -> list[str]:
    """The outputs of one number a replica."""
    return [str(n) for n in cube.data_vars if n != "status" and "time" not in cube[n].dims]


class Outbreaks:
    """A cube, cut down to what its summary needs."""

    def __init__(self, cube: xr.Dataset, major: float | None = None) -> None:
        require_cube(cube)
        major = definition_of(cube).get("major") if major is None else major
        self.major = major if major is None else Parameter(float, 1, above=0).parse("major", major)
        self.cube = cube = _with_one_number_a_replica(cube)
        own = [name for name in summaries_of(cube) if name not in (NUMBER, INITIAL)]
        if not own and "I" not in cube:
            raise EpisweepError("This cube has no summary and no curve I, so nothing to summarise.")
        self.summarise = Summariser(
            times=cube["time"].values.astype(float) if "I" in cube else None,
            summaries=own,
            shares=[name for name in own if cube[name].attrs.get("unit") == SHARE],
            deterministic=bool(cube.attrs.get("deterministic")),
            major=self.major,
            t_max=(t_max := cube.attrs.get("t_max", np.inf)),
            is_whole="C" in cube and bool(cube["time"][-1] >= t_max),
        )
        self.labels = _labels(cube, own)
        """The quantities, each with its meaning and unit."""
        self.facts: dict[str, Any] = FACTS | _SIZE_FACTS if "final_size" in own else dict(FACTS)
        self.facts |= _GROWTH_FACTS if "I" in cube else {}

    def each(
        self, function: Callable[[Index, Iterable[Arrays]], PointSummary]
    ) -> Iterator[tuple[Index, PointSummary]]:
        names = [str(name) for name in self.cube.data_vars if name != "status"]
        return each_point(function, self.cube, names)


def _bare(summarise: Summariser, _: Index, batches: Iterable[Arrays]) -> PointSummary:
    return summarise(batches).without_replicas()


def gathered(
    cube: xr.Dataset,
    labels: Mapping[str, Mapping[str, str]],
    facts: Mapping[str, Any],
    points: Iterable[tuple[Index, PointSummary]],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """The points' estimates and facts, over the cube's axes."""
    axes = axes_of(cube)
    shape = tuple(cube.sizes[axis] for axis in axes)
    numbers = np.full((*shape, len(labels), len(BOUNDS)), np.nan)
    said = {name: np.full(shape, v, object if v == "" else None) for name, v in facts.items()}
    for index, point in points:
        found = (point.estimates.get(name, MISSING) for name in labels)
        numbers[index] = [(each.value, each.low, each.high) for each in found]
        for name in point.facts.keys() & said.keys():
            said[name][index] = point.facts[name]
    arrays: dict[str, Any] = {name: (values, {}) for name, values in said.items()}
    for k, (name, label) in reversed(list(enumerate(labels.items()))):
        arrays = {name + end: (numbers[..., k, j], label) for j, end in enumerate(BOUNDS)} | arrays
    points_alone = cube.drop_dims(["replica", "time"], errors="ignore")
    taken = {name: f"{name}_parameter" for name in arrays if name in points_alone.coords}
    coords = {n: each.variable.compute() for n, each in points_alone.rename(taken).coords.items()}
    dims = [taken.get(axis, axis) for axis in axes]
    kept = {"deterministic": int(cube.attrs.get("deterministic", 0)), **name_of(cube)}
    kept |= {"changes": cube.attrs["changes"]} if "changes" in cube.attrs else {}
    return xr.Dataset(
        {name: (dims, *array) for name, array in arrays.items()}, coords, kept | dict(attrs)
    )


def _with_one_number_a_replica(cube: xr.Dataset) -> xr.Dataset:
    """I and C, the summaries, the last value of the other curves, and each replica's number."""
    if "time" in cube.coords and "time" not in cube.dims:
        raise EpisweepError("This cube is cut down to one time. A summary needs whole curves.")
    cube = cube if "replica" in cube.dims else cube.expand_dims("replica")
    each = {*axes_of(cube), "replica"}
    curves = [str(n) for n in cube.data_vars if set(cube[n].dims) == {*each, "time"}]
    kept = [str(n) for n in cube.data_vars if set(cube[n].dims) == each]
    last = {
        f"final_{name}": cube[name]
        .isel(time=-1, drop=True)
        .assign_attrs(long_name=f"{cube[name].attrs.get('long_name', name)}, at the end")
        for name in curves
        if name not in (*SIRC, *RADIUS, "E") and f"final_{name}" not in cube.variables
    }
    if f"C{BY_GROUP}" in grouped_in(cube) and cube.sizes["group"] <= _MOST_GROUPS:
        ever = cube[f"C{BY_GROUP}"].isel(time=-1, drop=True)
        each_group = {f"final_C_{g}": ever.sel(group=g, drop=True) for g in ever["group"].values}
        last = each_group | last
    sizes = {dim: cube.sizes[dim] for dim in (*axes_of(cube), "replica")}
    counted = [name for name in ("C", "I") if name in curves]
    if counted and cube["time"][0] == 0:
        initial = cube[counted[0]].variable.isel(time=0)
    else:  # the built-in models have them as a parameter
        given = cube.coords.get(
            "initial", json.loads(cube.attrs.get("parameters", "{}")).get("initial")
        )
        given = xr.DataArray(given).variable
        initial = (given if given.dtype.kind in "if" else xr.Variable((), 0)).set_dims(sizes)
    numbers = xr.Variable("replica", cube["replica"].values).set_dims(sizes)
    found = cube[[*counted, *kept]].assign(last | {NUMBER: numbers, INITIAL: initial})
    return found.rename({name: f"{name}_summary" for name in kept if name in _RESERVED})


def _labels(cube: xr.Dataset, own: list[str]) -> dict[str, dict[str, str]]:
    given = {name: dict(cube[name].attrs) for name in own}
    derived: dict[str, dict[str, str]] = {}
    if "final_size" in own:
        derived["major"] = {"long_name": "chance of a major outbreak"}
        derived |= {name: given[name] for name in SIZE_AND_PEAK if name in own}
        for name in (name for name in SIZE_AND_PEAK if name in own):
            meaning = f"{given[name].get('long_name', name)}, in a major outbreak"
            derived[f"major_{name}"] = given[name] | {"long_name": meaning}
    if "I" in cube:
        unit = cube["time"].attrs.get("unit", "")
        derived["growth_rate"] = {"long_name": "rate of early growth"}
        derived["doubling_time"] = {"long_name": "doubling time of early growth"}
        if unit:
            derived["growth_rate"]["unit"] = f"per {unit.removesuffix('s')}"
            derived["doubling_time"]["unit"] = unit
    return derived | given

"""Turns a cube's groups into points, each with the curves and summaries of its own people.

To xarray, selecting a group narrows `I_by_group` and leaves the totals, such as `I`, as they are.
"""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.indexing.chunks import Arrays, Index, axes_of, each_point, grouped_in
from episweep.analysis.indexing.declarations import declaration_in, people_in
from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError, warn
from episweep.kernels.interface.model import BY_GROUP, SHARE, STANDARD_SUMMARIES

GROUP = "group"
COUNT = "groups_in_all"
"""An attribute of the coordinate `group`, which outlasts a selection and so reveals it."""
_APART = "is_apart"
_MOST_MISSED = 0.03  # of a peak, between two recorded times
_SMOOTH = 100  # cases, from which a random curve's shape shows through its noise


def is_apart(cube: xr.Dataset) -> bool:
    """Whether its curves or results are those of single groups."""
    return GROUP in cube.coords and _APART in cube[GROUP].attrs


def has_groups(cube: xr.Dataset) -> bool:
    """Whether it has curves by group beside their totals. A parameter may be called `group` too."""
    outputs = json.loads(cube.attrs.get("outputs", "{}"))
    is_marked = GROUP in cube.coords and COUNT in cube[GROUP].attrs
    return (is_marked or "has_groups" in outputs) and not is_apart(cube)


def as_selected(cube: Any) -> Any:
    """With its groups apart if some were selected, as by `cube.sel(group="old")`."""
    if not (isinstance(cube, xr.Dataset) and has_groups(cube)):
        return cube
    if GROUP in cube.dims:
        count = cube[GROUP].attrs.get(COUNT) or len(declaration_in(cube.attrs).get("groups", ()))
        return groups_apart(cube) if cube.sizes[GROUP] < count else cube
    if GROUP not in cube.coords and _curves_by_group(cube):
        raise EpisweepError(
            "This cube has lost its coordinate group, so it is unclear whose numbers are meant. "
            'Select with cube.sel(group="NAME"), without drop=True.'
        )
    return groups_apart(cube) if GROUP in cube.coords else cube


def groups_apart(cube: xr.Dataset) -> xr.Dataset:
    """With `group` as an axis like any other. `I` is then a group's own, and so is `peak`."""
    if not (curves := _curves_by_group(cube)):
        raise EpisweepError(f"This cube has no curve by group, such as I{BY_GROUP}, but totals.")
    totals = [str(name) for name in cube.data_vars if name not in curves]
    # Whether the epidemic is over is the same for all: another group may yet bring it back.
    shared = [name for name in ("ended", "status") if name in totals]
    held = {*curves.values(), *STANDARD_SUMMARIES, "status"}
    if lost := [name for name in totals if name not in held]:
        warn(
            f"The cube has {', '.join(lost)} only for all groups together, so a group's results "
            f"lack them. A curve's own values are in NAME{BY_GROUP}, if the sweep records that."
        )
    apart = cube[list(curves)].rename(curves)
    apart = apart.assign_coords({GROUP: cube[GROUP].assign_attrs({_APART: 1})})
    sizes = {dim: cube.sizes[dim] for dim in (*axes_of(apart), "replica") if dim in cube.dims}
    apart = apart.assign({name: _spread(cube[name], sizes) for name in shared})
    if "status" in apart and _is_whole(cube):
        found = _summaries(apart, cube["peak_time"].attrs if "peak_time" in cube else {})
        apart = apart.assign({name: _spread(each, sizes) for name, each in found.items()})
        apart = apart[[*curves.values(), *found, *shared]]
        if found and _has_shares(cube) and not _has_shares(apart):
            warn("The cube does not tell each group's population, so its sizes are in people.")
    apart.encoding = cube.encoding
    return apart


def own_name(cube: xr.Dataset, curve: str) -> str:
    """Once the groups are apart, `I_by_group` is `I`."""
    return curve.removesuffix(BY_GROUP) if is_apart(cube) else curve


def populations_of(apart: xr.Dataset) -> xr.DataArray | None:
    """Of each group at each point, if a declaration says. A plug-in gives only their sum."""
    declaration = declaration_in(apart.attrs)
    if "population" not in declaration:
        return None
    sizes = {axis: apart.sizes[axis] for axis in axes_of(apart) if axis != GROUP}
    known = json.loads(apart.attrs["parameters"]) | {
        name: each.variable.set_dims(sizes).values
        for name, each in apart.coords.items()
        if set(each.dims) <= set(sizes)
    }

    def people(group: str) -> xr.DataArray:
        found = np.broadcast_to(people_in(declaration, known, group), list(sizes.values()))
        return xr.DataArray(found, dims=list(sizes))

    try:
        each = [people(group) for group in np.ravel(apart[GROUP]).tolist()]
    except KeyError:  # the cube has lost a coordinate
        return None
    return xr.concat(each, GROUP) if GROUP in apart.dims else each[0]


def _curves_by_group(cube: xr.Dataset) -> dict[str, str]:
    """Each with the name of its total."""
    names = grouped_in(cube) or [str(n) for n in cube.data_vars if str(n).endswith(BY_GROUP)]
    return {name: name.removesuffix(BY_GROUP) for name in names}


def _is_whole(cube: xr.Dataset) -> bool:
    times = cube["time"].values if "time" in cube.dims else np.zeros(0)
    return len(times) > 0 and times[0] == 0 and times[-1] >= cube.attrs.get("t_max", 0)


def _has_shares(cube: xr.Dataset) -> bool:
    return any(array.attrs.get("unit") == SHARE for array in cube.data_vars.values())


def _spread(array: xr.DataArray, sizes: dict[str, int]) -> xr.Variable:
    return xr.Variable(list(sizes), array.variable.compute().set_dims(sizes).values, array.attrs)


def _summaries(apart: xr.Dataset, of_peak_time: dict[Any, Any]) -> dict[str, xr.DataArray]:
    counts: dict[str, xr.DataArray] = {}
    times: dict[str, xr.DataArray] = {}
    if "C" in apart:
        counts["final_size"] = apart["C"].isel(time=-1, drop=True).compute()
        counts["final_size"].attrs = {"long_name": "ever infected in the group by t_max"}
    if "I" in apart:
        peak, peak_time = _peaks(apart[["I", "status"]])
        counts["peak"] = peak.assign_attrs(long_name="most infectious in the group, as recorded")
        times["peak_time"] = peak_time.assign_attrs(of_peak_time)
    if (people := populations_of(apart)) is None:
        return counts | times
    # An empty group has no share.
    shares = {name: each / people.where(people > 0) for name, each in counts.items()}
    return {
        name: each.assign_attrs(counts[name].attrs, unit=SHARE) for name, each in shares.items()
    } | times


def _peaks(curve: xr.Dataset) -> list[xr.DataArray]:
    """The highest recorded value of each replica, and its time. Reads a few chunks at a time."""
    is_one = "replica" not in curve.dims
    curve = curve.expand_dims("replica") if is_one else curve
    done = (curve["status"] == Status.DONE).transpose(*axes_of(curve), "replica")
    found = np.full((*done.shape, 3), np.nan)
    for index, rows in each_point(_tops, curve, ["I"]):
        found[index][done.values[index]] = rows
    peaks, places, falls = np.moveaxis(found, -1, 0)
    # A parabola's top lies above its highest sample by up to a quarter of the fall beside that.
    is_clear = peaks >= (1e-9 if curve.attrs.get("deterministic") else _SMOOTH)
    missed = falls.sum(-1, where=is_clear) / 4 / np.maximum(peaks.sum(-1, where=is_clear), 1e-9)
    if missed.max(initial=0) > _MOST_MISSED:
        warn(
            "A group's peak is read from the recorded times, and these lie so far apart that it "
            f"may be {missed.max():.0%} too low. Run the sweep with a smaller record_every."
        )
    times = curve["time"].values[np.nan_to_num(places).astype(int)]
    arrays = [done.copy(data=each) for each in (peaks, np.where(np.isnan(peaks), np.nan, times))]
    return [each.isel(replica=0) if is_one else each for each in arrays]


def _tops(_: Index, batches: Iterable[Arrays]) -> np.ndarray:
    """For each replica: its highest value, the place of that, and the mean fall on either side."""
    rows = []
    for values in (batch["I"] for batch in batches):
        each, top, last = np.arange(len(values)), values.argmax(axis=1), values.shape[1] - 1
        beside = (
            values[each, np.maximum(top - 1, 0)] + values[each, np.minimum(top + 1, last)]
        ) / 2
        fall = np.where((top > 0) & (top < last), values[each, top] - beside, 0)
        rows.append(np.column_stack([values[each, top], top, fall]))
    return np.concatenate(rows)

"""Checks the input, and gathers the threshold of every scan in a cube."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.exponents.analysis import checked
from episweep.analysis.exponents.names import LIMITS
from episweep.analysis.exponents.sums import Sums, log_spaced
from episweep.analysis.indexing.chunks import Arrays, Index, axes_of, each_point
from episweep.analysis.indexing.selection import definition_of
from episweep.analysis.indexing.status import Status
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.thresholds.finite_size import finite_size_threshold, is_too_small
from episweep.analysis.thresholds.scan import Threshold
from episweep.analysis.thresholds.spreading import spreading_threshold
from episweep.errors import EpisweepError, unknown
from episweep.kernels.interface.parameters import spelled_out

_FIGURES = (
    *(name + bound for name in ("mu", "nu", *LIMITS) for bound in BOUNDS),
    *("window_start", "window_end"),
)
_FEWEST_REPLICAS = 10
_FEWEST_TIMES = 8
_SMALL = "the population is too small for a power law: raise it"


class Scans:
    """A cube as scans of one parameter: one for each point of its other axes."""

    def __init__(self, cube: xr.Dataset, parameter: str | None = None) -> None:
        if "I" not in cube.data_vars:
            raise EpisweepError(
                "A threshold needs the curve I, which this cube lacks. Record it, or rename "
                'another: cube.rename(NAME="I").'
            )
        searched = searched_range(definition_of(cube))
        self.name = _parameter(cube, parameter or next(iter(searched), None))
        self.labels = cube[self.name].attrs
        [self._dim] = cube[self.name].dims
        order = np.argsort(cube[self.name].values)
        if parameter is None:  # the cube may also hold a search of another range
            low, high = searched[self.name]
            order = order[(low <= (ordered := cube[self.name].values[order])) & (ordered <= high)]
        self._values = cube[self.name].values[order].astype(float)
        self._order = order
        self._cube, self._names = checked(cube, survivors=False)
        if self._dim not in self._cube.dims:  # it has made way for a result of its name
            self._dim = f"{self._dim}_parameter"
        self.axes = [axis for axis in axes_of(self._cube) if axis != self._dim]
        self.shape = tuple(self._cube.sizes[axis] for axis in self.axes)
        self.coords = {
            name: each.variable.compute()
            for name, each in self._cube.coords.items()
            if set(each.dims) <= set(self.axes)
        }

    def __iter__(self) -> Iterator[Index]:
        return np.ndindex(*self.shape)

    def points(self, index: Index) -> tuple[np.ndarray, list[Sums]]:
        """The values of a scan that have replicas enough, rising, and their sums."""
        scan = self._cube.isel(dict(zip(self.axes, index, strict=True)))
        times = scan["time"].values.astype(float)
        kept, found = log_spaced(times), {}
        fewest = 1 if scan.attrs.get("deterministic") else _FEWEST_REPLICAS
        if "status" in scan:  # a search leaves most of its cube empty
            done = (scan["status"] == Status.DONE).any([self._dim]).values
            scan = scan.isel(replica=slice(np.flatnonzero(done).max(initial=0) + 1))
        for (place,), point in each_point(partial(_sums, times, kept), scan, self._names):
            if point.count >= fewest and np.isfinite(point["I"]).all():
                found[place] = point
        has = [place in found for place in self._order]
        return self._values[has], [found[place] for place in self._order[has]]

    def threshold(self, index: Index) -> tuple[Threshold, int]:
        """With the number of replicas behind it."""
        values, points = self.points(index)
        replicas = sum(point.count for point in points)
        if len(points) < 2:
            reason = f"fewer than two values have {_FEWEST_REPLICAS} finished replicas: raise them"
            return Threshold(reason=reason), replicas
        if is_too_small(points):
            return finite_size_threshold(self.name, values, points), replicas
        if len(points[0].times) < _FEWEST_TIMES:
            reason = "too few times are recorded: raise t_max, or record more of them"
            return Threshold(reason=reason), replicas
        return spreading_threshold(self.name, values, points), replicas


def _sums(times: np.ndarray, kept: np.ndarray, _: Index, batches: Iterable[Arrays]) -> Sums:
    return Sums(times, kept, batches)


def thresholds(cube: xr.Dataset, parameter: str | None = None) -> xr.Dataset:
    """Along the parameter, by default the one searched, for each point of the other axes."""
    scans = Scans(cube, parameter)
    if taken := scans.coords.keys() & _row(Threshold(), 0).keys():  # a model's own parameters
        return thresholds(cube.rename({name: f"{name}_parameter" for name in taken}), parameter)
    rows = [_row(*scans.threshold(index)) for index in scans]
    columns = {name: np.array([row[name] for row in rows]) for name in _row(Threshold(), 0)}
    result = xr.Dataset(
        {
            name: (
                scans.axes,
                values.astype(object if values.dtype.kind == "U" else values.dtype).reshape(
                    scans.shape
                ),
            )
            for name, values in columns.items()
        },
        attrs={"parameter": scans.name, "interval": "95%, with the bias of a finite time"},
    )
    result["threshold"].attrs = dict(scans.labels)
    return result.assign_coords(scans.coords)


def searched_range(definition: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """The parameter of a definition with [threshold], with its bounds; otherwise nothing."""
    parameters = definition["parameters"] if "threshold" in definition else {}
    return {
        spelled_out(name): (float(spec["low"]), float(spec["high"]))
        for name, spec in parameters.items()
        if isinstance(spec, Mapping) and "low" in spec
    }


def _row(found: Threshold, replicas: int) -> dict[str, Any]:
    ends = {"threshold": found.value, "threshold_low": found.low, "threshold_high": found.high}
    figures = {name: found.figures.get(name, np.nan) for name in _FIGURES}
    about = {"spreads": found.spreads, "finite_size": found.finite_size, "replicas": replicas}
    lacks_limits = not (
        np.isnan(found.value) or {"mu_limit", "survival_exponent"} <= {*found.figures}
    )
    why = _SMALL if found.finite_size else "raise t_max, the population or the replicas"
    reasons = {"reason": found.reason, "limit_reason": why * lacks_limits}
    return {k: float(v) for k, v in (ends | figures).items()} | about | reasons


def _parameter(cube: xr.Dataset, typed: str | None) -> str:
    axes = set(axes_of(cube))
    known = [
        str(name)
        for name, each in cube.coords.items()
        if each.ndim == 1 and each.dims[0] in axes and each.dtype.kind in "iuf" and name != "point"
    ]
    if not known:
        raise EpisweepError("A threshold needs a scan of a number, and this cube has none.")
    if typed is None:
        raise EpisweepError(f"Name the parameter whose threshold to find: {' or '.join(known)}.")
    if (name := typed if typed in known else spelled_out(str(typed))) not in known:
        raise unknown("scanned parameter", typed, known)
    beside = [str(other) for other in cube.coords if cube[other].dims == cube[name].dims]
    if others := [o for o in beside if o not in (name, "point") and len(set(cube[o].values)) > 1]:
        raise EpisweepError(
            f"{name} varies together with {', '.join(others)}. A threshold needs it as an axis."
        )
    return name

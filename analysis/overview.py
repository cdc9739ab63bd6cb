"""All the analyses that apply to a cube: any quantity by its name, their tables, their export."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property
from typing import Any, Literal, NamedTuple, Self, TypeVar

import numpy as np
import xarray as xr

from episweep.analysis.calibration.result import Fit, parameter_table
from episweep.analysis.ensembles.summary import Summary, summaries_of, telling_in
from episweep.analysis.exponents.analysis import Exponents, has_power_law, power_law_tables
from episweep.analysis.exponents.slopes import CURVE_OF
from episweep.analysis.indexing.chunks import arrays_in, axes_of
from episweep.analysis.indexing.draws import has_draws, sampled_around, without_draws
from episweep.analysis.indexing.selection import definition_of
from episweep.analysis.interface.analysis import Analysis, PointAnalysis, labelled
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.interface.markup import as_markup
from episweep.analysis.interface.tables import Table, estimated_in
from episweep.analysis.registry import ANALYSES
from episweep.analysis.scaling.analysis import Scaling
from episweep.analysis.thresholds.analysis import Thresholds
from episweep.errors import EpisweepError, unknown
from episweep.kernels.interface.points import DRAW

_MOST_TELLING = 6
_MOST_BYTES_HELD = 2**25

Sample = Callable[[xr.Dataset], xr.Dataset]
"""Cuts a cube or a result down to some of its points, by their places."""
Scanning = TypeVar("Scanning", Thresholds, Scaling)


class PartOfResults(NamedTuple):
    """One point's estimates, within those of a part of its cube."""

    results: Mapping[type[Analysis], xr.Dataset]
    number: int
    """Its place among that part's points, with the last axis running fastest."""


class PointResults:
    """The analyses of a cube's points. Each is computed when it is first needed, and then kept.

    So it holds for one state of the cube: make another once replicas may have been added.
    """

    def __init__(
        self, cube: xr.Dataset, window: Sequence[float] | None = None, pools: bool = True
    ) -> None:
        """If it `pools` the draws of a posterior, it has just their summary."""
        self.cube, self._window = cube, window
        self.is_single = cube.sizes.get("replica") == 1 and not cube.attrs.get("deterministic")
        self._kinds = [k for k in ANALYSES if issubclass(k, PointAnalysis) and k.applies_to(cube)]
        self.computed: dict[type[Analysis], xr.Dataset] = {}
        self._scanning: dict[type[Analysis], Any] = {}
        self._is_pooled = pools and has_draws(cube)
        if self._is_pooled:
            self.is_single, self._kinds = False, [k for k in self._kinds if k is Summary]

    @classmethod
    def for_overview(cls, cube: xr.Dataset) -> Self:
        """For figures and tables to share. Its `cube` is in memory if that is small."""
        if cube.nbytes <= _MOST_BYTES_HELD:
            with suppress(EpisweepError):  # damage, which stops only what reads that part
                cube = cube.compute()
        return cls(cube, definition_of(cube).get("window"))

    def __getitem__(self, kind: type[Analysis]) -> xr.Dataset:
        """Also of an analysis across the points, with the sweep's own settings."""
        if kind not in self.computed:
            if issubclass(kind, PointAnalysis):
                self.computed[kind] = self._analysis(kind).compute()
            else:
                self.computed[kind] = (self._scanning.get(kind) or kind(self.cube)).compute()
        return self.computed[kind]

    def scanning(self, kind: type[Scanning]) -> Scanning:
        """The analysis itself. If it has just one scan, its figure and its result share that."""
        if kind not in self._scanning:
            analysis = self._scanning[kind] = kind(self.cube)
            if len(analysis.scans) == 1:
                analysis.scan = cache(analysis.scan)  # type: ignore[method-assign]
        return self._scanning[kind]

    def at(self, kind: type[PointAnalysis], place: Mapping[str, int]) -> xr.Dataset:
        """The result at one point, given by its place along each axis."""
        found = self[kind]
        return found.isel({_dim_in(found, axis): index for axis, index in place.items()})

    def sampled(self, sample: Sample) -> "PointResults":
        """Those of some points, which take over what is computed so far."""
        some = sampled_around(DRAW if self._is_pooled else None, sample, self.cube)
        if some.sizes == self.cube.sizes:
            return self
        found = PointResults(some, self._window, self._is_pooled)
        found.computed = {k: sample(self[k]) for k in self._kinds if k in self.computed}
        return found

    def of_first(self, replicas: int) -> "PointResults":
        """Those of so many replicas at each point. Nothing is taken over."""
        return PointResults(self.cube.isel(replica=slice(replicas)), self._window, self._is_pooled)

    def adopt(self, points: Sequence[PartOfResults]) -> None:
        """Take the estimates of all points, in order, from parts of this state of the cube."""
        parts = {id(point.results): point.results for point in points}
        for analysis in [] if self._is_pooled else self.analyses:
            kind, axes = type(analysis), axes_of(analysis.cube)
            found = [results[kind] for results in parts.values()]
            if not analysis.quantities.keys() <= found[0].keys():  # they had no curves by group
                continue
            counts = [each[next(iter(analysis.quantities))].size for each in found]
            starts = dict(zip(parts, np.cumsum([0, *counts]).tolist(), strict=False))
            places = np.array([starts[id(results)] + number for results, number in points])
            arrays = {}
            for name, array in found[0].items():
                values = np.concatenate([each.variables[name].values.ravel() for each in found])
                shape = [self.cube.sizes[axis] for axis in axes]
                arrays[str(name)] = values[places].reshape(shape), array.attrs
            self.computed[kind] = labelled(analysis.cube, axes, arrays).assign_attrs(found[0].attrs)

    def _analysis(self, kind: type[PointAnalysis]) -> PointAnalysis:
        if self._is_pooled:
            return Summary(self.cube, over=DRAW)
        return kind.of(self.cube, self._window)

    @cached_property
    def analyses(self) -> list[PointAnalysis]:
        return list(map(self._analysis, self._kinds))

    @property
    def has_law(self) -> xr.DataArray:
        return has_power_law(self[Exponents]) if Exponents in self._kinds else xr.DataArray(False)

    def has_window(self, name: str) -> bool:
        """Whether this quantity is fitted in a window of time."""
        first = next((each for each in self.analyses if name in each.quantities), None)
        return isinstance(first, Exponents) and name.removesuffix("_drift") in first.main

    def source(self, name: str) -> xr.Dataset:
        """The result that holds this quantity and its bounds. The cube may be such a result."""
        cube = self.cube
        if "replica" not in cube.dims and (known := estimated_in(cube)):
            if name not in known:
                raise unknown("quantity", name, known)
            return cube
        if self.is_single and name in summaries_of(cube):
            runs = xr.Dataset({name + end: cube[name].isel(replica=0, drop=True) for end in BOUNDS})
            return runs.assign_attrs(name=cube.attrs.get("name", "cube"), single=1)
        kinds = {own: type(each) for each in reversed(self.analyses) for own in each.quantities}
        known = [own for own in kinds if own in cube or CURVE_OF.get(own, "time") in cube.variables]
        if name in CURVE_OF and name not in known and not self._is_pooled:
            raise EpisweepError(
                f"{name} needs the curve {CURVE_OF[name]}, which this cube lacks. "
                f"Choose another quantity: {', '.join(known)}."
            )
        if name not in kinds:
            raise unknown("quantity", name, known)
        return self[kinds[name]]

    def telling(self) -> list[str]:
        """The exponents where there is a power law, and the summary unless there always is."""
        if self.is_single and summaries_of(self.cube):
            return summaries_of(self.cube)[:2]
        slopes = [name for each in self.analyses if type(each) is Exponents for name in each.main]
        laws = [name for name in slopes if self[Exponents][name].notnull().any()]
        share = float(self[Exponents][laws[0]].notnull().mean()) if laws else 0
        if share == 1:
            return laws
        laws, names = laws if share >= 0.5 else laws[:1], telling_in(self[Summary])
        if len(laws + names) > _MOST_TELLING:
            names = [name for name in names if not name.endswith("peak_time")]
        return laws + names if share >= 0.5 else names + laws

    def tables(self, brief: bool) -> list[Table]:
        """The exponents come first where most points have a power law, and are left out if none."""
        has_law = self.has_law
        left_out = (Exponents, Summary) if brief and has_law.all() else (Exponents,)
        kinds = [kind for kind in self._kinds if kind not in left_out]
        others = [table for kind in kinds for table in kind.tables(self[kind], brief)]
        laws = power_law_tables(self[Exponents]) if has_law.any() else []
        return laws + others if has_law.mean() >= 0.5 else others + laws

    def variables(self) -> dict[str, xr.Variable]:
        """Of all their results together."""
        found: dict[str, xr.Variable] = {}
        for kind in self._kinds:
            for name, array in arrays_in(self[kind]).items():
                found.setdefault(joint_name(kind, name), array)
        return found


def joint_name(kind: Analysis | type[Analysis], name: str) -> str:
    """Of a result's variable among those of other analyses, since each has a `reason`."""
    return f"{kind.name}_reason" if name == "reason" else name


def _dim_in(result: xr.Dataset, axis: str) -> str:
    """A result renames an axis that is called like one of its quantities."""
    return f"{axis}_parameter" if f"{axis}_parameter" in result.dims else axis


def across_points(cube: xr.Dataset) -> list[type[Analysis]]:
    """The analyses that apply to this cube, and need its points together."""
    kinds = [kind for kind in ANALYSES if not issubclass(kind, PointAnalysis)]
    return [kind for kind in kinds if kind.applies_to(cube)]


def overview_tables(
    cube: xr.Dataset, sample: Sample, brief: bool, known: PointResults | None = None
) -> list[Table]:
    """`sample` cuts a cube or a result down to the points that there is room for.

    `brief` keeps to what the sweep was run for, if that is one analysis. `known` is of this cube.
    """
    kinds, tables = across_points(cube), []
    is_answered = brief and any(kind.asked_by for kind in kinds)
    whole = known or PointResults(cube, definition_of(cube).get("window"))
    some = whole if is_answered else whole.sampled(sample)
    for kind in kinds:
        try:
            if kind.asked_by:
                tables += kind.tables(sample(whole[kind]), brief=True)
            elif not is_answered:
                tables += kind.tables(some[kind], brief=True)
        except EpisweepError as refusal:
            tables.append(Table(kind.title, {}, {}, [str(refusal)]))
    if is_answered:
        return tables
    at_points = some.tables(brief)
    return at_points + tables if brief else tables + at_points


def table(result: xr.Dataset | Fit, format: Literal["markdown", "latex"] = "markdown") -> str:
    """The tables of a result as text for a paper, with values written as 1.333(12).

    The brackets hold half the width of the 95% interval, in units of the last digit.

    Parameters
    ----------
    result : xarray.Dataset or Fit
        From `summary`, `compare`, `exponents`, `threshold`, `scaling`, `sensitivity`, `optimum` or
        `fit`. A selection of its points will do.
    format : {"markdown", "latex"}
        The LaTeX needs no package.

    Returns
    -------
    str

    Examples
    --------
    >>> cube = episweep.simulate("branching", R0=[1.5, 2], replicas=400, seed=1)
    >>> episweep.table(episweep.summary(cube)).splitlines()[5][:17]
    '| 2 | 0.797(43) |'
    """
    if isinstance(result, Fit):
        return as_markup([parameter_table(result, 6)], format)
    name = result.attrs.get("analysis") if isinstance(result, xr.Dataset) else None
    if not (kinds := [kind for kind in ANALYSES if kind.name == name]):
        raise EpisweepError(
            "table needs what summary, compare, exponents, threshold, scaling, sensitivity, "
            "optimum or fit returns. For a cube, call one of those first."
        )
    try:
        return as_markup(kinds[0].tables(result), format)
    except KeyError as lost:
        raise EpisweepError(f"This result has lost {lost}. Select points, not variables.") from None


def all_estimates(cube: xr.Dataset) -> xr.Dataset:
    """At each point, with the sweep's own settings. A scan's threshold stands at all its points."""
    found = PointResults(cube, definition_of(cube).get("window")).variables()
    axes = axes_of(points := without_draws(cube))
    for kind in across_points(cube):
        with suppress(EpisweepError):  # such as scenarios that cannot be matched point by point
            found = _main_at_points(kind(cube), axes) | found
    return labelled(points, axes, {n: (each.values, each.attrs) for n, each in found.items()})


def _main_at_points(analysis: Analysis, axes: list[str]) -> dict[str, xr.Variable]:
    if not analysis.main:
        return {}
    result, sizes = analysis.compute(), analysis.cube.sizes
    dims = {_dim_in(result, axis): sizes[axis] for axis in axes}
    names = [name + end for name in analysis.main for end in BOUNDS]
    names += [name for name in analysis.facts if name == "finite_size"]  # which kind of threshold
    return {name: result[name].variable.set_dims(dims) for name in names}

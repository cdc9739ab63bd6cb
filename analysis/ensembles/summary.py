"""The answer at a glance: what the outbreaks at each point of a cube come to."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from episweep.analysis.ensembles.answers import TERMS, summary_answer
from episweep.analysis.ensembles.early_growth import GROWTH, GROWTH_FACTS
from episweep.analysis.ensembles.endemic import ENDEMIC, ENDEMIC_FACTS
from episweep.analysis.ensembles.point_summary import (
    IF_MAJOR,
    INITIAL,
    NUMBER,
    OUTBREAKS,
    SIZE_AND_PEAK,
    Summariser,
)
from episweep.analysis.ensembles.pooling import pooled, pooling_note
from episweep.analysis.ensembles.reproduction import (
    REPRODUCTION,
    REPRODUCTION_FACTS,
    reproduction_in,
    reproduction_table,
)
from episweep.analysis.exponents.slopes import SLOPES
from episweep.analysis.indexing.batches import Arrays
from episweep.analysis.indexing.chunks import arrays_in, axes_of, grouped_in
from episweep.analysis.indexing.groups import GROUP, is_apart, populations_of
from episweep.analysis.indexing.selection import definition_of, require_cube
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.interface.analysis import Findings, PointAnalysis, Quantity
from episweep.analysis.interface.answers import Answer
from episweep.analysis.interface.tables import Row, Table, estimated_in, has_intervals, rows_of
from episweep.errors import EpisweepError
from episweep.kernels.interface.model import BY_GROUP, EVENTS, RADIUS, SHARE, SIRC
from episweep.kernels.interface.parameters import Parameter

_MOST_GROUPS = 20  # whose cases are summarised one by one
_MOST_OWN = 3  # of a model's own quantities, among the telling ones
_FACTS = {"replicas": 0, "reason": "", "note": ""}
_RESERVED = {*_FACTS, "major_cut", *GROWTH_FACTS, *ENDEMIC_FACTS, "is_baseline", "exponent_reason"}
_POPULATION = "population size"


class _GroupSummariser(Summariser):
    def _per_replica(self, batch: Arrays) -> Arrays:
        """Counts and shares do not reveal the population of a group that nobody reached."""
        return super()._per_replica(batch) | {_POPULATION: batch[_POPULATION]}


class Summary(PointAnalysis):
    name = "summary"
    title = "Outbreaks"
    quantities = OUTBREAKS | GROWTH | ENDEMIC
    terms = TERMS
    shares_points = True

    def __init__(
        self, cube: xr.Dataset, major: float | None = None, over: str | None = None
    ) -> None:
        """As `episweep.summary`. It pools `over` that dimension, if one is given."""
        require_cube(cube)
        self.over = over
        major = definition_of(cube).get("major") if major is None else major
        self.major = major if major is None else Parameter(float, 1, above=0).parse("major", major)
        self.cube = cube = _with_one_number_a_replica(cube)
        self.reads = [str(name) for name in cube.data_vars if name != "status"]
        own = [name for name in summaries_of(cube) if name not in (NUMBER, INITIAL, _POPULATION)]
        if not own and "I" not in cube:
            raise EpisweepError("This cube has no summary and no curve I, so nothing to summarise.")
        may_stay = "I" in cube and Settings(cube.attrs).is_renewed is not False
        self.summarise = (_GroupSummariser if _POPULATION in cube else Summariser)(
            times=cube["time"].values.astype(float) if "I" in cube else None,
            summaries=own,
            shares=[name for name in own if cube[name].attrs.get("unit") == SHARE],
            deterministic=bool(cube.attrs.get("deterministic")),
            major=self.major,
            t_max=(t_max := cube.attrs.get("t_max", np.inf)),
            is_whole=_has_whole_C(cube, t_max),
            may_stay=may_stay,
            is_pooled=bool(over),
        )
        self.quantities = _quantities(cube, own, may_stay)
        self.facts = _FACTS | ({"major_cut": math.nan} if "final_size" in own else {})
        self.facts |= GROWTH_FACTS if "I" in cube else {}
        self.facts |= ENDEMIC_FACTS if may_stay else {}
        # A model may have one of these names for something of its own.
        self.derived = (
            {} if {*REPRODUCTION, *REPRODUCTION_FACTS} & {*cube.variables} else REPRODUCTION
        )
        self.quantities |= self.derived
        self.facts |= REPRODUCTION_FACTS if self.derived else {}

    @classmethod
    def applies_to(cls, cube: xr.Dataset) -> bool:
        return bool(summaries_of(cube) or "I" in cube or _own_curves(cube))

    @property
    def main(self) -> list[str]:
        minor = (*IF_MAJOR, "ended", "doubling_time", *self.derived)
        if self.summarise.deterministic:
            minor += ("major",)
        return [name for name in self.quantities if name not in minor]

    def compute(self) -> xr.Dataset:
        rule = "found from the sizes" if self.major is None else "given"
        found = super().compute().assign_attrs(major_cut=rule)
        return pooled(found, self.over, self.quantities) if self.over else found

    def estimate(self, block: xr.Dataset) -> Findings:
        found = self.stack_by_stack(block, lambda *stack: self.summarise(*stack).findings())
        return {**found, **reproduction_in(block, found)} if self.derived else found

    @classmethod
    def answer(cls, result: xr.Dataset, cube: xr.Dataset) -> Answer:
        return summary_answer(result, telling_in(result))

    @classmethod
    def tables(cls, result: xr.Dataset, brief: bool = False) -> list[Table]:
        """`brief` keeps to one table."""
        rows, is_exact = explained_rows(result), result.attrs["deterministic"]
        chance = [] if is_exact and result.attrs.get("major_cut") != "given" else ["major"]
        has_major = (
            not is_exact and "major_cut" in result and (result["major_final_size"] > 0).any()
        )
        groups: dict[str, Sequence[str]] = {
            "All outbreaks": [*chance, *SIZE_AND_PEAK, *own_in(result, with_flows=True)],
            "Once steady": list(ENDEMIC) if is_endemic(result) else [],
            "Major outbreaks": list(IF_MAJOR) if has_major else [],
            "Early growth": list(GROWTH),
        }
        if brief:
            sizes = ["final_size", *IF_MAJOR] if has_major else list(SIZE_AND_PEAK)
            names = [*chance, *([] if _has_no_end(result) else sizes), *ENDEMIC, *own_in(result)]
            if is_exact or _has_no_end(result):
                names.append("doubling_time")
            groups = {cls.title: names}
        how = ", with 95% intervals" if has_intervals(result) else ""
        tables = [cls.table(title + how, result, rows, names) for title, names in groups.items()]
        if not brief:
            tables.append(reproduction_table(result, rows))
        tables = [table for table in tables if table.figures or table.notes] or tables[:1]
        tables[0].notes.extend(pooling_note(result) + _legend(result, rows))
        return tables


def summaries_of(cube: xr.Dataset) -> list[str]:
    """The outputs of one number a replica."""
    return [n for n, each in arrays_in(cube).items() if n != "status" and "time" not in each.dims]


def without_growth(cube: xr.Dataset) -> xr.Dataset:
    """Without the curves that the means of the summaries can do without, which saves reading."""
    needed = ("C",) if _has_whole_C(cube, cube.attrs.get("t_max", np.inf)) else ("C", "I")
    curves = [name for name in cube.data_vars if "time" in cube[name].dims]
    return cube.drop_vars([name for name in curves if name not in needed])


def explained_rows(result: xr.Dataset) -> list[Row]:
    """With reasons for growth and the endemic level that can stand alone in a footnote."""
    rows = rows_of(result)
    for name, reason in {"growth_rate": "growth_reason", "endemic_level": "endemic_reason"}.items():
        for row in rows if reason in result else ():
            if math.isnan(row.get(name, math.nan)):
                row[reason] = f"no {name.replace('_', ' ')}: {row[reason]}"
    return rows


def is_endemic(result: xr.Dataset) -> bool:
    """Whether a reader would look for an endemic level: the model can have one, or it has."""
    if "endemic_level" not in result.data_vars:
        return False
    return bool(Settings(result.attrs).is_renewed or result["endemic_level"].notnull().any())


def own_in(result: xr.Dataset, with_flows: bool = False) -> list[str]:
    """The quantities that only this model has, unless they are zero throughout."""
    usual = Summary.quantities | SLOPES
    if REPRODUCTION_FACTS.keys() & result.keys():
        usual |= REPRODUCTION
    names = [name for name in estimated_in(result) if name not in usual]
    flows = [name for name in names if result[name].attrs.get("long_name", "").startswith(EVENTS)]
    names = names if with_flows else [name for name in names if name not in flows]
    return [name for name in names if not result[name].max() == 0 == result[name].min()]


def telling_in(result: xr.Dataset) -> list[str]:
    """The quantities of a summary that tell its points apart best."""
    is_split = "major_cut" in result and not result.attrs["deterministic"] and result["major"].any()
    has_both_kinds = is_split and result["major"].min() < 1 and result["major"].max() > 0
    names = ["major"] if has_both_kinds else []
    if _has_no_end(result):
        names += ["growth_rate"]
    elif has_both_kinds:
        names += ["final_size", "peak", "major_peak_time"]
    else:
        names += IF_MAJOR if is_split else SIZE_AND_PEAK
    names += [*ENDEMIC, *own_in(result)[:_MOST_OWN]]
    names = [name for name in names if name in result.data_vars and result[name].notnull().any()]
    return [name for name in names if _varies(result[name])] or names or estimated_in(result)[:2]


def _varies(values: xr.DataArray) -> bool:
    return bool(values.max() - values.min() > 0.02 * abs(values).max())


def _has_no_end(result: xr.Dataset) -> bool:
    """Whether major outbreaks have no population to exhaust, so that t_max decides their size."""
    if not {"major_cut", "ended"} <= set(result) or result["final_size"].attrs.get("unit") == SHARE:
        return False
    majors = result["major"].sum()
    return bool(majors > 0 and (1 - result["ended"]).sum() > majors / 2)


def _has_whole_C(cube: xr.Dataset, t_max: float) -> bool:
    return "C" in cube and "time" in cube.dims and bool(cube["time"].values[-1] >= t_max)


def _own_curves(cube: xr.Dataset) -> list[str]:
    curves = [name for name, each in arrays_in(cube).items() if "time" in each.dims]
    return [name for name in curves if name not in (*SIRC, *RADIUS, "E", *grouped_in(cube))]


def _with_one_number_a_replica(cube: xr.Dataset) -> xr.Dataset:
    """I and C, the summaries, the last value of the other curves, and each replica's number."""
    if "time" in cube.coords and "time" not in cube.dims:
        raise EpisweepError("This cube is cut down to one time. A summary needs whole curves.")
    cube = cube if "replica" in cube.dims else cube.expand_dims("replica")
    each = {*axes_of(cube), "replica"}
    curves = [n for n, array in arrays_in(cube).items() if set(array.dims) == {*each, "time"}]
    kept = [n for n, array in arrays_in(cube).items() if set(array.dims) == each]
    last: dict[str, xr.DataArray | xr.Variable] = {
        f"final_{name}": cube[name]
        .isel(time=-1, drop=True)
        .assign_attrs(long_name=f"{cube[name].attrs.get('long_name', name)}, at the end")
        for name in _own_curves(cube)
        if name in curves and f"final_{name}" not in cube.variables
    }
    if f"C{BY_GROUP}" in grouped_in(cube) and cube.sizes["group"] <= _MOST_GROUPS:
        ever = cube[f"C{BY_GROUP}"].isel(time=-1, drop=True)
        each_group = {f"final_C_{g}": ever.sel(group=g, drop=True) for g in ever["group"].values}
        last = {**each_group, **last}
    sizes = {dim: cube.sizes[dim] for dim in (*axes_of(cube), "replica")}
    if is_apart(cube) and "C" in curves and cube[GROUP].size <= _MOST_GROUPS:
        ever = cube["C"].isel(time=-1, drop=True).compute()
        for group in np.ravel(ever[GROUP]):
            own = ever.sel({GROUP: group}) if GROUP in ever.dims else ever
            last[f"final_C_{group}"] = xr.DataArray(own.variable.set_dims(sizes), attrs=own.attrs)
    if is_apart(cube) and (people := populations_of(cube)) is not None:
        last[_POPULATION] = xr.DataArray(people.variable.astype(float).set_dims(sizes))
    counted = [name for name in ("C", "I") if name in curves]
    if not counted or cube["time"].values[0] != 0:  # the built-in models have them as a parameter
        given = cube.coords.get(
            "initial", json.loads(cube.attrs.get("parameters", "{}")).get("initial")
        )
        given = xr.DataArray(given).variable
        last[INITIAL] = (given if given.dtype.kind in "if" else xr.Variable((), 0)).set_dims(sizes)
    numbers = xr.Variable("replica", cube["replica"].values).set_dims(sizes)
    found = cube[[*counted, *kept]].assign(last | {NUMBER: numbers})
    return found.rename({name: f"{name}_summary" for name in kept if name in _RESERVED})


def _quantities(cube: xr.Dataset, own: list[str], may_stay: bool) -> dict[str, Quantity]:
    """With the meanings and units that the cube gives."""
    given, derived = {name: Quantity.of(cube[name]) for name in own}, {}
    if "final_size" in own:
        sizes = {name: given[name] for name in SIZE_AND_PEAK if name in own}
        derived = {"major": OUTBREAKS["major"]} | sizes
        for name, each in sizes.items():
            derived[f"major_{name}"] = replace(each, meaning=f"{each.meaning}, in a major outbreak")
    if "I" in cube:
        unit = cube["time"].attrs.get("unit", "")
        per_unit = f"per {unit.removesuffix('s')}" if unit else ""
        derived["growth_rate"] = replace(GROWTH["growth_rate"], unit=per_unit)
        derived["doubling_time"] = replace(GROWTH["doubling_time"], unit=unit)
    if may_stay:
        unit = given["peak"].unit if "peak" in given else ""
        derived["endemic_level"] = replace(ENDEMIC["endemic_level"], unit=unit)
    return derived | given


def _legend(result: xr.Dataset, rows: list[Row]) -> list[str]:
    is_share = "final_size" in result and result["final_size"].attrs.get("unit") == SHARE
    cuts = [row["major_cut"] for row in rows if not math.isnan(row.get("major_cut", math.nan))]
    chance, whose = "", "group" if is_apart(result) else "population"
    if cuts and not result.attrs["deterministic"]:
        low, high = (
            f"{float(f'{100 * cut:.2g}'):g}%" if is_share else f"{cut:,.0f}"
            for cut in (min(cuts), max(cuts))
        )
        whom = f"of the {whose}" if is_share else "people"
        size = f"{low} {whom}" if low == high else f"{low} to {high} {whom}, depending on the point"
        chance = f"major is the chance that an outbreak infects more than {size}."
    units = [f"Sizes and peaks are shares of the {whose}."] if is_share else []
    if is_apart(result) and "peak" in result:
        units.append("A group's peak is that of the recorded times.")
    if is_endemic(result):
        units.append("endemic_level is the mean of I in living replicas, once it is steady.")
    if "peak_time" in result and (unit := result["peak_time"].attrs.get("unit")):
        units.append(f"Times are in {unit}.")
    return [line for line in (chance, " ".join(units)) if line]

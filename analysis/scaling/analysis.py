"""The collapse of every scan in a cube, with its exponents and their class, and the tables."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr

from episweep.analysis.exponents.analysis import checked
from episweep.analysis.exponents.limits import LIMITS
from episweep.analysis.indexing.chunks import Index, axes_of, each_point
from episweep.analysis.indexing.scans import SIZES, is_part_of_range, scanned_in, up_to_last_replica
from episweep.analysis.indexing.selection import require_cube, search_in, varied
from episweep.analysis.indexing.settings import Settings, SettingsOfPoints
from episweep.analysis.interface.analysis import Analysis, Quantity
from episweep.analysis.interface.answers import Answer
from episweep.analysis.interface.estimates import Estimate
from episweep.analysis.interface.tables import (
    NONE,
    Row,
    Table,
    estimates,
    filled,
    footnotes,
    labels_of,
    rows_of,
    spans,
)
from episweep.analysis.scaling.answers import TERMS, scale_of, scaling_answer
from episweep.analysis.scaling.measuring import Measurer
from episweep.analysis.scaling.region import FEWEST_SCALES
from episweep.analysis.scaling.scan import Scan
from episweep.analysis.scaling.universality import Candidate, candidates
from episweep.errors import EpisweepError
from episweep.kernels.interface.model import SHARE

EXPONENTS = {
    "nu_perp": Quantity("exponent of the correlation length", "ν⊥"),
    "nu_parallel": Quantity("exponent of the correlation time", "ν∥"),
    "fractal_dimension": Quantity("fractal dimension", "d_f"),
    "size_exponent": Quantity("exponent of the distribution of sizes", "τ"),
    "order_exponent": Quantity("exponent of the order parameter", "β"),
} | {name: Quantity(q.meaning, q.symbol) for name, q in LIMITS.items() if name != "nu_limit"}
_VAGUEST = 0.4  # the margin of ν, over ν
_TOO_VAGUE = "no class: ν is too uncertain to name one, so raise the replicas"
_SAME_DENSITY = 0.01  # within this share
_NO_CLASS = "no class: these exponents fit none that is known, or the model has no power law"


class Scaling(Analysis):
    """A cube as scans of one parameter and the size: one for each point of its other axes."""

    name = "scaling"
    title = "Scaling"
    quantities = {"threshold": Quantity("threshold")} | EXPONENTS
    facts = (
        dict.fromkeys(("remaining", "excluded", "spreads", "collapsed"), "")
        | dict.fromkeys(("quality", "collapse_start", "collapse_end"), math.nan)
        | dict.fromkeys(("dimensions", "size_power"), math.nan)
        | {"replicas": 0, "reason": "", "note": ""}
    )
    asked_by = "scaling"
    figures = ("collapse", "distribution")
    terms = TERMS

    def __init__(self, cube: xr.Dataset, parameter: str | None = None) -> None:
        """By default the parameter is the one that was searched, or the only one scanned."""
        require_cube(cube)
        if cube.attrs.get("deterministic") or "replica" not in cube.dims:
            raise EpisweepError("A collapse needs the replicas of a stochastic model.")
        others = [name for name in varied(cube) if name not in SIZES]
        if not (parameter or search_in(cube) or others[1:]):
            parameter = next(iter(others), None)
        self.parameter, self._dim, self._order = scanned_in(cube, parameter, "collapse")
        self.quantities = self.quantities | {"threshold": Quantity.of(cube[self.parameter])}
        self.size, size_dims = _size_in(cube, self._dim)
        self._over_sizes = bool(size_dims)
        self.cube, self.reads = _checked(cube, self._over_sizes)
        self.axes = [axis for axis in axes_of(self.cube) if axis not in (self._dim, *size_dims)]
        self.scans = list(np.ndindex(*(self.cube.sizes[axis] for axis in self.axes)))

    @classmethod
    def lacks_points(cls, cube: xr.Dataset) -> bool:
        return is_part_of_range(cube)

    @property
    def main(self) -> list[str]:
        return [name for name in self.quantities if name not in LIMITS]

    def compute(self) -> xr.Dataset:
        rows = [row_of(self.scan(index)) for index in self.scans]
        return self.assembled(self.axes, [({}, self.findings(rows))]).assign_attrs(
            parameter=self.parameter, size=self.size, interval="95%, with corrections to scaling"
        )

    def scan(self, index: Index) -> Scan:
        cube = up_to_last_replica(self.cube.isel(dict(zip(self.axes, index, strict=True))))
        if len(self._order) < cube.sizes[self._dim]:
            cube = cube.isel({self._dim: np.sort(self._order)})
        measure = Measurer(
            self.parameter,
            self.size,
            cube["time"].values.astype(float) if "time" in cube.coords else np.zeros(1),
            SettingsOfPoints(cube),
            any(cube[name].attrs.get("unit") == SHARE for name in self.reads),
            self._over_sizes,
        )
        points = [point for _, point in each_point(measure, cube, self.reads)]
        points.sort(key=lambda each: (np.nan_to_num(each.size), each.value))
        return Scan(self.parameter, self.size, points)

    @classmethod
    def metrics(cls, result: xr.Dataset) -> dict[str, float]:
        return super().metrics(result.drop_vars(["dimensions", "size_power"]))

    @classmethod
    def answer(cls, result: xr.Dataset, cube: xr.Dataset) -> Answer:
        return scaling_answer(result, {name: each.symbol for name, each in EXPONENTS.items()})

    @classmethod
    def tables(cls, result: xr.Dataset, brief: bool = False) -> list[Table]:
        rows, name = rows_of(result), result.attrs["parameter"]
        marks, notes = footnotes([row["reason"] for row in rows], [row["note"] for row in rows])
        labels = labels_of(result, rows)
        figures = {
            f"threshold of {name}": estimates(rows, "threshold"),
            "spreads": [row["spreads"] or NONE for row in rows],
        } | filled(
            {
                "collapsed": [row["collapsed"] or NONE for row in rows],
                "over": [_scales(result, row) for row in rows],
                "χ²/dof": [
                    NONE if math.isnan(r["quality"]) else f"{r['quality']:.2f}" for r in rows
                ],
                "replicas": [f"{row['replicas']:,}" for row in rows],
            }
        )
        if "χ²/dof" in figures:
            notes.append("χ²/dof is near 1 if the collapse leaves only noise.")
        tables = [
            Table(f"{cls.title} in {name}, with 95% intervals", labels, figures | marks, notes)
        ]
        if len(rows) == 1:
            return tables + _beside_classes(result, rows[0])
        if cells := filled({each.symbol: estimates(rows, n) for n, each in EXPONENTS.items()}):
            remaining = [row["remaining"] or NONE for row in rows]
            cells["class"] = remaining
            tables.append(
                Table("Critical exponents, and their classes", labels, cells, _units(result))
            )
        return tables


def row_of(scan: Scan) -> Row:
    main, found = scan.main, scan.estimates
    row: Row = {"replicas": scan.replicas, "reason": main.reason, "note": main.note}
    row |= {"spreads": main.region.spreads, "quality": main.region.quality}
    row |= {"dimensions": scan.dimensions, "size_power": scan.power}
    if not (main.law and main.region.collapse):
        return row
    scales = main.region.collapse.entries.scales
    row |= {
        "collapsed": main.law.name,
        "collapse_start": scales.min(),
        "collapse_end": scales.max(),
    }
    classes = _candidates(found, row, scan.is_renewed)
    for key, remains in {"remaining": True, "excluded": False}.items():
        row[key] = ", ".join(name for name, each in classes.items() if each.remains == remains)
    nu, why = found[main.law.nu], "" if row["remaining"] else _NO_CLASS
    # Under frozen disorder ν drifts upwards, and a vague one would let that pass for a class.
    if row["remaining"] and not nu.high <= (1 + _VAGUEST) * nu.value:
        row["remaining"], why = "", _TOO_VAGUE
    row["note"] = "; ".join(filter(None, [row["note"], why]))
    return row | found


def _candidates(
    found: Mapping[str, Estimate], row: Row, is_renewed: bool | None
) -> dict[str, Candidate]:
    is_of_level = row["collapsed"] == "endemic level"
    return candidates(found, row["dimensions"], row["size_power"], is_renewed, is_of_level)


def _beside_classes(result: xr.Dataset, row: Row) -> list[Table]:
    """A row for each measured exponent, and a column for each class."""
    found = {name: Estimate.of(row, name) for name in EXPONENTS if not math.isnan(row[name])}
    if not found:
        return []
    classes = _candidates(found, row, Settings(result.attrs).is_renewed)

    def cell(each: Candidate, name: str) -> str:
        value = each.exponents[name]
        return (
            NONE
            if math.isnan(value)
            else f"{value:.4g}{' ✗' if name in each.contradicted else '  '}"
        )

    labels = {"symbol": [EXPONENTS[name].symbol for name in found]}
    figures = {"measured": [estimates([row], name)[0] for name in found]}
    figures |= {n: list(map(partial(cell, c), found)) for n, c in classes.items() if c.exponents}
    notes = [f"Excluded: {row['excluded']}. ✗ marks what lies over 3 standard errors away."]
    notes = notes if row["excluded"] else []
    notes += [
        f"In one dimension, {n} has no threshold." for n, c in classes.items() if not c.exponents
    ]
    notes.append(f"Not excluded: {row['remaining']}." if row["remaining"] else "No class is named.")
    return [
        Table(
            "Critical exponents, and those of the classes", labels, figures, notes + _units(result)
        )
    ]


def _scales(result: xr.Dataset, row: Row) -> str:
    [span] = spans([row], "collapse")
    return span if span == NONE else f"{scale_of(result, row['collapsed'])} = {span}"


def _units(result: xr.Dataset) -> list[str]:
    is_in_people = result.attrs["size"] == "N" and result["fractal_dimension"].notnull().any()
    return ["ν⊥ and d_f are in terms of N, and not of a length."] if is_in_people else []


def _size_in(cube: xr.Dataset, scanned: str) -> tuple[str, tuple[str, ...]]:
    """The parameter that holds the size, and its dimension if there are enough for a collapse."""
    values = SettingsOfPoints(cube.drop_vars("status", errors="ignore"))[
        (0,) * len(axes_of(cube))
    ].values
    if not (held := [name for name in SIZES if name in values]):
        return "", ()
    name, dims = held[0], cube[held[0]].dims if held[0] in cube.coords else ()
    if dims in ((), (scanned,)) or len(np.unique(cube[name])) < FEWEST_SCALES:
        return name, ()
    others = [str(n) for n in cube.coords if cube[n].dims == dims and n not in (*SIZES, "point")]
    if any(len(set(cube[other].values)) > 1 for other in others):
        return name, ()
    # Agents in a box keep their threshold only if they keep their density.
    if held[1:]:
        people = cube["N"] if "N" in cube.coords and cube["N"].dims == dims else values["N"]
        if np.ptp(np.log(np.asarray(people / cube["L"] ** 2))) > _SAME_DENSITY:
            return name, ()
    return name, (str(dims[0]),)


def _checked(cube: xr.Dataset, over_sizes: bool) -> tuple[xr.Dataset, list[str]]:
    """The cube cut down to what is needed, and the names of its arrays."""
    curves = checked(cube, survivors=False)[1] if "I" in cube.data_vars else []
    if not curves and not (over_sizes and {"final_size", "ended"} <= set(cube.data_vars)):
        raise EpisweepError(
            "A collapse needs the curve I, which this cube lacks; or else final_size and ended at "
            "three or more values of L or N. Record I."
        )
    names = [*dict.fromkeys([*curves, *(n for n in ("final_size", "peak", "ended") if n in cube)])]
    return cube[[*names, "status"] if "status" in cube else names], names

"""What an analysis declares. Tables, figures, the export, MLflow and the report all read that."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, zip_longest
from typing import Any, Self

import numpy as np
import xarray as xr

from episweep.analysis.indexing.batches import Arrays, Batches
from episweep.analysis.indexing.chunks import (
    STACK_VALUES,
    Block,
    axes_of,
    finished_batches,
    finished_stacks,
    in_blocks,
)
from episweep.analysis.indexing.selection import definition_of, point_count, provenance_in
from episweep.analysis.indexing.settings import SKIPPED, Settings, SettingsOfPoints, SettingsOfStack
from episweep.analysis.interface.answers import Answer, Wording
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.interface.tables import (
    Row,
    Table,
    estimates,
    filled,
    footnotes,
    labels_of,
    rows_of,
    without_repeats,
)

Findings = Mapping[str, Any]
"""By name, a value for each point of a block: quantities, their bounds, and facts."""


@dataclass(frozen=True)
class Quantity:
    """Something that is estimated. A result has it as `x`, with the bounds `x_low` and `x_high`."""

    meaning: str
    symbol: str = ""
    """Its heading in a table, if not its name."""
    unit: str = ""
    label: str = ""
    """Its text on an axis, if not its meaning."""
    reason: str = "reason"
    """The fact that says why it is NaN. One of its own may also qualify a value."""

    @classmethod
    def of(cls, array: xr.DataArray) -> Self:
        return cls(array.attrs.get("long_name", array.name), unit=array.attrs.get("unit", ""))

    @property
    def attrs(self) -> dict[str, str]:
        return {"long_name": self.meaning} | ({"unit": self.unit} if self.unit else {})


class Analysis(ABC):
    """An analysis that needs the points of a cube together. `analysis/registry.py` lists them all.

    An instance may adapt what its class declares to its own cube.
    """

    name: str
    title: str
    quantities: dict[str, Quantity]
    facts: dict[str, Any] = {"replicas": 0, "reason": ""}
    """What a result says of each point besides its estimates, with the value if it says nothing."""
    reads: Sequence[str] = ()
    """The arrays that a cube must have."""
    asked_by = ""
    """The table of a sweep file, if only such a sweep has this analysis, and is run for it."""
    figures: Sequence[str] = ()
    """The kinds in `plots/of_cubes.py` that show it. Any quantity can be drawn as a scan too."""
    terms: Mapping[str, str] = {}
    """What its tables' other headings mean, and any quantity that needs more than its `meaning`."""

    def __init__(self, cube: xr.Dataset) -> None:
        self.cube = cube

    @classmethod
    def applies_to(cls, cube: xr.Dataset) -> bool:
        is_wanted = not cls.asked_by or cls.asked_by in definition_of(cube)
        return is_wanted and all(name in cube.data_vars for name in cls.reads)

    @classmethod
    def lacks_points(cls, cube: xr.Dataset) -> bool:
        """Whether a selection has left out part of the sweep that was run for this analysis."""
        return False

    @abstractmethod
    def compute(self) -> xr.Dataset: ...

    @property
    def main(self) -> Sequence[str]:
        """The quantities to show where there is room for few, such as beside each point's own."""
        return list(self.quantities)

    @classmethod
    def tables(cls, result: xr.Dataset, brief: bool = False) -> list[Table]:
        title = cls.title if result.attrs["deterministic"] else f"{cls.title}, with 95% intervals"
        return [cls.table(title, result, rows_of(result), cls.quantities)]

    @classmethod
    def answer(cls, result: xr.Dataset, cube: xr.Dataset) -> Answer | None:
        """What the result of this cube comes to, in words. None if it has nothing to say.

        By default that is the first quantity that has a value, or its range over the points.
        """
        say = Wording(result)
        if not (known := [name for name in cls.quantities if len(say.known(name))]):
            return None
        first = cls.quantities[known[0]]
        clause = say.across(f"the {first.meaning.removeprefix('the ')}", known[0])
        trust = say.remarks(first.reason, "note") or say.lacking(known[0])
        return say.answer(clause, trust=trust)

    @classmethod
    def metrics(cls, result: xr.Dataset) -> dict[str, float]:
        """The numbers that hold for the whole sweep."""
        numbers = {str(name): array for name, array in result.items() if array.dtype.kind == "f"}
        return {name: array.item() for name, array in numbers.items() if array.size == 1}

    @classmethod
    def table(
        cls,
        title: str,
        result: xr.Dataset,
        rows: list[Row],
        names: Iterable[str],
        apart_from: Sequence[float] = (),
    ) -> Table:
        """Of those quantities that the result has, with a footnote for each value that it lacks."""
        names = [name for name in names if name in result.data_vars]
        declared = {name: cls.quantities.get(name, Quantity(name)) for name in names}
        cells = filled({name: estimates(rows, name, apart_from) for name in names})
        # One that has a reason of its own is an extra, which is not missed if no point has it.
        usual = [name for name in names if declared[name].reason == "reason"]
        reasons = [
            [
                row[declared[name].reason] if math.isnan(row[name]) or name not in usual else ""
                for row in rows
            ]
            for name in [name for name in names if name in cells or name in usual] or names
        ]
        if not cells:
            said = [f"{reason}." for reason in dict.fromkeys(chain(*reasons)) if reason]
            return Table(title, {}, {}, said)
        notes = zip_longest(*(row.get("note", "").split("; ") for row in rows), fillvalue="")
        marks, said = footnotes(*reasons, *(notes if usual else ()))
        figures = {declared[name].symbol or name: column for name, column in cells.items()}
        return without_repeats(Table(title, labels_of(result, rows), figures | marks, said), result)

    def findings(self, rows: Sequence[Row]) -> Findings:
        """From a row for each point, with an `Estimate` for each quantity that it has."""
        found = {name: [row.get(name, usual) for row in rows] for name, usual in self.facts.items()}
        numbers: Arrays = {}
        for name, quantity in self.quantities.items():
            columns = np.full((len(BOUNDS), len(rows)), np.nan)
            for place in [place for place, row in enumerate(rows) if name in row]:
                estimate = rows[place][name]
                columns[:, place] = estimate.value, estimate.low, estimate.high
                if estimate.reason:
                    before = found[quantity.reason][place]
                    found[quantity.reason][place] = f"{before}; {estimate.reason}".lstrip("; ")
            numbers |= {name + end: column for end, column in zip(BOUNDS, columns, strict=True)}
        return found | numbers

    def assembled(
        self, axes: Sequence[str], blocks: Iterable[tuple[Block, Findings]]
    ) -> xr.Dataset:
        """The result over these axes of the cube, from the findings in each block of it."""
        shape = tuple(self.cube.sizes[axis] for axis in axes)
        attrs = {name + end: q.attrs for name, q in self.quantities.items() for end in BOUNDS}
        arrays = self._blank(shape)
        for block, findings in blocks:
            where: Any = (*(block.get(axis, slice(None)) for axis in axes), ...)
            for name, values in findings.items():
                if isinstance(values, xr.DataArray):
                    values = values.transpose(*axes, ...)
                part = arrays[name][where]
                part[...] = np.asarray(values, part.dtype).reshape(part.shape)
        found = labelled(self.cube, axes, {n: (v, attrs.get(n, {})) for n, v in arrays.items()})
        found.attrs["analysis"] = self.name
        return found

    def _blank(self, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """The findings of points that have none."""
        arrays = {name + end: np.full(shape, np.nan) for name in self.quantities for end in BOUNDS}
        for name, usual in self.facts.items():
            kind = object if isinstance(usual, str) else np.asarray(usual).dtype
            arrays[name] = np.full((*shape, *np.shape(usual)), usual, kind)
        return arrays


class PointAnalysis(Analysis):
    """An analysis of each point by itself. Blocks of points are jobs, which actors can take."""

    shares_points = False
    """Whether it reads only through `over_batches`, so that actors can share a large point."""

    @classmethod
    def of(cls, cube: xr.Dataset, window: Sequence[float] | None) -> Self:
        """As an overview has it. `window` is that of the exponents."""
        return cls(cube)

    @abstractmethod
    def estimate(self, block: xr.Dataset) -> Findings:
        """For some points of the cube. Their arrays are read when used, and may be very large."""

    def compute(self) -> xr.Dataset:
        blocks = in_blocks(self._job, self.cube, self.reads, self.shares_points)
        return self.assembled(axes_of(self.cube), blocks)

    def _job(self, block: Block, arrays: xr.Dataset) -> tuple[Block, Findings]:
        return block, self.estimate(arrays)

    def point_by_point(
        self, block: xr.Dataset, function: Callable[[Iterable[Arrays]], Row]
    ) -> Findings:
        """An `estimate`, from what a function makes of the batches of one point's replicas."""
        skipped = {quantity.reason: SKIPPED for quantity in self.quantities.values()}
        rows, of_points = [], SettingsOfPoints(block)
        for index, batches in finished_batches(block, self.reads):
            rows.append(skipped if of_points[index].is_skipped else function(batches))
        return self.findings(rows)

    def stack_by_stack(
        self,
        block: xr.Dataset,
        function: Callable[[Batches, Sequence[Settings]], Findings],
        values: int = STACK_VALUES,
    ) -> Findings:
        """An `estimate`, from what a function finds in each of the `finished_stacks` at once."""
        found, of_points = self._blank((point_count(block),)), SettingsOfPoints(block)
        for places, batches in finished_stacks(block, self.reads, values=values):
            is_skipped = of_points.are_skipped.ravel()[places]
            for reason in {quantity.reason for quantity in self.quantities.values()}:
                found[reason][places[is_skipped]] = SKIPPED
            if len(asked := np.flatnonzero(~is_skipped)):
                places = places[asked]
                own = function(batches.at(asked), SettingsOfStack(of_points, places.tolist()))
                for name in found.keys() & own.keys():
                    found[name][places] = own[name]
        return found

    def remark(self, row: Row) -> str:
        """What a point's estimates are, for a reader who sees only their names."""
        return ""

    def __getstate__(self) -> dict[str, Any]:
        """A job carries its own block, and has no use for the whole cube."""
        return {name: value for name, value in vars(self).items() if name != "cube"}


def labelled(
    cube: xr.Dataset, axes: Sequence[str], arrays: Mapping[str, tuple[np.ndarray, Mapping]]
) -> xr.Dataset:
    """Arrays over these axes, and perhaps over time, with the cube's labels and provenance."""
    dims = [*axes, "time"][: max(values.ndim for values, _ in arrays.values())]

    def renamed(name: Any) -> Any:
        """A model may have a rate that is called like a result, such as mu."""
        return f"{name}_parameter" if name in arrays else name

    def variable(names: Iterable[Any], values: np.ndarray, attrs: Mapping) -> xr.Variable:
        # Without fastpath, xarray has pandas look at every text, and copy it.
        return xr.Variable([renamed(name) for name in names], values, attrs, fastpath=True)

    return xr.Dataset(
        {name: variable(dims[: each[0].ndim], *each) for name, each in arrays.items()},
        {
            renamed(name): variable(each.dims, each.values, each.attrs)
            for name, each in cube.coords.variables.items()
            if set(each.dims) <= set(dims)
        },
        provenance_in(cube) | {"deterministic": int(cube.attrs.get("deterministic", 0))},
    )

"""Differences between the points of a cube and a baseline, with their 95% intervals."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.ensembles.early_growth import GROWTH
from episweep.analysis.ensembles.matching import along_axes, on_common_points
from episweep.analysis.ensembles.point_summary import IF_MAJOR, SIZE_AND_PEAK, PointSummary
from episweep.analysis.ensembles.summary import Summary, explained_rows, own_in
from episweep.analysis.exponents.analysis import Exponents
from episweep.analysis.exponents.slopes import CURVE_OF, SLOPES, contrasts
from episweep.analysis.indexing.chunks import Arrays, Index, axes_of, each_point
from episweep.analysis.indexing.selection import definition_of, require_cube, varied
from episweep.analysis.interface.analysis import Analysis, Quantity
from episweep.analysis.interface.estimates import (
    BOUNDS,
    MISSING,
    Estimate,
    independent_difference,
    influence_on_log_mean,
    paired_difference,
    sampled,
)
from episweep.analysis.interface.tables import Row, Table
from episweep.errors import EpisweepError, advice, warn
from episweep.kernels.changes.schedule import SCENARIO
from episweep.kernels.interface.model import SHARE
from episweep.kernels.interface.parameters import point_label

AVERTED = "averted"
_SLOPES = {name: Quantity(each.meaning, reason="exponent_reason") for name, each in SLOPES.items()}
_REASONS = ("reason", "growth_reason", "exponent_reason", "note")
_CUT_APART = "no one cut tells major outbreaks apart both here and in the baseline: set `major`"


class Comparison(Analysis):
    name = "scenarios"
    title = "Difference from the baseline"
    quantities = {
        AVERTED: Quantity("cases averted", unit="people"),
        **Summary.quantities,
        **_SLOPES,
    }
    facts = {"replicas": 0, "is_baseline": False} | dict.fromkeys(_REASONS, "")

    def __init__(
        self,
        cube: xr.Dataset,
        baseline: Mapping[str, Any] | xr.Dataset | None = None,
        major: float | None = None,
        window: Sequence[float] | None = None,
    ) -> None:
        """The arguments are those of `episweep.compare`."""
        require_cube(cube)
        baseline = _first_scenario(cube) if baseline is None else baseline
        if isinstance(baseline, xr.Dataset):
            matches, self._named = on_common_points(cube, baseline), baseline.attrs.get("name", "")
        elif isinstance(baseline, Mapping):
            values = {str(name): value for name, value in baseline.items()}
            matches, self._named = along_axes(cube, values), point_label(values)
        else:
            raise EpisweepError(
                f'baseline must be values, such as {{"delta": 0}}, or a cube, not {baseline!r}. '
                "episweep.open_cube opens a stored one."
            )
        window = definition_of(cube).get("window") if window is None else window
        ours = _Side(matches.cube, major, window, matches.share_streams)
        theirs = _Side(matches.baseline, ours.summary.major, window, matches.share_streams)
        self.cube, self._sides, self._matches = ours.summary.cube, (ours, theirs), matches
        common = {n: q for n, q in ours.quantities.items() if _comparable(n, q, theirs.quantities)}
        if not common:
            raise EpisweepError("The cube and the baseline have no quantity in common.")
        if "final_size" in common and "changes" in cube.attrs:
            common = {AVERTED: self.quantities[AVERTED]} | common
        self.quantities = common

    @classmethod
    def applies_to(cls, cube: xr.Dataset) -> bool:
        return "changes" in cube.attrs and SCENARIO in varied(cube)

    @property
    def main(self) -> list[str]:
        return [AVERTED] if AVERTED in self.quantities else []

    def compute(self) -> xr.Dataset:
        (ours, theirs), matches = self._sides, self._matches
        bases = dict(theirs.points())
        rows = {}
        for index, point in ours.points():
            if index in matches.of:
                is_same = index in matches.themselves
                rows[index] = _difference(
                    point, bases[matches.of[index]], is_same, matches.share_streams
                )
            else:
                rows[index] = dict.fromkeys(_REASONS[:-1], "the baseline lacks this point")
            rows[index]["replicas"] = point.facts["replicas"]
        findings = self.findings([rows[index] for index in sorted(rows)])
        return self.assembled(axes_of(self.cube), [({}, findings)]).assign_attrs(
            baseline=self._named,
            paired=int(matches.share_streams),
            deterministic=int(ours.deterministic and theirs.deterministic),
        )

    @classmethod
    def tables(cls, result: xr.Dataset, brief: bool = False) -> list[Table]:
        """`brief` keeps to the cases averted and the peak."""
        rows, is_exact = explained_rows(result), result.attrs["deterministic"]
        rows = [row for row in rows if not row["is_baseline"]] or rows
        title = f"Difference from {result.attrs['baseline'] or 'the baseline'}"
        title += "" if is_exact else ", with 95% intervals"
        groups = {title: [AVERTED, *SIZE_AND_PEAK]}
        if not brief:
            chance, own = [] if is_exact else ["major"], own_in(result, with_flows=True)
            groups = {title: list(dict.fromkeys([AVERTED, *chance, *SIZE_AND_PEAK, *own]))}
            groups["In major outbreaks"] = [] if is_exact else list(IF_MAJOR)
            groups["In early growth"] = [*GROWTH, *SLOPES]
        first, *others = (cls.table(each, result, rows, groups[each], [0]) for each in groups)
        if "changes" in result.attrs and AVERTED in first.figures:
            first.notes.append("averted is how many fewer people were ever infected.")
        if not is_exact:
            first.notes.append(
                "Replicas are compared in pairs, since they share their random streams."
                if result.attrs["paired"]
                else "The replicas are independent. With paired = true, bounds are often narrower."
            )
        return [first, *(table for table in others if table.figures)]


def _first_scenario(cube: xr.Dataset) -> dict[str, str]:
    if SCENARIO not in cube.coords or not cube[SCENARIO].ndim:
        way = advice(command="--baseline NAME=VALUE", python='a baseline, such as {"delta": 0}')
        raise EpisweepError(f"This cube has no scenarios to compare with the first. Give {way}.")
    return {SCENARIO: str(cube[SCENARIO].values[0])}


class _Side:
    """The summary and the slopes of one of the two."""

    def __init__(
        self, cube: xr.Dataset, major: float | None, window: Sequence[float] | None, paired: bool
    ) -> None:
        self.summary, self._paired = Summary(cube, major), paired
        self.deterministic = bool(cube.attrs.get("deterministic"))
        own = self.summary.quantities
        self._slopes = [name for name in SLOPES if CURVE_OF[name] in cube and name not in own]
        self.quantities = own | {name: _SLOPES[name] for name in self._slopes}
        if self._slopes:
            fit = Exponents(cube, window).compute()
            self._fit = {str(name): array.values for name, array in fit.items()}
            self._times = cube["time"].values.astype(float)

    def points(self) -> Iterator[tuple[Index, PointSummary]]:
        return each_point(self._point, self.summary.cube, self.summary.reads)

    def _point(self, index: Index, batches: Iterable[Arrays]) -> PointSummary:
        point = self.summary.summarise(batches)
        for name in self._slopes:
            point.estimates[name] = self._slope(name, index, batches)
            point.facts["exponent_reason"] = self._fit["reason"][index]
        return point if self._paired else point.without_replicas()

    def _slope(self, name: str, index: Index, batches: Iterable[Arrays]) -> Estimate:
        value, low, high = (float(self._fit[name + end][index]) for end in BOUNDS)
        if math.isnan(value) or self.deterministic or not self._paired:
            return Estimate(value, low, high)
        start, end = (self._fit[f"window_{end}"][index] for end in ("start", "end"))
        span = slice(self._times.searchsorted(start), self._times.searchsorted(end, "right"))
        weights = contrasts(np.log(self._times[span]))[0]
        influence = influence_on_log_mean(batches, CURVE_OF[name], span, weights)
        found = sampled(value, influence, _alive(batches, span))
        # What the exponent's own interval holds beyond that comes from the choice of its window.
        rest = max((high - value) ** 2 - min(value - found.low, found.high - value) ** 2, 0) ** 0.5
        return found.widened(rest, rest)


def _alive(batches: Iterable[Arrays], span: slice) -> int:
    curves = (batch["I" if "I" in batch else "C"][:, span] for batch in batches)
    return sum(int(curve.any(axis=1).sum()) for curve in curves)


def _comparable(name: str, quantity: Quantity, others: Mapping[str, Quantity]) -> bool:
    if name not in others:
        return False
    units = [quantity.unit, others[name].unit]
    if units[0] != units[1] and not name.startswith("major_") and name != "doubling_time":
        done = "It is left out" if SHARE in units else "The numbers are subtracted as they are"
        here, there = (unit or "people" for unit in units)
        warn(f"The unit of {name} is {here!r}, but {there!r} in the baseline. {done}.")
    return units.count(SHARE) != 1


def _have_a_cut_in_common(a: PointSummary, b: PointSummary) -> bool:
    ends = [each.facts.get("cut_range", (-math.inf, math.inf)) for each in (a, b)]
    return max(low for low, _ in ends) < min(high for _, high in ends)


def _difference(point: PointSummary, base: PointSummary, is_same: bool, is_paired: bool) -> Row:
    row: Row = {"is_baseline": is_same}
    if is_cut_apart := not _have_a_cut_in_common(point, base):
        point.facts["reason"] = _CUT_APART
    for name, estimate in point.estimates.items():
        is_void = is_cut_apart and name.partition("_")[0] == "major"
        other = MISSING if is_void else base.estimates.get(name, MISSING)
        if is_same or math.isnan(estimate.value - other.value):
            row[name] = Estimate.exactly(estimate.value - other.value)
        elif is_paired:
            row[name] = paired_difference(estimate, other, (point.numbers, base.numbers))
        else:
            row[name] = independent_difference(estimate, other)
    if (people := point.facts.get("population")) == base.facts.get("population", 0):
        more = row.get("final_size", MISSING)
        value, low, high = (0 - people * each for each in (more.value, more.high, more.low))
        row.setdefault(AVERTED, Estimate(value, low, high))
    for name in _REASONS:
        here, there = point.facts.get(name, ""), base.facts.get(name, "")
        said = here.split("; ") if here else []
        said += [f"in the baseline, {why}" for why in there.split("; ") if why not in ("", *said)]
        row[name] = "; ".join(said)
    return row

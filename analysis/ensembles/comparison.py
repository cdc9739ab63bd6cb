"""Differences between the points of a cube and a baseline, with their 95% intervals."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.ensembles.early_growth import GROWTH
from episweep.analysis.ensembles.endemic import ENDEMIC
from episweep.analysis.ensembles.matching import along_axes, on_common_points
from episweep.analysis.ensembles.point_summary import IF_MAJOR, SIZE_AND_PEAK, PointSummary
from episweep.analysis.ensembles.pooling import pooled, pooled_dimension, pooling_note
from episweep.analysis.ensembles.ranking import scenarios_answer
from episweep.analysis.ensembles.summary import Summary, explained_rows, own_in, without_growth
from episweep.analysis.exponents.analysis import Exponents
from episweep.analysis.exponents.slopes import CURVE_OF, SLOPES, contrasts
from episweep.analysis.indexing.batches import Arrays, Batches, over_batches
from episweep.analysis.indexing.chunks import Index, axes_of, each_point_in_stacks
from episweep.analysis.indexing.copies import awaited_copies
from episweep.analysis.indexing.selection import (
    definition_of,
    provenance_in,
    require_cube,
    varied,
)
from episweep.analysis.indexing.settings import SettingsOfPoints
from episweep.analysis.interface import estimates
from episweep.analysis.interface.analysis import Analysis, Quantity
from episweep.analysis.interface.answers import Answer
from episweep.analysis.interface.stacks import shifts_of_log_sum
from episweep.analysis.interface.tables import Row, Table, has_intervals
from episweep.errors import EpisweepError, advice, warn
from episweep.kernels.changes.schedule import SCENARIO
from episweep.kernels.interface.model import SHARE
from episweep.kernels.interface.parameters import point_label

AVERTED = "averted"
_SLOPES = {name: Quantity(each.meaning, reason="exponent_reason") for name, each in SLOPES.items()}
_REASONS = ("reason", "growth_reason", "endemic_reason", "exponent_reason", "note")
_NO_POPULATION = "averted needs the population, which so few replicas do not tell: record C"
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
    terms = {AVERTED: "how many fewer people were ever infected than in the baseline scenario"}

    def __init__(
        self,
        cube: xr.Dataset,
        baseline: Mapping[str, Any] | xr.Dataset | None = None,
        major: float | None = None,
        window: Sequence[float] | None = None,
        pool: bool | None = None,
    ) -> None:
        """The arguments are those of `episweep.compare`."""
        require_cube(cube)
        baseline = _first_scenario(cube) if baseline is None else baseline
        self._other: dict[str, Any] = {}
        if isinstance(baseline, xr.Dataset):
            matches, self._named = on_common_points(cube, baseline), baseline.attrs.get("name", "")
            self._other = {f"baseline_{key}": each for key, each in provenance_in(baseline).items()}
        elif isinstance(baseline, Mapping):
            values = {str(name): value for name, value in baseline.items()}
            matches, self._named = along_axes(cube, values), point_label(values)
        else:
            raise EpisweepError(
                f'baseline must be values, such as {{"delta": 0}}, or a cube, not {baseline!r}. '
                "episweep.open_cube opens a stored one."
            )
        window = definition_of(cube).get("window") if window is None else window
        self._over = over = pooled_dimension(cube, pool)
        if over and matches.baseline.sizes.get(over, 0) < matches.cube.sizes[over]:
            raise EpisweepError(
                f"The baseline {self._named} lacks some of the draws that are to be pooled. Give "
                f"one that has them all, or {advice(command='--no-pool', python='pool=False')}."
            )
        ours = _Side(matches.cube, major, window, matches.share_streams, over)
        theirs = _Side(matches.baseline, ours.summary.major, window, matches.share_streams, over)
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
            if self._over and math.isnan(point.facts.get("population", 0)):
                rows[index].setdefault(AVERTED, estimates.Estimate(reason=_NO_POPULATION))
        findings = self.findings([rows[index] for index in sorted(rows)])
        found = self.assembled(axes_of(self.cube), [({}, findings)]).assign_attrs(
            self._other,
            baseline=self._named,
            paired=int(matches.share_streams),
            deterministic=int(ours.deterministic and theirs.deterministic),
        )
        return pooled(found, self._over, self.quantities) if self._over else found

    @classmethod
    def answer(cls, result: xr.Dataset, cube: xr.Dataset) -> Answer | None:
        """Two scenarios that share their streams may differ surely, though their bounds overlap."""
        if (
            cube.sizes.get("replica") == 1
            and has_intervals(result)
            and "pooled" not in result.attrs
        ):
            # Single runs are subtracted as they are. They may not tell the population.
            exact = cls(without_growth(cube).assign_attrs(deterministic=1)).compute()
            result = exact.drop_vars(AVERTED, errors="ignore").assign_attrs(single=1)
        shape = {axis: result.sizes[axis] for axis in axes_of(result)}
        dims = [axis if axis in cube.dims else axis.removesuffix("_parameter") for axis in shape]

        def point(place: int) -> xr.Dataset:
            index = np.unravel_index(place, tuple(shape.values()))
            return without_growth(cube).isel(dict(zip(dims, index, strict=True)))

        def difference(name: str, a: int, b: int) -> estimates.Estimate:
            return estimates.Estimate.of(cls(point(a), point(b)).compute(), name)

        def cases(place: int) -> tuple[float, float]:
            if AVERTED in cube:  # the model's own, which need not be of the final size
                return math.nan, math.nan
            return _cases_at(point(place), result.attrs.get("pooled"))

        return scenarios_answer(result, difference, cases)

    @classmethod
    def tables(cls, result: xr.Dataset, brief: bool = False) -> list[Table]:
        """`brief` keeps to the cases averted and the peak."""
        rows, is_exact = explained_rows(result), result.attrs["deterministic"]
        rows = [row for row in rows if not row["is_baseline"]] or rows
        title = f"Difference from {result.attrs['baseline'] or 'the baseline'}"
        title += ", with 95% intervals" if has_intervals(result) else ""
        groups = {title: [AVERTED, *SIZE_AND_PEAK]}
        if not brief:
            chance, own = [] if is_exact else ["major"], own_in(result, with_flows=True)
            groups = {title: list(dict.fromkeys([AVERTED, *chance, *SIZE_AND_PEAK, *own]))}
            groups["In major outbreaks"] = [] if is_exact else list(IF_MAJOR)
            groups["In early growth"] = [*GROWTH, *SLOPES]
            groups["Once steady"] = list(ENDEMIC)
        first, *others = (cls.table(each, result, rows, groups[each], [0]) for each in groups)
        if "changes" in result.attrs and AVERTED in first.figures:
            first.notes.append("averted is how many fewer people were ever infected.")
        first.notes.extend(pooling_note(result))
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


def _cases_at(point: xr.Dataset, over: str | None) -> tuple[float, float]:
    """The mean number ever infected, and the population. Either may be NaN."""
    draws = [each for _, each in _Side(point, None, None, False, over).points()]
    if not (draws := [each for each in draws if "final_size" in each.estimates]):
        return math.nan, math.nan
    people = np.array([each.facts["population"] for each in draws])
    sizes = np.array([each.estimates["final_size"].value for each in draws])
    is_known = people.min() == people.max() > 1  # it is 1 if the sizes are counts
    return float(np.mean(people * sizes)), people[0] if is_known else math.nan


class _Side:
    """The summary and the slopes of one of the two."""

    def __init__(
        self,
        cube: xr.Dataset,
        major: float | None,
        window: Sequence[float] | None,
        paired: bool,
        over: str | None,
    ) -> None:
        self.summary, self._paired = Summary(cube, major, over), paired
        self.deterministic = bool(cube.attrs.get("deterministic"))
        self._settings, own = SettingsOfPoints(self.summary.cube), self.summary.quantities
        self._slopes = [name for name in SLOPES if CURVE_OF[name] in cube and name not in own]
        # What is derived from the parameters at the start would be alike in all scenarios.
        own = {name: each for name, each in own.items() if name not in self.summary.derived}
        self.quantities = own | {name: _SLOPES[name] for name in self._slopes}
        if self._slopes:
            fit = Exponents(cube, window).compute()
            self._fit = {str(name): array.values for name, array in fit.items()}
            self._times = cube["time"].values.astype(float)

    def points(self) -> Iterator[tuple[Index, PointSummary]]:
        """A copy that an unfinished sweep has yet to make is taken from its original."""
        cube, copies = self.summary.cube, dict[Index, list[Index]]()
        for copy, source in (awaited := awaited_copies(cube)).items():
            copies.setdefault(source, []).append(copy)
        for index, point in each_point_in_stacks(self._points, cube, self.summary.reads):
            for copy in copies.get(index, ()):
                yield copy, replace(point, facts=dict(point.facts))
            if index not in awaited:
                yield index, point

    def _points(self, indices: list[Index], batches: Batches) -> Iterator[PointSummary]:
        stack = self.summary.summarise(batches, [self._settings[index] for index in indices])
        for place, (index, point) in enumerate(zip(indices, stack.points(), strict=True)):
            for name in self._slopes:
                point.estimates[name] = self._slope(name, index, batches.at(place))
                point.facts["exponent_reason"] = self._fit["reason"][index]
            yield point if self._paired else point.without_replicas()

    def _slope(self, name: str, index: Index, batches: Batches) -> estimates.Estimate:
        value, low, high = (float(self._fit[name + end][index]) for end in estimates.BOUNDS)
        if math.isnan(value) or self.deterministic or not self._paired:
            return estimates.Estimate(value, low, high)
        start, end = (self._fit[f"window_{end}"][index] for end in ("start", "end"))
        span = slice(self._times.searchsorted(start), self._times.searchsorted(end, "right"))
        weights, curve = contrasts(np.log(self._times[span]))[:1], CURVE_OF[name]
        totals, alive = zip(*over_batches(partial(_sums, curve, span), batches), strict=True)
        total = np.sum(totals, axis=0)
        shifts = over_batches(partial(_shifts, curve, span, total, weights), batches)
        influence = estimates.influence_from(np.concatenate(list(shifts)))
        found = estimates.sampled(value, influence, sum(alive))
        # What the exponent's own interval holds beyond that comes from the choice of its window.
        rest = max((high - value) ** 2 - min(value - found.low, found.high - value) ** 2, 0) ** 0.5
        return found.widened(rest, rest)


def _sums(curve: str, span: slice, batch: Arrays) -> tuple[np.ndarray, int]:
    """The curve's total in the window, and how many replicas have cases there."""
    alive = batch["I" if "I" in batch else "C"][:, span].any(axis=1)
    return batch[curve][:, span].sum(axis=0, dtype=float), int(alive.sum())


def _shifts(
    curve: str, span: slice, total: np.ndarray, weights: np.ndarray, batch: Arrays
) -> np.ndarray:
    window = np.array([0]), np.array([len(total) - 1])
    return shifts_of_log_sum(batch[curve][None, :, span], total[None], *window, weights[None])[0, 0]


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
        other = estimates.MISSING if is_void else base.estimates.get(name, estimates.MISSING)
        if is_same or math.isnan(estimate.value - other.value):
            row[name] = estimates.Estimate.exactly(estimate.value - other.value)
        elif is_paired:
            row[name] = estimates.paired_difference(estimate, other, (point.numbers, base.numbers))
        else:
            row[name] = estimates.independent_difference(estimate, other)
    if (people := point.facts.get("population")) == base.facts.get("population", 0):
        more = row.get("final_size", estimates.MISSING)
        value, low, high = (0 - people * each for each in (more.value, more.high, more.low))
        row.setdefault(AVERTED, estimates.Estimate(value, low, high))
    for name in _REASONS:
        here, there = point.facts.get(name, ""), base.facts.get(name, "")
        said = here.split("; ") if here else []
        said += [f"in the baseline, {why}" for why in there.split("; ") if why not in ("", *said)]
        row[name] = "; ".join(said)
    return row

"""The points of one part of a cube: what MLflow should hold of each."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from episweep.analysis.indexing import chunks
from episweep.analysis.indexing.selection import definition_of, parameters_of, timings_at
from episweep.analysis.indexing.status import Status
from episweep.analysis.interface.analysis import PointAnalysis
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.overview import PartOfResults, PointResults, joint_name
from episweep.kernels.changes.schedule import in_words
from episweep.tracking.cubes.reading import DamagedResults
from episweep.tracking.cubes.timings import Timings
from episweep.tracking.mlflow.store.record import (
    CHANGES,
    NOTE,
    REASON,
    History,
    Record,
    digest,
    text,
)
from episweep.tracking.mlflow.store.views import TIME, sortable
from episweep.tracking.mlflow.sync.markdown import paragraphs
from episweep.tracking.mlflow.sync.repeating import Repeating

HISTORY = 64  # about the most steps that a curve's history keeps

_CONTENT = 1  # part of every stored revision. For runs that gain something, see amending.EDITION
# No finished replica leaves these blank, so a blank one comes from an outdated chunk.
_ALWAYS_FILLED = ("S", "I", "R", "C")
# A text becomes the tag episweep.NAME. These two keep the names that users know.
_TAGGED_AS = {"exponents_reason": "reason", "summary_reason": "note"}
_DAMAGED = "The cube has lost data of this point. Run the sweep again to repair it."


@dataclass(frozen=True)
class Point:
    index: tuple[int, ...]  # within its part
    corner: Sequence[int]  # of that part, within the cube
    values: dict[str, Any]
    status: np.ndarray
    asked: bool
    complete: bool
    done: int
    failed: int

    @cached_property
    def key(self) -> str:
        """Follows the values, not the place in the grid."""
        return _key(self.values)

    @property
    def place(self) -> tuple[int, ...]:
        """Within the cube."""
        return tuple(index + start for index, start in zip(self.index, self.corner, strict=True))


class Analysed(NamedTuple):
    point: Point
    record: Record
    estimates: PartOfResults | None = None
    """Those behind the record, unless its point is damaged."""


class Reader:
    """Turns the points of a cube into records, which `Labels` then names."""

    def __init__(self, cube: xr.Dataset) -> None:
        self._cube = cube.drop_vars(chunks.grouped_in(cube))
        self.axes, self.varied = chunks.axes_of(cube), parameters_of(cube)
        self.fixed = json.loads(cube.attrs["parameters"])
        self.window, self._major = map(definition_of(cube).get, ("window", "major"))
        times = cube["time"].values if "time" in cube.coords else np.zeros(1)  # or no curve
        # MLflow's steps are integers.
        self.steps_are_times = bool((times == np.round(times)).all())
        self._steps = times.astype(np.int64) if self.steps_are_times else np.arange(len(times))
        self._times, self._repeating = times, Repeating(cube.attrs, self.varied)
        # Most points have the same statuses, and many have their peak at the same time.
        self._revision_of = lru_cache(16)(self._find_revision)
        self._kept_with = lru_cache(1024)(self._find_kept)

    @cached_property
    def analyses(self) -> list[PointAnalysis]:
        return PointResults(self._cube, self.window, pools=False).analyses

    @property
    def tables(self) -> dict[str, list[str]]:
        """For each analysis, the names under which a run has its results."""
        tables = {}
        for each in self.analyses:
            estimates = [name + end for name in each.quantities for end in BOUNDS]
            facts = [joint_name(each, name) for name in each.facts]
            tables[each.name] = estimates + list(dict.fromkeys(_TAGGED_AS.get(n, n) for n in facts))
        return tables

    def points(
        self, part: xr.Dataset, status: np.ndarray, corner: Sequence[int]
    ) -> Iterator[Point]:
        sizes = dict(zip(self.axes, status.shape, strict=False))
        columns = [
            part[name].variable.set_dims(sizes).values.ravel().tolist() for name in self.varied
        ]
        asked, complete = asked_and_complete(status)
        counts = ((status == each).sum(axis=-1) for each in (Status.DONE, Status.FAILED))
        states = zip(*(np.ravel(each).tolist() for each in (asked, complete, *counts)), strict=True)
        for index, state, *row in zip(np.ndindex(*sizes.values()), states, *columns, strict=True):
            values = dict(zip(self.varied, row, strict=True))
            yield Point(index, corner, values, status[index], *state)

    def revision(self, point: Point) -> str:
        """Changes with the point's own replicas, and not when the cube grows around it."""
        return self._revision_of(point.status.astype(np.int8).tobytes())

    def _find_revision(self, statuses: bytes) -> str:
        own = statuses.rstrip(bytes([Status.SKIPPED]))
        window = self.window and [float(time) for time in self.window]
        return digest(_CONTENT, own, window, *([self._major] if self._major else []))

    def analyse(self, part: xr.Dataset, points: Sequence[Point]) -> list[Analysed]:
        """Reads the smallest box that holds the points, and each of its chunks once."""
        places = np.array([point.index for point in points], int)
        low, high = places.min(axis=0), places.max(axis=0) + 1
        box = part.isel(dict(zip(self.axes, map(slice, low, high), strict=True)))
        box = box.drop_vars(chunks.grouped_in(box))
        within = dict(zip(map(tuple, (places - low).tolist()), points, strict=True))
        status = np.full(box["status"].shape, Status.SKIPPED, np.int8)  # for the box's other points
        for index, point in within.items():
            status[index] = point.status
        outputs = [str(name) for name in box if name != "status"]
        try:
            box = chunks.held(box.assign(status=(box["status"].dims, status)))
            results = PointResults(box, self.window, pools=False)
            columns = {n: each.values.ravel().tolist() for n, each in results.variables().items()}
            rows = list(zip(*columns.values(), strict=True))
            numbers = np.arange(status[..., 0].size).reshape(status.shape[:-1])
            found = []
            for index, batches in chunks.finished_batches(box, outputs):
                if index in within:
                    point, number = within[index], numbers.item(index)
                    row = dict(zip(columns, rows[number], strict=True)) if rows else {}
                    record = self._record(point, batches, row)
                    estimates = PartOfResults(results.computed, number)
                    found.append(
                        Analysed(point, record, estimates) if record else self._damaged(point)
                    )
            return found
        except DamagedResults:
            if len(points) == 1:
                return [self._damaged(points[0])]
            half = len(points) // 2
            return self.analyse(part, points[:half]) + self.analyse(part, points[half:])

    def _damaged(self, point: Point) -> Analysed:
        parameters, tags = self.fixed | point.values, {REASON: _DAMAGED}
        record = Record(point.key, "damaged", "", parameters, tags=tags, outcome="FAILED")
        return Analysed(point, record)

    def _record(
        self, point: Point, batches: Iterable[chunks.Arrays], found: dict[str, Any]
    ) -> Record | None:
        """None if its data is damaged."""
        totals: chunks.Arrays = {}
        summaries: dict[str, list[np.ndarray]] = {}
        for batch in batches if point.done else ():
            for name, values in batch.items():
                if values.ndim == 1:
                    summaries.setdefault(name, []).append(values)
                    continue
                total = values.sum(axis=0, dtype=float)
                may_be_blank = name in _ALWAYS_FILLED and math.isnan(total[0])
                if may_be_blank and np.isnan(values).all(axis=-1).any():
                    return None
                totals[name] = totals[name] + total if name in totals else total
        parameters, count = self.fixed | point.values, point.done
        tags = self._tags(point, found, parameters)
        metrics = {name: value for name, value in found.items() if not isinstance(value, str)}
        for name, parts in summaries.items():
            values = np.concatenate(parts) if parts[1:] else parts[0]
            metrics[name] = float(values.sum(dtype=float)) / count
            if count > 1:
                metrics[f"{name}_sem"] = float(values.std(ddof=1, dtype=float)) / math.sqrt(count)
        histories = {f"mean_{n}": self._thinned(total / count) for n, total in totals.items()}
        if histories and not self.steps_are_times:
            steps = sorted(set().union(*(each.steps for each in histories.values())))
            histories[TIME] = History(steps, self._times[steps].tolist())
        return Record(
            point.key,
            self.revision(point),
            "",
            parameters,
            metrics=metrics | {"replicas": count, "failed_replicas": point.failed},
            histories=histories,
            tags=tags,
            outcome="FAILED" if point.failed else "FINISHED",
            order=sortable(*point.values.values()),
        )

    def _tags(
        self, point: Point, found: dict[str, Any], parameters: dict[str, Any]
    ) -> dict[str, str]:
        remarks: dict[str, list[str]] = {}
        for name, value in found.items():
            if isinstance(value, str) and value:
                remarks.setdefault(_TAGGED_AS.get(name, name), []).append(value)
        tags = {f"episweep.{name}": "; ".join(said) for name, said in remarks.items()}
        replicas = len(point.status.astype(np.int8).tobytes().rstrip(bytes([Status.SKIPPED])))
        tags[NOTE] = paragraphs(
            " ".join(filter(None, (each.remark(found) for each in self.analyses))),
            self._steps_in_words,
            self._repeating.of_point(point.key, point.values, replicas),
        )
        timings = timings_at(self._cube.attrs, parameters)
        tags[CHANGES] = "; ".join(in_words(timing.change, parameters) for timing in timings)
        return {tag: words for tag, words in tags.items() if words}

    @cached_property
    def _steps_in_words(self) -> str:
        if self.steps_are_times:
            return ""
        last = len(self._times) - 1
        return (
            f"A curve's steps count the recorded times, so step {last} is time "
            f"{self._times[last]:g}. The metric `{TIME}` has the time of each step."
        )

    def _thinned(self, curve: np.ndarray) -> History:
        """Evenly spaced values of a curve, with its last and its highest."""
        if math.isnan(curve[highest := curve.argmax()]):
            highest = np.nan_to_num(curve, nan=-np.inf).argmax()
        kept, steps = self._kept_with(int(highest))
        return History(steps, curve[kept].tolist())

    def _find_kept(self, highest: int) -> tuple[np.ndarray, list[int]]:
        """The places of a history's values in its curve, and their steps."""
        count = len(self._steps)
        kept = np.array(sorted({*range(0, count, math.ceil(count / HISTORY)), highest, count - 1}))
        return kept, self._steps[kept].tolist()


def asked_and_complete(status: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point, from the status of its replicas."""
    asked = (status != Status.SKIPPED).any(axis=-1)
    return np.array(asked), np.array(asked & (status != Status.PENDING).all(axis=-1))


def analysed(part: xr.Dataset, points: Sequence[Point]) -> list[Analysed]:
    return Reader(part).analyse(part, points)


class Durations:
    """How long the points took, from the batches that were timed."""

    def __init__(self, timings: Timings, reader: Reader) -> None:
        self._timings, self._varied = timings, reader.varied
        self._timed: dict[tuple[str, bool], tuple[int, float]] = {}

    def added_to(self, records: Iterable[Record]) -> Iterator[Record]:
        for values, count, seconds, is_warm in self._timings.new():
            key = _key({name: values.get(name) for name in self._varied}), is_warm
            before = self._timed.get(key, (0, 0))
            self._timed[key] = before[0] + count, before[1] + seconds
        for record in records:
            # Timed replicas stand for the others, and for those that had to load the model.
            warm, cold = (self._timed.get((record.key, is_warm)) for is_warm in (True, False))
            timed, seconds = warm or cold or (0, 0)
            tried = record.metrics.get("replicas", 0) + record.metrics.get("failed_replicas", 0)
            yield replace(record, seconds=seconds / timed * tried) if timed and tried else record


def _key(values: dict[str, Any]) -> str:
    return digest(sorted((name, text(value)) for name, value in values.items()))


def short(value: Any) -> str:
    """A sampled value has 17 digits, too many for a name. The run's parameters keep them all."""
    return f"{value:.6g}" if isinstance(value, float) and len(text(value)) > 12 else text(value)

"""The points of one part of a cube: what each is called, and what MLflow should hold of it."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.indexing import chunks
from episweep.analysis.indexing.selection import definition_of, parameters_of, timings_at
from episweep.analysis.indexing.status import Status
from episweep.analysis.interface.analysis import PointAnalysis
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.overview import PointResults, joint_name
from episweep.kernels.changes.schedule import in_words
from episweep.tracking.cubes.reading import DamagedResults
from episweep.tracking.cubes.timings import Timings
from episweep.tracking.mlflow.store.record import (
    CAUTION,
    CHANGES,
    NOTE,
    REASON,
    Record,
    digest,
    text,
)
from episweep.tracking.mlflow.store.views import View, sortable

HISTORY = 64  # about the most steps that a curve's history keeps

# Raise this when a run would hold something else, so that the next sync replaces the old ones.
_CONTENT = 1
# No finished replica leaves these blank, so a blank one comes from an outdated chunk.
_ALWAYS_FILLED = ("S", "I", "R", "C")
_MOST_IN_VIEW = 8
# A text becomes the tag episweep.NAME. These two keep the names that users know.
_TAGGED_AS = {"exponents_reason": "reason", "summary_reason": "note"}
_DAMAGED = "The cube has lost data of this point. Run the sweep again to repair it."


@dataclass(frozen=True)
class Point:
    index: tuple[int, ...]  # within its part
    values: dict[str, Any]
    status: np.ndarray

    @property
    def key(self) -> str:
        """Follows the values, not the place in the grid."""
        return _key(self.values)

    @property
    def name(self) -> str:
        return ", ".join(f"{name}={_short(value)}" for name, value in self.values.items())

    @property
    def asked(self) -> bool:
        return bool((self.status != Status.SKIPPED).any())

    @property
    def complete(self) -> bool:
        return self.asked and Status.PENDING not in self.status

    @property
    def failed(self) -> int:
        return int((self.status == Status.FAILED).sum())


class Reader:
    """Turns the points of a cube into records."""

    def __init__(self, cube: xr.Dataset) -> None:
        self._cube = cube.drop_vars(chunks.grouped_in(cube))
        self.axes, self.varied = chunks.axes_of(cube), parameters_of(cube)
        self.model = str(cube.attrs["model"])
        self.fixed = json.loads(cube.attrs["parameters"])
        self.window, self._major = map(definition_of(cube).get, ("window", "major"))
        times = cube["time"].values if "time" in cube.coords else np.zeros(1)  # or no curve
        # MLflow's steps are integers.
        self.steps_are_times = bool((times == np.round(times)).all())
        self._steps = times.astype(np.int64) if self.steps_are_times else np.arange(len(times))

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

    @property
    def view(self) -> View:
        """MLflow leaves out the columns and charts for which no run has a value."""

        def main(most: int) -> list[str]:
            """The summary, which any model has, comes last."""
            return [name for each in reversed(self.analyses) for name in each.main[:most]]

        bounds = [name + end for name in main(2) for end in BOUNDS[1:]]
        curves = [f"mean_{name}" for name in self._cube if "time" in self._cube[name].dims]
        return View(
            self._cube.attrs["name"],
            self.varied[:_MOST_IN_VIEW],
            [*main(_MOST_IN_VIEW), *bounds, "replicas"],
            [CHANGES, REASON, CAUTION] if "changes" in self._cube.attrs else [REASON, CAUTION],
            {"Against each axis": main(3)},
            curves[:_MOST_IN_VIEW],
        )

    def points(self, part: xr.Dataset, status: np.ndarray) -> Iterator[Point]:
        sizes = dict(zip(self.axes, status.shape, strict=False))
        columns = [
            part[name].variable.set_dims(sizes).values.ravel().tolist() for name in self.varied
        ]
        for row, index in enumerate(np.ndindex(*sizes.values())):
            values = {name: column[row] for name, column in zip(self.varied, columns, strict=True)}
            yield Point(index, values, status[index])

    def revision(self, point: Point) -> str:
        """Changes with the point's own replicas, and not when the cube grows around it."""
        own = point.status.astype(np.int8).tobytes().rstrip(bytes([Status.SKIPPED]))
        window = self.window and [float(time) for time in self.window]
        return digest(_CONTENT, own, window, *([self._major] if self._major else []))

    def records(self, part: xr.Dataset, points: Sequence[Point]) -> list[Record]:
        """Reads the smallest box that holds the points, and each of its chunks once."""
        places = np.array([point.index for point in points], int)
        low, high = places.min(axis=0), places.max(axis=0) + 1
        box = part.isel(dict(zip(self.axes, map(slice, low, high), strict=True)))
        box = box.drop_vars(chunks.grouped_in(box))
        within = {tuple(place - low): point for place, point in zip(places, points, strict=True)}
        status = np.full(box["status"].shape, Status.SKIPPED, np.int8)  # for the box's other points
        for index, point in within.items():
            status[index] = point.status
        outputs = [str(name) for name in box if name != "status"]
        try:
            box = chunks.held(box.assign(status=(box["status"].dims, status)))
            results = PointResults(box, self.window, pools=False)
            found = {name: each.values for name, each in results.variables().items()}
            return [
                self._record(within[index], batches, {n: found[n].item(index) for n in found})
                for index, batches in chunks.finished_batches(box, outputs)
                if index in within
            ]
        except DamagedResults:
            if len(points) == 1:
                return [self._damaged(points[0])]
            half = len(points) // 2
            return self.records(part, points[:half]) + self.records(part, points[half:])

    def _damaged(self, point: Point) -> Record:
        name, parameters = point.name or self.model, self.fixed | point.values
        tags = {REASON: _DAMAGED}
        return Record(point.key, "damaged", name, parameters, tags=tags, outcome="FAILED")

    def _record(
        self, point: Point, batches: Iterable[chunks.Arrays], found: dict[str, Any]
    ) -> Record:
        parts: dict[str, list[np.ndarray]] = {}
        for batch in batches:
            if any(np.isnan(batch[c]).all(axis=-1).any() for c in _ALWAYS_FILLED if c in batch):
                return self._damaged(point)
            for name, values in batch.items():
                part = values.sum(axis=0, dtype=float)[None] if values.ndim > 1 else values
                parts.setdefault(name, []).append(part)
        note = " ".join(filter(None, (each.remark(found) for each in self.analyses)))
        remarks: dict[str, list[str]] = {}
        for name in [name for name, value in found.items() if isinstance(value, str)]:
            remarks.setdefault(_TAGGED_AS.get(name, name), []).append(found.pop(name))
        tags = {f"episweep.{n}": "; ".join(filter(None, said)) for n, said in remarks.items()}
        tags |= {
            NOTE: note,
            CHANGES: "; ".join(
                in_words(timing.change, self.fixed | point.values)
                for timing in timings_at(self._cube.attrs, self.fixed | point.values)
            ),
        }
        count = int((point.status == Status.DONE).sum())
        metrics, histories = {}, {}
        for output, each in parts.items() if count else ():
            mean = (values := np.concatenate(each)).sum(axis=0, dtype=float) / count
            if values.ndim > 1:
                histories[f"mean_{output}"] = self._thinned(mean)
                continue
            metrics[output] = float(mean)
            if count > 1:
                metrics[f"{output}_sem"] = float(values.std(ddof=1, dtype=float) / math.sqrt(count))
        counts = {"replicas": count, "failed_replicas": point.failed}
        return Record(
            point.key,
            self.revision(point),
            point.name or self.model,
            self.fixed | point.values,
            metrics=found | metrics | counts,
            histories=histories,
            tags={tag: words for tag, words in tags.items() if words},
            outcome="FAILED" if point.failed else "FINISHED",
            order=sortable(*point.values.values()),
        )

    def _thinned(self, curve: np.ndarray) -> list[tuple[int, float]]:
        """Evenly spaced values of a curve, with its last and its highest."""
        even = range(0, len(curve), math.ceil(len(curve) / HISTORY))
        kept = sorted({*even, int(np.nan_to_num(curve, nan=-np.inf).argmax()), len(curve) - 1})
        return list(zip(self._steps[kept].tolist(), curve[kept].tolist(), strict=True))


def records_of(part: xr.Dataset, points: Sequence[Point]) -> list[Record]:
    return Reader(part).records(part, points)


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


def _short(value: Any) -> str:
    """A sampled value has 17 digits, too many for a name. The run's parameters keep them all."""
    return f"{value:.6g}" if isinstance(value, float) and len(text(value)) > 12 else text(value)
